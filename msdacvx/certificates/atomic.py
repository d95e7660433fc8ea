"""The certificate for a penalty that has been read as a sum of atoms. It needs no conic solver.

For multipliers y with a finite conjugate h, and scores R with Z'R + λc + A'y = δ, the objective is
nowhere below −½‖R‖² − h. Here R = Zθ. The multipliers are proposals, from a solver or from
`explain`, and plain numpy tests them. The upper bound comes from the user's own expression.
"""

from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.thresholds import (
    EQUATION_ROUNDING,
    LEAST_SIZE,
    NEGLIGIBLE_PENALTY,
)
from msdacvx._utils.types import Floats, Indices
from msdacvx.atoms.subgradients import Contact, explain, project
from msdacvx.atoms.sums import AtomSum
from msdacvx.certificates.certificate import Residuals, kkt_divisors, relative
from msdacvx.certificates.path import points_cleared
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.problem.rank import weak_directions

_PASSES = 200  # The most that `explain` gets.


def check_atoms(
    penalty: BoundPenalty,
    lambdas: Floats,
    features: Indices,
    thetas: Floats,
    hints: list[Any],
) -> list[Residuals | None]:
    """A verdict on each θ; or None where λ is 0, the hint is Clarabel's, or the reading is wrong.

    The arguments are laid out as for `check_path`. A hint that is an array holds multipliers. A
    refusal may only mean that the right ones were not found.
    """
    omega, whole = penalty.atoms, penalty.problem
    assert omega is not None
    if not penalty.is_for_fold and _is_misread(penalty, omega):
        return [None] * len(lambdas)
    rows = _rows_in_doubt(penalty, omega, lambdas, features, thetas)
    problem, entries = whole, np.arange(len(omega.offset))
    if len(rows) < whole.n_features:
        problem = Problem(whole.factor.subset(rows), whole.delta[rows], whole.freedom)
        omega, entries = omega.on_rows(rows)
    excluded, places = np.isinf(penalty.weights[rows]), rows.searchsorted(features)
    y = np.zeros(len(entries))
    verdicts: list[Residuals | None] = []
    for lam, values, hint in zip(lambdas, thetas, hints, strict=True):
        if lam == 0 or not (hint is None or isinstance(hint, np.ndarray)):
            verdicts.append(None)
            continue
        theta = np.zeros(problem.delta.shape)
        theta[places] = values
        with np.errstate(all="ignore"):  # Whatever is not finite fails the tests.
            point = _Point.of(problem, theta, penalty.ridge, excluded)
            contact = Contact.at(omega, lam, theta, point.gradient, point.terms)
            y = np.nan_to_num(y) if hint is None else hint[entries]
            if hint is None:
                accuracy = 1e-2 * EQUATION_ROUNDING * point.terms
                explain(omega, lam, point.gradient, y, contact, accuracy, _PASSES, point.ignored)
            verdicts.append(_judge(penalty, omega, lam, point, contact, y, rows))
    return verdicts


def is_subgradient(
    problem: Problem,
    omega: AtomSum,
    lam: float,
    witness: Floats,
    multipliers: Floats,
    excluded: Any,
) -> bool:
    """Whether δ − ΣΦ is a subgradient of λΩ at 0, for an Ω that is homogeneous."""
    point, y = _Point.of(problem, witness, 0.0, excluded), multipliers.copy()
    miss, allowed = _absorb(omega, lam, point, y)
    allowed = np.minimum(allowed, NEGLIGIBLE_PENALTY * problem.delta_size)  # Φ may be huge.
    return bool((lengths(miss) <= allowed).all() and omega.conjugate(y, lam) < np.inf)


class _Point(NamedTuple):
    problem: Problem
    theta: Floats
    scores: Floats  # (Zθ)'
    gradient: Floats  # δ − Σθ − ρθ
    terms: Floats  # The size that each of its rows would have with no cancellation.
    ignored: Any  # The mask of excluded rows, whose gradient is free. None if there are none.

    @classmethod
    def of(cls, problem: Problem, theta: Floats, ridge: float, excluded: Any) -> "_Point":
        sizes = lengths(theta)
        support = sizes.nonzero()[0]
        scores = problem.factor.project(support, theta[support].T)
        gradient = problem.delta - problem.factor.correlate(scores).T - ridge * theta
        spread = np.sqrt(problem.factor.variances * np.vdot(scores, scores))
        terms = lengths(problem.delta) + spread + ridge * sizes
        return cls(problem, theta, scores, gradient, terms, excluded if excluded.any() else None)


def _is_misread(penalty: BoundPenalty, omega: AtomSum) -> bool:
    """Whether the reading exceeds the user's Ω along δ. The reader has made stricter tests.

    The value at θ cannot show that, if the excess is in rows that it has driven to zero.
    """
    usable = np.isfinite(penalty.weights) / penalty.problem.squared_units
    point = usable[:, None] * penalty.problem.delta
    squares = penalty.ridge * np.sum(point**2)
    own = penalty.conic.value(point, 1.0, penalty.conic_units) - squares / 2
    rounding = EQUATION_ROUNDING * (abs(own) + squares)
    return bool(omega.value(point) > own + rounding)


