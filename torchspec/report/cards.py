"""One spectrum: its figure, its numbers, and what was chosen for it."""

import io
from typing import Any

import numpy as np

from torchspec.batch.digest import Digest, Picked
from torchspec.plot.style import axis_label
from torchspec.plot.numbers import counted, with_error
from torchspec.report import svg
from torchspec.report.markup import Markup, badge, table, tag

_HEADINGS = {"fwhm": "FWHM", "fraction": "area %"}
_ORDER = ("position", "fwhm", "area", "fraction", "height", "mixing")
_MOST_COORDS, _NEAR_COUNTS = 6, 3


def x_axis_of(result: Any) -> tuple[svg.Limits, str]:
    """The limits from left to right, and the title. Binding energy rises to the left, by convention."""
    unit, limits = result.metadata.get("x_unit"), svg.limits_of(result.x.numpy(), margin=0)
    backward = result.axis == "binding" and unit != "channel"
    return (limits[1], limits[0]) if backward else limits, axis_label(result.axis, unit)


def card(digest: Digest, picked: Picked, index: int) -> Markup:
    one = picked.take([index])
    result, rows = one.result, {name: values[0] for name, values in one.record.rows.items()}
    status = digest.status(rows["status"])
    if one.record.kind == "fit":
        result = result.select([0])  # which puts a charge-corrected spectrum on its own axis
        figure, facts = _fit_figure(result), _fit_facts(result, rows)
    else:
        figure, facts = _own_figure(result), _table_facts(result)
    if "atomic_percent" in rows:
        facts.append(
            tag("p", f"Atomic percent: {with_error(rows['atomic_percent'], rows['atomic_percent_std'])}")
        )
    if "charge_shift" in rows:
        facts.append(
            tag("p", f"Charge correction: {with_error(rows['charge_shift'], rows['charge_shift_std'])}")
        )
    numbers = tag(
        "div", _peak_table(result), *facts, tag("p", status.advice, class_="advice") if status else None
    )
    heading = tag("h4", _title(digest, one), " ", badge(status))
    return tag("article", heading, tag("div", figure, numbers, class_=f"pair {one.record.kind}"))


def _title(digest: Digest, one: Picked) -> str:
    label = one.record.metadata.get("labels", [""])[0]
    if digest.size == 1:
        return label or digest.name
    varying = [name for name, values in digest.sample.record.coords.items() if (values != values[0]).any()]
    places = [f"{name} {one.record.coords[name][0]:.6g}" for name in varying[:_MOST_COORDS]]
    return " · ".join(filter(None, [f"Spectrum {one.rows[0]}", label, *places]))


def _fit_figure(result: Any) -> Markup:
    order = result.x.argsort().numpy()
    x, y, background = (v.numpy().reshape(-1)[order] for v in (result.x, result.y, result.background()))
    components = result.components()[0].numpy()[:, order]
    curve, measured = background + components.sum(0), np.isfinite(y)
    limits, title = x_axis_of(result)
    low, high = svg.limits_of(y, curve, background)
    main = svg.Axes(70, 8, 480, 250, limits, (low, high + 0.04 * (high - low)))
    positions, groups = result.position[0].numpy(), result.group[0].tolist()
    for peak, component in enumerate(components):
        seen = np.flatnonzero(np.abs(component) > 0.002 * (high - low))
        if groups[peak] < 0 or not len(seen):
            continue
        part, shade = slice(max(seen[0] - 1, 0), seen[-1] + 2), svg.colour(groups[peak])
        main.band(
            x[part], background[part], (background + component)[part], fill=shade, stroke=shade, class_="peak"
        )
    main.dots(x, y, class_="data")
    main.line(x, background, class_="background")
    main.line(x, curve, class_="curve")
    detected = result.present[0].numpy() if "present" in result.fields else np.isfinite(positions)
    for peak in np.flatnonzero(detected).tolist():
        top = components[peak].argmax()
        main.label(x[top], (background + components[peak])[top], str(peak), class_="number")
    residual = (y - curve)[measured]
    below = svg.Axes(70, 268, 480, 66, limits, svg.limits_of(residual, -residual))
    below.line(x[[0, -1]], np.zeros(2), class_="frame")
    below.line(x[measured], residual, class_="residual")
    main.y_axis("Intensity")
    below.y_axis("Residual")
    below.x_axis(title)
    return svg.chart(566, 372, f"The fit of {result.name}", main, below)


