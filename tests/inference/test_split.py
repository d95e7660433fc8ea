import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import msdacvx as mx
from msdacvx.inference import split_test
from msdacvx.inference.split import Design, independent_columns, partial_f_tests


def planted(n=90, p=12):
    X, y = np.random.default_rng(0).normal(size=(n, p)), np.arange(n) % 3
    X[:, 2] += 2 * (y == 1)
    X[:, 5] += 2 * (y == 2)
    return X, y


def ancova_p_value(target, given, y):
    """Compare the regressions with and without the classes."""
    without = np.column_stack([np.ones(len(y)), given])
    designs = without, np.column_stack([without, np.eye(y.max() + 1)[y]])
    small, large = (((target - D @ np.linalg.lstsq(D, target)[0]) ** 2).sum() for D in designs)
    degrees = len(y) - np.linalg.matrix_rank(designs[1])
    return stats.f.sf((small - large) / y.max() / (large / degrees), y.max(), degrees)


def test_the_f_test_is_the_analysis_of_covariance_on_the_testing_half():
    X, y = planted()
    frame = pd.DataFrame(X).add_prefix("g")
    frame.insert(0, "age", X[:, 2] + np.random.default_rng(1).normal(size=90))
    frame.insert(3, "batch", np.repeat(list("uvw"), 30))
    table = split_test(mx.MSDA(height=0.1, covariates=["age"], adjust_for=["batch"]), frame, y)
    rows, tested = table.attrs["tested_samples"], list(table.feature.unique())
    assert {"g2", "g5"} < set(tested)
    half = pd.get_dummies(frame.iloc[rows][[*tested, "age", "batch"]]).astype(float)
    for name, p_value in zip(table.feature, table.p_value, strict=True):
        expected = ancova_p_value(half[name].to_numpy(), half.drop(columns=name), y[rows])
        assert p_value == pytest.approx(expected, rel=1e-7)


def test_estimates_are_for_the_reference_class_in_the_units_of_x():
    X, y = planted()
    X *= np.arange(1, 13)
    table = split_test(mx.MSDA(height=0.3, reference=1, standardize=True), X, y)
    rows, tested = table.attrs["tested_samples"], table.feature.unique()
    X, y = X[rows][:, tested], y[rows]
    means = np.array([X[y == k].mean(axis=0) for k in range(3)])
    Z, nu = X - means[y], len(y) - 3 - len(tested) + 1
    expected = nu * np.linalg.solve(Z.T @ Z, (means[[0, 2]] - means[1]).T)
    np.testing.assert_allclose(table.estimate, expected.ravel())
    assert table.contrast.tolist() == [0, 2] * len(tested)


def test_the_testing_half_plays_no_part_in_selection():
    X, y = planted()
    first = split_test(mx.MSDA(height=0.3), X, y)
    rows = first.attrs["tested_samples"]
    X[rows, 9] += 10 * y[rows]
    assert split_test(mx.MSDA(height=0.3), X, y).feature.tolist() == first.feature.tolist()


@pytest.mark.parametrize("tails", [np.inf, 4])
def test_level_and_coverage_by_simulation(tails):
    generator, y = np.random.default_rng(0), np.repeat([0, 1, 2], [8, 12, 20])
    C = generator.normal(size=(40, 3)) + y[:, None]
    design, theta = Design.of(y, C, 0), np.array([[0, 0], [1.0, -1.0], [0.5, 2.0]])
    sigma = 0.5 ** np.abs(np.subtract.outer(range(3), range(3)))
    means = np.vstack([np.zeros(3), (sigma @ theta).T])[y] + C
    p_values, covered = [], []
    for _ in range(400):
        noise = generator.normal(size=(40, 3)) @ np.linalg.cholesky(sigma).T
        if tails < np.inf:
            noise *= np.sqrt((tails - 2) / generator.chisquare(tails, (40, 1)))
        estimates, margins, p = partial_f_tests(design, means + noise, 0.95)
        p_values.append(p[0])
        covered.append(np.abs(estimates - theta) <= margins)
    assert 0.92 <= np.mean(covered) <= 0.995
    if tails == np.inf:
        assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_transforms_apply_to_the_test():
    X, y = planted()
    X -= X.min()
    plain = split_test(mx.MSDA(height=0.3), X, y)
    logged = split_test(mx.MSDA(height=0.3, log_transform="log2"), sparse.coo_array(2**X - 1), y)
    pd.testing.assert_frame_equal(logged, plain)
    scored = mx.MSDA(height=0.3, normal_scores=True)
    skewed = split_test(scored, np.exp(3 * X), y)
    np.testing.assert_allclose(skewed.estimate, split_test(scored, X, y).estimate, atol=0.2)


def test_too_many_features_are_cut_to_the_strongest():
    X, y = planted(n=60, p=60)
    X[:, 2] = 1000 * (X[:, 2] + 3 * (y == 1))  # A strong feature, whose slopes are tiny.
    model = mx.MSDA(height=0.01, standardize=True, penalty=mx.GroupLasso().with_ridge(1.0))
    with pytest.warns(UserWarning, match="strongest 13"):
        assert split_test(model, X, y).feature.nunique() == 13
    with pytest.warns(UserWarning, match="strongest 2"):
        assert set(split_test(model, X, y, max_features=2).feature) == {2, 5}


def test_copies_and_constants_are_not_tested():
    X, y = planted()
    columns = np.column_stack([X[:, 0], 3 * X[:, 0] + y, np.full(90, 0.1), X[:, 1]])
    assert independent_columns(Design.of(y, X[:, :0], 0), columns, 9).tolist() == [0, 3]


def test_an_empty_selection_gives_an_empty_table():
    with pytest.warns(UserWarning, match="nothing to test"):
        table = split_test(mx.MSDA(lam=100.0), *planted())
    assert table.empty
    assert list(table) == ["feature", "contrast", "estimate", "lower", "upper", "p_value"]


def test_refusals():
    with pytest.raises(ValueError, match="too few samples"):
        split_test(mx.MSDA(), *planted(n=11))
    with pytest.raises(ValueError, match="too few samples for a test"):
        split_test(mx.MSDA(covariates=[0, 1]), *planted(n=12))
    with pytest.raises(ValueError, match="classifier of msdacvx"):
        split_test("MSDA", *planted())
    with pytest.raises(ValueError, match="level"):
        split_test(mx.MSDA(), *planted(), level=95)


@pytest.mark.parametrize("paired", [False, True])
def test_each_patient_gives_one_sample(paired):
    groups = np.arange(120) // 3
    X, y = planted(n=120)[0], np.arange(120) % 2 if paired else groups % 2
    table = split_test(mx.MSDA(height=0.5), X, y, groups=groups)
    rows = table.attrs["tested_samples"]
    assert len(set(groups[rows])) == 20 and np.bincount(y[rows]).tolist() == [10, 10]
