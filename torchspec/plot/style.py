"""What figures and the report share: colours and the titles of axes."""

# Okabe and Ito's colours, which stay apart for colour-blind readers, and then five of Paul Tol's.
COLOURS: tuple[str, ...] = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9")
COLOURS += ("#332288", "#999933", "#882255", "#44aa99", "#aa4499")
_AXIS_NAMES = {"binding": "Binding energy", "kinetic": "Kinetic energy", "shift": "Shift"}
_AXIS_NAMES |= {"wavelength": "Wavelength"}


def colour(group: int) -> str:
    return COLOURS[group % len(COLOURS)]


def axis_label(axis: str, unit: str | None) -> str:
    if unit == "channel":
        return "Channel"
    if axis == "shift" and unit == "1/cm":
        return "Raman shift (cm⁻¹)"
    unit = unit or {"binding": "eV", "kinetic": "eV"}.get(axis)
    return f"{_AXIS_NAMES[axis]} ({unit})" if unit else _AXIS_NAMES[axis]


def intensity_label(unit: str | None) -> str:
    return f"Intensity ({unit})" if unit else "Intensity"


def runs_backward(axis: str, unit: str | None) -> bool:
    """Binding energy is drawn rising to the left, by convention."""
    return axis == "binding" and unit != "channel"
