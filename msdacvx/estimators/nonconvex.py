"""The two competitors that are not convex, and find one direction after another.

One is l1-penalised Fisher discriminant analysis (Witten and Tibshirani, 2011). The other is sparse
optimal scoring (Clemmensen, Hastie, Witten and Ersbøll, 2011), the paper's equation (5). Write its
class scores as α_k = a_k·√(n/n_k) for a unit vector a, and let A have the rows √n_k·(μ_k − μ). The
objective is then n + η'X̃'X̃η − 2√n·a'Aη + λ‖η‖₁: a lasso in η, and least at a ∝ Aη.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import warn_unconverged
from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats
from msdacvx.estimators.competitors import LPD, Competitor
from msdacvx.estimators.docstrings import shares_entries_of
from msdacvx.model.columns import Samples
from msdacvx.optimize.certify import certify
from msdacvx.optimize.solve import solve
from msdacvx.penalties.binding import bind
from msdacvx.problem import Problem
from msdacvx.problem.factor import DenseFactor
from msdacvx.solvers.base import MAX_ITER, Request
from msdacvx.solvers.descent import CoordinateDescent
from msdacvx.solvers.path.presolve import presolve


class Found(NamedTuple):
    direction: Floats
    claimed: Floats  # Unit class scores. Those of later directions are orthogonal to them.
    stationarity: float
    iterations: int


class SequentialCompetitor(Competitor):
    """A non-convex method that finds one direction after another."""

    lam_max_: float

    def __init__(
        self,
        lam: float | None = None,
        *,
        height: float | None = None,
        standardize: bool = False,
        screen: int | None = None,
        priors: Any = None,
        tol: float = 1e-6,
        max_iter: int = 10_000,
    ) -> None:
        super().__init__(lam, standardize=standardize, screen=screen, priors=priors, tol=tol)
        self.height = height
        self.max_iter = max_iter

    def _lam_or_share(self, default: float) -> float:
        if self.height is None:
            return self._lam_or(default * self.lam_max_)
        if self.lam is not None:
            raise ValueError("Give lam or height, not both.")
        return self._lam_or(validate.non_negative(self.height, "height") * self.lam_max_)

    def _in_turn(self, between: Floats, find: Any) -> Floats:
        """Find up to K-1 directions, deflating the between-class scatter after each.

        ``between`` is a (K, p) factor of that scatter, and ``find(between)`` returns a `Found`.
        """
        validate.count(self.max_iter, "max_iter")
        directions, size = np.zeros((between.shape[1], len(between) - 1)), np.abs(between).max()
        self.stationarity_, self.n_iter_ = 0.0, 1
        for k in range(len(between) - 1):
            if np.abs(between).max() <= 1e-10 * size:
                break
            found = find(between)
            self.stationarity_ = max(self.stationarity_, found.stationarity)
            self.n_iter_ = max(self.n_iter_, found.iterations)
            if not found.direction.any():
                break
            directions[:, k] = found.direction
            between = between - np.outer(found.claimed, found.claimed @ between)
        self.converged_ = self.stationarity_ <= self.tol
        if not self.converged_:
            warn_unconverged(
                f"{type(self).__name__} stopped {self.stationarity_:.2e} from stationarity, "
                f"against tol={self.tol:g}. Raise max_iter or tol."
            )
        return directions


@shares_entries_of(LPD)
class PenalizedFisher(SequentialCompetitor):
    """Maximise η'Σ_bη − λ·d·‖η‖₁ over ‖η‖ ≤ 1, K-1 times in turn.

    Σ_b is weighted by class size and deflated by the earlier directions, and d is its largest
    eigenvalue. Features are in units of their within-class standard deviation. That and Σ_b have
    the divisor n. The problem is not convex: each direction starts from the leading eigenvector,
    and ends at a stationary point that need not be the best one.

    Parameters
    ----------
    lam : float, optional
        By default a tenth of ``lam_max_``.
    height : float, optional
        In place of ``lam``: λ as a share of ``lam_max_``, so that one grid suits every sample.
    standardize : bool, default False
        It changes nothing, since the method has its own units.
    screen, priors : as in LPD
    tol : float, default 1e-6
        The stationarity to reach.
    max_iter : int, default 10000
        The limit on steps for each direction.

    Attributes
    ----------
    directions_ : ndarray of shape (p, K-1)
        In X's units.
    lam_ : as in LPD
    lam_max_ : float
        From this λ up, the first step is to zero. Most fits reach zero well before.
    stationarity_ : float
        The change that the last step made to a unit direction.
    converged_ : bool
        Whether that is within ``tol``.
    n_iter_ : int
        The most steps that a direction took.
    support_, classes_, priors_ : as in LPD

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> model = mx.PenalizedFisher().fit(X, y)
    >>> model.support_.tolist(), model.predict([[4, 0]]).tolist(), model.converged_
    ([0], ['b'], True)
    """

    def _directions(self, problem: Problem, samples: Samples) -> Floats:
        assert problem.summary is not None
        between = problem.summary.between_factor / np.sqrt(len(samples.codes))
        deviations = np.sqrt(problem.factor.variances * problem.freedom / len(samples.codes))
        if len(flat := np.flatnonzero((deviations == 0) & between.any(axis=0))):
            columns = validate.describe_columns(flat, problem.feature_names)
            raise ValueError(
                f"Within every class the values of {columns} are constant, so there is no standard "
                "deviation to divide by. Drop them."
            )
        deviations[deviations == 0] = 1
        between = between / deviations
        self.lam_max_ = 2 * float(np.abs(_leading(between)[1]).max()) if between.any() else 0.0
        self._lam_or_share(0.1)
        return self._in_turn(between, self._ascend) / deviations[:, None]

    def _ascend(self, between: Floats) -> Found:
        """Minorise and maximise: each step replaces the quadratic η'Σ_bη by its tangent."""
        eigenvalue, eta = _leading(between)
        for iteration in range(1, self.max_iter + 1):  # noqa: B007
            eta, previous = best_response(2 * between @ eta @ between, self.lam_ * eigenvalue), eta
            change = float(np.linalg.norm(eta - previous)) if eta.any() else 0.0
            if change <= self.tol:
                break
        claimed = between @ eta
        return Found(eta, claimed / (np.linalg.norm(claimed) or 1), change, iteration)


