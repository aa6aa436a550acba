"""The page, which stays within a fixed size however many results are added."""

import heapq
import json
import os
from collections import Counter
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from torchspec.batch.digest import Digest, Picked, digest
from torchspec.batch.job import Outcome, Remark, grouped
from torchspec.errors import InputError
from torchspec.io import store
from torchspec.io.atomic import check_not_input, replacing
from torchspec.io.records import plain
from torchspec.plot.numbers import counted, with_error
from torchspec.report import overview
from torchspec.report.cards import card
from torchspec.report.markup import Markup, badge, joined, table, tag
from torchspec.version import __version__

_BUDGET, _SECTION_BUDGET = 8_000_000, 3_000_000  # bytes of all the regions' sections, and of one's figures
_MOST_SECTIONS = {"fit": 120, "sample": 24, "linewidth": 24}
_MOST_LISTED, _MOST_REMARKS = 300, 50
_ALL_SHOWN = 12  # up to this many spectra of a region are each drawn
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass(order=True)
class _Section:
    rank: tuple[float, int]  # the least is the first to give way
    number: int = field(compare=False)
    markup: bytes = field(compare=False)


class Report:
    """Where not all regions have room, those with the largest share of doubtful fits are kept."""

    def __init__(self, command: str = "") -> None:
        self._command, self._regions = command, 0
        self._sections: list[_Section] = []
        self._listed: list[list[object]] = []
        self._statuses: Counter[Any] = Counter()
        self._settings: dict[str, Any] = {}
        self._has_percent = False

    def add(self, found: Digest) -> None:
        number, self._regions = self._regions, self._regions + 1
        self._settings = self._settings or found.whole.info["settings"]
        self._statuses.update({found.status(code): count for code, count in found.statuses.items()})
        if len(self._listed) < _MOST_LISTED:
            self._listed.append(self._row(found))
        rank, most = (1 - found.statuses[0] / found.size, -number), _MOST_SECTIONS[found.whole.kind]
        if number > len(self._sections) and rank < self._sections[0].rank:
            return
        with np.errstate(all="ignore"):
            markup = _section(found, number).encode(errors="replace")
        heapq.heappush(self._sections, _Section(rank, number, markup))
        while len(self._sections) > most or sum(len(s.markup) for s in self._sections) > _BUDGET:
            heapq.heappop(self._sections)

    def _row(self, found: Digest) -> list[object]:
        rows, percent = found.sample.record.rows, ""
        if "atomic_percent" in rows:
            self._has_percent, values = True, rows["atomic_percent"]
            percent = with_error(values[0], rows["atomic_percent_std"][0])
            if found.size > 1:
                percent = "{:.3g} to {:.3g}".format(*overview.svg.limits_of(values, margin=0))
        counts = sorted(found.peak_counts)
        peaks = " to ".join(map(str, dict.fromkeys(counts[:1] + counts[-1:])))
        good = (
            badge(found.status(*found.statuses))
            if len(found.statuses) == 1
            else f"{found.statuses[0]:,} good"
        )
        return [found.name, Path(found.file).name, f"{found.size:,}", peaks, good, percent]

    def html(self, outcome: Outcome) -> str:
        everything = len(self._sections) == self._regions
        sections = sorted(self._sections, key=lambda s: s.number if everything else (-s.rank[0], s.number))
        spectra = sum(self._statuses.values())
        summary = f"{counted(spectra, 'spectrum', 'spectra')} in {counted(self._regions, 'region')}"
        body = [
            tag("h1", "TorchSpec report"),
            tag(
                "p",
                f"{summary}. Errors are one standard deviation, and widths are full widths.",
                class_="lead",
            ),
            tag("p", tag("code", self._command)) if self._command else None,
            _remarks("Failed", outcome.failures, "failed"),
            self._status_table(),
            _remarks("Skipped", outcome.skipped),
            _remarks("Notes", outcome.notes),
            self._contents({section.number for section in sections}) if self._regions > 1 else None,
        ]
        if not everything:
            shown = f"{len(sections)} of the {self._regions:,} regions are drawn, the most doubtful first."
            body.append(tag("p", shown, class_="advice"))
        body += [Markup(section.markup.decode()) for section in sections]
        settings = [
            (k, json.dumps(v, default=plain)) for k, v in list(self._settings.items())[:60] if v is not None
        ]
        body.append(tag("details", tag("summary", "Settings"), table((), settings)))
        body.append(tag("footer", f"TorchSpec {__version__}"))
        style = resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8")
        head = (
            f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
        )
        head += tag("title", f"TorchSpec: {summary}") + tag("style", Markup(style))
        page = tag("html", tag("head", Markup(head)), tag("body", tag("main", *body)), lang="en")
        return f"<!doctype html>\n{page}\n"

    def _status_table(self) -> Markup:
        rows = [(badge(s), int(s), f"{count:,}", s.advice) for s, count in sorted(self._statuses.items())]
        return table(("status", "code", "spectra", "what it means"), rows, "statuses")

    def _contents(self, drawn: set[int]) -> Markup:
        header = ["region", "file", "spectra", "peaks", "status", *["atomic %"] * self._has_percent]
        rows = [
            [tag("a", row[0], href=f"#region{number}") if number in drawn else row[0], *row[1 : len(header)]]
            for number, row in enumerate(self._listed)
        ]
        more = self._regions - len(rows)
        return joined(
            [tag("h2", "Regions"), table(header, rows), tag("p", f"And {more:,} more.") if more else None]
        )


