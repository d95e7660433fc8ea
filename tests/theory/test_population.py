"""A population's errors and noise, against samples and closed forms."""

import numpy as np
import pytest
from scipy import stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from msdacvx import theory

MEANS = np.array([[1, 0, 2], [2, 1, 2], [0, 1.5, 3]])
SIGMA = np.array([[2, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]])


@pytest.mark.parametrize("columns", [1, 2, 3])
def test_refitted_error_is_that_of_lda_on_the_projections(columns):
    population = theory.Population(MEANS, SIGMA, [0.2, 0.3, 0.5])
    theta = np.random.default_rng(0).normal(size=(3, columns))
    X, y = population.sample([40_000, 60_000, 100_000], seed=1)
    expected = 1 - LinearDiscriminantAnalysis().fit(X @ theta, y).score(X @ theta, y)
    found = population.refitted_error(theta)
    assert found == pytest.approx(expected, abs=0.004)
    same_span = np.column_stack([theta * 1e-12 ** np.arange(columns), theta[:, 0] / 3, np.zeros(3)])
    assert population.refitted_error(same_span) == pytest.approx(found, abs=1e-10)


def test_refitted_error_where_classes_cannot_be_told_apart():
    population = theory.Population([[5, 5], [5.1, 5.2], [5.3, 5]], np.eye(2))
    assert population.refitted_error(np.zeros((2, 2))) == pytest.approx(2 / 3)
    # The last two classes both project to 0.3/√2 from the first, but for rounding.
    expected = 1 - 2 / 3 * stats.norm.cdf(0.15 / 2**0.5)
    assert population.refitted_error([1, 1]) == pytest.approx(expected, abs=1e-10)
    with pytest.raises(ValueError, match="needs 2 rows"):
        population.refitted_error([[1, 1]])