def _leading(between: Floats) -> tuple[float, Floats]:
    values, vectors = np.linalg.eigh(between @ between.T)
    return values[-1], vectors[:, -1] @ between / np.sqrt(values[-1])


def best_response(slope: Floats, threshold: float) -> Floats:
    """The maximiser of slope'η − threshold·‖η‖₁ over the unit ball."""
    eta = slope - slope.clip(-threshold, threshold)
    return eta / (np.sqrt(eta @ eta) or 1)


@shares_entries_of(PenalizedFisher)
class SparseOptimalScoring(SequentialCompetitor):
    """Minimise ‖Yα − X̃η‖² + λ‖η‖₁ over class scores α and a direction η, K-1 times in turn.

    The problem is not convex. Each direction starts from the scores of the single best feature,
    and ends at a stationary point that need not be the best one.

    Parameters
    ----------
    lam : float, optional
        By default a quarter of ``lam_max_``.
    height : as in PenalizedFisher
    standardize : bool, default False
        Divide each feature by its standard deviation first, as in `MSDA`.
    screen, priors, tol : as in PenalizedFisher
    max_iter : int, default 10000
        The limit on alternations for each direction.

    Attributes
    ----------
    directions_, lam_ : as in PenalizedFisher
    lam_max_ : float
        From this λ up, every direction is zero.
    stationarity_ : float
        The larger of the lasso's KKT residual and the change that one more step would make to a.
    converged_ : as in PenalizedFisher
    n_iter_ : int
        The most alternations that a direction took.
    support_, classes_, priors_ : as in PenalizedFisher

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> model = mx.SparseOptimalScoring().fit(X, y)
    >>> model.support_.tolist(), model.predict([[4, 0]]).tolist(), model.converged_
    ([0], ['b'], True)
    """

    def _directions(self, problem: Problem, samples: Samples) -> Floats:
        assert problem.summary is not None
        between = problem.summary.between_factor
        within = problem.factor.columns(np.arange(problem.n_features)) * np.sqrt(problem.freedom)
        total = DenseFactor(np.vstack([within, between]))  # A factor of X̃'X̃.
        between = between * np.sqrt(len(samples.codes))
        self.lam_max_ = 2 * float(np.linalg.norm(between, axis=0).max())
        lasso = _Lasso(total, self._lam_or_share(0.25) / 2, self.tol / 100)
        return self._in_turn(between, partial(self._alternate, lasso))

    def _alternate(self, lasso: "_Lasso", between: Floats) -> Found:
        scores = _unit(between[:, np.linalg.norm(between, axis=0).argmax()])
        eta, value = lasso.solve(scores @ between)
        for iteration in range(1, self.max_iter + 1):  # noqa: B007
            best = _unit(between @ eta) if eta.any() else scores
            change = float(np.linalg.norm(best - scores))
            if change <= self.tol or iteration == self.max_iter:
                break
            # Alternating crawls when two directions are about as good, so longer steps go first.
            step = _newton_step(lasso, between, scores, eta)
            for candidate in (_unit(scores + step), _unit(scores + step / 4), best):
                new_eta, new_value = lasso.solve(candidate @ between)
                if new_value <= value + 1e-13 * abs(value):
                    break
            scores, eta, value = candidate, new_eta, new_value
        return Found(eta, scores, max(change, lasso.residual(scores @ between, eta)), iteration)


