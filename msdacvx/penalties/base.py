"""What a penalty is, how a ridge is added to one, and the two families with closed forms."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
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
        inner, added = split_ridge(self)
        return WithRidge(copy.copy(inner), added + validate.non_negative(ridge, "ridge"))

    def adapt(self, problem: Problem) -> "Penalty":
        """Give the penalty to use on one training problem. By default it is this one.

        It is called on a copy, once for each fit or solve, and again on each training fold. A
        solution's ``penalty`` is the result, which is not adapted to the same problem again.

        Parameters
        ----------
        problem : Problem
            The training samples' problem, after any standardising and screening. Its ``delta``
            and ``sigma`` hold what can be learnt.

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

    # These are not BaseEstimator's, since importing scikit-learn makes a program with one small
    # solve take 1.8 times as long, and `msdacvx --help` 7 times.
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
            shown = ", ".join(
                f"{name}={getattr(self, name)!r}" if hasattr(self, name) else f"no self.{name}"
                for name in names
            )
        return f"{type(self).__name__}({shown})"


class WithRidge(Penalty):
    """λΩ(θ) + ridge/2·‖θ‖², where Ω is ``penalty``. This adds to any ridge that it has already.

    The expression, the prox and the other public attributes are those of ``penalty``. They leave
    out the ridge, which λ does not multiply: solvers and certificates add it to Σ.
    """

    def __init__(self, penalty: Penalty, ridge: float) -> None:
        self.penalty = penalty
        self.ridge = ridge

    def expression(self, theta: Any) -> Any:
        return self.penalty.expression(theta)

    def adapt(self, problem: Problem) -> Penalty:
        return WithRidge(self.penalty.adapt(problem), self.ridge) if adapts(self) else self

    def check_parameters(self) -> None:
        split_ridge(self)[0].check_parameters()

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        inner = self.penalty.get_params() if deep else {}
        return super().get_params() | {f"penalty__{name}": value for name, value in inner.items()}

    def set_params(self, **params: Any) -> Self:
        """The inner penalty's ``c`` is ``penalty__c``, or just ``c``, as it is with no ridge."""
        self.penalty = params.pop("penalty", self.penalty)
        self.ridge = params.pop("ridge", self.ridge)
        if inner := {name.removeprefix("penalty__"): value for name, value in params.items()}:
            self.penalty.set_params(**inner)
        return self

    def __getattr__(self, name: str) -> Any:
        # While it is being copied or unpickled, the object has no ``penalty`` yet.
        if name.startswith("_") or name == "penalty":
            raise AttributeError(name)
        return getattr(self.penalty, name)

    def __repr__(self) -> str:
        return f"{self.penalty!r}.with_ridge({self.ridge!r})"


def split_ridge(penalty: Any) -> tuple[Any, float]:
    """The penalty that `with_ridge` was called on, and the total that was added to it."""
    added = 0.0
    while isinstance(penalty, WithRidge):
        added += validate.non_negative(penalty.ridge, "ridge")
        penalty = penalty.penalty
        validate.instance(penalty, Penalty, "penalty", "an instance, such as GroupLasso()")
    return penalty, added


def add_ridge(penalty: Penalty, added: float) -> Penalty:
    """Undo `split_ridge`."""
    return WithRidge(penalty, added) if added else penalty


def adapts(penalty: Any) -> bool:
    """Whether it has an ``adapt`` of its own. An attribute that cannot be called is only data."""
    method = getattr(split_ridge(penalty)[0], "adapt", None)
    return callable(method) and getattr(method, "__func__", None) is not Penalty.adapt


def keeps_expression(penalty: Penalty, parent: Any) -> bool:
    """Whether its expression is the one that the class ``parent`` defines."""
    return getattr(penalty.expression, "__func__", None) is parent.expression