def _rows_in_doubt(
    penalty: BoundPenalty, omega: AtomSum, lambdas: Floats, features: Indices, thetas: Floats
) -> Indices:
    """If Ω is a sum over rows, a zero row with a short enough gradient needs no multipliers."""
    problem = penalty.problem
    is_plain = omega.is_separable and not (omega.has_offset or omega.linear.any())
    if not (is_plain and omega.inner_radii.any()):
        return np.arange(problem.n_features)
    radii = np.where(np.isinf(penalty.weights), np.inf, omega.inner_radii)
    directions = np.ascontiguousarray(thetas.transpose(2, 0, 1))
    products = problem.factor.covariance_times(features, directions, features)
    ball = penalty.group_lasso(radii)
    in_doubt = points_cleared(ball, lambdas, features, directions, products) < len(lambdas)
    in_doubt[features] = in_doubt[0] = True
    return np.flatnonzero(in_doubt)


def _absorb(omega: AtomSum, lam: float, point: _Point, y: Floats) -> tuple[Floats, Floats]:
    """Move y to meet its equations. Returns their miss, and what rounding allows in each row."""
    aim = 1e-3 * EQUATION_ROUNDING * (point.terms + 1e-3 * point.problem.delta_size)
    explain(omega, lam, point.gradient, y, None, aim, _PASSES, point.ignored)
    miss = point.gradient - lam * omega.linear - omega.combined(y)
    if point.ignored is not None:
        miss[point.ignored] = 0
    own = _own_terms(omega, lam, y)
    # Large multipliers that cancel excuse no miss, and must not hide one in their rounding.
    allowed = EQUATION_ROUNDING * (point.terms + np.minimum(own, point.problem.delta_size))
    return miss, allowed - 1e-15 * own


def _own_terms(omega: AtomSum, lam: float, y: Floats) -> Floats:
    return lengths(
        (omega.magnitudes @ np.abs(y)).reshape(omega.linear.shape) + lam * abs(omega.linear)
    )


def _judge(
    penalty: BoundPenalty,
    omega: AtomSum,
    lam: float,
    point: _Point,
    contact: Contact,
    y: Floats,
    rows: Indices,
) -> Residuals:
    (problem, theta, scores, gradient, terms, ignored), ridge = point, penalty.ridge
    miss, allowed = _absorb(omega, lam, point, y)
    as_read = value = lam * omega.value(theta, lengths(theta).max())
    squares = ridge / 2 * float(np.vdot(theta, theta))
    if not penalty.is_for_fold:
        whole = np.zeros(penalty.problem.delta.shape)
        whole[rows] = theta
        value = penalty.conic.value(whole, lam, penalty.conic_units) - squares
    if ignored is not None and theta[ignored].any():
        value = np.inf
    quadratic, gain = float(np.vdot(scores, scores)) / 2, float(np.vdot(problem.delta, theta))
    objective = quadratic - gain + value + squares

    # A term's multiplier is a subgradient at θ if a proximal step leaves it where it is.
    stepped = y + contact.steps[omega.term_of] * contact.arguments
    moves = np.abs(project(omega, stepped, lam * omega.weights, contact.steps)[0].y - y)
    errors = lengths((omega.magnitudes @ moves).reshape(theta.shape) + np.abs(miss))
    if ignored is not None:
        errors[ignored] = 0
    kkt = float(relative(errors, kkt_divisors(lam, gradient, terms)).max())

    # Neither rounding nor a disagreement between the two values of Ω may count in θ's favour.
    slack = value - np.vdot(gradient - miss, theta) + omega.conjugate(y, lam)
    gap = abs(slack) + abs(value - as_read) + np.vdot(np.abs(miss), np.abs(theta))
    if ridge:
        gap += np.vdot(miss, miss) / (2 * ridge)
    elif not (lengths(miss) <= allowed).all() or _may_hide_a_gain(omega, lam, point, y):
        gap = np.inf
    # A constant in Ω must not make the gap look small. θ = 0 has no size, and needs a stand-in.
    size = min(abs(objective) + abs(value + squares), quadratic + abs(gain))
    if not theta.any():
        size = LEAST_SIZE * np.median(terms**2 / (problem.squared_units + ridge))
    return Residuals.single(
        objective, kkt, np.nan_to_num(gap, nan=np.inf, posinf=np.inf), size, scores
    )


def _may_hide_a_gain(omega: AtomSum, lam: float, point: _Point, y: Floats) -> bool:
    """Whether rows that the penalty does not hold have nearly collinear columns.

    Along such columns a miss that passes for rounding can hide a large gain.
    """
    problem, negligible = point.problem, NEGLIGIBLE_PENALTY * point.terms
    is_loose = (lam * omega.inner_radii <= negligible) & (point.terms > 0)
    if point.ignored is not None:
        is_loose &= ~point.ignored
    if not is_loose.any():
        return False
    is_free = is_loose & (_own_terms(omega, lam, y) <= negligible)
    return len(weak_directions(problem, is_free, is_loose & point.theta.any(axis=1))[1]) > 0
