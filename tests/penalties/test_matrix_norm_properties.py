"""`GeneSetLasso` and `GroupSLOPE`, against cvxpy models that share no code with them."""

import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st

import msdacvx as mx
from tests.helpers import make_data, moments, norms
from tests.strategies import seeds


def plain(penalty, theta):
    """Ω by its definition, and its constraints."""
    p = theta.shape[0]
    if isinstance(penalty, mx.GroupSLOPE):
        weights = [*penalty.weights, *[penalty.weights[-1]] * (p - len(penalty.weights)), 0]
        rows = cp.norm(theta, 2, axis=1)
        drops = enumerate(-np.diff(weights), 1)
        return sum(drop * cp.sum_largest(rows, k) for k, drop in drops if drop), []
    sets, weights = [sorted(set(members)) for members in penalty.sets], penalty.weights
    if weights is None or isinstance(weights, str):
        weights = [len(members) ** 0.5 if weights else 1 for members in sets]
    alone = [([j], 1) for j in range(p) if not any(j in members for members in sets)]
    cost = total = 0
    for members, weight in [*zip(sets, weights, strict=True), *alone]:
        if members:
            part = cp.Variable((len(members), theta.shape[1]))
            cost, total = cost + weight * cp.norm(part, "fro"), total + np.eye(p)[:, members] @ part
    return cost, [total == theta]


def least(objective, constraints):
    model = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        model.solve(cp.CLARABEL)
    if model.status == cp.OPTIMAL_INACCURATE:
        reject()  # Such a reference settles nothing.
    return model.value


def plain_value(penalty, theta):
    size = np.linalg.norm(theta)
    return size and size * least(*plain(penalty, cp.Constant(theta / size)))


def plain_dual(penalty, gradient):
    theta = cp.Variable(gradient.shape)
    omega, constraints = plain(penalty, theta)
    return -least(-cp.sum(cp.multiply(gradient, theta)), [*constraints, omega <= 1])


@st.composite
def cases(draw):
    n, p, classes = draw(st.integers(8, 30)), draw(st.integers(1, 24)), draw(st.integers(2, 4))
    X, y = make_data(n, p, classes, draw(seeds))
    if draw(st.integers(0, 2)) == 0:
        rest = draw(st.lists(st.sampled_from([0.0, 0.5, 1.0, 1.7, 2.0]), max_size=p - 1))
        return X, y, mx.GroupSLOPE([2.0, *sorted(rest, reverse=True)])
    sets = draw(st.lists(st.lists(st.integers(0, p - 1), max_size=12), max_size=10))
    sets.append(draw(st.lists(st.integers(0, p - 1), min_size=1)))
    sets += draw(st.sampled_from([[], [sets[-1]], [sets[-1][1:], sets[0] + sets[-1]]]))
    own = st.lists(st.sampled_from([0.2, 1.0, 1.0, 3.0]), min_size=len(sets), max_size=len(sets))
    return X, y, mx.GeneSetLasso(sets, weights=draw(st.sampled_from([None, "sqrt_size"]) | own))


@given(cases(), seeds, st.sampled_from([0, 3, 12]), st.sampled_from([0.01, 0.5, 2]))
def test_value_dual_and_prox_match_the_definition(case, seed, decades, step):
    X, _, penalty = case
    generator, p = np.random.default_rng(seed), X.shape[1]
    sizes = 10 ** generator.uniform(-decades, 0, (p, 1)) * (generator.random((p, 1)) < 0.8)
    theta, norm = generator.standard_normal((p, 2)) * sizes, penalty.for_features(p)
    assert norm.value(theta) == pytest.approx(plain_value(penalty, theta), rel=1e-6, abs=0)
    assert norm.dual(theta) == pytest.approx(plain_dual(penalty, theta), rel=1e-6, abs=1e-7)
    if not hasattr(norm, "prox_matrix"):
        return
    # These two conditions define the prox of a norm.
    moved = norm.prox_matrix(theta, step)
    assert norm.dual(theta - moved) <= step * (1 + 1e-9)
    assert np.vdot(theta - moved, moved) == pytest.approx(step * norm.value(moved), rel=1e-9)


