"""Whether `ts.identify` names the right elements, in measured surveys and in simulated ones."""

import argparse
import csv
import re
import time
import warnings
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import torchspec as ts
from experiments.survey_bank import COMPOUNDS, SOURCES, simulate

SHARED = Path(__file__).resolve().parents[2] / "shared"
OUTPUT = Path(__file__).parent / "output"


def measured():
    """Each survey's name, its spectrum and photon energy, the elements it must show and those it may."""
    with (SHARED / "measured/surveys.tsv").open(encoding="utf-8") as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    for row in rows:
        name, index = re.fullmatch(r"(.*?)(?:\[(\d+)\])?", row["region"]).groups("0")
        with warnings.catch_warnings(action="ignore"):
            survey = next(region for region in ts.read(SHARED / row["file"]) if region.name == name)
        must, may = set(row["must"].split()), set(row["may"].split())
        label = f"{Path(row['file']).name} {row['region']}"
        yield label, survey[int(index)], float(row["photon_energy"]), must, must | may


def simulated(source, compounds, seed):
    for index, compound in enumerate(compounds):
        survey = simulate(compound, source, [seed, list(SOURCES).index(source), index])
        yield f"{compound}, {source}", survey.spectra, None, survey.visible, survey.present


def score(title, cases, sheet=None):
    """The share of the elements that were found, and of the surveys with an element too many."""
    wanted, missed, invented, seconds, results = 0, 0, 0, [], []
    for label, survey, photon_energy, must, allowed in cases:
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            found = ts.identify(survey, photon_energy)
        seconds.append(time.process_time() - start)
        absent, extra = must - set(found.elements), set(found.elements) - allowed
        wanted, missed, invented = wanted + len(must), missed + len(absent), invented + bool(extra)
        results.append((label, found))
        if absent or extra:
            print(f"  {label}: missed {sorted(absent)}, invented {sorted(extra)}")
    print(
        f"{title}: found {wanted - missed} of {wanted} elements ({1 - missed / wanted:.0%}); "
        f"{invented} of {len(results)} surveys have one too many; median {np.median(seconds):.2f} s",
        flush=True,
    )
    if sheet:
        draw(results, sheet)
    return 1 - missed / wanted, invented / len(results)


def draw(results, name):
    OUTPUT.mkdir(exist_ok=True)
    rows = -(-len(results) // 2)
    figure = pyplot.figure(figsize=(20, 3.4 * rows), layout="constrained")
    for (label, found), part in zip(results, figure.subfigures(rows, 2).flat, strict=False):
        found.plot(figure=part).suptitle(label)
    figure.savefig(OUTPUT / name, dpi=90)
    pyplot.close(figure)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    table = {}
    if SHARED.is_dir() and not arguments.quick:
        table["measured"] = score("measured (targets: 90%; one in five)", measured(), "surveys.png")
    for source in ["Mg Kα"] if arguments.quick else SOURCES:
        compounds = ["PTFE", "TiO2", "gold"] if arguments.quick else COMPOUNDS
        table[source] = score(source, simulated(source, compounds, arguments.seed))
    return table


if __name__ == "__main__":
    main()
