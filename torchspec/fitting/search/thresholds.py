"""Every threshold of the search, with its reason."""

from torchspec.optim.problem import Limits

# --- The loop

# Enough to rank candidates; the winner is polished later.
RANKING = Limits(iterations=40, tolerance=2e-4)
# A guard only: a search ends by itself within a few rounds.
MOST_ROUNDS = 30
# A smaller gain in the criterion is the same optimum found again, and the moves from it stay made.
NEW_OPTIMUM = 0.3
# A fit that lags the best by less than this share of a line's price may still lead on to a better one.
NEAR_MISS = 0.25
# A smaller lead over another count is "not worth more than a bare mention" on the usual scale.
CLOSE_CALL = 2.0
# The default of `max_peaks`. A Raman spectrum has many bands, and a core level few states.
MOST_LINES, MOST_BANDS = 12, 40
# The default of `min_area` on a photoelectron axis, as published.
LEAST_AREA = 0.01

# --- Proposals

# Starts that one move proposes. Among many lines a fit is dear, and the first choices are good enough.
MOST_STARTS, MOST_STARTS_AMONG_MANY, MANY_LINES = 4, 2, 12
# New lines are tried at this many of the residual's bumps, each at least so many correlation lengths wide.
BUMPS, BUMP_LENGTHS = 2, 3
# Two halves of this height and width, this many widths from the middle, add up to about the whole line.
HALF_HEIGHT, HALF_WIDTH, HALF_OFFSET = 0.65, 0.75, 0.22

# --- Rules

# A narrow peak must stand this many standard deviations high, or it is taken for noise. Narrow is
# this many correlation lengths of the noise.
NARROW_HEIGHT, NARROW_LENGTHS = 5.0, 1.5
# A peak that is not this many standard errors high by itself serves only to place a Shirley step.
FAINT = 2.0
# What imitates a bend in the background, relative to the tallest line: two widths and a height.
BROAD_AT_EDGE, BROAD, LOW = 2.0, 4.0, 0.2

# --- Rounds between the fit and its noise

NOISE_ROUNDS = 5
# Changes of the filter: below the first, the fit stands; above the second, the search starts over.
SETTLED, UPSET = 0.01, 0.1
# The noise is read from a fit that keeps doubtful peaks, with this share of their price waived. Otherwise
# dropping one makes the noise look more correlated, which drops the next, until no peak is left. For the
# same reason the correlation length may grow only so far past its first estimate.
LENIENT, MOST_GROWTH = 0.5, 3.0
# It may always reach this many points, if that is within this share of the spectrum.
HARMLESS_LENGTH, HARMLESS_SHARE = 10.0, 0.04
# The opposite trap is peaks that fit the noise's swings and so hide them. A fit with only the sure peaks,
# at twice their price, therefore challenges the best one, each under its own noise.
STRICT = -1.0
# Peaks under this many steps wide can fit a line's counting noise point by point, and make it look uniform.
NARROW_STEPS = 5

# --- Checking a network's starts, in units of a line's price

# From the first misfit on, a fit with one more line is tried; from the second on, the network was wrong.
SOME_MISFIT, GROSS_MISFIT = 0.55, 2.0
# A fit without its weakest line is tried if the squared t-value of that one's height is below the first.
# The count is in doubt if a fit with another comes within the second.
WEAK, MARGIN = 3.0, 0.25
# A peak that a fit has missed leaves about this many swings in the residual.
SWINGS = 8
