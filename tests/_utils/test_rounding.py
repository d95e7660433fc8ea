"""Numbers that are not doubles are rounded for a fit, and refused for a proof."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import msdacvx as mx

Y = np.arange(20) % 2
COUNTS = np.random.default_rng(0).integers(1, 9, (20, 3)) + 3 * Y[:, None]
OFFSET = 17 * 10**17
HAS_LONG_DOUBLE = np.finfo(np.longdouble).eps < 1e-17


def each(function, X):
    return np.frompyfunc(function, 1, 1)(X.astype(object))


FORMS = {
    "int64": lambda X: X,
    "negative": lambda X: -X,
    "uint64": lambda X: X.astype(np.uint64),
    "objects": lambda X: X.astype(object),
    "lists": lambda X: [[*row[:2], 0.5 * i] for i, row in enumerate(X.tolist())],
    "numpy scalars": lambda X: [[*row[:2], 0.5 * i] for i, row in enumerate(X)],
    "mixed frame": lambda X: pd.DataFrame(X).astype({2: float}),
    "signed and unsigned": lambda X: pd.DataFrame(X).astype({2: np.uint64}),
    "nullable": lambda X: pd.DataFrame(X).astype({0: "Int64", 1: float, 2: float}),
    "csr": sparse.csr_array,
    "coo": sparse.coo_matrix,
    "decimals": lambda X: each(lambda value: Decimal(value) + Decimal("0.5"), X),
    "fractions": lambda X: each(lambda value: Fraction(value, 2**70), X),
}
if HAS_LONG_DOUBLE:
    FORMS["long doubles"] = lambda X: X.astype(np.longdouble) / 2**60


@pytest.mark.parametrize("form", FORMS)
def test_data_that_rounding_would_change_are_never_proved(form):
    model = mx.MSDA().fit(FORMS[form](COUNTS), Y)
    assert model.solution_.certificate and mx.prove(FORMS[form](COUNTS), Y, model.solution_)
    X = FORMS[form](1000 * COUNTS + 1 + OFFSET)
    with pytest.raises(ValueError, match="double precision cannot represent"):
        mx.prove(X, Y, model.solution_)
    with pytest.raises(ValueError, match="double precision cannot represent"):
        mx.prove_unbounded(X, Y, 0.1)


@pytest.mark.parametrize("form", FORMS)
def test_a_fit_is_that_of_the_nearest_doubles(form):
    X = FORMS[form](1000 * COUNTS + 1 + OFFSET)
    doubles = X.astype(float) if sparse.issparse(X) else np.array(X, dtype=float)
    model, expected = mx.MSDA().fit(X, Y), mx.MSDA().fit(doubles, Y)
    np.testing.assert_allclose(model.coef_, expected.coef_)
    np.testing.assert_array_equal(model.predict(X), expected.predict(doubles))
    np.testing.assert_allclose(
        mx.Problem.from_data(X, Y).delta, mx.Problem.from_data(doubles, Y).delta
    )


def test_large_integers_that_are_doubles_are_exact():
    X = 1024 * COUNTS
    solution = mx.solve(mx.Problem.from_data(X + 2**60, Y), 500)
    np.testing.assert_allclose(solution.theta, mx.solve(mx.Problem.from_data(X, Y), 500).theta)
    assert mx.prove(X + 2**60, Y, solution)


def test_harmless_rounding_is_fitted_but_never_proved():
    X = each(lambda value: Fraction(value, 10), COUNTS)
    model = mx.MSDA(0.1).fit(X, Y)
    assert np.array_equal(model.coef_, mx.MSDA(0.1).fit(COUNTS / 10, Y).coef_)
    with pytest.raises(ValueError, match="cannot represent"):
        mx.prove(X, Y, model.solution_)


def test_numbers_beyond_doubles_and_merged_labels_are_refused():
    X = (COUNTS.astype(object) * 10**400).tolist()
    for fit in (mx.Problem.from_data, mx.MSDA().fit):
        with pytest.raises(ValueError, match="too large"):
            fit(X, Y)
        with pytest.raises(ValueError, match="tell apart"):
            fit(COUNTS, [2**60, 2**60 + 1, 1.0, 1.0] * 5)


def test_a_file_is_not_rounded(tmp_path):
    pd.DataFrame(COUNTS + OFFSET).add_prefix("g").assign(y=Y).to_csv(
        tmp_path / "a.csv", index=False
    )
    with pytest.raises(ValueError, match="'g0'.*cannot represent"):
        mx.read_table(tmp_path / "a.csv", "y")