@given(cases(), st.sampled_from([0.05, 0.3, 0.8]))
def test_solutions_are_optimal_and_damage_is_refused(case, share):
    X, y, penalty = case
    problem, (Z, delta) = mx.Problem.from_data(X, y), moments(X, y)
    top, floor = mx.lambda_max(problem, penalty), mx.lambda_floor(problem, penalty)
    assert top == pytest.approx(plain_dual(penalty, delta), rel=1e-6, abs=1e-7)
    lam = floor.upper + share * (top - floor.upper)
    solution, theta = mx.solve(problem, lam, penalty), cp.Variable(delta.shape)
    omega, constraints = plain(penalty, theta)
    smooth = cp.sum_squares(Z @ theta) / 2 - cp.sum(cp.multiply(delta, theta))
    best = least(smooth + lam * omega, constraints)
    theta.value, charge = solution.theta, lam * plain_value(penalty, solution.theta)
    assert solution.certificate.ok and solution.certificate.claim == "optimal"
    assert smooth.value + charge <= best + 2e-6 * (abs(best) + charge) + 1e-7
    assert solution.objective == pytest.approx(best, abs=2e-6 * (abs(best) + charge) + 1e-7)
    assert mx.certify(problem, solution.theta, lam, penalty)
    if solution.theta.any():
        dropped = solution.theta.copy()
        dropped[norms(dropped).argmax()] = 0
        for damaged in (dropped, 1.05 * solution.theta, 0 * dropped):
            assert not mx.certify(problem, damaged, lam, penalty, dual=solution.certificate.dual)


@given(cases())
def test_floor_brackets_and_rays_are_true(case):
    X, y, penalty = case
    problem, (Z, delta) = mx.Problem.from_data(X, y), moments(X, y)
    floor, theta = mx.lambda_floor(problem, penalty), cp.Variable(delta.shape)
    omega, constraints = plain(penalty, theta)
    true = -least(-cp.sum(cp.multiply(delta, theta)), [*constraints, omega <= 1, Z @ theta == 0])
    assert floor.lower - 1e-6 <= true <= floor.upper + 1e-6
    assert floor.upper <= floor.lower * 1.002 + 1e-6
    if true > 1e-4:
        with pytest.raises(mx.UnboundedError) as refusal:
            mx.solve(problem, 0.9 * true, penalty)
        ray = refusal.value.ray
        assert np.linalg.norm(Z @ ray) <= 1e-9 * np.linalg.norm(Z) * np.linalg.norm(ray)
        assert np.vdot(delta, ray) > 0.9 * true * plain_value(penalty, ray)


@pytest.mark.parametrize(
    "penalty",
    [
        mx.GroupSLOPE([3, 2, 2, 1]),
        mx.GeneSetLasso([[0, 1, 2], [2, 3], [3, 4, 9]], weights="sqrt_size"),
        mx.GeneSetLasso([[7, 0], [1, 4]]),
    ],
    ids=repr,
)
def test_the_conic_reference_agrees(penalty):
    problem = mx.Problem.from_data(*make_data(40, 12, 3))
    lam = 0.3 * mx.lambda_max(problem, penalty)
    ours, reference = (mx.solve(problem, lam, penalty, solver) for solver in ("auto", "cvxpy"))
    assert ours.certificate.ok and reference.certificate.ok
    assert ours.theta == pytest.approx(reference.theta, abs=1e-4)


