"""The user's table as numbers, and random halves of its samples."""

from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Indices
from msdacvx.estimators.base import with_covariates_last
from msdacvx.estimators.columns import as_table, feature_columns, find_covariates
from msdacvx.estimators.preparation import Samples
from msdacvx.estimators.transforms import apply_transform
from msdacvx.problem.covariates import Covariate, refuse_confounded

_SMALLEST_CLASS = 4  # Two samples in each half are the fewest that show a class's spread.


class Table(NamedTuple):
    samples: Samples  # Their X holds the features first, and then the covariates' columns.
    covariates: tuple[Covariate, ...]
    features: Any  # Each feature's name, or else its position in the user's X.

    @classmethod
    def of(
        cls, X: Any, y: Any, covariates: Any, adjust_for: Any, log_transform: str | None = None
    ) -> "Table":
        """Check the data, and refuse classes that are too small to halve."""
        names = validate.column_names(X)
        if found := find_covariates(X, names, covariates, adjust_for):
            columns = feature_columns(found, as_table(X).shape[1])
            X = with_covariates_last(X, found, log_transform)
        else:
            X = validate.as_matrix(X)
            validate.refuse_non_finite(X, names)
            X, columns = apply_transform(X, log_transform, names), np.arange(X.shape[1])
        names = None if names is None else tuple(names[j] for j in columns)
        samples = Samples.of(X.tocsr() if validate.is_sparse(X) else X, y, names=names)
        counts = np.bincount(samples.codes)
        if counts.min() < _SMALLEST_CLASS:
            raise ValueError(
                f"There are too few samples to split in halves: the class "
                f"'{samples.classes[counts.argmin()]}' has {counts.min()}, and each class needs "
                f"{_SMALLEST_CLASS}. Leave that class out, or use double_selection."
            )
        if found:
            refuse_confounded(found, X[:, len(columns) :], samples.codes, samples.each_weight)
        return cls(samples, found, columns if names is None else np.array(names, dtype=object))


def stratified_halves(codes: Indices, generator: np.random.Generator) -> tuple[Indices, Indices]:
    """Two disjoint halves of equal size. A class of odd size leaves one sample out of both."""
    members = [generator.permutation(np.flatnonzero(codes == k)) for k in range(codes.max() + 1)]
    pairs = np.concatenate([rows[len(rows) % 2 :].reshape(-1, 2) for rows in members])
    return np.sort(pairs[:, 0]), np.sort(pairs[:, 1])
