// A series or a map: plots of its peaks, and a viewer for the spectrum that is clicked.

const RATIO = "Area ratio";
const Z95 = 1.96;
const FEW_POINTS = 40;
const MOST_MARKERS = 150;
const DASHES = ["solid", "dash", "dot", "dashdot"];

class Explorer {
  constructor(section, data, isShown) {
    const view = data.overview;
    this.about = data.about;
    this.isShown = isShown;
    this.fits = [...data.fits].sort((one, other) => one.row - other.row);
    [this.rows, this.status] = [unpack(view.rows), unpack(view.status)];
    this.axes = view.axes.map(({ title, values }) => ({ title, values: unpack(values) }));
    this.isMap = this.axes.length === 2;
    this.lines = view.lines.map((line) => ({ ...line, value: unpack(line.value), margins: line.margins.map(unpack) }));
    this.parts = view.parts;
    this.covariance = view.covariance && unpack(view.covariance);
    this.viewer = section.querySelector(".viewer");
    this.slider = this.viewer.querySelector("input");
    this.slider.max = this.fits.length - 1;
    this.slider.value = this.fits.findIndex((fit) => fit.row === +this.viewer.querySelector("article").dataset.row);
    this.slider.oninput = () => this.show(this.fits[this.slider.value].row);
    const choices = this.choices();
    this.panels = this.firstChoices(choices).map((first) => this.addPanel(section, choices, first));
    this.addHeatMap(section, "Spectra", (fit) => unpack(fit.y));
    this.addHeatMap(section, "Residuals: data minus fit", (fit) => {
      const total = unpack(fit.fit);
      return unpack(fit.y).map((value, i) => value - total[i]);
    });
  }

  // What a panel can show, as pairs of a title and its lines.
  choices() {
    const choices = [];
    for (const quantity of new Set(this.lines.map((line) => line.quantity))) {
      const lines = this.lines.filter((line) => line.quantity === quantity);
      const named = lines.filter((line) => line.name);
      if (!named.length || (!this.isMap && named.length > 1)) choices.push([quantity, lines.slice(0, 12)]);
      choices.push(...named.map((line) => [`${quantity}: ${line.name}`, [line]]));
    }
    return this.parts.length > 1 ? [...choices, [RATIO, []]] : choices;
  }

  firstChoices(choices) {
    const titles = choices.map(([title]) => title);
    const starting = (word) => titles.filter((title) => title.startsWith(word));
    const total = (title) => choices[titles.indexOf(title)][1][0].value.reduce((sum, value) => sum + (value || 0), 0);
    const strongest = starting("Area: ").sort((one, other) => total(other) - total(one))[0]?.slice(6);
    const fractions = starting("Fraction");
    const wanted = [
      ...(fractions.length > 1 ? fractions.slice(0, this.isMap ? 3 : 1) : []),
      ...(this.isMap ? [] : ["Area"]), ...(this.isMap || !titles.includes("Area") ? [`Area: ${strongest}`] : []),
      ...(this.isMap ? [] : [RATIO]), `Position: ${strongest}`, `FWHM: ${strongest}`, RATIO,
      ...titles.filter((title) => title.includes(" of every") || title.includes(" of the largest")),
      "Atomic percent", "Mean Lorentzian width", "Reduced χ²", "Peaks", "Status (0 is good)",
    ];
    return [...new Set(wanted)].filter((title) => titles.includes(title)).slice(0, 6);
  }

  addPanel(section, choices, first) {
    const select = (names, chosen, ariaLabel) =>
      element("select", { ariaLabel }, ...names.map((name) => new Option(name, name, false, name === chosen)));
    const names = this.parts.map(([name]) => name);
    const what = select(choices.map(([title]) => title), first, "What to plot");
    const [above, below] = [select(names, names[1], "Numerator"), select(names, names[0], "Denominator")];
    const sign = element("span", {}, "/");
    const plot = element("div", { className: "plot" });
    const caption = element("figcaption", {}, what, above, sign, below);
    section.querySelector(".overview").append(element("figure", {}, caption, plot));
    const refresh = () => {
      const isRatio = what.value === RATIO;
      for (const part of [above, sign, below]) part.hidden = !isRatio;
      caption.classList.toggle("ratio", isRatio);
      const lines = isRatio ? [this.ratio(above.selectedIndex, below.selectedIndex)] : choices[what.selectedIndex][1];
      const [traces, layout] = this.isMap ? this.map(lines[0]) : this.trend(lines);
      draw(plot, traces, { ...layout, shapes: this.mark() }, `${this.about.name} ${what.value}`);
      plot.removeAllListeners("plotly_click");
      plot.on("plotly_click", ({ points: [point] }) => this.show(point.customdata));
    };
    caption.onchange = refresh;
    whenSeen(plot, refresh);
    return { plot, refresh };
  }