def test_a_large_collection_is_certified_and_a_dense_theta_is_priced():
    X, y = make_data(40, 600, 3)
    generator, problem = np.random.default_rng(0), mx.Problem.from_data(X, y)
    sets = [generator.choice(600, size) for size in generator.integers(15, 120, 300)]
    sets += [*sets[:20], *(members[:10] for members in sets[:20]), []]
    penalty = mx.GeneSetLasso(sets, weights="sqrt_size")
    path = mx.solve_path(problem, n_lambdas=6, penalty=penalty)
    assert len(path) == 6 and all(solution.certificate.ok for solution in path)
    theta, lam = path[4].theta, path[4].lam
    union = np.unique(np.concatenate([sets[g] for g in penalty.selected_sets(theta)]))
    assert union.tolist() == path[4].support.tolist()
    noise = generator.standard_normal(theta.shape) * np.abs(theta).max()
    dense = mx.certify(problem, theta + 1e-13 * noise, lam, penalty)
    assert not dense and dense.relative_gap < 1e-6
    assert mx.certify(problem, theta + 1e-13 * noise, lam, penalty, round_negligible=True)
    assert not mx.certify(problem, theta + 1e-3 * noise, lam, penalty)


def test_a_ray_that_touches_many_sets_is_priced_closely_from_above():
    penalty = mx.GeneSetLasso([range(start, start + 3) for start in range(0, 640, 2)])
    ray = np.random.default_rng(0).standard_normal((641, 2)) ** 3
    ratio = penalty.for_features(641).ray_cost(ray) / plain_value(penalty, ray)
    assert 1 - 1e-7 <= ratio <= 1 + 1e-4


def test_slope_with_few_different_weights_has_a_small_expression():
    theta = cp.Variable((300, 2))
    omega = mx.GroupSLOPE([3] * 100 + [2] * 100 + [1] * 100).expression(theta)
    assert cp.Problem(cp.Minimize(omega)).get_problem_data(cp.CLARABEL)[0]["A"].shape[0] < 3000


def named_data():
    X, y = make_data(30, 8, 3)
    return pd.DataFrame(X, columns=list("abcdefgh")), y


def test_names_match_columns_and_absent_ones_warn_once():
    X, y = named_data()
    penalty = mx.GeneSetLasso({"A": ["b", "a", "b", "zz"], "B": {"b", "c"}, "C": ["yy"], "D": []})
    with pytest.warns(UserWarning, match="2 of the 5 features") as caught:
        model = mx.MSDA(1.0, penalty).fit(X, y)
    same = mx.MSDA(1.0, mx.GeneSetLasso([[0, 1], [1, 2]])).fit(X.to_numpy(), y)
    assert len(caught) == 1 and model.solution_.theta == pytest.approx(same.solution_.theta)
    theta = np.array([[3.0], [4.0], *[[0.0]] * 6])
    assert model.solution_.penalty.selected_sets(theta) == ["A"]


@pytest.mark.parametrize(
    "penalty",
    [
        mx.GroupSLOPE((2, 1)),
        mx.GeneSetLasso({"<b>": ["a", "b", "c"], "B": ["c", "d"]}, weights="sqrt_size"),
        mx.GeneSetLasso([range(3), np.arange(2, 5)], weights=[1, 2]),
    ],
    ids=["slope", "names", "positions"],
)
def test_models_are_saved_reported_and_rechecked(penalty, tmp_path):
    X, y = named_data()
    model = mx.MSDA(0.5, penalty, standardize=True, screen=7).fit(X, y)
    mx.write_results(model, tmp_path, X, y)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert ("Selected sets" in page) == hasattr(penalty, "sets") and "<b>" not in page
    assert (mx.load_model(tmp_path).predict_proba(X) == model.predict_proba(X)).all()
    assert mx.check_model(tmp_path, X.iloc[:, ::-1], y, penalty=penalty)
    assert mx.check_model(tmp_path, X.to_numpy(), y)
    assert not mx.check_model(tmp_path, X, y, penalty=mx.GeneSetLasso([[0, 5]]))
    assert not mx.check_model(tmp_path, X, np.roll(y, 1) * (np.arange(30) > 1)).certificate
