"""What an HDF5 file says of how its spectra were counted."""

import posixpath
import re
from collections.abc import Iterator

import h5py
import numpy as np

from torchspec.axis_names import axis_named
from torchspec.io import acquisition, limits
from torchspec.io.formats.arrays.hdf5_rows import attribute, is_numeric, texts, values_of
from torchspec.io.formats.arrays.hdf5_search import Nodes, Signal
from torchspec.io.formats.electrons import scienta
from torchspec.io.options import spelled
from torchspec.io.source import Block, number_or_none

_PHOTON_NAMES = ("photon_energy", "excitation_energy", "hv")
_PHOTON_PATHS = (
    "instrument/beam_probe/incident_energy",
    "instrument/beam/incident_energy",
    "instrument/monochromator/energy",
)
_ANALYSER = re.compile(r"analy[sz]er|detector", re.IGNORECASE)
_DETECTOR = "instrument/electronanalyzer/detector"
_TRANSMISSION = "instrument/electronanalyzer/transmission_function"
_MOST_FIELDS = 500


def entry_of(path: str, nodes: Nodes) -> str:
    """The NeXus entry that holds `path`, or else the top group."""
    while posixpath.dirname(path) != "/" and attribute(nodes[path], "NX_class") not in (
        "NXentry",
        "NXsubentry",
    ):
        path = posixpath.dirname(path)
    return path


def _fields_near(signal: Signal, nodes: Nodes) -> list[tuple[str, str]]:
    """Names and values: the dataset's attributes, those around it, and then its analyser's settings."""
    group, entry = posixpath.dirname(signal.path), entry_of(signal.path, nodes)
    own = posixpath.basename(group)
    # With several regions in one entry, each keeps its settings in a group of its own name.
    others = {posixpath.basename(p) for p in nodes.children.get(entry, ()) if _is_other_data(p, own, nodes)}
    paths = [signal.path, group, *nodes.children.get(group, [])[:_MOST_FIELDS]]
    for path in nodes.below(entry):
        inner = path[len(entry) :]
        if (own in inner.split("/") or _ANALYSER.search(inner)) and not others.intersection(inner.split("/")):
            paths.append(path)
    note = attribute(signal.dataset, "IGORWaveNote", "AxisNote")
    fields = [
        (key.strip(), value.strip())
        for key, value in re.findall(r"(?m)^([^=\n]*)=(.*)", note.replace("\r", "\n"))
    ]
    for path in list(dict.fromkeys(paths))[:_MOST_FIELDS]:
        node = nodes[path]
        if path == signal.path or isinstance(node, h5py.Group):
            fields += _attributes(node)
        elif isinstance(node, h5py.Dataset) and node.size == 1 and not node.is_virtual and not node.external:
            unit = attribute(node, "units")
            fields += [(posixpath.basename(path), f"{text} {unit}".strip()) for text in texts(node[()])]
    return fields


def _is_other_data(path: str, own: str, nodes: Nodes) -> bool:
    return posixpath.basename(path) != own and attribute(nodes[path], "NX_class") == "NXdata"


def _attributes(node: h5py.HLObject) -> Iterator[tuple[str, str]]:
    for name in list(node.attrs)[:_MOST_FIELDS]:
        if isinstance(name, str) and node.attrs.get_id(name).shape in ((), (1,)):
            yield name, attribute(node, name)


def describe(block: Block, signal: Signal, nodes: Nodes) -> None:
    fields = _fields_near(signal, nodes)
    settings = acquisition.settings_in(fields)
    stated = settings.pop("photon_energy", None)
    block.photon_energy = _photon_energy(signal, nodes, block) or stated
    unit = attribute(signal.dataset, "units", "Intensity Units")
    block.metadata |= settings | {"y_unit": unit or ("counts" if "scans" in settings else None)}
    if signal.seconds:  # the counts behind a rate, which shows how long they took
        dwell = settings.get("dwell_time", signal.seconds)
        block.metadata |= {"dwell_time": dwell, "scans": float(round(signal.seconds / dwell))}
    if block.x is not None and len(block.x):
        _settle_kind(block, block.x, signal, nodes, fields)
        block.transmission = _transmission(block, block.x, entry_of(signal.path, nodes), nodes)