  ratio(numerator, denominator) {
    const areas = this.lines.filter((line) => line.quantity === "Area");
    const [above, below] = [numerator, denominator].map((part) => this.parts[part][1]);
    const sum = (peaks, point) => peaks.reduce((total, peak) => total + areas[peak].value[point], 0);
    const value = this.rows.map((_, point) => sum(above, point) / sum(below, point));
    const count = areas.length;
    const margin = (ratio, point) => {
      const slopes = areas.map((_, peak) => (above.includes(peak) - ratio * below.includes(peak)) / sum(below, point));
      const covariance = (i, j) => this.covariance[(point * count + i) * count + j] || 0;
      const variance = slopes.reduce((all, a, i) => all + slopes.reduce((row, b, j) => row + a * b * covariance(i, j), 0), 0);
      return Z95 * Math.sqrt(variance);
    };
    const margins = this.covariance && !this.isMap ? [value.map(margin)] : [];
    return { quantity: "Ratio of areas", name: "", colour: "#4a545e", value, margins, joined: true };
  }

  shownValues(line) {
    return line.value.map((value, point) => (this.isShown(this.status[point]) && Number.isFinite(value) ? value : NaN));
  }

  trend(lines) {
    const along = this.axes[0].values;
    const order = along.map((_, point) => point).sort((one, other) => along[one] - along[other]);
    const sorted = (values) => order.map((point) => values[point]);
    const [x, few] = [sorted(along), along.length <= FEW_POINTS];
    const [bands, traces, ends] = [[], [], []];
    lines.forEach((line, place) => {
      const y = sorted(this.shownValues(line));
      const [down, up] = [line.margins[0], line.margins.at(-1)].map((margin) => margin && sorted(margin));
      const dash = DASHES[lines.slice(0, place).filter((other) => other.colour === line.colour).length % DASHES.length];
      const marked = x.length <= MOST_MARKERS || y.some(Number.isNaN);
      const trace = {
        x, y, customdata: sorted(this.rows), name: literal(line.name), legendgroup: String(place),
        mode: line.joined ? (marked ? "lines+markers" : "lines") : "markers",
        line: { color: line.colour, width: 1.2, dash }, marker: { color: line.colour, size: few ? 6 : 3.5 },
        hovertemplate: `spectrum %{customdata}<br>${HOVER}${line.name ? "" : "<extra></extra>"}`,
      };
      if (up && few) trace.error_y = { array: up, arrayminus: down, color: line.colour, thickness: 1, width: 0 };
      if (up && !few) {
        const [low, high] = [y.map((value, i) => value - down[i]), y.map((value, i) => value + up[i])];
        bands.push(between(x, low, high, translucent(line.colour, 0.2), { legendgroup: String(place) }));
      }
      traces.push(trace);
      // One wild interval must not flatten the rest, so the range allows for the usual one.
      const margins = (up ?? []).filter(Number.isFinite).sort((one, other) => one - other);
      const usual = margins[margins.length >> 1] ?? 0;
      ends.push(...y.filter(Number.isFinite).flatMap((value) => [value - usual, value + usual]));
    });
    const [low, high] = [ends.reduce((a, b) => Math.min(a, b), Infinity), ends.reduce((a, b) => Math.max(a, b), -Infinity)];
    const range = high > low ? [low - 0.06 * (high - low), high + 0.06 * (high - low)] : undefined;
    const whole = lines[0].value.every(Number.isInteger) && !(high - low > 8) ? { dtick: 1 } : {};
    const layout = {
      xaxis: axis(this.axes[0].title), yaxis: axis(lines[0].quantity, { range, ...whole }),
      showlegend: lines.length > 1 && Boolean(lines[0].name),
    };
    return [[...bands, ...traces], layout];
  }

