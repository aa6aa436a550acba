"""Draws the manual's pictures, and runs its tutorials to renew the output that they show.

python -m experiments.manual [--parts tutorials models] [--docs docs]
"""

import argparse
import contextlib
import io
import re
import shlex
import tempfile
from pathlib import Path

import numpy as np
import torch
from matplotlib import pyplot, rc_context
from matplotlib.figure import Figure
from PIL import Image

import torchspec as ts
from torchspec import cli
from torchspec.cli.demo_sample import ATOMS, MINUTES
from torchspec.plot.style import colour

DOCS = Path(__file__).resolve().parents[1] / "docs"
# A block of code, and the block of its output if one follows.
BLOCK = re.compile(r"```(python|console)\n(.*?)```\n(\n```text\n.*?```\n)?", re.DOTALL)
STYLE = {"font.size": 9, "axes.titlesize": 9, "legend.fontsize": 8, "legend.frameon": False}
STYLE |= {"savefig.dpi": 120}

# Each panel's shape, the parameter that it varies, and that parameter's values.
SHAPES = (
    ("pseudo_voigt", "mixing", (0, 0.5, 1)),
    ("voigt", "mixing", (0.2, 0.5, 0.8)),
    ("gl_product", "mixing", (0.3, 0.9, 0.99)),
    ("asymmetric_pseudo_voigt", "asymmetry", (0, 0.3, 0.6)),
    ("exponential_tail", "tail_height", (0, 0.3, 0.6)),
    ("doniach_sunjic", "asymmetry", (0, 0.15, 0.3)),
    ("fano", "asymmetry", (0, 0.2, 0.5)),
    ("fermi_edge", "thermal_share", (0.05, 0.95)),
)
CASA_SHAPES = ("LA(1.53,243)", "LA(0.8,2,100)", "LF(0.6,2,50,100)")


def run_block(language, code, namespace):
    """What the block prints. Of several commands, the last one's output is kept."""
    lines = re.findall(r"^\$ torchspec (.*)", code, re.MULTILINE) if language == "console" else [None]
    for line in lines:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if line is None:
                exec(code, namespace)
            elif cli.main(shlex.split(line)):
                raise RuntimeError(f"torchspec {line} failed.")
    return "".join(f"{row.rstrip()}\n" for row in printed.getvalue().strip("\n").splitlines())


def renew(page):
    namespace = {"__name__": page.stem}

    def with_output(block):
        printed = run_block(block[1], block[2], namespace)
        return f"```{block[1]}\n{block[2]}```\n" + (f"\n```text\n{printed}```\n" if block[3] else "")

    page.write_text(BLOCK.sub(with_output, page.read_text("utf-8")), "utf-8")
    pyplot.close("all")


def draw_sample(results):
    """The demo's gold and carbon at one step, and its composition at every step."""
    by_name = {result.name: result for result in results}
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    left, middle, right = figure.subfigures(1, 3, width_ratios=(1, 1, 0.85))
    by_name["Au 4f"].plot(3, figure=left)
    by_name["C 1s"].plot(3, figure=middle)
    left.axes[0].set_title("Au 4f: a metal's doublet")
    middle.axes[0].set_title("C 1s: three states")
    axes = right.subplots()
    for number, (name, (value, std)) in enumerate(ts.atomic_percent(by_name, errors="total").items()):
        element = name.split()[0]
        axes.errorbar(MINUTES, value, std, fmt="o", markersize=4, color=colour(number), label=element)
        axes.plot(MINUTES, 100 * ATOMS[element], color=colour(number), linewidth=0.8)
    axes.set(xlabel="Sputter time (min)", ylabel="Atomic percent", title="Composition; lines are the truth")
    axes.legend(ncols=3, loc="upper center", columnspacing=0.8, handletextpad=0.1)
    axes.set_ylim(0, 100)
    return figure


def profile(x, name, **chosen):
    shape = ts.nn.make_shape(name)
    extras = [chosen.get(extra.name, extra.start) for extra in shape.extras]
    return shape(x, *x.new_tensor([1, 0, 1, *extras]))


def draw_shapes():
    x = torch.linspace(-3, 4, 351, dtype=torch.float64)
    figure = Figure(figsize=(8, 5.6), layout="constrained")
    *panels, last = figure.subplots(3, 3, sharex=True, sharey=True).flat
    for axes, (name, varied, values) in zip(panels, SHAPES, strict=True):
        for number, value in enumerate(values):
            axes.plot(x, profile(x, name, **{varied: value}), color=colour(number), label=value, linewidth=1)
        axes.set_title(name)
        axes.legend(title=varied, title_fontsize=8, handlelength=1)
    for number, name in enumerate(CASA_SHAPES):
        last.plot(x, profile(x, name), color=colour(number), label=name, linewidth=1)
    last.set_title("LA and LF")
    last.legend(loc="upper right", handlelength=0.7, fontsize=7, borderaxespad=0)
    figure.supxlabel("Distance toward energy loss, in full widths", fontsize=9)
    return figure


def draw_backgrounds():
    """Each background, as fitted to two peaks on the kind of baseline that it suits."""
    x = np.linspace(0, 40, 201)
    peaks = 2 ** -((x - 10) ** 2) + 0.5 * 2 ** -((x - 15) ** 2)
    loss = np.maximum(x[:, None] - x, 0)
    baselines = {
        "linear": 0.1 + 0.008 * x,
        "shirley": 0.1 + 0.3 * peaks.cumsum() / peaks.sum(),
        "tougaard": 0.1 + 2500 * (loss / (1643 + loss**2) ** 2) @ peaks,
        "tougaard3": 0.1 + 250 * (loss / ((551 - loss**2) ** 2 + 436 * loss**2)) @ peaks,
        "exponential": 0.8 * np.exp(-x / 12),
        "spline": 0.2 + 0.4 * np.exp(-(((x - 22) / 12) ** 2)),
    }
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    panels = figure.subplots(2, 3, sharex=True, sharey=True).flat
    for axes, (name, baseline) in zip(panels, baselines.items(), strict=True):
        y = peaks + baseline + np.random.default_rng(0).normal(0, 0.01, len(x))
        result = ts.fit(x, y, start={"position": [10, 15]}, shape="gaussian", background=name)
        axes.plot(x, y, ".", color="0.45", markersize=2)
        axes.fill_between(x, result.background(), result.curve(), color=colour(0), alpha=0.3, linewidth=0)
        axes.plot(x, result.background(), color=colour(1))
        axes.set_title(name)
    figure.supxlabel("Energy toward loss (eV)", fontsize=9)
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts", nargs="+", choices=("tutorials", "models"), default=("tutorials", "models")
    )
    parser.add_argument("--docs", type=Path, default=DOCS, help="the manual's folder, which is changed")
    given = parser.parse_args(argv)
    docs = given.docs.resolve()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), rc_context(STYLE):
        if "tutorials" in given.parts:
            for page in sorted(docs.glob("tutorials/*.md")):
                renew(page)
            draw_sample(ts.load("lab")).savefig("sample.png")
        if "models" in given.parts:
            draw_shapes().savefig("shapes.png")
            draw_backgrounds().savefig("backgrounds.png")
        for picture in Path().glob("*.png"):
            with Image.open(picture) as image:
                image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
                    docs / "pictures" / picture, optimize=True
                )


if __name__ == "__main__":
    main()