def _remarks(title: str, remarks: list[Remark], class_: str | None = None) -> Markup | None:
    lines = grouped(remarks, most_named=8)
    items = [tag("li", tag("b", place), ": ", text) for place, text in lines[:_MOST_REMARKS]]
    if len(lines) > _MOST_REMARKS:
        items.append(tag("li", f"And {len(lines) - _MOST_REMARKS:,} more."))
    return tag("div", tag("h2", title), tag("ul", *items), class_=class_) if items else None


def _section(found: Digest, number: int) -> Markup:
    shape = " × ".join(map(str, found.whole.batch_shape)) if found.pixels else f"{found.size:,}"
    about = (
        f"{found.file + ' · ' if found.file else ''}{shape} {'spectrum' if found.size == 1 else 'spectra'}"
    )
    parts = [tag("h2", found.name or "Spectra"), tag("p", about, class_="small")]
    few = found.size <= _ALL_SHOWN
    if found.pixels:
        parts.append(overview.maps(found, found.pixels))
    elif not few or (found.size > 2 and found.follows_lines):
        parts.append(overview.trends(found))
    if (found.pixels or not few or (found.size > 2 and found.is_series)) and "y" in found.sample.record.rows:
        parts.append(overview.heat_maps(found))
        if len(found.sample.rows) < found.size:
            parts.append(
                tag("p", "These plots show spectra spread evenly through the batch.", class_="small")
            )
    cards: list[tuple[Picked, int, str | None]]
    if few:
        doubtful_first = np.argsort(found.sample.record.rows["status"] == 0, kind="stable").tolist()
        order = doubtful_first if found.is_series else range(found.size)
        cards = [(found.sample, index, None) for index in order]
    else:
        worst = range(len(found.worst.rows) if found.whole.kind == "fit" else 3)
        title = "The worst fits: by status, then by the size of the residual"
        cards = [(found.worst, index, None if index else title) for index in worst]
        good = np.flatnonzero(found.sample.record.rows["status"] == 0)
        if len(good):
            cards.append((found.sample, int(good[len(good) // 2]), "A good fit from the middle"))
    for picked, index, heading in cards:
        if sum(map(len, parts)) > _SECTION_BUDGET:
            parts.append(tag("p", "The other figures are left out, to keep this file small.", class_="small"))
            break
        parts += [tag("h3", heading)] * bool(heading) + [card(found, picked, index)]
    return tag("section", *parts, id=f"region{number}")


def write(results: Any, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Writes the report of a result of `fit`, `sample` or `linewidth`, or of a list of them."""
    results = results if isinstance(results, list | tuple) else [results]
    if not results or not all(hasattr(result, "to_record") for result in results):
        raise InputError("A report takes a result of fit, sample or linewidth, or a list of them.")
    for result in results:
        check_not_input(path, result.metadata)
    with replacing(path, overwrite=overwrite) as scratch:
        report, outcome = Report(), Outcome()
        for result in results:
            record = result.to_record()
            if not record.size:
                raise InputError("This result holds no spectra.")
            file = record.metadata.get("file") or record.info["name"]
            outcome.notes += [Remark(file, "", note) for note in record.metadata.get("notes", ())]
            report.add(digest(record, store.pieces(record, 4096)))
        scratch.write_text(report.html(outcome), encoding="utf-8", errors="replace")
