"""The line-width figure: the spectrum, and the four panels of Figure 2 of Kuitunen et al."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_DATA, _FIT, _SLOPE = "tab:blue", "black", "tab:red"
_X_LABELS = {
    "binding": "Binding energy",
    "kinetic": "Kinetic energy",
    "shift": "Shift",
    "wavelength": "Wavelength",
}
_FREQUENCY = "Frequency ξ (cycles per unit of x)"


def linewidth_figure(
    x: np.ndarray,
    y: np.ndarray,
    smooth: np.ndarray,
    *,
    bin_frequency: np.ndarray,
    bins: np.ndarray,
    frequency: np.ndarray,
    curves: np.ndarray,
    draws: np.ndarray,
    estimate: tuple[float, float, float],
    axis: str = "shift",
    title: str = "",
    note: str = "",
    magnitude: bool = False,
) -> Figure:
    """One spectrum's way to its width. Without a finite transform, only the spectrum is drawn.

    `bins` (J, P) are the data of stage two: magnitudes, or else real parts. `curves` (3, 3, G) holds the
    transform, its derivative and the width, each as lower limit, median and upper limit at `frequency`.
    `estimate` is the width and the ends of its interval.
    """
    has_transform = bool(np.isfinite(curves).any())
    layout = [["spectrum", "spectrum"], ["bins", "slope"], ["width", "draws"]][: 3 if has_transform else 1]
    figure = Figure(figsize=(9, 8.5 if has_transform else 3.5), layout="constrained")
    panels = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
    figure.suptitle(title, parse_math=False)
    _spectrum(panels["spectrum"], x, y, smooth, axis, note)
    if not has_transform:
        return figure

    quantity = "Magnitude of the transform" if magnitude else "Real part of the transform"
    label = "FFTs of the realisations" if magnitude else "bins, wings restored"
    panels["bins"].plot(
        np.tile(bin_frequency, len(bins)), bins.ravel(), ".", color=_DATA, label=label, zorder=3
    )
    _band(panels["bins"], frequency, curves[0], _FIT, quantity, "stage two, 95%")
    panels["bins"].legend(frameon=False)
    _band(panels["slope"], frequency, curves[1], _SLOPE, "Its derivative")
    _band(panels["width"], frequency, curves[2], _FIT, "Width function, −F′ / πF")
    # The ratio blows up where the transform dies away. Only its start matters.
    start = curves[2][:, frequency <= 0.1 * frequency[-1]]
    if np.isfinite(start).all():
        low, high = min(0.0, start[:, 0].min()), max(2 * start[2, 0], start[1].max())
        if high > low:
            panels["width"].set_ylim(low - 0.1 * (high - low), high + 0.3 * (high - low))
    _histogram(panels["draws"], draws[np.isfinite(draws)], estimate)
    return figure


def _spectrum(panel: Axes, x: np.ndarray, y: np.ndarray, smooth: np.ndarray, axis: str, note: str) -> None:
    order = np.argsort(x)
    panel.plot(x, y, ".", color=_DATA, markersize=3, label="measured")
    panel.plot(x[order], smooth[order], color=_FIT, linewidth=1, label="stage one")
    panel.set(xlabel=_X_LABELS[axis], ylabel="Intensity")
    panel.xaxis.set_inverted(axis == "binding")
    panel.set_title(textwrap.fill(note, 115), color=_SLOPE, fontsize="small", loc="left", parse_math=False)
    panel.legend(frameon=False)


def _band(
    panel: Axes, frequency: np.ndarray, levels: np.ndarray, color: str, quantity: str, label: str = ""
) -> None:
    panel.fill_between(frequency, levels[0], levels[2], color=color, alpha=0.2, linewidth=0)
    panel.plot(frequency, levels[1], color=color, linewidth=1, label=label)
    panel.set(xlabel=_FREQUENCY, ylabel=quantity)
    panel.locator_params(axis="x", nbins=6)


def _histogram(panel: Axes, draws: np.ndarray, estimate: tuple[float, float, float]) -> None:
    width, low, high = estimate
    panel.set(xlabel="Mean Lorentzian full width", ylabel="Draws")
    if len(draws):
        panel.hist(draws, bins=50, range=tuple(np.quantile(draws, [0.001, 0.995])), color=_DATA)
    if np.isfinite(width):
        panel.axvspan(low, high, color=_FIT, alpha=0.1, linewidth=0, zorder=0)
        panel.axvline(width, color=_FIT)
        panel.set_title(f"{width:.3g}, 95% from {low:.3g} to {high:.3g}", fontsize="medium")
