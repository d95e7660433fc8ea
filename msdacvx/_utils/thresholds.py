"""What counts as rounding. These are part of what a certificate means, so none is for tuning.

`certificates/plain.py` repeats `SMALLEST`, `BALL_ROUNDING` and `LOST_SCORES`, so that it can be
read alone. Error bounds that are derived from ε stand with their formulas.

The "terms" of a sum or product mean its size without cancellation: the same expression with every
term replaced by its absolute value. Rounding errors are proportional to that size.
"""

import sys

EPS = sys.float_info.epsilon
# Beyond these sizes, squares come too near to underflow or overflow, and the data are refused.
SMALLEST, LARGEST = 1e-150, 1e150
# Up to here, every integer is a double.
EXACT_INTEGERS = 2**53

# --- Rank, with each column of Z scaled to length 1
# A singular value below this share of the largest has too few correct digits to divide by. The same
# share of the terms of δ − Σθ decides when λw_j is so small that row j's constraint counts as an
# equality, and when a residual is small enough to correct.
RESOLUTION = 1e-12
# When a solve fails, columns with a singular value below this are reported as nearly collinear.
COLLINEAR_DATA = 1e-7
# The same limit when Σ is given as a matrix, which holds only the squares of the singular values.
COLLINEAR_MOMENTS = 1e-4
# If the unpenalised columns have a singular value below this, the dual point is always corrected
# explicitly to meet their equality constraints.
WELL_CONDITIONED = 1e-2

# --- Dual points for row norms
# The dual constraint ‖g_j‖ ≤ λw_j may be exceeded by this share of λw_j.
BALL_ROUNDING = 1e-13
# The scores R = ZΦ of a dual point Φ are taken as 0 if their rounding error can exceed this share
# of ‖R‖.
LOST_SCORES = 1e-2
# A correction may move R by this share of ‖R‖. After a longer move, the certificate would no longer
# be about the Φ that was given.
LONGEST_MOVE = 1e-4
# Zθ suffers heavy cancellation if its terms are this many times longer than their sum. Σθ is then
# computed from Zθ, and a corrected gap also allows for the rounding of δ.
HEAVY_CANCELLATION = 1e4
# Screening discards a row only if the bound on its gradient is below λw_j by this share.
SCREENING_ROUNDING = 1e-6
# Screening computes the length ‖ZE‖ of an interpolation error E as √⟨E, ΣE⟩, which can be short by
# the root of a rounding error. This share of the terms of Zθ is added to make up for that.
INTERPOLATION_ROUNDING = 1e-6
# A row on which a concave penalty's slope is below this share of λ is judged as unpenalised.
FLAT_SLOPE = 1e-5
# SLOPE's rows count as tied if their lengths differ by less than this share.
TIED_LENGTHS = 1e-6

# --- Rays
# A ray V must have ZV = 0. It is refused if ‖ZV‖ exceeds this share of the terms of that product,
# and accepted if the share is near ε. In between, the rank of V's columns of Z decides.
NULL_ROUNDING = 1e-11
# A ray's gain ⟨δ, V⟩ must exceed this share of the terms of that sum, or it could be rounding.
GAIN_ROUNDING = 1e-10
# V is refused if projecting it on Σ's null space changes ⟨δ, V⟩ by more than this share.
GAIN_DRIFT = 1e-8

# --- Penalties known only by their expression
# θ may violate a constraint of the penalty by as much as this relative change in θ accounts for.
DOMAIN_ROUNDING = 1e-9
# A dual point may miss an equality constraint by this share of that equation's own terms.
EQUATION_ROUNDING = 1e-9
# The gap's divisor is at least this share of the terms of the penalty's constants, or of a typical
# row's gain if that is less. At θ = 0 with no such terms, it is this share of that gain.
LEAST_SIZE = 1e-3
# Coupled rows take a proximal step as if none were below this share of its likely size.
SHORTEST_STEP = 1e-4
# A row's KKT residual is divided by λ, or by this share of the terms of its gradient if that is
# larger. Clarabel has too few digits to be measured against a smaller λ.
LEAST_KKT_DIVISOR = 1e-2
# A user's Ω may hold a tiny factor, which a huge λ undoes. So where λ is over this many times the
# longest row of the gradient, that multiple of the row takes its place as the divisor.
SMALL_SUBGRADIENT = 10.0
# A row is treated as unpenalised in the search for weak directions (see below) if the penalty
# contributes less than this share of the terms of its gradient.
NEGLIGIBLE_PENALTY = 1e-6
# Along a direction whose singular value is below this, the optimality equations can hold to
# rounding while the objective still falls. So θ is also tested by steps along such a direction.
WEAK_DIRECTION = 1e-5
# A singular value below this times √(number of columns) is rounding, and no step is tried.
NULL_DIRECTION = 4e-16

# --- LPD, ROAD and DSDA
# At λ = 0 the minimum can be 0, so the gap's divisor is at least this share of the baseline
# objective.
EXACT_FIT = 1e-12
