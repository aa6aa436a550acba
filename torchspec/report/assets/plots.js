// What all plots share: unpacking numbers, the look, and drawing a plot only once it comes into view.
"use strict";

const INK = "#1d2329";
const GAP = 65535;

function unpack(packed) {
  if (Array.isArray(packed)) return packed;
  const text = atob(packed.floats ?? packed.steps);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  if ("floats" in packed) return Array.from(new Float32Array(bytes.buffer), (value) => packed.origin + value);
  return Array.from(new Uint16Array(bytes.buffer), (n) => (n === GAP ? NaN : packed.origin + n * packed.step));
}

// Plotly reads tags and %{...} in its labels, and names from users' files must stay text.
function literal(text) {
  return String(text).replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);
}

function element(name, properties = {}, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

function translucent(colour, opacity) {
  return `rgba(${[1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16))},${opacity})`;
}

// The range of the values, without the few that lie far from the rest.
function robustRange(values) {
  const sorted = Float64Array.from(values.filter(Number.isFinite)).sort();
  if (!sorted.length) return [0, 1];
  const trimmed = sorted.length < 10 ? 0 : Math.ceil(0.03 * sorted.length);
  const [low, high] = [sorted[trimmed], sorted.at(-1 - trimmed)];
  const reach = (high - low) / 2;
  const near = reach ? sorted.filter((value) => value >= low - reach && value <= high + reach) : sorted;
  return [near[0], near.at(-1)];
}

function axis(title, more = {}) {
  return {
    title: { text: literal(title), standoff: 6 },
    showline: true, linecolor: "#98a2ab", mirror: true, ticks: "outside", ticklen: 4,
    showgrid: false, zeroline: false, automargin: true, exponentformat: "power", minexponent: 5,
    separatethousands: false, hoverformat: ".6~g",
    ...more,
  };
}

const LEGEND = { orientation: "h", x: 0, y: 1, yanchor: "bottom", font: { size: 11 }, bgcolor: "rgba(0,0,0,0)" };

function draw(target, traces, layout, fileName) {
  const look = {
    font: { family: "system-ui, Arial, sans-serif", size: 12, color: INK },
    margin: { l: 58, r: 10, t: 28, b: 42 },
    hovermode: "closest", hoverlabel: { namelength: -1 }, showlegend: false, legend: LEGEND, separators: ". ",
    width: target.clientWidth, height: target.clientHeight,
  };
  const save = {
    name: "save", title: "Save as SVG", icon: Plotly.Icons.camera,
    click: () => Plotly.downloadImage(target, {
      format: "svg", filename: safeName(fileName), width: target.clientWidth, height: target.clientHeight,
    }),
  };
  const config = { displaylogo: false, showTips: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", save]] };
  Plotly.react(target, traces, { ...look, ...layout }, { ...config, doubleClick: "reset" });
}

function safeName(text) {
  return text.replace(/[^\w.-]+/g, "_").slice(0, 80);
}

const waiting = new Map();
const watcher = new IntersectionObserver(
  (entries) => entries.filter((entry) => entry.isIntersecting).forEach((entry) => drawNow(entry.target)),
  { rootMargin: "600px" },
);

function whenSeen(target, action) {
  waiting.set(target, action);
  watcher.observe(target);
}

function drawNow(target) {
  const action = waiting.get(target);
  waiting.delete(target);
  watcher.unobserve(target);
  action?.();
}

function fitToPage() {
  for (const plot of document.querySelectorAll(".js-plotly-plot")) {
    const [width, height] = [plot.clientWidth, plot.clientHeight];
    if (width && (width !== plot.layout.width || height !== plot.layout.height)) Plotly.relayout(plot, { width, height });
  }
}
