"""The paper's condition (C0), checked for any convex penalty.

Throughout, D is the true support, d its size, and t a subgradient of the penalty at θ's rows in D.
(C0) is the irrepresentable condition: no other feature may be explained too well by those in D.
"""

from dataclasses import dataclass, field

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import lengths
from msdacvx._utils.thresholds import EPS
from msdacvx._utils.types import Floats, Indices, Verdict
from msdacvx.penalties import Penalty
from msdacvx.penalties.base import RowNorm, adapts
from msdacvx.penalties.binding import bind, without_adapting_again
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.penalties.slope import GroupSLOPE
from msdacvx.problem import Problem
from msdacvx.problem.factor import DenseFactor
from msdacvx.theory.population import Population, contrast_matrix, require_population

VACUOUS = "Every feature is true, so there is none to keep out. Rounded means can cause that."


@dataclass(frozen=True, eq=False, repr=False)
class C0Check(Verdict):
    """What `check_c0` found. It is true only when ``holds`` is.

    Attributes
    ----------
    holds : bool
        Whether every small λ is shown to give the true support. For a sum over rows that means
        κ < 1 by more than its error. The error is about 1e-12 for a built-in norm, 1e-6 where that
        has a kink at a row of θ, and taken as 1e-4 for your own. It is larger if Σ_DD is near
        singular or a weight is tiny.
    kappa : float
        The largest of ``values``. It is NaN, as they are, if the penalty couples rows.
    features : ndarray of shape (p-d,)
        The features outside the support D, closest to breaking (C0) first.
    values : ndarray of shape (p-d,)
        ‖Σ_jD Σ_DD⁻¹ t_D‖ for each of them, where t_D has θ's rows at unit length. For another
        penalty, t_D is its subgradient, and the norm its dual norm over the weight w_j. If w_j is
        0, the value is 0 where feature j is shown to stay out, infinite where it enters, and 1
        where the limit λ → 0 does not decide.
    decided : bool
        Whether a verdict was established. If so and ``holds`` is false, no small λ gives the true
        support.
    reason : str
        Why there is no verdict, no κ, or nothing to check; otherwise empty.

    Examples
    --------
    >>> import msdacvx as mx
    >>> sigma = mx.theory.Autoregressive(3, 0.5)
    >>> check = mx.theory.check_c0(mx.theory.Population([[0, 0, 0], [4, 2, 1]], sigma))
    >>> check.features.tolist(), check.values.tolist()
    ([1, 2], [0.5, 0.25])
    """

    holds: bool
    kappa: float
    features: Indices = field(repr=False)
    values: Floats = field(repr=False)
    decided: bool = field(default=True, repr=False)
    reason: str = field(default="", repr=False)

    def __repr__(self) -> str:
        return f"{super().__repr__()} {self.reason}".strip()


def check_c0(
    population: Population, penalty: Penalty | None = None, contrast: str = "reference"
) -> C0Check:
    """Test condition (C0), κ < 1, in floating point.

    If κ < 1 the population's problem has the true support at every small λ, and if κ > 1 at none.
    A penalty that couples rows has no κ, and gets that verdict alone, where it can be established.

    Parameters
    ----------
    population : Population
        The true model.
    penalty : Penalty, optional
        Any convex penalty. The group lasso by default.
    contrast : {"reference", "symmetric"}, default "reference"
        As in `Problem.from_data`, with the first class as the reference.

    Returns
    -------
    C0Check
        With κ, and each inactive feature's value. κ is infinite if a true feature is excluded.

    Raises
    ------
    ValueError
        If the penalty is concave, has a ridge, or adapts to a sample.

    Examples
    --------
    >>> import msdacvx as mx
    >>> population = mx.theory.Population.from_coefficients([[0, 0], [2, 0]], [[1, 0.5], [0.5, 1]])
    >>> mx.theory.check_c0(population)
    Holds: C0Check(holds=True, kappa=0.5)
    """
    require_population(population)
    validate.one_of(contrast, "contrast", ("reference", "symmetric"))
    support, theta = population.support, population.theta
    # `bind` needs only the problem's dimensions here, so Σ can be left as zero.
    shape = Problem(DenseFactor(np.zeros((1, len(theta)))), population.delta, 0)
    if isinstance(penalty, Penalty) and adapts(penalty):
        name = type(penalty).__name__
        if (penalty := without_adapting_again(penalty, shape)) is None:
            raise ValueError(
                f"check_c0 cannot treat {name}, which adapts to a sample. Pass the one that a "
                "sample gave: solve(problem, lam, penalty).penalty."
            )
    bound = require_convex(bind(penalty, shape), "check_c0")
    if bound.ridge:
        raise ValueError(
            f"check_c0 cannot treat {type(penalty).__name__} with a ridge: as λ → 0 its solution "
            "tends to (Σ + ridge·I)⁻¹δ, and not to the true θ."
        )
    theta = theta @ contrast_matrix(len(population.means), contrast)[1:]
    others, coefficients = regression_on_support(population)
    if np.isinf(bound.weights[support]).any():
        return C0Check(False, np.inf, others, np.full(len(others), np.nan))
    if len(others) == 0 and (bound.is_row_norm or not bound.conic.is_constrained):
        return C0Check(True, 0.0, others, np.empty(0), reason=VACUOUS)
    if bound.is_row_norm:
        return _check_row_norm(population, bound, theta[support], others, coefficients)
    from msdacvx.theory.limit import UndecidedError  # This loads cvxpy.

    try:
        return _check_expression(population, bound, theta, others, coefficients)
    except UndecidedError as error:
        unknown = np.full(len(others), np.nan)
        return C0Check(False, np.nan, others, unknown, decided=False, reason=str(error))


