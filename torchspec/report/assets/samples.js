// A file's samples: labelled surveys, and composition along a profile.

function drawSurvey(target, survey, name) {
  if (!target || !survey) return;
  const [x, y] = [unpack(survey.x), unpack(survey.y)];
  const [low, high] = [y.reduce((a, b) => Math.min(a, b)), y.reduce((a, b) => Math.max(a, b))];
  // Labels are offset in pixels, so that they stay beside their lines in a zoom.
  const annotations = survey.labels.map((label) => ({
    x: label.x, y: label.y, text: literal(label.text), textangle: -90, xanchor: "center", yanchor: "middle", standoff: 2,
    ax: -label.aside * (target.clientWidth - 80),
    ay: -12 - 3.3 * label.text.length - 0.75 * label.above * (target.clientHeight - 70),
    font: { size: 11, color: label.colour ?? INK }, arrowcolor: label.colour ?? INK, arrowwidth: 0.6, arrowhead: 0,
    borderpad: 0,
  }));
  const margin = 0.012 * (x.at(-1) - x[0]);
  const layout = {
    xaxis: axis(survey.xTitle, { range: [x.at(-1) + margin, x[0] - margin] }),
    yaxis: axis(survey.yTitle, { range: [low - 0.03 * (high - low), high + 0.3 * (high - low)] }),
    annotations,
  };
  draw(target, [curve("survey", x, y, { color: INK, width: 1 })], layout, `${name} survey`);
}

function drawProfile(target, { name, profile }, choose) {
  const along = unpack(profile.along);
  const order = along.map((_, point) => point).sort((one, other) => along[one] - along[other]);
  const sorted = (values) => order.map((point) => values[point]);
  const traces = profile.lines.map((line) => ({
    name: literal(line.name), x: sorted(along), y: sorted(unpack(line.value)), customdata: sorted(profile.numbers),
    mode: "lines+markers", line: { color: line.colour, width: 1.2 }, hovertemplate: HOVER,
    marker: { size: along.length > FEW_POINTS ? 3 : 6 },
    error_y: { array: sorted(unpack(line.margin)), color: translucent(line.colour, 0.5), thickness: 1, width: 0 },
  }));
  const layout = { xaxis: axis(profile.title), yaxis: axis("Atomic percent", { rangemode: "tozero" }), showlegend: true };
  draw(target, traces, layout, `${name} composition`);
  target.on("plotly_click", ({ points: [point] }) => choose(point.customdata));
}

function showSamples(section) {
  const data = JSON.parse(section.querySelector("script").textContent);
  section.querySelectorAll("article").forEach((card, place) => {
    const plot = card.querySelector(".survey");
    if (plot) whenSeen(plot, () => drawSurvey(plot, data.samples[place].survey, data.name));
  });
  if (!data.profile) return;
  const [plot, viewer] = [section.querySelector(".profile"), section.querySelector(".viewer")];
  const choose = (number) => {
    const away = (sample) => Math.abs(sample.number - number);
    const sample = data.samples.reduce((best, other) => (away(other) < away(best) ? other : best));
    for (const old of viewer.querySelectorAll(".plot")) {
      waiting.delete(old);
      Plotly.purge(old);
    }
    viewer.innerHTML = sample.card; // escaped when the page was written
    drawSurvey(viewer.querySelector(".survey"), sample.survey, data.name);
  };
  whenSeen(plot, () => drawProfile(plot, data, choose));
}
