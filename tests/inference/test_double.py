import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from msdacvx.inference import double, stability_selection
from msdacvx.inference.double import double_selection


def planted(n=60, p=40):
    X, y = np.random.default_rng(0).normal(size=(n, p)), np.arange(n) % 3
    X[:, 0] += 2 * y
    return X, y


def found(table):
    return table.feature[table.q_value <= 0.01].tolist()


def residual_squares(target, *blocks):
    design = np.column_stack([np.ones(len(target)), *blocks])
    return np.sum((target - design @ np.linalg.lstsq(design, target)[0]) ** 2)


def test_p_values_are_those_of_the_analysis_of_covariance():
    X, y = planted(p=6)
    batch, age = np.arange(60) // 20, X[:, 5]
    frame = pd.DataFrame(X[:, :5]).add_prefix("g").assign(age=age, batch=batch.astype(str))
    table = double_selection(frame, y, covariates="age", adjust_for="batch", normal_scores=False)
    assert table.feature.tolist() == ["g0", "g1", "g2", "g3", "g4"]
    for j in range(5):  # All five are selected, since there are fewer than n/10.
        given = [np.delete(X[:, :5], j, axis=1), age, np.eye(3)[batch]]
        null, full = (residual_squares(X[:, j], *given, *more) for more in ([], [np.eye(3)[y]]))
        degrees = 60 - 3 - 4 - 1 - 2
        expected = stats.f.sf((null - full) / 2 / (full / degrees), 2, degrees)
        assert table.p_value[j] == pytest.approx(expected, rel=1e-6, abs=0)
    assert np.allclose(table.q_value, stats.false_discovery_control(table.p_value))


def test_neighbours_are_those_of_plain_forward_regression():
    generator = np.random.default_rng(1)
    X = generator.normal(size=(50, 4)) @ generator.normal(size=(4, 15))
    X = double.unit_columns(X + 0.5 * generator.normal(size=X.shape))
    for j, row in enumerate(double._neighbours(X, np.arange(15), 49, 10)):
        chosen = []
        while True:
            rest = [i for i in range(15) if i not in [j, *chosen]]
            after, best = min((residual_squares(X[:, j], X[:, [*chosen, i]]), i) for i in rest)
            gain = residual_squares(X[:, j], X[:, chosen]) - after
            if gain / after * (48 - len(chosen)) <= 2 * np.log(15):
                break
            chosen.append(best)
        assert row[row >= 0].tolist() == chosen != []


def test_a_batch_effect_is_found_unless_it_is_adjusted_for():
    X, y = planted(n=120)
    batch = (y == 0) ^ (np.arange(120) % 10 == 0)
    X[:, 0], X[:, 1] = batch, X[:, 1] + 6 * batch
    assert found(double_selection(X[:, 1:], y)) == [0]
    table = double_selection(X, y, adjust_for=[0])
    assert found(table) == [] and table.feature.tolist() == list(range(1, 40))


@pytest.mark.parametrize("normal_scores", [True, False])
def test_constants_and_copies_change_no_other_result(normal_scores):
    X, y = planted()
    plain = double_selection(X, y, normal_scores=normal_scores)
    wider = np.column_stack([X, 5 - 3 * X[:, 0], np.full(60, 0.1)])
    table = double_selection(sparse.csr_array(wider), y, normal_scores=normal_scores)
    assert found(table) == [0, 40]
    assert np.allclose(table.q_value, [*plain.q_value, plain.q_value[0], 1], atol=0)
    assert (double_selection(np.ones((60, 2)), y).p_value == 1).all()


def test_two_counts_that_fall_in_a_small_class_are_no_discovery():
    X, y = np.random.default_rng(0).normal(size=(100, 200)), np.arange(100) < 5
    X[:, 0] = np.arange(100) < 2  # The chance of this is 0.002, and there are 200 features.
    assert found(double_selection(X, y, normal_scores=False)) == [0]
    assert found(double_selection(X, y)) == []


def test_input_that_allows_no_test_is_refused():
    X, y = planted()
    with pytest.raises(ValueError, match=r"too few samples.*4 are given.*at least 5"):
        double_selection(X[:4], y[:4])
    with pytest.raises(ValueError, match=r"too few samples.*at least 7"):
        double_selection(X[:6], y[:6], covariates=[1, 2])
    with pytest.raises(ValueError, match="determines the class"):
        double_selection(np.column_stack([X, y / 3]), y, adjust_for=[-1])


@pytest.mark.parametrize("function", [double_selection, stability_selection])
def test_counts_can_be_transformed_first(function):
    generator, y = np.random.default_rng(0), np.arange(24) % 2
    counts = generator.poisson(generator.uniform(20, 200, (24, 1)), (24, 8))
    logged = np.log2(1 + 1e6 * counts / counts.sum(axis=1, keepdims=True))
    found = function(counts, y, log_transform="log-cpm").iloc[:, 1]
    np.testing.assert_allclose(found, function(logged, y).iloc[:, 1], atol=1e-9)
    assert not np.allclose(found, function(counts, y).iloc[:, 1])
