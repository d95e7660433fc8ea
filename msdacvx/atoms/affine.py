"""Linear maps as sparse triplets, and cvxpy's affine atoms as operations on them.

cvxpy's own gradients cost time in proportion to the size of θ for each slice of it. Here a slice
costs only its own size. Every array is flattened row by row.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from scipy import sparse
from scipy.linalg.lapack import dpstrf

from msdacvx._utils.types import Floats, Indices

_MOST_ENTRIES = 30_000_000
# Two ways to compute a sum may differ by this share of the sum of its terms' absolute values.
_ROUNDING = 1e-11


class Unreadable(ValueError):
    """The expression is not a sum of known atoms, is too large, or was misread."""


def require(condition: Any, reason: str) -> None:
    if not condition:
        raise Unreadable(reason)


def require_room(n_entries: int) -> None:
    require(n_entries <= _MOST_ENTRIES, "Too large.")


def require_equal(ours: Floats, theirs: Floats, magnitudes: Floats) -> None:
    is_close = ours.shape == theirs.shape and (abs(ours - theirs) <= _ROUNDING * magnitudes).all()
    require(is_close and np.isfinite(magnitudes).all(), "The reading disagrees with cvxpy.")


def dense(value: Any) -> Floats:
    return value.toarray() if isinstance(value, sparse.sparray | sparse.spmatrix) else value


def runs(starts: Indices, chosen: Indices) -> tuple[Indices, Indices]:
    """The positions in an array's chosen runs, and the place in ``chosen`` of each one's run."""
    counts = starts[chosen + 1] - starts[chosen]
    require_room(counts.sum())
    owners = np.arange(len(chosen)).repeat(counts)
    return np.arange(len(owners)) + (starts[chosen + 1] - counts.cumsum())[owners], owners


class Form:
    """A vector of linear functions of z: entry rows[i] has the summand values[i]·z[columns[i]].

    z[0] is 1, so that constants are linear too. Summands that share a row and a column are kept
    apart, since their absolute values tell how large a rounding error can be.
    """

    def __init__(self, size: int, rows: Indices, columns: Indices, values: Floats) -> None:
        self.size, self.rows, self.columns, self.values = size, rows, columns, values

    @classmethod
    def of(cls, item: Any) -> "Form":
        """A form as it is, or a constant as a form."""
        if isinstance(item, Form):
            return item
        values = np.ravel(dense(item))
        rows = values.nonzero()[0]
        return cls(len(values), rows, 0 * rows, values[rows])

    @cached_property
    def _by_row(self) -> tuple[Indices, Indices | None]:
        """The summands in order of row, and where each row starts; None if each has just one."""
        counts = np.bincount(self.rows, minlength=self.size)
        is_simple = len(self.rows) == self.size == np.count_nonzero(counts)
        starts = None if is_simple else np.append(0, counts.cumsum())
        return self.rows.argsort(kind="stable"), starts

    def take(self, entries: Indices) -> "Form":
        order, starts = self._by_row
        at, rows = (entries, np.arange(len(entries))) if starts is None else runs(starts, entries)
        at = order[at]
        return Form(len(entries), rows, self.columns[at], self.values[at])

    def summed(self, targets: Indices, size: int) -> "Form":
        """Add each entry to its target."""
        return Form(size, targets[self.rows], self.columns, self.values)

    def scaled(self, factors: Any) -> "Form":
        """Multiply by one number, or each entry by its own."""
        factors = factors[self.rows] if getattr(factors, "ndim", 0) else factors
        return Form(self.size, self.rows, self.columns, self.values * factors)

    def only(self, is_kept: Any) -> "Form":
        """Leave out summands."""
        return Form(self.size, self.rows[is_kept], self.columns[is_kept], self.values[is_kept])

    def matrix(self, width: int, absolute: bool = False) -> sparse.coo_array:
        """The map from z, whose negative indices count from its end."""
        columns = np.where(self.columns < 0, self.columns + width, self.columns)
        values = abs(self.values) if absolute else self.values
        return sparse.coo_array((values, (self.rows, columns)), shape=(self.size, width))

    def at(self, z: Floats, absolute: bool = False) -> Floats:
        return self.matrix(len(z), absolute) @ z


def added(forms: Sequence[Form]) -> Form:
    if len(forms) == 1:
        return forms[0]
    require_room(sum([len(form.rows) for form in forms]))
    return Form(
        forms[0].size,
        np.concatenate([form.rows for form in forms]),
        np.concatenate([form.columns for form in forms]),
        np.concatenate([form.values for form in forms]),
    )


def stacked(forms: Sequence[Form]) -> Form:
    if len(forms) == 1:
        return forms[0]
    whole, sizes = added(forms), np.array([form.size for form in forms])
    shifts = (sizes.cumsum() - sizes).repeat([len(form.rows) for form in forms])
    return Form(int(sizes.sum()), whole.rows + shifts, whole.columns, whole.values)


def broadcast(item: Any, shape: tuple[int, ...], target: tuple[int, ...]) -> Form:
    form = Form.of(item)
    if form.size == prod(target):
        return form
    return form.take(np.broadcast_to(_labels(shape), target).ravel())


def groups(shape: tuple[int, ...], axis: Any) -> Indices:
    """For each entry of an array, the entry that it goes to in a reduction along ``axis``."""
    if axis is None:
        return np.zeros(prod(shape), int)
    reduced = np.array(shape)
    reduced[np.array(axis)] = 1
    return np.broadcast_to(_labels(tuple(reduced)), shape).ravel()


def square_root(matrix: Any) -> tuple[sparse.coo_array, Floats]:
    """A matrix F and weights w with x'Px = Σ w_i (Fx)_i², for a positive semidefinite P.

    If P is diagonally dominant, as a graph's Laplacian is, F has a row for each edge. Otherwise it
    is a Cholesky factor, found with pivoting.
    """
    P = sparse.csr_array(matrix)
    P, n, diagonal = (P + P.T) / 2, P.shape[0], P.diagonal()
    units = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    edges = sparse.triu(P, 1, format="coo")
    excess = 2 * diagonal - abs(P).sum(axis=1)
    excess[abs(excess) <= 1e-14 * diagonal] = 0
    if (excess >= 0).all():
        identity = sparse.eye_array(n, format="csr")
        differences = identity[edges.row] + identity[edges.col] * np.sign(edges.data)[:, None]
        root, weights = sparse.vstack([differences, identity]), np.append(abs(edges.data), excess)
    else:
        require_room(n * n)
        upper, pivots, rank, _ = dpstrf(P.toarray() / units / units[:, None])
        root, weights = np.triu(upper[:rank])[:, pivots.argsort()] * units, np.ones(rank)
    root = sparse.csr_array(root)
    x = np.random.default_rng(0).uniform(1, 2, n) / units
    require_equal(root.T @ (weights * (root @ x)), P @ x, abs(P) @ x)
    return root.tocoo(), weights


@lru_cache(32)
def _labels(shape: tuple[int, ...]) -> Indices:
    return np.arange(prod(shape)).reshape(shape)


def _rearranged(node: Any, items: list[Any]) -> Form:
    """cvxpy moves the entries' labels about itself, so no convention about order is assumed."""
    if len(items) == 1:
        return items[0].take(np.ravel(node.numeric([_labels(node.args[0].shape)])).astype(int))
    forms = [Form.of(item) for item in items]
    firsts = np.cumsum([0] + [form.size for form in forms])
    labels = [_labels(arg.shape) + first for arg, first in zip(node.args, firsts, strict=False)]
    return stacked(forms).take(np.ravel(node.numeric(labels)).astype(int))


