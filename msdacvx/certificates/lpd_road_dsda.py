"""Objective, KKT residual and duality gap for LPD, ROAD and DSDA.

For two classes θ and δ are flat. For more, which only LPD allows, they have K-1 columns.
Every gap allows for rounding, column by column, so no column's units can hide another's error.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, svdvals

from msdacvx._utils.rows import SparseRows
from msdacvx._utils.thresholds import EPS, EXACT_FIT
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.certificate import Certificate, relative

_EXACT_RANK_WORK = 2e7
_UNDECIDED = (
    "Rounding hides the gap: the columns are collinear to working precision, or λ or tol is too "
    "small for their scales. Drop redundant columns, or use a larger λ or tol."
)


def row_norms(rows: Floats) -> Floats:
    """The Euclidean length of each row, free of underflow; of a flat vector, each entry's size."""
    return np.abs(rows) if rows.ndim == 1 else np.hypot.reduce(rows, axis=1, initial=0.0)


class Columns:
    """A matrix A, with bounds on the rounding in its products."""

    def __init__(self, matrix: Floats) -> None:
        self.matrix = matrix
        peaks = np.abs(matrix).max(axis=0)  # Squaring a tiny column would make it look constant.
        self.norms = peaks * np.linalg.norm(matrix / np.where(peaks > 0, peaks, 1), axis=0)

    def rounding(self, terms: int = 0) -> float:
        """The relative error of centring a column, and of sums over it and ``terms`` others."""
        return (len(self.matrix) + terms + 8) * EPS

    def product_error(self, vector: Floats) -> float:
        """A bound on the length of the error in A·vector."""
        return self.rounding(int(np.count_nonzero(vector))) * float(self.norms @ row_norms(vector))

    def gram_times(self, vector: Floats) -> tuple[Floats, Floats]:
        """A'A·vector, and a bound on the length of the error in each row."""
        return self.matrix.T @ (self.matrix @ vector), 2 * self.product_error(vector) * self.norms

    @cached_property
    def basis(self) -> tuple[Indices, float]:
        """Independent columns, and a lower bound on their least singular value at unit length."""
        varying = np.flatnonzero(self.norms)
        if len(varying) == 0:
            return varying, 1.0
        root, order = qr(self.matrix[:, varying] / self.norms[varying], mode="r", pivoting=True)
        noise = self.rounding() * np.sqrt(min(root.shape))
        rank = int((np.abs(np.diag(root)) > noise).sum())
        return varying[order[:rank]], float(svdvals(root[:rank, :rank])[-1] - noise)


def _has_rank(matrix: Floats, rank: int) -> bool:
    """Whether the rank is shown to be at most ``rank``. Only exact arithmetic can show that."""
    matrix = np.unique(matrix[:, matrix.any(axis=0)], axis=1)
    if min(matrix.shape) <= rank:
        return True
    if matrix.size * rank > _EXACT_RANK_WORK:
        return False
    from flint import fmpq, fmpq_mat

    entries = [fmpq(*value.as_integer_ratio()) for value in matrix.ravel().tolist()]
    return bool(fmpq_mat(*matrix.shape, entries).rank() <= rank)


class Dual(NamedTuple):
    """A point (r, ν) of the dual: maximise 2r'y − r'r + ν subject to ‖2A'r + ν·normal‖∞ ≤ λ."""

    residual: Floats
    multiplier: float


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """‖y − Aθ‖² + λ‖θ‖₁: DSDA on centred data, or ROAD with y = 0 and normal'θ = 1."""

    A: Floats
    y: Floats
    lam: float
    normal: Floats | None = None
    uncentred: Floats | None = None  # DSDA's X, whose exact dependencies centring rounds away.

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.A)

    @cached_property
    def start(self) -> Floats:
        """A feasible θ: zero, or under the constraint the best that uses one feature."""
        theta = np.zeros(self.A.shape[1])
        if self.normal is not None:
            usable = np.flatnonzero(self.normal)
            sizes = np.abs(self.normal[usable])
            best = usable[((self.columns.norms[usable] / sizes) ** 2 + self.lam / sizes).argmin()]
            theta[best] = 1 / self.normal[best]
        return theta

    def objective(self, theta: Floats) -> float:
        return float(np.sum((self.y - self.A @ theta) ** 2) + self.lam * np.abs(theta).sum())

    def dual_at(self, theta: Floats) -> Dual:
        """θ's residual, and the multiplier from θ' times the stationarity condition."""
        residual = self.y - self.A @ theta
        multiplier = 2 * residual @ residual + self.lam * np.abs(theta).sum()
        return Dual(residual, 0.0 if self.normal is None else float(multiplier))

    def dual_from(self, residual: Floats) -> Dual:
        """A proposed residual, with the largest multiplier that the dual's constraint allows."""
        if self.normal is None:
            return Dual(residual, 0.0)
        used = self.normal != 0
        room = self.lam - 2 * np.sign(self.normal) * (self.A.T @ residual)
        return Dual(residual, float((room[used] / np.abs(self.normal[used])).min()))

    def gradient(self, dual: Dual) -> tuple[Floats, Floats]:
        """The vector that must lie in λ∂‖θ‖₁, and a bound on the error in each entry."""
        pull = 0.0 if self.normal is None else dual.multiplier * self.normal
        terms = 2 * self.columns.norms * np.linalg.norm(dual.residual) + np.abs(pull)
        return 2 * (self.A.T @ dual.residual) + pull, self.columns.rounding() * terms

    def residual_error(self, theta: Floats) -> float:
        columns = self.columns
        return columns.product_error(theta) + columns.rounding() * float(np.linalg.norm(self.y))


