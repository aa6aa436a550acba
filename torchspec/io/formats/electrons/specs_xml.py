"""SPECS SpecsLab2 .xml files, which hold the counts of each detector channel in each scan."""

from xml.etree.ElementTree import Element

import numpy as np

from torchspec.errors import InputError
from torchspec.io import limits
from torchspec.io.formats import xml_tree
from torchspec.io.formats.arrays.cube import even_scale
from torchspec.io.source import Block, Source, number_or_none, shown

_SWEPT = "FixedAnalyzerTransmission"
_NOT_SPECTRA = ("FixedEnergies", "ConstantFinalState", "ConstantInitialState", "DetectorVoltageScan")


def read(source: Source) -> list[Block]:
    blocks = []
    for group in xml_tree.parse(source.text(), "the XML").iterfind(".//struct[@type_name='RegionGroup']"):
        for region in group.iterfind("*[@name='regions']/struct"):
            name, mode = _text(region, "name"), _text(region, "region", "scan_mode", "name")
            if mode in _NOT_SPECTRA:
                source.notes.append(f"{shown(name)} was skipped: a {mode} scan is not a spectrum.")
                continue
            try:
                found = _blocks(region, mode)
            except InputError as error:
                source.lose("region", name, error)
                continue
            if not found:
                source.notes.append(f"{shown(name)} was skipped: it was never measured.")
            for block in found:
                block.name, block.metadata["labels"] = name, [_text(group, "name")] * len(block.y)
            blocks += found
    return blocks


def _path(names: tuple[str, ...]) -> str:
    return "/".join(f"*[@name='{name}']" for name in names)


def _text(element: Element, *names: str) -> str:
    return (element.findtext(_path(names)) or "").strip()


def _number(element: Element, *names: str) -> float:
    value = number_or_none(_text(element, *names))
    if value is None:
        raise InputError(f"its {names[-1]} is missing, or is not a number.")
    return value


def _numbers(element: Element, name: str) -> np.ndarray:
    sequence = element.find(_path((name,)))
    try:
        return np.array([] if sequence is None else " ".join(sequence.itertext()).split(), dtype=np.float64)
    except ValueError:
        raise InputError(f"its {name} hold something that is not a number.") from None


def _blocks(region: Element, mode: str) -> list[Block]:
    """One for each cycle, with its scans added up."""
    cycles = [
        [
            counts
            for scan in cycle.iterfind("*[@name='scans']/struct")
            if len(counts := _numbers(scan, "counts"))
        ]
        for cycle in region.iter("struct")
        if cycle.get("type_name") == "Cycle"
    ]
    if not any(cycles):
        if region.find("*[@name='compact_cycles']/struct") is not None:
            raise InputError(
                "its cycles are stored in compact form. Export it from SpecsLab as .xy or VAMAS."
            )
        return []
    if mode != _SWEPT:
        raise InputError(f"its scan mode is {shown(mode)}. Export it from SpecsLab as .xy or VAMAS.")
    keys = ("values_per_curve", "curves_per_scan", "kinetic_energy", "scan_delta", "pass_energy")
    points, curves, start, step, pass_energy = (_number(region, "region", key) for key in keys)
    head, tail = _number(region, "mcd_head"), _number(region, "mcd_tail")
    shifts = np.array(
        [_number(one, "shift") for one in region.iterfind(_path(("analyzer_info", "detectors")) + "/struct")]
    )
    sizes = (points, curves, head + 1, tail + 1, len(shifts))
    if not step or not all(1 <= size <= limits.MAX_POINTS and size == int(size) for size in sizes):
        raise InputError("its step, or its number of points, curves or channels, cannot be right.")
    shape = (int(curves), int(head + points + tail), len(shifts))
    if any(len(counts) != shape[0] * shape[1] * shape[2] for scans in cycles for counts in scans):
        raise InputError(f"a scan does not hold {shape[1]:,} steps of {shape[2]} channels.")
    # A channel sees an energy shift × pass energy above the analyser's. Taking the nearest step for each,
    # and not interpolating, keeps the counts whole and their noise independent.
    firsts = head - np.round(shifts * pass_energy / step)
    if not (firsts.min() >= -1 and firsts.max() <= head + tail + 1):
        raise InputError("its channels' energies lie outside the steps that were scanned.")
    steps = np.clip(firsts, 0, head + tail).astype(int) + np.arange(int(points))[:, None]
    transmission, blocks = _numbers(region, "transmission"), []
    for number, scans in enumerate(cycles):
        if scans:
            y = np.sum(scans, axis=0).reshape(shape)[:, steps, np.arange(len(shifts))].sum(axis=-1)
            block = Block(even_scale(start, step, int(points)), y, axis="kinetic", coords={"cycle": number})
            block.coords |= {"curve": np.arange(len(y))} if len(y) > 1 else {}
            block.photon_energy = number_or_none(_text(region, "region", "excitation_energy"))
            block.transmission = transmission if len(transmission) == points else None
            block.metadata = {
                "x_unit": "eV",
                "y_unit": "counts",
                "dwell_time": number_or_none(_text(region, "region", "dwell_time")),
                "scans": float(len(scans)),  # a run that was stopped has fewer than it declares
                "pass_energy": pass_energy,
            }
            blocks.append(block)
    return blocks