def require_convex(penalty: BoundPenalty, check: str) -> BoundPenalty:
    if not penalty.is_convex:
        raise ValueError(
            f"{check} cannot treat {type(penalty.source).__name__}. It needs a convex penalty, "
            "for which the optimality conditions determine the solution."
        )
    return penalty


def _check_row_norm(
    population: Population, bound: BoundPenalty, rows: Floats, others: Indices, coefficients: Floats
) -> C0Check:
    """(C0) by a built-in norm's closed forms."""
    support, weights = population.support, bound.weights
    inner = population.covariance.block(support, support)
    subgradient, accuracy = _limiting_subgradient(bound.norm, weights[support], rows, inner)
    pulls, outside = bound.norm.dual(coefficients @ subgradient), weights[others]
    # A backward error bound: the computed solve is exact for a Σ_DD whose entries each have a
    # relative error of about d·ε. A feature passes only with room for that error.
    rounding = len(support) * EPS * abs(inner) @ abs(solve_balanced(inner, subgradient))
    errors = bound.norm.dual(abs(coefficients) @ (accuracy * weights[support, None] + rounding))
    values = np.divide(pulls, outside, out=np.where(pulls > errors, np.inf, 1), where=outside > 0)
    passes = pulls + errors < outside
    for i in np.flatnonzero((outside == 0) & (pulls <= errors)):
        cross = population.covariance.block(others[[i]], support)
        if _gradient_stays_zero(inner, cross, weights[support], rows):
            values[i], passes[i] = 0, True
    return _ranked(others, values, passes, fails=pulls - errors > outside)


def _check_expression(
    population: Population,
    bound: BoundPenalty,
    theta: Floats,
    others: Indices,
    coefficients: Floats,
) -> C0Check:
    """(C0) by the penalty's cone program."""
    from msdacvx.theory import limit

    support, covariance, (p, q) = population.support, population.covariance, theta.shape
    inner = covariance.block(support, support)
    # Rounding in the regression adds to the solver's error.
    deviations = np.sqrt(np.diag(inner))
    condition = np.linalg.cond(inner / np.outer(deviations, deviations)) if len(support) else 1
    accuracy = limit.ACCURACY + len(support) * EPS * condition
    if bound.kind == "matrix norm" and isinstance(bound.norm, GroupSLOPE):
        holds = limit.slope_limit_holds(bound.norm, theta[support], inner, coefficients, accuracy)
    elif limit.rows_of_parts(bound.conic.omega, theta.shape) is None:
        regression = np.zeros((len(support), p))
        regression[:, support], regression[:, others] = np.eye(len(support)), coefficients.T
        tangent = limit.tangent_at(bound.conic.omega, theta, covariance.variances)
        holds = limit.coupled_limit_holds(tangent, support, inner, regression, q)
    else:
        derivative = limit.tangent_at(bound.conic.omega, theta, covariance.variances)
        true, false = (limit.on_rows(derivative, theta.shape, rows) for rows in (support, others))
        t = limit.oracle_subgradient(true, inner, q)
        values = limit.dual_norms(false, coefficients @ t)
        # An error of at most η in each entry is a sum of these directions, with weights up to 2η.
        directions = np.vstack([np.eye(q), -np.ones(q)])
        reach = 2 * sum(limit.dual_norms(false, np.tile(e, (len(others), 1))) for e in directions)
        sizes = abs(coefficients) @ deviations * (abs(t) / deviations[:, None]).max(initial=0)
        errors = accuracy * sizes * np.where(sizes > 0, reach, 0)
        # A row with an unpenalised direction has no finite error, and fails by a clear pull on it.
        vague = np.isinf(values) & (abs(coefficients @ t).max(axis=1) <= 100 * accuracy * sizes)
        values[vague] = 1
        fails = np.isinf(values) | (values > 1 + errors)
        return _ranked(others, values, values + errors < 1, fails)
    reason = "The penalty couples rows, so there is no κ. This is the verdict of the limit λ → 0."
    return C0Check(holds, np.nan, others, np.full(len(others), np.nan), reason=reason)