class RowNorm(Penalty):
    """Ω(θ) = Σ_j w_j N(θ_j) for a norm N, whose certificate has a closed form.

    A subclass defines `prox` and the methods below. They describe N without the weights, and work
    along the last axis. None may use the prox, so that a certificate is independent of the solver.

    - `row_expression`, `value` and `dual`: N of each row in cvxpy, the same in numpy, and its dual.
    - `subdifferential`: ∂N at non-zero rows, as bounds on each entry, and whether the entries'
      magnitudes must also sum to 1.
    - `excess`: the Euclidean distance from each row to the dual ball whose radius is its threshold.
    - `distance`: that from each row of a gradient to threshold·∂N(row ≠ 0). The default is right
      wherever ∂N is a box.
    - `atoms`: optionally, N as a weighted sum of atoms, for a quicker solver near the floor.
    - `equivalence_constant`: a bound on the ratio of the dual norm to the Euclidean norm, either
      way round.
    """

    weights: Any = None

    def expression(self, theta: Any) -> Any:
        return weighted_sum(self, row_weights(self.weights, theta.shape[0]), theta)

    @abstractmethod
    def prox(self, row: Floats, step: float) -> Floats:
        """Minimise ½‖v − row‖² + step·Ω(v) over one row v, of weight 1.

        Parameters
        ----------
        row : ndarray of shape (K-1,)
            It is overwritten.
        step : float
            At least 0.

        Returns
        -------
        ndarray of shape (K-1,)
            ``row``, which now holds the minimiser.
        """

    @abstractmethod
    def row_expression(self, theta: Any) -> Any: ...

    @abstractmethod
    def value(self, rows: Floats) -> Floats: ...

    @abstractmethod
    def dual(self, rows: Floats) -> Floats: ...

    @abstractmethod
    def subdifferential(self, rows: Floats) -> tuple[Floats, Floats, bool]: ...

    @abstractmethod
    def excess(self, gradient: Floats, thresholds: Floats) -> Floats: ...

    def distance(self, gradient: Floats, rows: Floats, thresholds: Floats) -> Floats:
        lower, upper, _ = self.subdifferential(rows)
        scale = thresholds[..., None]
        return lengths(gradient - np.clip(gradient, scale * lower, scale * upper))

    @abstractmethod
    def equivalence_constant(self, n_contrasts: int) -> float: ...

    def atoms(self) -> dict[Any, float] | None:
        return None


class MatrixNorm(Penalty):
    """A norm Ω that couples θ's rows, and still has a certificate that needs no conic solver.

    A subclass defines `expression`, ``prox_matrix`` or a solver of its own, and the methods below.
    The certificate uses `value`, `dual` and `row_residuals`, so those may not use the prox.

    - `for_features`: the same norm, laid out for p features. It refuses parameters that do not suit
      p. The other methods are called on its result.
    - `on_rows`: the norm of a θ that is zero outside some rows, as a function of those rows.
    - `value` and `dual`: Ω(θ), or a close bound on it from above, and the dual norm. A ``hint`` is
      a solver's, and is not trusted.
    - `row_residuals`: for each non-zero row of θ, how far the gradient is from Ω's slope, as a
      share of it.
    - `excess`: the squared distance from a gradient to the dual ball of radius λ, and half its
      slope. The distance may be measured in any way that keeps its square convex.
    - `ray_cost`: a bound on Ω from above. It may be looser than `value`, which only weakens a ray.
    """

    @abstractmethod
    def for_features(self, n_features: int) -> "MatrixNorm": ...

    @abstractmethod
    def on_rows(self, rows: Indices) -> "MatrixNorm": ...

    @abstractmethod
    def value(self, theta: Floats, hint: Any = None) -> float: ...

    @abstractmethod
    def dual(self, gradient: Floats) -> float: ...

    @abstractmethod
    def row_residuals(self, gradient: Floats, theta: Floats, hint: Any = None) -> Floats: ...

    @abstractmethod
    def excess(self, gradient: Floats, lam: float) -> tuple[float, Floats]: ...

    def ray_cost(self, ray: Floats) -> float:
        return self.value(ray)

    def by_position(self, names: Sequence[str] | None) -> "MatrixNorm":
        return self  # By default no parameter names a feature.


def weighted_sum(norm: RowNorm, weights: Floats, theta: Any) -> Any:
    """Σ_j w_j N(θ_j) in cvxpy. An infinite weight holds its row at zero."""
    from cvxpy.transforms import indicator

    excluded = np.isinf(weights)
    total = np.where(excluded, 0, weights) @ norm.row_expression(theta)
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