def _unit(vector: Floats) -> Floats:
    return vector / np.linalg.norm(vector)


def _newton_step(lasso: "_Lasso", between: Floats, scores: Floats, eta: Floats) -> Floats:
    """Newton's step for the scores a on the unit sphere, with the signs of η held fixed."""
    support, pull = np.flatnonzero(eta), between @ eta
    across = np.eye(len(scores)) - np.outer(scores, scores)
    sensitivity = across @ between[:, support]
    curvature = sensitivity @ np.linalg.lstsq(lasso.factor.gram(support, support), sensitivity.T)[0]
    values, vectors = np.linalg.eigh(scores @ pull * np.eye(len(scores)) - curvature)
    step = vectors @ (vectors.T @ across @ pull / np.maximum(np.abs(values), 1e-6 * scores @ pull))
    return step / max(1, 2 * float(np.linalg.norm(step)))


class _Lasso:
    """Minimises ½‖Fη‖² − b'η + threshold·‖η‖₁ for one b after another, with warm starts."""

    def __init__(self, factor: DenseFactor, threshold: float, tol: float) -> None:
        self.factor, self.threshold, p = factor, threshold, factor.shape[1]
        self.request, self.last = Request(tol, tol, MAX_ITER, p), SparseRows.of(np.zeros((p, 1)))
        self.solver = CoordinateDescent(presolve(bind(None, self._problem(np.zeros(p)))))

    def _problem(self, target: Floats) -> Problem:
        return Problem(self.factor, target[:, None], self.factor.shape[0])

    def solve(self, target: Floats) -> tuple[Floats, float]:
        """η, and the least value."""
        if self.threshold == 0:
            eta = solve(self._problem(target), 0).theta[:, 0]
        else:
            solver = self.solver.for_problem(presolve(bind(None, self._problem(target))))
            self.last = solver.solve_at(self.threshold, self.last, self.request)
            eta = self.last.dense()[:, 0]
        support = np.flatnonzero(eta)
        fit = self.factor.project(support, eta[None, support])
        return eta, float(np.vdot(fit, fit) / 2 - target @ eta + self.threshold * np.abs(eta).sum())

    def residual(self, target: Floats, eta: Floats) -> float:
        theta = eta[:, None]
        return certify(self._problem(target), theta, self.threshold, dual=theta).kkt_residual
