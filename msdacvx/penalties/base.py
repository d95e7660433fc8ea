"""What a penalty is, and the families of them that need no conic solver."""

import copy
import inspect
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx.problem import Problem

# The attribute in which an adapted penalty records the problem that it was adapted to.
ADAPTED_TO = "_adapted_to"


class Penalty(ABC):
    """The Ω in ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λ Ω(θ).

    A subclass defines `expression`. It may add ``prox(self, row, step)``, which returns the
    minimiser over v of ½‖v − row‖² + step·Ω(v) for one row, to run on the compiled solver. If Ω
    couples rows it may add ``prox_matrix(self, theta, step)``, the same for all of θ, in numpy.
    To learn weights or a graph from the training data, it may define `adapt`.
    Store each argument of ``__init__`` under its own name, as in scikit-learn.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import msdacvx as mx
    >>> class Lasso(mx.Penalty):
    ...     def expression(self, theta):
    ...         return cp.sum(cp.abs(theta))
    >>> problem = mx.Problem.from_moments(sigma=[[1.0]], delta=[[3.0, 4.0]])
    >>> mx.solve(problem, 1.0, Lasso()).theta.round(4)
    array([[2., 3.]])
    """

    @abstractmethod
    def expression(self, theta: Any) -> Any:
        """Write Ω in cvxpy.

        Parameters
        ----------
        theta : cvxpy.Variable of shape (p, K-1)
            θ.

        Returns
        -------
        cvxpy.Expression, or a pair of one and a list of constraints
            A convex scalar. Ω is infinite where the constraints cannot be met, and is the least
            value over any variables that are the expression's own.
        """

    def with_ridge(self, ridge: float) -> "Penalty":
        """Add ridge/2·‖θ‖², whatever λ is. The prox is kept, and there is then no floor.

        Parameters
        ----------
        ridge : float
            At least 0. It adds to any ridge that the penalty has already.

        Returns
        -------
        Penalty
            A new one, whose parameters are ``ridge`` and ``penalty``, a copy of this one.

        Examples
        --------
        >>> import msdacvx as mx
        >>> problem = mx.Problem.from_moments(sigma=[[1.0]], delta=[[3.0, 4.0]])
        >>> mx.solve(problem, 1.0, mx.GroupLinf().with_ridge(1.0)).theta.round(4)
        array([[1.5, 1.5]])
        """
        from msdacvx.penalties.ridge import WithRidge, split_ridge

        inner, added = split_ridge(self)
        return WithRidge(copy.copy(inner), added + validate.non_negative(ridge, "ridge"))

    def adapt(self, problem: Problem) -> "Penalty":
        """Give the penalty to use on one training problem. By default it is this one.

        It is called on a copy, once for each fit or solve, and again on each training fold. A
        solution's ``penalty`` is the result, which is not adapted to the same problem again.

        Parameters
        ----------
        problem : Problem
            The training samples' problem, after any standardising and screening.

        Returns
        -------
        Penalty
            Of any class. It may be ``self``, changed.

        Examples
        --------
        >>> import numpy as np
        >>> import msdacvx as mx
        >>> class Marginal(mx.GroupLasso):
        ...     def adapt(self, problem):
        ...         return mx.GroupLasso(1 / np.linalg.norm(problem.delta, axis=1))
        >>> problem = mx.Problem.from_moments(sigma=np.eye(2), delta=[4.0, 2.0])
        >>> mx.solve(problem, 1.0, Marginal()).penalty.weights
        array([0.25, 0.5 ])
        """
        return self

    def check_parameters(self) -> None:  # noqa: B027
        """Refuse bad parameters. This runs before each use, since ``set_params`` skips __init__."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the arguments of ``__init__``, as in scikit-learn.

        Parameters
        ----------
        deep : bool, default True
            Ignored.

        Returns
        -------
        dict
            Their values, by name.
        """
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        """Set arguments of ``__init__``, as in scikit-learn.

        Parameters
        ----------
        **params : dict
            New values, by name. They are checked when the penalty is next used.

        Returns
        -------
        Penalty
            This penalty.

        Raises
        ------
        ValueError
            If there is no parameter of that name.
        """
        for name, value in params.items():
            if name not in self.get_params():
                raise ValueError(f"{self!r} has no parameter {name!r}.")
            setattr(self, name, value)
            vars(self).pop(ADAPTED_TO, None)
        return self

    def __repr__(self) -> str:
        names = inspect.signature(type(self)).parameters
        with np.printoptions(threshold=6, precision=3):
            shown = ", ".join(f"{name}={getattr(self, name, ...)!r}" for name in names)
        return f"{type(self).__name__}({shown})"