def check_least_squares(
    problem: LeastSquares, theta: Floats, tol: float, dual: Dual | None = None
) -> Certificate:
    """The gap is the lesser of two: from ``dual``, by default θ's own, and from the curvature."""
    lam, normal, columns = problem.lam, problem.normal, problem.columns
    own, blur = problem.dual_at(theta), problem.residual_error(theta)
    gradient, error = problem.gradient(own)
    distances = np.where(
        theta != 0, np.abs(gradient - lam * np.sign(theta)), np.maximum(np.abs(gradient) - lam, 0)
    )
    objective, baseline = problem.objective(theta), problem.objective(problem.start)
    scales, infeasibility, rounding = 2 * columns.norms * np.sqrt(baseline), 0.0, 0.0
    if normal is not None:
        scales = scales + own.multiplier * np.abs(normal)
        terms = normal * theta
        rounding = columns.rounding(int(np.count_nonzero(theta))) * np.abs(terms).sum()
        infeasibility = abs(terms.sum() - 1) + rounding
    # Other programs leave tiny entries in place of zeros. Such an entry may be judged as a zero,
    # at the price of the change that zeroing it would make to its own gradient.
    as_zero = np.maximum(np.abs(gradient) - lam, 0) + 2 * columns.norms * np.abs(
        columns.norms * theta
    )
    excess = np.minimum(distances, as_zero) - error - 2 * columns.norms * blur
    kkt = np.maximum(_largest_share(excess, lam, scales), infeasibility)

    size = max(objective + lam * np.abs(theta).sum(), 0 if lam else EXACT_FIT * baseline)
    # θ over normal'θ is feasible, so a missed constraint must not count in θ's favour.
    doubt = blur * (2 * np.linalg.norm(own.residual) + blur) + 2 * infeasibility * objective
    bound, witness = _dual_bound(problem, own if dual is None else dual)
    gap = abs(objective - bound) + doubt
    if kkt <= tol and not gap <= tol * size:
        gap = min(gap, _curvature_gap(problem, distances + error, blur) + doubt)
    undecided = kkt <= tol or rounding > tol
    return _certificate(kkt, gap, size, tol, witness, _UNDECIDED if undecided else "")


def _dual_bound(problem: LeastSquares, dual: Dual) -> tuple[float, Floats]:
    """A lower bound on the minimum, from the dual point shrunk until it is surely feasible."""
    gradient, error = problem.gradient(dual)
    largest = (np.abs(gradient) + error).max()
    shrinkage = 1.0 if largest <= problem.lam else problem.lam / largest
    residual, multiplier = shrinkage * dual.residual, shrinkage * dual.multiplier
    terms = np.append(residual * (2 * problem.y - residual), multiplier)
    bound = terms.sum() - problem.columns.rounding() * np.abs(terms).sum()
    return (float(bound), residual) if bound > 0 else (0.0, np.zeros(len(residual)))


def _curvature_gap(problem: LeastSquares, distances: Floats, blur: float) -> float:
    """Strong convexity: a subgradient v leaves at most ‖v‖² / 4σ² to gain, in unit columns."""
    basis, least = problem.columns.basis
    rank, exact = len(basis), problem.A
    if problem.normal is not None:
        exact = np.vstack([exact, problem.normal])
    if rank < exact.any(axis=0).sum():
        if problem.uncentred is not None:
            rank, exact = rank + 1, np.column_stack([np.ones(len(exact)), problem.uncentred])
        # Only without a penalty can the basis stand in for the columns that depend on it.
        if problem.lam or not _has_rank(exact, rank):
            return np.inf
    slope = np.linalg.norm(distances[basis] / problem.columns.norms[basis])
    return float((slope / (2 * least) + blur) ** 2) if least > 0 else np.inf


