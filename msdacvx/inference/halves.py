"""What the tests share: the samples' patients, random halves of them, and unit columns."""

from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils.types import Floats, Indices
from msdacvx.estimators.folds import patients_of
from msdacvx.model.columns import Samples
from msdacvx.problem.rank import is_constant

_SMALLEST_CLASS = 4  # Two samples in each half are the fewest that show a class's spread.


class Table(NamedTuple):
    samples: Samples
    features: Any  # Each feature's name, or else its position in the user's X.
    patients: Indices  # Numbered from 0. Without groups, a patient is a sample and its copies.

    @classmethod
    def of(cls, samples: Samples) -> "Table":
        samples, columns = samples.by_row(), samples.columns
        patients = patients_of(samples)
        samples.refuse_confounded()
        features = columns.features
        if columns.labels is not None:
            features = np.array(columns.labels, dtype=object)[features]
        return cls(samples, features, samples.rows if patients is None else patients)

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


def unit_columns(X: Floats) -> Floats:
    """Centred columns of length 1. A constant column becomes exactly zero."""
    return standardised(X)[0]


def standardised(X: Floats) -> tuple[Floats, Floats]:
    """Centred columns of length 1, or exactly 0 if constant, and what each was divided by."""
    varies = ~is_constant(X)
    spans = np.where(varies, np.ptp(X, axis=0), 1)
    X = (X - X[0]) / spans * varies
    X = X - X.mean(axis=0)
    lengths = np.where(X.any(axis=0), np.linalg.norm(X, axis=0), 1)
    return X / lengths, spans * lengths