def _own_figure(result: Any) -> Markup:
    from matplotlib import pyplot
    from PIL import Image

    figure, drawn, small = result.plot(0), io.BytesIO(), io.BytesIO()
    figure.savefig(drawn, format="png", dpi=100)
    pyplot.close(figure)
    Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(small, "png")
    return tag("img", src=svg.png(small.getvalue()), alt=f"The result for {result.name}")


def _peak_table(result: Any) -> Markup | None:
    if not hasattr(result, "peak_table"):
        return None
    columns = result.peak_table()
    if not len(columns["peak"]):
        return tag("p", "No peaks.")
    names = [name for name in dict.fromkeys([*_ORDER, *columns]) if f"{name}_std" in columns]
    names = [name for name in names if np.isfinite(columns[name]).any()]
    rows, flagged, held = [], False, False
    for row, peak in enumerate(columns["peak"].tolist()):
        group = result.layout.group_index(peak)
        swatch = tag("i", style=f"background:{svg.colour(group)}", class_="swatch")
        cells: list[object] = [
            tag("span", swatch, f"{peak} {columns['name'][row] if 'name' in columns else ''}")
        ]
        bounded = columns["at_bound"][row].split() if "at_bound" in columns else []
        for name in names:
            scale = 100 if name == "fraction" else 1
            text = with_error(scale * columns[name][row], scale * columns[f"{name}_std"][row])
            if "±" not in text and np.isfinite(columns[name][row]):
                text = f"{columns[name][row]:.3f}" if name == "mixing" else text
                held |= name not in bounded and name != "fraction"
            cells.append(text + " †" * (name in bounded))
        if "present" in columns and not columns["present"][row]:
            cells[1] = "not detected"
        flagged |= bool(bounded)
        rows.append(cells)
    listed = table(["peak", *(_HEADINGS.get(name, name) for name in names)], rows, "numbers")
    notes = ["† At a bound."] * flagged + [
        "A value with no error bar was held, or is not settled by this spectrum."
    ] * held
    notes += [note for note in dict.fromkeys(columns.get("formula_note", ())) if note]
    return tag("div", listed, *(tag("p", note, class_="small") for note in notes))


def _fit_facts(result: Any, rows: dict[str, Any]) -> list[Markup]:
    if np.isnan(rows["bic"]):
        return []
    chosen = (
        f"{counted(int(rows['n_peaks']), 'peak')} · background: {result.background_model[0]} · "
        f"noise: {result.noise_model[0]}, σ {rows['noise_std']:.3g} · "
        f"reduced χ² {rows['reduced_chi2']:.3g} · BIC {rows['bic']:.1f}"
    )
    facts = [tag("p", chosen.replace("_", " "))]
    scores = rows["criterion_by_count"]
    tried = np.flatnonzero(np.isfinite(scores))
    if len(tried) > 1:
        best = tried[scores[tried].argmin()]
        near = tried[np.abs(tried - best) <= _NEAR_COUNTS]
        cells = [
            f"{scores[count] - scores[best]:+.1f}" if count != best else tag("b", "best") for count in near
        ]
        name = result.settings.get("criterion", "bic").upper()
        unit = "doublets" if result.layout.peaks_per_line == 2 and len(scores) <= rows["n_peaks"] else "peaks"
        facts.append(table([unit, *near], [[f"Δ{name}", *cells]], "numbers compact"))
    return facts


def _table_facts(result: Any) -> list[Markup]:
    hidden = ("spectrum", "status", "status_name", "label", *result.coords)
    columns = {name: values[0] for name, values in result.spectrum_table().items() if name not in hidden}
    if "low" in columns:
        width = "FWHM {fwhm:.4g}, with a 95% interval from {low:.4g} to {high:.4g}".format(**columns)
        return [tag("p", tag("b", width if np.isfinite(columns["fwhm"]) else "No width."))]
    told = (
        f"{name} {value:.4g}" if isinstance(value, float) else f"{name} {value}"
        for name, value in columns.items()
    )
    return [tag("p", " · ".join(told).replace("_", " "))]
