"""Absorbing a categorical covariate gives what the dense pseudoinverse does."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from msdacvx.model.regression import Regression

N = 36
CODES = np.arange(N) % 3
AGE = np.random.default_rng(0).normal(50, 10, (N, 1))


def levels(values, count):
    """A value of −1 has no level."""
    return 1.0 * (np.asarray(values)[:, None] == np.arange(count))


BATCH = levels(np.arange(N) // 4, 9)
DESIGNS = {
    "numbers alone": [AGE, AGE**2],
    "crossed": [levels(np.arange(N) % 2, 2), BATCH, AGE],
    "nested": [levels(np.arange(N) // 12, 3), BATCH],
    "a number that the batch determines": [BATCH, BATCH @ AGE[:9], AGE],
    "a level that is a class": [levels(np.where(CODES, 1 + np.arange(N) // 9, 0), 5), AGE],
    "absent levels, and samples without one": [
        levels(np.arange(N) // 5 - 1, 10),
        levels(np.arange(N) % 4 - 1, 4),
    ],
    "constants": [levels(np.zeros(N), 2), np.ones((N, 1))],
    "no level at all": [levels(-np.ones(N), 3)],
    "more columns than samples": [BATCH, *np.random.default_rng(1).normal(size=(40, N, 1))],
}


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_against_the_dense_pseudoinverse(design):
    weights = np.random.default_rng(2).uniform(0.5, 3, N)
    blocks = [csr_array(block) if block.shape[1] > 1 else block for block in design]
    found, dense = Regression(blocks, CODES, weights), []
    for block in design:
        has_level = block.any(axis=1, keepdims=True)
        average = weights @ block / max(weights @ has_level[:, 0], 1)
        dense.append(np.where(has_level, block, average))
    C = np.hstack(dense)
    centre = np.average(C, axis=0, weights=weights)
    lengths = np.sqrt(weights @ (C - centre) ** 2)
    scaled = (C - centre) / np.where(lengths > 1e-9, lengths, np.inf)
    means = np.array([np.average(scaled, 0, weights * (k == CODES)) for k in range(3)])
    within = np.sqrt(weights)[:, None] * (scaled - means[CODES])
    inverse = np.linalg.pinv(within, 1e-9)

    np.testing.assert_allclose(found.centre, centre, atol=1e-12)
    np.testing.assert_allclose(found.means, means, atol=1e-12)
    np.testing.assert_allclose(found.pseudoinverse @ np.eye(N), inverse, atol=1e-9)
    np.testing.assert_allclose(found.pseudoinverse.T @ means.T, inverse.T @ means.T, atol=1e-9)
    unexplained = means - means @ inverse @ within
    np.testing.assert_allclose(means @ found.null @ found.null.T, unexplained, atol=1e-9)
