"""Fast frames: the bias and coverage of one line's area at few counts, and a series of such frames.

python -m experiments.few_counts [--size 2000] [--quick]
"""

import argparse

import numpy as np

import torchspec as ts

X = np.linspace(280, 290, 201)
POSITION, FWHM, BACKGROUND = 285.0, 1.5, 0.1
MODEL = {
    "shape": "gaussian",
    "background": "constant",
    "peak": [{"name": "line", "position": POSITION, "fwhm": FWHM}],
}


def true_area(top):
    return top * FWHM * np.sqrt(np.pi / np.log(16))


def frames(top, size, seed=0):
    """Counts of one Gaussian line, `top` high, on a background of a tenth of that."""
    expected = top * (BACKGROUND + 2 ** -((2 * (X - POSITION) / FWHM) ** 2))
    return np.random.default_rng(seed).poisson(expected, (size, len(X))).astype(float)


def bias_and_coverage(result, top):
    """A frame without an error bar counts as not covered."""
    area, std = result.area[:, 0].numpy(), result.area_std[:, 0].numpy()
    return np.nanmean(area) / true_area(top) - 1, np.mean(np.abs(area - true_area(top)) < 1.96 * std)


def given_model(tops, size):
    print(f"A given model, {size} frames. The targets: a bias under 5%, and 92% to 98% covered.")
    print(f"{'top':>6}{'noise':>9}{'Poisson':>9}{'bias':>8}{'covered':>9}{'good':>7}")
    for top in tops:
        y = frames(top, size)
        for noise in ("counts", "auto", "poisson"):
            result = ts.fit(X, y, model=MODEL, noise=noise)
            bias, covered = bias_and_coverage(result, top)
            chosen, good = np.mean(result.noise_model == "poisson"), np.mean(result.status.numpy() == 0)
            print(f"{top:6g}{noise:>9}{chosen:9.0%}{bias:+8.1%}{covered:9.1%}{good:7.0%}", flush=True)


def series(tops, size, seeds):
    print(f"A series of {size} frames with no option. The targets: one line, and the mean area within 10%.")
    print(f"{'top':>6}{'seed':>6}{'lines':>7}{'bias':>8}{'covered':>9}{'good':>7}")
    for top in tops:
        for seed in range(seeds):
            result = ts.fit(X, frames(top, size, seed), series=True)
            lines, good = result.area.shape[1], np.mean(result.status.numpy() == 0)
            bias, covered = bias_and_coverage(result, top) if lines else (np.nan, np.nan)
            print(f"{top:6g}{seed:6}{lines:7}{bias:+8.1%}{covered:9.1%}{good:7.0%}", flush=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--size", type=int, default=2000)
    options = parser.parse_args(argv)
    given_model(
        [1.0] if options.quick else [0.3, 1.0, 3.0, 10.0, 100.0], 20 if options.quick else options.size
    )
    series([1.0] if options.quick else [0.3, 1.0], 10 if options.quick else 150, 1 if options.quick else 3)


if __name__ == "__main__":
    main()