def _sum_of_arguments(node: Any, items: list[Any]) -> Form:
    pairs = zip(items, node.args, strict=True)
    return added([broadcast(item, arg.shape, node.shape) for item, arg in pairs])


def _sides(items: list[Any]) -> tuple[int, Any]:
    """Which factor of a product depends on θ, and the other's value."""
    side = int(isinstance(items[1], Form))
    require(not isinstance(items[1 - side], Form), "A product of two functions of θ.")
    return side, items[1 - side]


def _entrywise_product(node: Any, items: list[Any]) -> Form:
    side, factors = _sides(items)
    factors = dense(factors)
    factors = factors.item() if factors.size == 1 else np.broadcast_to(factors, node.shape).ravel()
    return broadcast(items[side], node.args[side].shape, node.shape).scaled(factors)


def _quotient(node: Any, items: list[Any]) -> Form:
    require(not isinstance(items[1], Form), "A division by a function of θ.")
    return _entrywise_product(node, [items[0], 1 / dense(items[1])])


def _matrix_product(node: Any, items: list[Any]) -> Form:
    if min(arg.ndim for arg in node.args) == 0:
        return _entrywise_product(node, items)
    require(max(arg.ndim for arg in node.args) <= 2, "A stack of matrices.")
    (side, matrix), inner = _sides(items), node.args[0].shape[-1]
    # A product with the constant on the right is the transpose of one with it on the left.
    matrix = (matrix if side else matrix.T).reshape(-1, inner)
    width, size = items[side].size // inner, prod(node.shape)
    if sparse.issparse(matrix):
        i, j, values = sparse.find(matrix)
    else:
        (i, j), values = matrix.nonzero(), matrix[matrix != 0]
    require_room(len(values) * width)
    sources, targets = (
        _labels((height, width)) if side else _labels((width, height)).T
        for height in (inner, matrix.shape[0])
    )
    products = items[side].take(sources[j].ravel()).scaled(values.repeat(width))
    return products.summed(targets[i].ravel(), size)


