"""Numbers that are not doubles are taken exactly, rounded harmlessly, or refused."""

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
def test_data_that_rounding_would_change_are_refused_everywhere(form, tmp_path):
    model = mx.MSDA(0.5).fit(COUNTS, Y)
    mx.save_model(model, tmp_path / "m.json", COUNTS, Y)
    path = mx.solve_path(mx.Problem.from_data(COUNTS, Y), [0.5])
    assert mx.MSDA().fit(FORMS[form](COUNTS), Y).solution_.certificate
    X = FORMS[form](COUNTS + OFFSET)
    for call in [
        lambda: mx.Problem.from_data(X, Y),
        lambda: mx.MSDA().fit(X, Y),
        lambda: mx.MSDACV().fit(X, Y),
        lambda: mx.PenalizedFisher().fit(X, Y),
        lambda: model.predict(X),
        lambda: model.transform(X),
        lambda: path.predict(X),
        lambda: mx.dsda(X, Y, 1),
        lambda: mx.prove(X, Y, model.solution_),
        lambda: mx.prove_unbounded(X, Y, 0.1),
        lambda: mx.check_model(tmp_path / "m.json", X, Y),
    ]:
        with pytest.raises(ValueError, match="double precision cannot represent"):
            call()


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


@pytest.mark.parametrize(
    "sigma, delta",
    [
        ([[2**60 + 1, 2**60], [2**60, 2**60 + 1]], [1, -1]),
        (np.eye(2), [2**53 + 1, 0.5]),
        ([[1, 1 - Fraction(1, 10**20)], [1 - Fraction(1, 10**20), 1]], [1, -1]),
    ],
)
def test_moments_are_not_rounded(sigma, delta):
    with pytest.raises(ValueError, match="cannot represent"):
        mx.Problem.from_moments(sigma, delta)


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