def keeps_expression(penalty: Penalty, parent: Any) -> bool:
    """Whether its expression is the one that the class ``parent`` defines."""
    return getattr(penalty.expression, "__func__", None) is parent.expression


class Norm(ABC):
    """A norm N on one row of θ. The array methods work along the last axis.

    None of them uses a prox, so a certificate is independent of the solver's update.
    """

    is_euclidean = False

    @abstractmethod
    def expression(self, theta: Any) -> Any:
        """N of each row, in cvxpy."""

    @abstractmethod
    def value(self, rows: Floats) -> Floats: ...

    @abstractmethod
    def dual(self, rows: Floats) -> Floats: ...

    @abstractmethod
    def excess(self, gradient: Floats, thresholds: Floats) -> Floats:
        """The Euclidean distance from each row to the dual ball whose radius is its threshold."""

    @abstractmethod
    def distance(self, gradient: Floats, rows: Floats, thresholds: Floats) -> Floats:
        """The Euclidean distance from each row of ``gradient`` to threshold·∂N(row ≠ 0)."""

    @abstractmethod
    def subdifferential(self, rows: Floats) -> tuple[Floats, Floats, bool]:
        """∂N at non-zero rows: bounds on each entry, and whether their magnitudes must sum to 1."""

    @abstractmethod
    def equivalence_constant(self, n_contrasts: int) -> float:
        """A bound on the ratio of the dual norm to the Euclidean norm, either way round."""


class RowNorm(Penalty):
    """Ω(θ) = Σ_j w_j N(θ_j) for a norm N, whose certificate has a closed form."""

    weights: Any = None

    @abstractmethod
    def norm_of_rows(self) -> Norm:
        """The norm N that each row is measured in."""

    def expression(self, theta: Any) -> Any:
        return weighted_sum(self.norm_of_rows(), row_weights(self.weights, theta.shape[0]), theta)


def weighted_sum(norm: Norm, weights: Floats, theta: Any) -> Any:
    """Σ_j w_j N(θ_j) in cvxpy. An infinite weight holds its row at zero."""
    from cvxpy.transforms import indicator

    excluded = np.isinf(weights)
    total = np.where(excluded, 0, weights) @ norm.expression(theta)
    return total + indicator([theta[excluded] == 0]) if excluded.any() else total


def row_weights(given: Any, n_features: int) -> Floats:
    if given is None:
        return np.ones(n_features)
    validate.refuse_masked(given, "weights")
    try:
        weights = np.array(given, dtype=float)
    except TypeError:
        raise ValueError(f"weights must be a list of numbers, not {given!r}.") from None
    if weights.shape != (n_features,):
        raise ValueError(
            f"weights has shape {weights.shape}; give one for each of {n_features} features."
        )
    if not (weights >= 0).all():
        j = np.flatnonzero(~(weights >= 0))[0]
        raise ValueError(
            f"weights[{j}] is {weights[j]}. Weights cannot be negative or NaN: "
            "0 leaves a feature unpenalised and infinity excludes it."
        )
    return weights


def thresholds(lam: Floats | float, weights: Floats) -> Floats:
    """λ·w. An excluded row gets 1e300 and not infinity, since 0 times infinity would be NaN."""
    excluded = np.isinf(weights)
    if not excluded.any():
        return lam * weights
    return np.where(excluded, 1e300, lam * np.where(excluded, 0, weights))
