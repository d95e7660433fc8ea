"""`Solution` and `Path`: what the solvers return, at one λ and along a grid of λs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np

from msdacvx._utils.errors import warn_unconverged
from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.certificate import Certificate, Residuals
from msdacvx.certificates.check import Candidates, Status
from msdacvx.certificates.precision import with_reasons
from msdacvx.penalties import Penalty
from msdacvx.problem import ClassEncoding, Problem
from msdacvx.problem.rule import Projections

_STOP_REASONS = {
    Status.COMPLETED: "completed",
    Status.SUPPORT_LIMIT: "max_features",
    Status.UNBOUNDED: "floor",
    Status.DIVERGED: "floor",
}


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A minimiser at one λ, with its evidence.

    Attributes
    ----------
    lam : float
        λ.
    objective : float
        The objective at θ.
    certificate : Certificate
        The evidence that θ is a minimiser.
    penalty : Penalty or None
        The penalty that was minimised. None for LPD, ROAD and DSDA, and for a user's own penalty in
        a model from `load_model`.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> solution = mx.solve(problem, lam=3.0)
    >>> solution.theta.round(6).tolist(), solution.support.tolist(), solution.certificate.ok
    ([[1.0], [0.0]], [0], True)
    """

    lam: float
    objective: float
    certificate: Certificate
    sparse_theta: SparseRows
    penalty: Penalty | None = None
    encoding: ClassEncoding | None = None  # None if the problem was built from moments.

    @property
    def theta(self) -> Floats:
        """θ, of shape (p, K-1). It is built on each access; only the non-zero rows are stored."""
        return self.sparse_theta.dense()

    @property
    def support(self) -> Indices:
        """The sorted positions of θ's non-zero rows."""
        return self.sparse_theta.support.copy()

    def __repr__(self) -> str:
        return (
            f"Solution(lam={self.lam:.6g}, {len(self.support)} of {self.sparse_theta.n_features} "
            f"features, objective={self.objective:.8g}, certified={self.certificate.ok})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Path(Sequence[Solution]):
    """A sequence of solutions, largest λ first, from `solve_path`.

    An index gives a `Solution`, and a slice a list of them.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> path = mx.solve_path(problem, [1, 3])
    >>> path.lambdas, path[-1].support, path.stop_reason
    (array([3., 1.]), array([0, 1]), 'completed')
    """

    points: Candidates
    residuals: Residuals
    tol: float
    n_features: int
    penalty: Penalty
    advice: str  # The solver's, for a solution that is not certified.
    floor: float | None = None  # An upper bound on the floor, if one was computed.
    projections: Projections | None = None  # From `finished`, if the problem has classes.
    roundings: tuple[str, ...] = ()  # What was set to zero in each answer of a user's solver.

    @property
    def lambdas(self) -> Floats:
        """The λs that were solved, of shape (len(path),)."""
        return self.points.lambdas.copy()

    @property
    def stop_reason(self) -> str:
        """Why the path ends: "completed", "floor" or "max_features"."""
        return _STOP_REASONS[self.points.status]

    @property
    def certified(self) -> Any:
        """Whether each solution is certified, of shape (len(path),)."""
        return ~self.residuals.fails(self.tol)

    def __len__(self) -> int:
        return len(self.points.lambdas)

    @overload
    def __getitem__(self, index: int) -> Solution: ...

    @overload
    def __getitem__(self, index: slice) -> list[Solution]: ...

    def __getitem__(self, index: int | slice) -> Solution | list[Solution]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        theta = dual = self.points.point(index, self.n_features)
        if self.points.duals is not None:
            dual = SparseRows.on(self.points.features, self.points.duals[index], self.n_features)
        certificate = self.residuals.certificate(index, self.tol, dual)
        if self.roundings and self.roundings[index]:
            certificate = replace(certificate, rounding=self.roundings[index], _rounded=theta)
        return Solution(
            float(self.points.lambdas[index]),
            float(self.residuals.objective[index]),
            certificate,
            theta,
            self.penalty,
            None if self.projections is None else self.projections.encoding,
        )

    def predict(self, X: Any, *, priors: Any = None) -> Any:
        """Classify at every λ, by LDA on the projections Xθ.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n, p)
            One row for each sample.
        priors : array of shape (K,), optional
            In the order of the sorted labels. By default the class proportions.

        Returns
        -------
        ndarray of shape (n, len(path))
            Labels.

        Raises
        ------
        ValueError
            If the problem was built from moments, or X is not finite or has another width.

        Examples
        --------
        >>> import msdacvx as mx
        >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
        >>> mx.solve_path(mx.Problem.from_data(X, y), [4, 3]).predict([[1, 1], [4, 0]]).tolist()
        [['a', 'a'], ['b', 'b']]
        """
        if self.projections is None:
            raise ValueError("A problem built from moments has no classes to predict.")
        return self.projections.predict(X, priors)

    def __repr__(self) -> str:
        lambdas = self.lambdas
        span = f" from {lambdas[0]:.4g} to {lambdas[-1]:.4g}" if len(self) else ""
        certified = int(self.certified.sum())
        return (
            f"Path({len(self)} λs{span}, {certified} certified, stop_reason={self.stop_reason!r})"
        )


def finished(path: Path, problem: Problem, rule_ridge: float | None = None) -> Path:
    """Ready a path for the user: warn if any of it is not certified, and let it predict."""
    points, residuals, tol = path.points, path.residuals, path.tol
    lambdas, features, thetas = points.lambdas, points.features, points.thetas
    if len(failed := np.flatnonzero(~path.certified)):
        residuals = with_reasons(problem, lambdas, features, thetas, residuals, tol)
        worst = failed[residuals.optimality_error[failed].argmax()]
        warn_unconverged(
            f"{len(failed)} of {len(path)} solutions fall short, the worst at "
            f"λ = {lambdas[worst]:.6g}. "
            f"{residuals.certificate(worst, tol, None).statement} {path.advice}"
        )
    projections = Projections.of(problem, features, thetas, residuals.within)
    if rule_ridge is not None and projections is not None:
        projections = projections.with_ridge(rule_ridge)
    return replace(path, residuals=residuals, projections=projections)