def _ranked(others: Indices, values: Floats, passes: Indices, fails: Indices) -> C0Check:
    """The verdict, from which features are shown to stay out and which are shown to enter."""
    order, kappa = np.argsort(-values, kind="stable"), float(values.max(initial=0))
    holds, decided = bool(passes.all()), bool(passes.all() or fails.any())
    doubt = "is within its error of entering, or has a direction that is not penalised."
    reason = "" if decided else f"Feature {others[~passes][0]} {doubt}"
    return C0Check(holds, kappa, others[order], values[order], decided=decided, reason=reason)


def _limiting_subgradient(
    norm: RowNorm, weights: Floats, rows: Floats, covariance: Floats
) -> tuple[Floats, float]:
    """The t with δ − Σθ = λt on the support as λ → 0, and its relative accuracy.

    There θ = θ* − λΣ⁻¹t + o(λ). Where the norm has a kink at a row of θ*, the subgradient is not
    unique, and the dual of the problem in that first-order term picks the least tr(t'Σ⁻¹t).
    """
    lower, upper, on_simplex = norm.subdifferential(rows)
    if np.array_equal(lower, upper):
        return weights[:, None] * lower, 1e-12
    import cvxpy as cp

    from msdacvx.formulations import run_clarabel

    whitener = np.linalg.solve(np.linalg.cholesky(covariance), np.diag(weights))
    shares = cp.Variable(rows.shape)
    unit = lower + cp.multiply(upper - lower, shares)
    constraints = [shares >= 0, shares <= 1]
    if on_simplex:
        constraints.append(cp.sum(cp.multiply(np.sign(rows), unit), axis=1) == 1)
    cost = cp.sum_squares(whitener / (lengths(whitener).max() or 1) @ unit)
    run_clarabel(cp.Problem(cp.Minimize(cost), constraints), (1e-13, 1e-11, 1e-9))
    return weights[:, None] * unit.value, 1e-6


def _gradient_stays_zero(inner: Floats, cross: Floats, weights: Floats, rows: Floats) -> bool:
    """Whether Σ_jD Σ_DD⁻¹ t is exactly 0 at every small λ, as an unpenalised false feature needs.

    This is decided in rational arithmetic. For two classes t is the weighted signs, at every small
    λ. For more, t's rows change direction with λ, so a limit of 0 is not enough: the feature's
    regression on the support must give every penalised feature the coefficient 0.
    """
    from flint import fmpq, fmpq_mat

    def exact(matrix: Floats) -> fmpq_mat:
        return fmpq_mat([[fmpq(*x.as_integer_ratio()) for x in row] for row in matrix.tolist()])

    if not (cross.any() and weights.any()):
        return True
    spanning = weights * np.sign(rows.T) if rows.shape[1] == 1 else np.diag(weights)
    return not any((exact(spanning) * exact(inner).solve(exact(cross.T))).entries())


def solve_balanced(covariance: Floats, right: Floats) -> Floats:
    """Solve in a covariance, equilibrated by powers of two so that pivoting ignores the units."""
    units = np.exp2(np.round(np.log2(np.diag(covariance)) / 2))[:, None]
    return np.linalg.solve(covariance / units / units.T, right / units) / units


def regression_on_support(population: Population) -> tuple[Indices, Floats]:
    """The features outside the support D, and their rows of Σ_·D Σ_DD⁻¹."""
    covariance, support = population.covariance, population.support
    others = np.delete(np.arange(covariance.p), support)
    inner, cross = covariance.block(support, support), covariance.block(support, others)
    return others, solve_balanced(inner, cross).T
