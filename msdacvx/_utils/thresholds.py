"""What counts as rounding. These are part of what a certificate means, so none is for tuning.

`certificates/plain.py` repeats `SMALLEST`, `BALL_ROUNDING` and `LOST_SCORES`, so that it can be
read alone. Error bounds that are derived from ε stand with their formulas.
"""

import sys

EPS = sys.float_info.epsilon
# Beyond these sizes, squares come too near to underflow or overflow, and the data are refused.
SMALLEST, LARGEST = 1e-150, 1e150

# --- Rank, with each column of Z scaled to length 1
# Of the largest singular value: a smaller one has too few good digits to divide by. Also, of the
# terms of δ − Σθ: a smaller λw_j counts as an equality, and a smaller miss may be corrected.
RESOLUTION = 1e-12
# A combination of columns that is shorter than this is named as the cause of a failure.
COLLINEAR_DATA = 1e-7
# The same for a Σ given as such, where a variance is known to ε, and not a deviation.
COLLINEAR_MOMENTS = 1e-4
# Unpenalised columns with a smaller singular value always have their dual point corrected.
WELL_CONDITIONED = 1e-2

# --- Dual points for row norms
# Of λw_j: the excess allowed in ‖g_j‖ ≤ λw_j.
BALL_ROUNDING = 1e-13
# Of ‖R‖, for R = ZΦ: if the rounding of that product can be larger, R is taken as 0.
LOST_SCORES = 1e-2
# Of ‖R‖: after a longer correction, the witness is no longer the Φ that was given.
LONGEST_MOVE = 1e-4
# Of ‖Zθ‖: if it would be longer than this without cancellation, Σθ is computed from Zθ, and a
# corrected gap pays for δ's rounding too.
HEAVY_CANCELLATION = 1e4
# Of λw_j: screening clears a row only if its bound is this far inside the ball.
SCREENING_ROUNDING = 1e-6
# Of ‖Zθ‖ without cancellation: added to screening's ‖ZE‖, which is the root of ⟨E, ΣE⟩ and so can
# be short by the root of a rounding error.
INTERPOLATION_ROUNDING = 1e-6
# Of λ: a row on which a concave penalty has a smaller slope is judged as unpenalised.
FLAT_SLOPE = 1e-5

# --- Rays
# Of ‖ZV‖ without cancellation: above this, V is no ray. Near ε it is one, and in between the rank
# of its columns decides.
NULL_ROUNDING = 1e-11
# Of the terms of ⟨δ, V⟩: a smaller gain could be rounding, and shows nothing.
GAIN_ROUNDING = 1e-10
# Of ⟨δ, V⟩: if projecting V on the null space changes the gain by more, V is no ray.
GAIN_DRIFT = 1e-8

# --- Penalties known only by their expression
# Of θ's units: a constraint may be missed by what this change in θ accounts for.
DOMAIN_ROUNDING = 1e-9
# Of its own terms, and so in any units: how far a dual point may miss an equation.
EQUATION_ROUNDING = 1e-9
# Of the gap's own terms, or a typical row's gain: the least that a gap is measured against. Near θ
# = 0 the objective is no yardstick.
LEAST_SIZE = 1e-3
# Of a constant added to Ω: how much of it counts among those terms.
CONSTANT_SHARE = 1e-5
# Of a row's terms: the least that its KKT residual is measured against. Where λ is smaller,
# Clarabel's digits run out first.
LEAST_KKT_DIVISOR = 1e-2
# Of a row's terms: if the penalty's part is smaller, the row is searched as if unpenalised.
NEGLIGIBLE_PENALTY = 1e-6
# Of a column's length: below this singular value the equations can hide a slope, so θ is tested by
# steps along that direction.
WEAK_DIRECTION = 1e-5
# The same, times √columns: below this the singular value is rounding, and no step is tried.
NULL_DIRECTION = 4e-16

# --- LPD, ROAD and DSDA
# Of the baseline objective: the least that a gap is measured against at λ = 0, where the minimum
# can be 0.
EXACT_FIT = 1e-12

# --- Saved classifiers
# Of its own row: how far an entry may differ from the recomputed one, beyond `SUM_ROUNDING`'s
# bound.
RULE_ROUNDING = 1e-7
# Of a sum, times √terms: what adding them in another order can change.
SUM_ROUNDING = 2e-15
# Of a column's spread: how far its saved centre may differ.
CENTRE_ROUNDING = 1e-9
# How far the sum of the saved priors may be from 1.
PRIOR_ROUNDING = 1e-9
# Of the eigenvalues' rounding: closer ones are tied, and their directions may mix.
TIED_EIGENVALUES = 1e6
# How far the cosine between two of Fisher's directions may be from 0.
ORTHOGONALITY_ROUNDING = 1e-5
