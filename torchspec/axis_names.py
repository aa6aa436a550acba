"""The words by which files and arrays name a spectral axis. Every input shares them."""

import re

PER_CM = r"1 ?/ ?cm|(?<![a-z0-9])/ ?cm(?![a-z\d^²])|cm ?\^?[({]?[-−⁻–] ?[1¹]"
_WORDS = {
    "binding": r"binding|bindungs|(?<![a-z])(b\.? ?e(?!.?1s)|e[_ ]?b(in|ind)?)(?![a-z])"
    r"|結合エネルギー|结合能",
    # E − E_F runs as kinetic energy does.
    "kinetic": r"kineti|(?<![a-z])(k\.? ?e|e[_ ]?k(in)?|e ?[-−–] ?e[_ ]?f(ermi)?)(?![a-z])"
    r"|運動エネルギー|动能",
    "shift": rf"raman[ _]?shift|wave[ _]?number|wellenzahl|^\W*(wave|shift|raman)\W*$|{PER_CM}",
    "wavelength": r"wave[ _]?length|wellenl(ä|ae)nge|^\W*(lambda|λ)(?![a-z])|波長|波长",
}
_PATTERNS = {axis: re.compile(words, re.IGNORECASE) for axis, words in _WORDS.items()}
_UNSPECIFIC = re.compile(r"energ|^\W*(x|e|ev|nm|x.axis|channels?|pixels?)\s*([(\[/].*)?$", re.IGNORECASE)
_OTHER_ENERGY = re.compile(r"photon|excitation|incident|pass|mono|^h[vν]", re.IGNORECASE)


def axis_named(label: str) -> str | None:
    """The kind of axis that a label names, if it names exactly one."""
    found = [axis for axis, pattern in _PATTERNS.items() if pattern.search(label)]
    if found and {"shift", "wavelength"}.issuperset(
        found
    ):  # programs mix the two words up, but not the units
        found = {"nm": ["wavelength"], "1/cm": ["shift"]}.get(unit_in(label) or "", found)
    return found[0] if len(found) == 1 else None


def names_an_axis(label: str) -> bool:
    return bool(axis_named(label) or _UNSPECIFIC.search(label))


def names_a_setting(label: str) -> bool:
    """Whether an energy is the source's or the analyser's, and not the spectrum's."""
    return bool(_OTHER_ENERGY.search(label))


def axis_rank(label: str) -> int:
    """How surely an array's dimension is the spectral one: 2 by its kind, 1 as some energy, or 0."""
    if names_a_setting(label):
        return 0
    if axis_named(label):
        return 2
    return int("energ" in label.lower() or label.strip().lower() == "e" or "eV" in (unit_in(label) or ""))


def unit_in(label: str) -> str | None:
    if re.search(PER_CM, label, re.IGNORECASE):
        return "1/cm"
    if re.search("nanomet", label, re.IGNORECASE):
        return "nm"
    found = re.search(r"(?<![A-Za-z])([mk]?eV|ev|EV|nm)(?![A-Za-z])", label)
    return {"ev": "eV", "EV": "eV"}.get(found[1], found[1]) if found else None
