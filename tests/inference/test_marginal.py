from itertools import combinations

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse, stats

from msdacvx.inference import marginal_test, stability_selection
from verification.studies.designs import LAYOUTS, draw_layout


def planted(n=60, p=40):
    X, y = np.random.default_rng(0).normal(size=(n, p)), np.arange(n) % 3
    X[:, 0] += 2 * y
    return X, y


def found(table):
    return table.feature[table.q_value <= 0.01].tolist()


def test_p_values_are_those_of_all_the_permutations():
    X, y = np.random.default_rng(0).poisson(2, (12, 30)), np.arange(12) < 4
    X[y, :5] += 3
    scores = stats.norm.ppf((stats.rankdata(X, axis=0) - 0.5) / 12)
    scores -= scores.mean(axis=0)
    sums = np.abs([scores[list(rows)].sum(axis=0) for rows in combinations(range(12), 4)])
    exact = (sums >= sums[0] - 1e-9).mean(axis=0)
    table = marginal_test(X, y)
    assert list(table) == ["feature", "p_value", "q_value"]
    np.testing.assert_allclose(table.p_value, exact, rtol=0.45)  # Three Monte Carlo errors.
    np.testing.assert_allclose(table.q_value, stats.false_discovery_control(table.p_value))


def test_one_tied_feature_passes_among_twenty_thousand():
    X, y = np.random.default_rng(0).poisson(1, (40, 20_000)), np.arange(40) % 2
    X[:, 7] += 5 * y
    assert found(marginal_test(X, y)) == [7]


@pytest.mark.parametrize("values", ["normal", "counts"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_level_is_kept_in_every_layout(layout, values):
    X, arguments = draw_layout(np.random.default_rng(0), LAYOUTS[layout], values, 0, 2000)
    p_values = marginal_test(X, **arguments).p_value
    assert np.mean(p_values <= 0.01) <= 0.02 and np.mean(p_values <= 0.1) > 0.02


@pytest.mark.parametrize("unpaired", [0, 20])
def test_pairs_have_the_power_of_the_paired_t_test(unpaired):
    generator, y = np.random.default_rng(0), np.arange(50 + unpaired) % 2
    groups = np.concatenate([np.arange(50) // 2, 25 + np.arange(unpaired)])
    X = generator.normal(size=(len(y), 400)) + 5 * generator.normal(size=(45, 400))[groups]
    X += y[:, None]
    t_test = stats.ttest_rel(X[:50:2], X[1:50:2]).pvalue
    assert np.mean(marginal_test(X, y, groups).p_value <= 0.01) > 0.85 * np.mean(t_test <= 0.01)


def test_repeating_a_patients_sample_adds_no_evidence():
    X, y = planted(n=30)
    rows = np.repeat(np.arange(30), 3)
    once, thrice = marginal_test(X, y), marginal_test(X[rows], y[rows], [f"p{i}" for i in rows])
    np.testing.assert_allclose(thrice.p_value, once.p_value, rtol=0.6, atol=1e-5)


@pytest.mark.parametrize("option", ["covariates", "adjust_for"])
@pytest.mark.parametrize("is_numeric", [False, True])
def test_a_confounder_is_found_unless_it_is_adjusted_for(option, is_numeric):
    X, y = planted(n=120)
    confounder = X[:, -1] + y if is_numeric else (y == 0) ^ (np.arange(120) % 10 == 0)
    X[:, -1], X[:, 1], X[:, 2] = confounder, X[:, 1] + 6 * confounder, 3 * confounder
    assert found(marginal_test(X[:, :-1], y)) == [0, 1, 2]
    table = marginal_test(X, y, **{option: [-1]})
    assert found(table) == [0] and table.p_value[2] == 1 and len(table) == 39


def test_every_form_of_table_gives_the_same_answer():
    X, y = planted()
    X[:, 3] = 0.1
    plain, names = marginal_test(X, y), [f"g{j}" for j in range(40)]
    assert plain.p_value[3] == 1
    pd.testing.assert_frame_equal(marginal_test(sparse.coo_array(X), y), plain)
    pd.testing.assert_frame_equal(marginal_test(np.exp(X), y), plain)
    for frame in pd.DataFrame(X, columns=names), pl.DataFrame(X, names):
        table = marginal_test(frame, y)
        assert table.feature.tolist() == names and table.p_value.equals(plain.p_value)
    assert (marginal_test(np.ones((60, 2)), y).p_value == 1).all()


def test_a_class_of_one_sample_is_no_discovery():
    X, y = planted()[0], np.arange(60) == 0
    X[0, 5] = 1000
    assert marginal_test(X, y).p_value[5] == pytest.approx(2 / 60, rel=0.45)


def test_input_that_allows_no_test_is_refused():
    X, y = planted()
    with pytest.raises(ValueError, match="too few samples"):
        marginal_test(X, y, groups=y)
    with pytest.raises(ValueError, match="one entry per sample"):
        marginal_test(X, y, groups=y[1:])
    with pytest.raises(ValueError, match="determines the class"):
        marginal_test(np.column_stack([X, y / 3]), y, adjust_for=[-1])


@pytest.mark.parametrize("function", [marginal_test, stability_selection])
def test_counts_can_be_transformed_first(function):
    generator, y = np.random.default_rng(0), np.arange(24) % 2
    counts = generator.poisson(generator.uniform(20, 200, (24, 1)), (24, 8))
    logged = np.log2(1 + 1e6 * counts / counts.sum(axis=1, keepdims=True))
    found = function(counts, y, log_transform="log-cpm").iloc[:, 1]
    np.testing.assert_allclose(found, function(logged, y).iloc[:, 1], atol=1e-9)
    assert not np.allclose(found, function(counts, y).iloc[:, 1])
