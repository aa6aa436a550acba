"""Why the published formula for error bars does not apply to a peak."""

import enum


class Caveat(enum.IntFlag):
    """Why the formula does not apply to a peak."""

    NOISY_MIXING = 1
    WEAK = 2
    TOO_CLOSE = 4
    SANDWICHED = 8
    UNEQUAL = 16
    OTHER_SHAPE = 256
    CONSTRAINED = 512
    OTHER_NOISE = 1024


_REASONS = {
    Caveat.NOISY_MIXING: "The formula gives no error for the mixing below a signal-to-noise ratio of 10.",
    Caveat.WEAK: "The peak is lower than the noise, where errors no longer follow the noise.",
    Caveat.TOO_CLOSE: "Another peak is within a quarter of a width, where the formula fails.",
    Caveat.SANDWICHED: "Two or more peaks overlap this one, and the formula allows for one.",
    Caveat.UNEQUAL: "The overlapping peak differs over twofold in height or width.",
    Caveat.OTHER_SHAPE: "The formula is for pseudo-Voigt peaks.",
    Caveat.CONSTRAINED: "The formula is for free peaks, not for linked, fixed or bounded ones.",
    Caveat.OTHER_NOISE: 'The formula is for noise="uniform".',
}


def reasons(caveats: int) -> list[str]:
    """A sentence for each `Caveat` among these flags."""
    return [sentence for flag, sentence in _REASONS.items() if int(caveats) & flag]