def _by_unit_vectors(node: Any, items: list[Any]) -> Form:
    """A rare linear atom, whose matrix is found one column at a time."""
    side = _sides(items)[0] if len(items) == 2 else 0
    form, shape, values, columns = items[side], node.args[side].shape, list(items), []
    require_room(form.size * max(form.size, prod(node.shape)))
    for j in range(form.size):
        values[side] = 1.0 * (_labels(shape) == j)
        columns.append(Form.of(node.numeric(values)))
    sources = np.arange(form.size).repeat([len(column.rows) for column in columns])
    whole = added(columns)
    return form.take(sources).scaled(whole.values).summed(whole.rows, whole.size)


# cvxpy has no public name for some classes of nodes, so those are taken from examples.
_X = cp.Variable(2)
_REARRANGING = (
    *map(type, (_X[0], _X[[0]], cp.promote(_X[0], (2,)), cp.diag(cp.diag(_X)))),
    *(type(join([_X, _X])) for join in (cp.hstack, cp.vstack, cp.concatenate)),
    *(cp.transpose, cp.reshape, cp.broadcast_to, cp.upper_tri, cp.real, cp.conj),
    *(nonneg_wrap, nonpos_wrap),
)
_RARE = cp.cumsum, cp.kron, cp.convolve, cp.Trace, type(cp.diag(_X))
# Each takes a node and its arguments, as forms or constants. A subclass may mean something else, so
# these are looked up by the node's exact type.
LINEAR: dict[type, Callable[[Any, list[Any]], Form]] = {
    **dict.fromkeys(_REARRANGING, _rearranged),
    **dict.fromkeys(_RARE, _by_unit_vectors),
    cp.AddExpression: _sum_of_arguments,
    type(-_X): lambda node, items: items[0].scaled(-1.0),
    cp.multiply: _entrywise_product,
    type(_X / 2): _quotient,
    cp.MulExpression: _matrix_product,
    cp.Sum: lambda node, items: items[0].summed(
        groups(node.args[0].shape, node.axis), prod(node.shape)
    ),
}
