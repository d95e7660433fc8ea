"""The group lasso on sets of features that may overlap (Obozinski, Jacob and Vert, 2011).

Its norm has one multiplier η_g for each set. With d_j the sum of η_g over the sets that hold
feature j,

    Ω(θ) = min over η ≥ 0 of ½ Σ_j ‖θ_j‖²/d_j + ½ Σ_g w_g² η_g.

Any η splits θ into the copies V_g = η_g θ_j/d_j, so it bounds Ω from above.
"""

import copy
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import warn
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx._utils.validation import in_order, labels_of
from msdacvx.penalties.base import MatrixNorm

_NEWTON_SETS = 300  # The most that a ray may touch and still be priced exactly.


class GeneSetLasso(MatrixNorm):
    """Ω(θ) = the least Σ_g w_g‖V_g‖_F over copies V_g, each zero outside its set, that sum to θ.

    So the selected features are a union of whole sets. A feature in no set is a set of its own,
    with the weight 1.

    Parameters
    ----------
    sets : list of lists, or dict of lists
        Each set's members, as positions or as the names of a DataFrame's columns. Names that the
        data lack are skipped, with a warning. An iterator of members is stored as a list.
    weights : "sqrt_size", array of shape (len(sets),), dict or Series, optional
        All 1 by default, which favours large sets. "sqrt_size" is the root of each set's size.
        A dict or a Series is matched by the sets' keys.

    Examples
    --------
    >>> import numpy as np
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=np.eye(3), delta=[3.0, 4.0, 0.5])
    >>> penalty = mx.GeneSetLasso({"first": [0, 1], "second": [1, 2]})
    >>> solution = mx.solve(problem, 2.5, penalty)
    >>> solution.support.tolist(), solution.penalty.selected_sets(solution.theta)
    ([0, 1], ['first'])
    """

    def __init__(self, sets: Any, *, weights: Any = None) -> None:
        self.sets = sets
        self.weights = weights

    def __setattr__(self, name: str, value: Any) -> None:
        # Sets are read many times, and a generator cannot even be copied, so list them at once.
        super().__setattr__(name, _with_iterators_listed(value) if name == "sets" else value)

    def check_parameters(self) -> None:
        self.sets = _with_iterators_listed(self.sets)  # The user may have added a set in place.
        if isinstance(self.sets, str) or not isinstance(self.sets, Mapping | Sequence | np.ndarray):
            raise ValueError("sets must be a list of lists, or a dict of lists.")
        for key, members in self._items():
            if isinstance(members, str) or not isinstance(members, Iterable):
                raise ValueError(f"The set {key!r} must be a list of positions or names.")
        if isinstance(self.weights, str):
            validate.one_of(self.weights, "weights", ("sqrt_size",))
        elif self.weights is not None:
            weights = validate.finite_array(self._ordered_weights(), "weights")
            if weights.shape != (len(self.sets),) or (weights <= 0).any():
                raise ValueError(f"weights must be {len(self.sets)} positive numbers, one a set.")

    def by_position(self, names: Sequence[str] | None) -> "GeneSetLasso":
        """Replace the features' names by their positions.

        Parameters
        ----------
        names : sequence of str, or None
            The data's feature names.

        Returns
        -------
        GeneSetLasso
            The same penalty, with lists of positions.
        """
        wanted = {m for _, members in self._items() for m in members if isinstance(m, str)}
        if not wanted and labels_of(self.weights) is None:
            return self
        positions: dict[str, list[int]] = {}
        for j, name in enumerate(names or ()):
            positions.setdefault(name, []).append(j)
        if (absent := wanted - positions.keys()) and absent == wanted:
            theirs = f"have names like {names[0]!r}" if names else "have no names: pass a DataFrame"
            raise ValueError(
                f"The sets name features such as {min(wanted)!r}, but the data {theirs}."
            )
        if absent:
            warn(
                f"{len(absent)} of the {len(wanted)} features that the sets name, such as "
                f"{min(absent)!r}, are not in the data, and are skipped."
            )
        sets = {
            key: [j for m in members for j in (positions.get(m, ()) if isinstance(m, str) else [m])]
            for key, members in self._items()
        }
        return _with_sets(self, sets)

    def selected_sets(self, theta: Any) -> list[Any]:
        """Find the sets whose copies make up a θ.

        Parameters
        ----------
        theta : array of shape (p, K-1)
            A solution under this penalty. Use the solution's own ``penalty``, which has positions.

        Returns
        -------
        list
            The sets' keys, or their places in the list, largest copy first. Features that stand
            alone are left out.
        """
        theta = validate.finite_array(theta, "theta")
        norms = self.for_features(len(theta))._copy_norms(theta.reshape(len(theta), -1))  # noqa: SLF001
        keys = [key for key, members in self._items() if len(list(members))]
        used = np.flatnonzero(norms[: len(keys)] > 1e-7 * norms.max())
        return [keys[g] for g in used[np.argsort(-norms[used], kind="stable")]]

    def for_features(self, n_features: int) -> "GeneSetLasso":
        # The result's sets are a sparse matrix, with a row of ones for each. They cover every
        # feature, and none is empty.
        from scipy import sparse

        if sparse.issparse(self.sets):
            return self
        sets = [self._positions(key, members, n_features) for key, members in self._items()]
        sizes = np.array([len(members) for members in sets], dtype=np.intp)
        validate.refuse_masked(self.weights, "weights")
        weights = np.ones(len(sets)) if self.weights is None else self._ordered_weights()
        weights = np.sqrt(sizes) if isinstance(weights, str) else np.array(weights, dtype=float)
        listed = np.concatenate([np.empty(0, np.intp), *sets])
        alone = np.setdiff1d(np.arange(n_features), listed)
        starts = np.cumsum(np.concatenate([[0], sizes[sizes > 0], np.ones(len(alone), np.intp)]))
        entries = np.ones(starts[-1]), np.concatenate([listed, alone]), starts
        members = sparse.csr_array(entries, shape=(len(starts) - 1, n_features))
        return GeneSetLasso(members, weights=np.append(weights[sizes > 0], np.ones(len(alone))))

    def on_rows(self, rows: Indices) -> "GeneSetLasso":
        return GeneSetLasso(self.sets[:, rows], weights=self.weights)

    def expression(self, theta: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp
        from scipy import sparse

        laid_out = self.for_features(theta.shape[0])
        sizes, (p, n_contrasts) = np.diff(laid_out.sets.indptr), theta.shape
        cost: Any = 0
        total: Any = 0
        for size in np.unique(sizes):  # Sets of one size make one vectorised term.
            sets = np.flatnonzero(sizes == size)
            copies, features = (
                cp.Variable((len(sets), size * n_contrasts)),
                laid_out.sets[sets].indices,
            )
            places = np.arange(len(features))
            adding = sparse.csr_array((np.ones(len(places)), (features, places)), (p, len(places)))
            cost += laid_out.weights[sets] @ cp.norm(copies, 2, axis=1)
            total += adding @ cp.reshape(copies, (len(places), n_contrasts), order="C")
        return cost, [total == theta]

    def dual(self, gradient: Floats) -> float:
        return float((np.sqrt(self.sets @ lengths(gradient) ** 2) / self.weights).max())

    def excess(self, gradient: Floats, lam: float) -> tuple[float, Floats]:
        # Set by set, which has a closed form.
        norms = np.sqrt(self.sets @ lengths(gradient) ** 2)
        beyond = np.maximum(norms - lam * self.weights, 0)
        shares = np.divide(beyond, norms, out=np.zeros(len(norms)), where=beyond > 0)
        return float(beyond @ beyond), (shares @ self.sets)[:, None] * gradient

    def value(self, theta: Floats, hint: Any = None) -> float:
        # The hint is a guess at the multipliers. A wrong one can only make the bound loose.
        return float(self.weights @ self._copy_norms(theta, hint))

    def row_residuals(self, gradient: Floats, theta: Floats, hint: Any = None) -> Floats:
        # Ω's slope in a non-zero row is θ_j/d_j.
        used = theta.any(axis=1)
        totals = (self._copy_norms(theta, hint) / self.weights) @ self.sets
        slopes = theta[used] / totals[used, None]
        return lengths(gradient[used] - slopes) / np.maximum(lengths(slopes), self.weights.min())

    def ray_cost(self, ray: Floats) -> float:
        # A ray can touch most of the sets. Majorisation then replaces Newton's dense systems.
        squares = lengths(ray) ** 2
        support = np.flatnonzero(squares)
        members, squares = self.sets[:, support], squares[support]
        multipliers = np.sqrt(members @ squares) / self.weights
        if np.count_nonzero(multipliers) <= _NEWTON_SETS:
            return self.value(ray)
        cost, transposed = np.inf, members.T.tocsr()
        for _ in range(2000):
            norms = multipliers * np.sqrt(members @ (squares / (transposed @ multipliers) ** 2))
            before, cost = cost, float(self.weights @ norms)
            if cost > before * (1 - 1e-7):
                break
            multipliers = norms / self.weights
        return cost

    def _copy_norms(self, theta: Floats, hint: Any = None) -> Floats:
        from msdacvx.penalties.multipliers import best_multipliers  # It loads scipy's optimisers.

        squares = lengths(theta) ** 2
        if not squares.any():
            return np.zeros(len(self.weights))
        if hint is None:
            multipliers = best_multipliers(self.sets, self.weights, squares)
        else:
            multipliers = np.maximum(hint, 0)
        totals = multipliers @ self.sets
        if (totals[squares > 0] == 0).any():
            return self._copy_norms(theta)
        shares = np.divide(squares, totals**2, out=np.zeros(len(totals)), where=squares > 0)
        return multipliers * np.sqrt(self.sets @ shares)

    def __repr__(self) -> str:
        weights = f", weights={self.weights!r}" if isinstance(self.weights, str) else ""
        count = len(self.sets) if hasattr(self.sets, "__len__") else "?"
        return f"{type(self).__name__}(<{count} sets>{weights})"

    def _ordered_weights(self) -> Any:
        if labels_of(self.weights) is None:
            return self.weights
        keys = [key for key, _ in self._items()]
        return list(in_order(self.weights, keys, "weights", "set", allow_others=True))

    def _items(self) -> Iterable[tuple[Any, Any]]:
        return self.sets.items() if isinstance(self.sets, Mapping) else enumerate(self.sets)

    @staticmethod
    def _positions(key: Any, members: Any, n_features: int) -> Any:
        given = np.array(list(members))
        if len(given) and not (
            given.dtype.kind in "iu" and 0 <= given.min() <= given.max() < n_features
        ):
            bad = next(
                m
                for m in members
                if isinstance(m, bool | np.bool_)
                or not isinstance(m, numbers.Integral)
                or not 0 <= int(m) < n_features
            )
            raise ValueError(
                f"The set {key!r} holds {bad!r}, not a position from 0 to {n_features - 1}."
            )
        return np.unique(given).astype(np.intp)


def renumbered(penalty: GeneSetLasso, places: Mapping[int, int], n_columns: int) -> GeneSetLasso:
    """The penalty with each position j moved to ``places[j]``. Only a covariate has no place."""
    penalty, sets = copy.copy(penalty), {}
    penalty.check_parameters()
    for key, members in penalty._items():  # noqa: SLF001
        numbered = [m for m in members if not isinstance(m, str)]
        positions = penalty._positions(key, numbered, n_columns).tolist()  # noqa: SLF001
        if covariates := [j for j in positions if j not in places]:
            raise ValueError(
                f"The set {key!r} holds {covariates[0]}, which is the position of a covariate. "
                "Positions count all the columns of X. Leave it out, or give the members by name."
            )
        sets[key] = [m if isinstance(m, str) else places[m] for m in members]
    return _with_sets(penalty, sets)


def _with_sets(penalty: GeneSetLasso, sets: dict[Any, list[Any]]) -> GeneSetLasso:
    """A copy with other members in the same sets, and with its weights in the sets' order."""
    result = copy.copy(penalty)
    result.sets = sets if isinstance(penalty.sets, Mapping) else list(sets.values())
    result.weights = penalty._ordered_weights()  # noqa: SLF001
    return result


def _with_iterators_listed(sets: Any) -> Any:
    """The same object if it holds no iterator, as scikit-learn's ``clone`` requires."""

    def is_iterator(members: Any) -> bool:
        return isinstance(members, Iterable) and not isinstance(members, Collection)

    def listed(members: Any) -> Any:
        return list(members) if is_iterator(members) else members

    if isinstance(sets, Mapping) and any(map(is_iterator, sets.values())):
        return {key: listed(members) for key, members in sets.items()}
    is_list = isinstance(sets, Sequence) or (isinstance(sets, np.ndarray) and sets.ndim == 1)
    if is_list and any(map(is_iterator, sets)):
        return [listed(members) for members in sets]
    return sets
