"""`Solution` and `Path`: what the solvers return, at one λ and along a grid of λs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, overload

from msdacvx._utils.errors import warn_unconverged
from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.certificate import Certificate
from msdacvx.certificates.reasons import with_reasons
from msdacvx.penalties import Penalty
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import ClassEncoding
from msdacvx.problem.rule import Projections
from msdacvx.solvers.path.driver import PathResult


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
    _theta: SparseRows
    penalty: Penalty | None = None
    _design: ClassEncoding | None = None

    @property
    def theta(self) -> Floats:
        """θ, of shape (p, K-1). It is built on each access; only the non-zero rows are stored."""
        return self._theta.dense()

    @property
    def support(self) -> Indices:
        """The sorted positions of θ's non-zero rows."""
        return self._theta.support.copy()

    def __repr__(self) -> str:
        return (
            f"Solution(lam={self.lam:.6g}, {len(self.support)} of {self._theta.n_features} "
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

    _trace: PathResult
    _tol: float
    _n_features: int
    _penalty: Penalty
    _projections: Projections | None = field(default=None)

    @property
    def lambdas(self) -> Floats:
        """The λs that were solved, of shape (len(path),)."""
        return self._trace.lambdas.copy()

    @property
    def stop_reason(self) -> str:
        """Why the path ends: "completed", "floor" or "max_features"."""
        return self._trace.stop_reason

    def __len__(self) -> int:
        return len(self._trace.lambdas)

    @overload
    def __getitem__(self, index: int) -> Solution: ...

    @overload
    def __getitem__(self, index: slice) -> list[Solution]: ...

    def __getitem__(self, index: int | slice) -> Solution | list[Solution]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        result = self._trace
        theta = result.point(index, self._n_features)
        return Solution(
            float(result.lambdas[index]),
            float(result.residuals.objective[index]),
            result.residuals.certificate(index, self._tol, theta),
            theta,
            self._penalty,
            None if self._projections is None else self._projections.design,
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
        if self._projections is None:
            raise ValueError("A problem built from moments has no classes to predict.")
        return self._projections.predict(X, priors)

    def __repr__(self) -> str:
        lambdas = self._trace.lambdas
        span = f" from {lambdas[0]:.4g} to {lambdas[-1]:.4g}" if len(self) else ""
        certified = int(is_certified(self).sum())
        return (
            f"Path({len(self)} λs{span}, {certified} certified, stop_reason={self.stop_reason!r})"
        )


def as_path(
    penalty: BoundPenalty, result: PathResult, tol: float, rule_ridge: float | None = None
) -> Path:
    """Hand a driver's result to the user, with a warning if any of it is not certified."""
    problem, residuals = penalty.problem, result.residuals
    if len(failed := residuals.fails(tol).nonzero()[0]):
        residuals = with_reasons(problem, *result[:3], residuals, tol)
        result = result._replace(residuals=residuals)
        worst = failed[residuals.optimality_error[failed].argmax()]
        warn_unconverged(
            f"{len(failed)} of {len(result.lambdas)} solutions fall short, the worst at "
            f"λ = {result.lambdas[worst]:.6g}. "
            f"{residuals.certificate(worst, tol, None).statement} {result.advice}"
        )
    projections = Projections.of(problem, result.features, result.thetas, residuals.within)
    if rule_ridge is not None and projections is not None:
        projections = projections.with_ridge(rule_ridge)
    return Path(result, tol, problem.n_features, penalty.source, projections)


# The rest of the package reads the private fields through these functions. As methods, they would
# become part of the classes' public interface.


def sparse_theta(solution: Solution) -> SparseRows:
    return solution._theta  # noqa: SLF001


def encoding_of(solution: Solution) -> ClassEncoding:
    """For a solution that `has_classes`."""
    encoding = solution._design  # noqa: SLF001
    assert encoding is not None
    return encoding


def has_classes(solution: Solution) -> bool:
    """Whether it records the labelled data's classes."""
    return solution._design is not None  # noqa: SLF001


def result_of(path: Path) -> PathResult:
    return path._trace  # noqa: SLF001


def is_certified(path: Path) -> Any:
    return ~result_of(path).residuals.fails(path._tol)  # noqa: SLF001


def theta_shape(path: Path) -> tuple[int, int]:
    return path._n_features, result_of(path).thetas.shape[2]  # noqa: SLF001


def penalty_of(path: Path) -> Penalty:
    return path._penalty  # noqa: SLF001


def projections_of(path: Path) -> Projections | None:
    return path._projections  # noqa: SLF001
