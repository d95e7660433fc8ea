"""The user's table as numbers, and random halves of its samples."""

from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Indices
from msdacvx.estimators.base import with_covariates_last
from msdacvx.estimators.copies import copy_numbers
from msdacvx.estimators.folds import checked_groups, group_numbers, with_copies
from msdacvx.model.columns import as_table, feature_columns, find_covariates
from msdacvx.model.preparation import Samples
from msdacvx.model.transforms import apply_transform
from msdacvx.problem.covariates import Covariate, refuse_confounded
from msdacvx.problem.feature_map import dense_columns

_SMALLEST_CLASS = 4  # Two samples in each half are the fewest that show a class's spread.


class Table(NamedTuple):
    samples: Samples  # Their X holds the features first, and then the covariates' columns.
    covariates: tuple[Covariate, ...]
    features: Any  # Each feature's name, or else its position in the user's X.
    patients: Indices  # Numbered from 0. Without groups, a patient is a sample and its copies.

    @classmethod
    def of(
        cls,
        X: Any,
        y: Any,
        groups: Any,
        covariates: Any,
        adjust_for: Any,
        log_transform: str | None = None,
    ) -> "Table":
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
        n = len(samples.codes)
        patients = None if groups is None else group_numbers(checked_groups(groups, n))
        patients = with_copies(patients, copy_numbers(samples.X, samples.codes))
        patients = np.arange(n) if patients is None else patients
        if found:
            refuse_confounded(found, X[:, len(columns) :], samples.codes, samples.each_weight)
        features = columns if names is None else np.array(names, dtype=object)
        return cls(samples, found, features, patients)

    def covariate_values(self) -> Floats:
        X = self.samples.X
        return dense_columns(X, np.arange(len(self.features), X.shape[1]))

    def independent_rows(self, generator: np.random.Generator) -> Indices:
        """A random sample of each patient. Refuses classes that are then too small to halve."""
        codes, counts = self.samples.codes, np.zeros(len(self.samples.classes), int)
        rows = np.arange(len(codes))
        if self.patients.max() + 1 < len(rows):
            shuffled = generator.permutation(rows)
            choices = [shuffled[self.patients[shuffled] == each] for each in set(self.patients)]
            choices = [choices[each] for each in generator.permutation(len(choices))]
            taken = []
            # Patients with several classes come last, and fill the class that is then smallest.
            for choice in sorted(choices, key=lambda choice: len(set(codes[choice]))):
                taken.append(choice[counts[codes[choice]].argmin()])
                counts[codes[taken[-1]]] += 1
            rows = np.sort(taken)
        counts = np.bincount(codes[rows], minlength=len(counts))
        if counts.min() < _SMALLEST_CLASS:
            raise ValueError(
                f"There are too few samples to split in halves: the class "
                f"'{self.samples.classes[counts.argmin()]}' has {counts.min()}, counting one for "
                f"each patient, and needs {_SMALLEST_CLASS}. Leave it out, or use marginal_test."
            )
        return rows


def stratified_halves(codes: Indices, generator: np.random.Generator) -> tuple[Indices, Indices]:
    """Two disjoint halves of equal size. A class of odd size leaves one sample out of both."""
    members = [generator.permutation(np.flatnonzero(codes == k)) for k in range(codes.max() + 1)]
    pairs = np.concatenate([rows[len(rows) % 2 :].reshape(-1, 2) for rows in members])
    return np.sort(pairs[:, 0]), np.sort(pairs[:, 1])
