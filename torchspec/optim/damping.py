"""The constants of Fletcher's damping, shared by all back ends.

The damping multiplies the diagonal of JᵀJ, so it has no units.
"""

FIRST_DAMPING = 0.01
# A step that gains less than POOR of what the linear model promised raises the damping by a factor,
# found by interpolation, between the two limits. One that gains more than GOOD lowers it.
POOR, GOOD = 0.25, 0.75
LEAST_RAISE, MOST_RAISE = 2.0, 10.0
LOWERING = 0.25
# Fletcher's cut-off: damping this far below the matrix's smallest pivot does nothing. It is dropped
# there, and resumes from there.
CUT_OFF = 0.05
# What stays of dropped damping, in units of the precision, so that a singular matrix still factorises.
RESIDUAL_DAMPING = 8.0
# Damping up to this cannot hide a gain, so a small promised gain means convergence.
LIGHT_DAMPING = 1e-4
# The last step gains less than rounding lets the cost show. It is taken on trust if the smallest pivot is
# above the first of these and the gain below the second: the answer then hardly depends on the start.
TRUSTED_PIVOT, TRUSTED_GAIN = 1e-4, 1e-6
# A kernel gives up a fit that lags the cost to beat by more than this many times the gain that it promises.
HOPE = 3.0
