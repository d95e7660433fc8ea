"""Least squares on the covariates within the classes, when one of them may have very many levels.

The categorical covariate with the most levels is absorbed: its effects are the means, level by
level, of what the other columns leave (the Frisch–Waugh–Lovell theorem). So only those other
columns are decomposed, and the work does not grow with the square of the number of levels.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator as operator

from msdacvx._utils.types import Floats, Indices
from msdacvx.problem.rank import is_constant

_RANK_CUT = 1e-9  # A combination of standardised columns with less spread than this is constant.


class Regression:
    """The c columns of some covariates, each scaled to length 1 and centred within the classes.

    Each block is one covariate: a dense column, or sparse indicators of its levels. A sample with
    no level counts as being at the average level.

    Attributes
    ----------
    centre, units : ndarray of shape (c,)
        The columns' means and lengths. The length of a constant column is taken to be infinite.
    means : ndarray of shape (K, c)
        The class means of the scaled columns.
    null : ndarray of shape (c, nullity)
        An orthonormal basis of the combinations that are constant within the classes.
    pseudoinverse : LinearOperator of shape (c, n)
        Of the columns, with each row multiplied by the root of its weight.
    """

    def __init__(self, blocks: list[Any], codes: Indices, weights: Floats) -> None:
        widths = [block.shape[1] for block in blocks]
        widest = np.argmax([sparse.issparse(block) * block.shape[1] for block in blocks])
        is_absorbed = (np.arange(len(blocks)) == widest) & sparse.issparse(blocks[widest])
        is_level = np.repeat(is_absorbed, widths)
        levels = blocks[widest] if is_level.any() else sparse.csr_array((len(codes), 0))
        others = [_dense(blocks[j], weights) for j in np.flatnonzero(~is_absorbed)]
        C = np.column_stack([np.empty((len(codes), 0)), *others])
        classes, roots = np.eye(codes.max() + 1)[codes], np.sqrt(weights)[:, None]
        counts, sizes = weights @ classes, weights @ levels
        members = classes.T * weights / counts[:, None]

        self.centre, self.units = np.empty(len(is_level)), np.empty(len(is_level))
        self.means = np.empty((len(counts), len(is_level)))
        self.centre[~is_level], self.units[~is_level], scaled = _standardised(C, weights)
        self.means[:, ~is_level] = members @ scaled
        shares = self.centre[is_level] = sizes / (sizes.sum() or 1)
        lengths = np.sqrt(sizes * (1 - shares))
        self.units[is_level] = np.where(lengths > 0, lengths, np.inf)
        excess = members @ levels - np.outer(members @ levels.sum(axis=1), shares)
        self.means[:, is_level] = excess / self.units[is_level]

        # The levels' effects on a column are its means there, less their average.
        levels = sparse.diags_array(roots[:, 0]) @ levels
        averages = sparse.diags_array(1 / np.where(sizes > 0, sizes, np.inf)) @ levels.T
        effects = operator(averages) - _product(np.sign(sizes)[:, None], shares[None] @ averages)
        within = scaled - self.means[:, ~is_level][codes]
        rest = roots * np.hstack([classes / np.sqrt(counts), within])
        on_rest = effects @ rest
        left, values, right = np.linalg.svd(rest - levels @ on_rest, len(rest) < rest.shape[1])
        # The cut is absolute, since every column may be no more than rounding.
        rank = np.count_nonzero(values > _RANK_CUT)

        # These turn the levels' effects, and the rest's coefficients, into slopes on all c columns.
        identity = sparse.eye_array(len(is_level), format="csc")
        from_levels = identity[:, is_level] @ sparse.diags_array(lengths)
        from_rest = -(from_levels @ on_rest)
        from_rest[~is_level, len(counts) :] = np.eye(C.shape[1])
        slopes = operator(from_levels) @ effects
        slopes += _product(from_rest @ right[:rank].T / values[:rank], left[:, :rank].T)
        all_levels = from_levels.sum(axis=1)  # The indicators add up to a constant.
        self.null = linalg.orth(np.column_stack([from_rest @ right[rank:].T, all_levels]))
        self.pseudoinverse = (operator(identity) - _product(self.null, self.null.T)) @ slopes

    def slopes(self, targets: Floats) -> Floats:
        """In the covariates' own units. Each row of ``targets`` has the root of its weight."""
        return self.pseudoinverse @ targets / self.units[:, None]


def _product(left: Floats, right: Floats) -> Any:
    """A product of low rank, which is never formed."""
    return operator(left) @ operator(right)


def _dense(block: Any, weights: Floats) -> Floats:
    if not sparse.issparse(block):
        return block
    sizes = weights @ block
    return block.toarray() + np.outer(1 - block.sum(axis=1), sizes / (sizes.sum() or 1))


def _standardised(C: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The columns' means, their lengths, and the columns centred and scaled."""
    centre = C[0] + weights @ (C - C[0]) / weights.sum()
    units = np.sqrt(weights @ (C - centre) ** 2)
    units[(units == 0) | is_constant(C)] = np.inf
    return centre, units, (C - centre) / units