def _transmission(block: Block, x: np.ndarray, entry: str, nodes: Nodes) -> np.ndarray | None:
    energy, values = (
        nodes.get(f"{entry}/{_TRANSMISSION}/{n}") for n in ("kinetic_energy", "relative_intensity")
    )
    if not (is_numeric(energy) and is_numeric(values) and energy.size == values.size > 0):
        return None
    if block.axis == "binding" and block.photon_energy:
        x = block.photon_energy - x
    elif block.axis != "kinetic" or block.fermi_referenced:
        return None
    known = values_of(energy).ravel()
    order = np.argsort(known)
    return np.interp(x, known[order], values_of(values).ravel()[order])


def _settle_kind(
    block: Block, x: np.ndarray, signal: Signal, nodes: Nodes, fields: list[tuple[str, str]]
) -> None:
    """Beamlines call their axis just "energies". What it is stands among the analyser's settings."""
    definition = nodes.get(posixpath.join(entry_of(signal.path, nodes), "definition"))
    schema = (
        texts(definition[()])[:1] if isinstance(definition, h5py.Dataset) and definition.size == 1 else []
    )
    low, high = np.nanmin(x), np.nanmax(x)
    if block.axis is None and block.metadata["x_unit"] in ("eV", None):
        slack = 0.1 * (high - low)
        within = {
            axis_named(name)
            for name, value in fields
            if re.search("(?i)start|end|cent|low|high|first|last", name)
            and (number := number_or_none(value.partition(" ")[0])) is not None
            and low - slack <= number <= high + slack
        } & {"binding", "kinetic"}
        modes = [value for name, value in fields if re.fullmatch("(?i)energy.(scale|mode)", name)]
        if len(within) == 1:
            block.axis = within.pop()
        elif modes:
            block.axis = axis_named(modes[0])
            scienta.check_scale(block, dict(fields))
        elif schema == ["NXarpes"]:
            block.axis = "kinetic"
        elif _ANALYSER.search(signal.path) and 0 < x[0] < x[-1] < (block.photon_energy or 0):
            block.axis = "kinetic"
            block.notes.append(
                f"The analyser's rising energies are taken as kinetic. If not, give {spelled('axis')}."
            )
    # These schemas store a kinetic axis as E − E_F once it is referenced to the Fermi level.
    block.fermi_referenced = bool(schema and re.match("NXmpes|NXxps", schema[0]) and low < 0)


def as_counted(signal: Signal, nodes: Nodes) -> bool:
    """NXxps keeps the counts beside the rate. Where the counting time is all that differs, they replace it.

    They keep their statistics, and are what the instrument's other exports hold.
    """
    detector = posixpath.join(entry_of(signal.path, nodes), _DETECTOR)
    path = f"{detector}/raw_data/raw"
    raw, rate, dwell = nodes.get(path), signal.dataset, nodes.get(f"{detector}/count_time")
    if raw is None or not is_numeric(raw) or raw.shape != rate.shape or not 0 < raw.size <= limits.MAX_POINTS:
        return False
    if [acquisition.intensity_unit(attribute(node, "units")) for node in (raw, rate)] != [
        "counts",
        "counts/s",
    ]:
        return False
    counts, rates = values_of(raw), values_of(rate)
    seconds = float(counts.sum() / rates.sum())
    if not seconds > 0 or not np.allclose(counts / seconds, rates, rtol=1e-4, atol=0):
        return False
    if is_numeric(dwell) and dwell.size == 1:
        scans = seconds / values_of(dwell).ravel()[0]
        # Some converters copy the rate and call it counts.
        if not abs(scans - np.round(scans)) < 1e-3 * scans or (seconds == 1 and scans > 1.5):
            return False
    signal.path, signal.dataset, signal.seconds = path, raw, float(f"{seconds:.4g}")
    return True


def _photon_energy(signal: Signal, nodes: Nodes, block: Block) -> float | None:
    """The nearest that is stated, from the dataset up to the root."""
    path = signal.path
    while True:
        found = [(nodes[path].attrs.get(name), "eV") for name in _PHOTON_NAMES]
        for name in (*_PHOTON_NAMES, *_PHOTON_PATHS):
            node = nodes[path].get(name) if isinstance(nodes[path], h5py.Group) else None
            if node is not None and is_numeric(node):
                found.append((values_of(node), attribute(node, "units") or "eV"))
        for stated, unit in found:
            values = np.ravel(stated)
            if values.dtype.kind in "fiu" and values.size and unit in ("eV", "keV"):
                values = values * (1000.0 if unit == "keV" else 1.0)
                if np.ptp(values) < 0.005:
                    return float(values.mean())
                block.notes.append("The photon energy varies within the file, so it is not used.")
                return None
        if path == "/":
            return None
        path = posixpath.dirname(path)