def lpd_excess(columns: Columns, delta: Floats, lam: float, theta: Floats) -> tuple[Floats, Floats]:
    """Each ‖(Σθ − δ)_j‖ − λ, and a bound on its error."""
    fitted, error = columns.gram_times(theta)
    if delta.ndim == 1:
        # δ ∓ λ comes first: near λ_max it is exact, and far smaller than either.
        excess = np.maximum((delta - lam) - fitted, fitted - (delta + lam))
        return excess, error + columns.rounding() * np.abs(excess)
    sizes = row_norms(delta - fitted)
    rounding = (delta.shape[1] + 2) * EPS * sizes
    # λ_max is itself a rounded ‖δ_j‖. So where (Σθ)_j is exactly zero, a tie to rounding is met.
    is_exact = error == 0
    return sizes - lam - is_exact * rounding, error + ~is_exact * rounding


def lpd_prices(columns: Columns, dual: Floats) -> Floats:
    """An upper bound on each ‖(Σu)_j‖."""
    prices, error = columns.gram_times(dual)
    return row_norms(prices) + error


def check_lpd(
    Z: Floats,
    delta: Floats,
    lam: float,
    theta: Floats,
    dual: Floats,
    tol: float,
    reference: Floats | None = None,
) -> Certificate:
    """The dual of LPD maximises ⟨δ, u⟩ − λ Σ_j ‖u_j‖ subject to every ‖(Σu)_j‖ ≤ 1.

    A small violation can buy a large fall in the objective. So θ must be feasible whatever the
    rounding, or else within a known distance of a feasible point; that distance is added to the
    gap. Failing both, a ``reference`` that passes this check bounds the minimum from above.
    """
    columns, objective = Columns(Z), row_norms(theta).sum()
    excess, error = lpd_excess(columns, delta, lam, theta)
    scales = row_norms(delta) + columns.norms * np.linalg.norm(Z @ theta)
    kkt = _largest_share(excess - error, lam, scales)
    witness = dual / max(lpd_prices(columns, dual).max(), 1)
    if delta.ndim == 1:
        terms = witness * (delta - lam * np.sign(witness))
    else:
        terms = np.append(witness * delta, -lam * row_norms(witness))
    rounding = columns.rounding(int(np.count_nonzero(witness))) * np.abs(terms).sum()
    gap = abs(objective - terms.sum()) + rounding
    violations = np.maximum(excess + error, 0)
    if violations.any():
        distance = _repair(columns, delta, lam, violations) if kkt <= tol else np.inf
        unique = lam == 0 and distance < np.inf and len(columns.basis[0]) == Z.any(axis=0).sum()
        gap = distance if unique else gap + distance
        if reference is not None:
            reference_gap = check_lpd(Z, delta, lam, reference, dual, tol).gap
            gap = min(gap, abs(objective - row_norms(reference).sum()) + reference_gap)
    is_hidden = violations.any() and (reference is None or gap == np.inf)
    undecided = kkt <= tol and (is_hidden or rounding > tol * objective)
    return _certificate(kkt, gap, objective, tol, witness, _UNDECIDED if undecided else "")


def is_lpd_ray(columns: Columns, delta: Floats, lam: float, ray: Floats) -> bool:
    """Whether ZV is zero to rounding, while ⟨δ, V⟩ − λ Σ_j ‖V_j‖ is positive far beyond it."""
    gain = np.vdot(delta, ray) - lam * row_norms(ray).sum()
    error, varying = columns.product_error(ray), (row_norms(ray) != 0) & (columns.norms > 0)
    # A short column's share of ZV can vanish in the rounding of the others, so that V only seems
    # null. The gain must exceed the most that such columns could contribute.
    hidden_gain = 2 * error * np.linalg.norm(row_norms(delta)[varying] / columns.norms[varying])
    doubt = max(hidden_gain, 1e3 * columns.rounding() * np.abs(delta * ray).sum())
    return bool(np.linalg.norm(columns.matrix @ ray) <= error and gain > doubt)


def _repair(columns: Columns, delta: Floats, lam: float, violations: Floats) -> float:
    """A bound on Σ_j ‖d_j‖, for a d that makes θ + d feasible; infinity if none is known."""
    basis, least = columns.basis
    exact = np.vstack([columns.matrix, delta.T])
    needed = (columns.norms > 0) | (violations > 0)
    if not least > 0 or (len(basis) < needed.sum() and (lam or not _has_rank(exact, len(basis)))):
        return np.inf
    norms = columns.norms[basis]
    return float(np.linalg.norm(violations[basis] / norms) / least**2 * (1 / norms).sum())


def _largest_share(excess: Floats, lam: float, scales: Floats) -> float:
    """The largest excess over λ; at λ = 0, over its own row's scale."""
    return float(relative(np.maximum(excess, 0), np.full(len(excess), lam or scales)).max())


def _certificate(
    kkt: float, gap: float, size: float, tol: float, dual: Floats, reason: str
) -> Certificate:
    relative_gap = float(relative(np.array([gap]), np.array([size]))[0])
    ok = bool(kkt <= tol and relative_gap <= tol)
    witness, reason = SparseRows.of(dual.reshape(len(dual), -1)), "" if ok else reason
    return Certificate(
        ok, float(kkt), float(gap), relative_gap, tol, sparse_dual=witness, reason=reason
    )
