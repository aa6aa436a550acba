"""Atomic percent with no factors given, against an owner's table and against known formulas."""

import argparse
import warnings

import numpy as np

import torchspec as ts
from experiments.survey_bank import simulate
from experiments.surveys import SHARED
from torchspec.results.composition import composition_table

POLYMERS = ("PET", "PTFE", "PVDF", "nylon")
OWNERS = {"C": 96.51, "O": 2.78}
SILICA = {"O": 200 / 3, "Si": 100 / 3}


def show(title, frame, expected, error="atomic_percent_std"):
    """Prints each element's percent, and returns the largest differences in points and as a share."""
    frame = frame.groupby("element")[["atomic_percent", error]].mean().loc[list(expected)]
    found, truth = frame.atomic_percent.to_numpy(), np.array(list(expected.values()))
    parts = (f"{e} {p:.1f} ± {s:.1f} ({expected[e]:.1f})" for e, (p, s) in frame.iterrows())
    points, share = np.abs(found - truth).max(), np.abs(found / truth - 1).max()
    print(f"{title:48}{', '.join(parts)}; off by {points:.1f} points, {share:.0%}", flush=True)
    return points, share


def measured():
    survey, *regions = ts.read(SHARED / "data/vendor/avantage_CC-B.xlsx")
    fits = [ts.fit(region) for region in regions if "Scan" in region.name]
    table = {"CC-B, regions": show("CC-B, regions (target: 2 points)", composition_table(fits), OWNERS)}
    table["CC-B, survey"] = show("CC-B, survey", ts.identify(survey).to_frame(), OWNERS)
    # These cycles lie under the contamination and above the substrate.
    fits = [ts.fit(region[2:7]) for region in ts.read(SHARED / "measured/vendor/phi_depth_export.txt")]
    table["SiO2"] = show("SiO2 (target: a tenth)", composition_table(fits), SILICA)
    return table


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    with warnings.catch_warnings(action="ignore"):
        table = measured() if SHARED.is_dir() and not arguments.quick else {}
    for polymer in POLYMERS[: 1 if arguments.quick else None]:
        survey = simulate(polymer, "Al Kα, monochromated", arguments.seed, clean=True)
        frame = ts.identify(survey.spectra).to_frame()
        table[polymer] = show(f"{polymer}, simulated survey", frame, survey.atomic_percent)
    return table


if __name__ == "__main__":
    main()