  map(line) {
    const [down, across] = this.axes;
    const values = this.shownValues(line);
    const grid = (flat) => down.values.map((_, i) => flat.slice(i * across.values.length, (i + 1) * across.values.length));
    const counts = line.quantity === "Peaks" || line.quantity.startsWith("Status");
    const [zmin, zmax] = counts ? [] : robustRange(values);
    const trace = {
      type: "heatmap", x: across.values, y: down.values, z: grid(values), customdata: grid(this.rows), zmin, zmax,
      colorscale: "Viridis", colorbar: colourBar(),
      hovertemplate: "spectrum %{customdata} at %{x:.6~g}, %{y:.6~g}<br>%{z:.6~g}<extra></extra>",
    };
    const rising = down.values[0] < down.values.at(-1);
    const yaxis = axis(down.title, { autorange: rising ? "reversed" : true });
    const [height, width] = this.axes.map(({ values }) => Math.abs(values.at(-1) - values[0]));
    // Sides of a like length are taken for distances, and are drawn to scale.
    if (height < 4 * width && width < 4 * height) Object.assign(yaxis, { scaleanchor: "x", constrain: "domain" });
    return [[trace], { xaxis: axis(across.title, { constrain: "domain" }), yaxis, plot_bgcolor: "#c9ced3" }];
  }

  addHeatMap(section, title, valuesOf) {
    if (this.fits.length <= 12) return;
    const plot = element("div", { className: "plot" });
    section.querySelector(".heat").append(element("figure", {}, element("figcaption", {}, title), plot));
    whenSeen(plot, () => {
      const x = unpack(this.about.x);
      const step = Math.ceil((this.fits.length * x.length) / 200000);
      const fits = this.fits.filter((_, place) => place % step === 0);
      const z = fits.map(valuesOf);
      // The spectra's tops set the scale, since most of their points are background.
      const tops = z.map((values) => values.reduce((most, value) => (Math.abs(value) > most ? Math.abs(value) : most), 0));
      const zmax = robustRange(tops)[1];
      const scale = title === "Spectra"
        ? { colorscale: "Viridis", zmin: robustRange(z.flat())[0], zmax }
        : { colorscale: [[0, "#2166ac"], [0.5, "#fff"], [1, "#b2182b"]], zmin: -zmax, zmax };
      const hovertemplate = "spectrum %{y} at %{x:.6~g}<br>%{z:.5~g}<extra></extra>";
      const trace = { type: "heatmap", x, y: fits.map((fit) => fit.row), z, colorbar: colourBar(), hovertemplate, ...scale };
      const xaxis = axis(this.about.xTitle, { range: rangeOf(x, this.about) });
      const layout = { xaxis, yaxis: axis("Spectrum", { autorange: "reversed" }), plot_bgcolor: "#c9ced3" };
      draw(plot, [trace], layout, `${this.about.name} ${title}`);
      plot.on("plotly_click", ({ points: [point] }) => this.show(point.y));
    });
  }

  distance(row, other) {
    const width = this.about.width;
    return Math.hypot(Math.floor(row / width) - Math.floor(other / width), (row % width) - (other % width));
  }

  nearest(row, rows) {
    return rows.reduce((best, other, i) => (this.distance(row, other) < this.distance(row, rows[best]) ? i : best), 0);
  }

  show(row) {
    const place = this.nearest(row, this.fits.map((fit) => fit.row));
    const fit = this.fits[place];
    this.slider.value = place;
    this.viewer.querySelector("h3").textContent = "The chosen fit";
    this.viewer.querySelector(".controls span").textContent =
      fit.row === row ? "" : `Spectrum ${row} is not in this file. This is the nearest that was kept.`;
    const old = this.viewer.querySelector("article");
    waiting.delete(old.querySelector(".plot"));
    Plotly.purge(old.querySelector(".plot"));
    old.outerHTML = fit.card; // escaped when the page was written
    drawFit(this.viewer.querySelector(".plot"), this.about, fit);
    for (const { plot } of this.panels) if (plot.layout) Plotly.relayout(plot, { shapes: this.mark() });
    this.viewer.scrollIntoView({ block: "nearest", behavior: "smooth" });
  }

  // Where the viewer's spectrum lies in a panel.
  mark() {
    const point = this.nearest(this.fits[this.slider.value].row, this.rows);
    const line = { color: "#c22f2f", width: this.isMap ? 2 : 1 };
    if (!this.isMap) {
      const x = this.axes[0].values[point];
      return [{ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { ...line, dash: "dot" }, layer: "below" }];
    }
    const [down, across] = this.axes.map(({ values }) => values);
    const anchors = { xanchor: across[point % across.length], yanchor: down[Math.floor(point / across.length)] };
    return [{ type: "circle", xsizemode: "pixel", ysizemode: "pixel", x0: -5, x1: 5, y0: -5, y1: 5, line, ...anchors }];
  }

  refresh() {
    for (const { plot, refresh } of this.panels) whenSeen(plot, refresh);
  }
}

function colourBar() {
  return { thickness: 10, outlinewidth: 0, xpad: 4, exponentformat: "power", minexponent: 5 };
}
