// Brings the page to life: its plots, the filter by status, printing, and following a live run.

const DRAWN_AT_ONCE = 8;
const RELOAD_MILLISECONDS = 5000;
const hiddenStatuses = new Set();
const isShown = (status) => !hiddenStatuses.has(Number(status));
const explorers = [];

for (const section of document.querySelectorAll("section.region")) {
  const data = JSON.parse(section.querySelector("script").textContent);
  if (data.overview) explorers.push(new Explorer(section, data, isShown));
  for (const card of section.querySelectorAll("article")) {
    const plot = card.querySelector(".plot");
    const fit = data.fits.find(({ row }) => row === Number(card.dataset.row));
    whenSeen(plot, () => drawFit(plot, data.about, fit));
  }
}
document.querySelectorAll("section.samples").forEach(showSamples);
[...document.querySelectorAll(".plot")].slice(0, DRAWN_AT_ONCE).forEach(drawNow);

document.querySelector(".statuses")?.addEventListener("change", ({ target: box }) => {
  hiddenStatuses[box.checked ? "delete" : "add"](Number(box.value));
  for (const part of document.querySelectorAll("[data-status]")) {
    if (!part.closest(".viewer")) part.hidden = !part.dataset.status.split(" ").some(isShown);
  }
  explorers.forEach((explorer) => explorer.refresh());
  fitToPage();
});

for (const button of document.querySelectorAll("button.save")) {
  const image = button.previousElementSibling;
  button.onclick = () => element("a", { href: image.src, download: `${safeName(image.alt)}.svg` }).click();
}

addEventListener("resize", () => document.body.classList.contains("printing") || fitToPage());
addEventListener("beforeprint", () => {
  document.body.classList.add("printing");
  [...waiting.keys()].filter((plot) => plot.clientWidth).forEach(drawNow);
  fitToPage();
});
addEventListener("afterprint", () => {
  document.body.classList.remove("printing");
  fitToPage();
});

const follow = document.getElementById("follow");
if (follow) {
  // A reload would undo a zoom or a choice, so the first of those stops it.
  addEventListener("pointerdown", ({ target }) => {
    if (target.closest("section, .statuses")) follow.checked = false;
  }, true);
  setInterval(() => follow.checked && location.reload(), RELOAD_MILLISECONDS);
}
