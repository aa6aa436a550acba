"""`plan`: what a measurement needs, by the confidence formula."""

import math
from typing import Any

from torchspec.cli.terminal import say, say_table
from torchspec.errors import InputError
from torchspec.fitting.errors import formula
from torchspec.results.caveats import reasons


def run(given: dict[str, Any]) -> int:
    fwhm, step, snr, error = (given.get(name) for name in ("fwhm", "step", "snr", "error"))
    separation, parameter = given.get("separation", math.inf), given.get("parameter", "position")
    if snr is None and error is None:
        raise InputError(
            "Give --error to find the signal-to-noise ratio needed, or --snr to find the errors."
        )
    lines = []
    if error is not None:
        needed = float(formula.required_snr(parameter, error, fwhm, separation, step))
        lines.append(
            f"An error of {error:g} in the {parameter} needs a signal-to-noise ratio of {needed:.3g}."
        )
    ratio = needed if snr is None else snr
    errors = formula.expected_errors(ratio, fwhm, separation, step)
    for line in lines:
        say(line)
    say(f"Standard deviations at a signal-to-noise ratio (peak height over noise) of {ratio:.3g}:")
    names = {"position": "position", "fwhm": "fwhm", "height": "height (relative)", "mixing": "mixing"}
    stds = {label: float(getattr(errors, name)) for name, label in names.items()}
    say_table([(label, f"{std:.3g}" if math.isfinite(std) else "not given") for label, std in stds.items()])
    if snr is not None:
        least = float(formula.smallest_separation(snr, fwhm, step, parameter=parameter, error=error))
        goal = "are resolved" if error is None else f"have that error in the {parameter}"
        answer = f"from a separation of {least:.3g}" if math.isfinite(least) else "at no separation"
        say(f"Two equal peaks {goal} {answer}.")
    for reason in reasons(int(errors.caveats)):
        say(f"Note: {reason}", indent="  ")
    return 0
