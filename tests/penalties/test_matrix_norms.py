"""Gene sets and SLOPE, against plain cvxpy models."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import assume, given
from hypothesis import strategies as st

import msdacvx as mx
from msdacvx.cli import main
from msdacvx.readers.gmt import read_gmt
from tests.helpers import make_data, moments


def plain_omega(penalty, theta):
    p = theta.shape[0]
    if isinstance(penalty, mx.GroupSLOPE):
        weights = np.append(penalty.weights, [penalty.weights[-1]] * (p - len(penalty.weights)))
        steps, norms = -np.diff(weights, append=0), cp.norm(theta, 2, axis=1)
        return sum(step * cp.sum_largest(norms, k + 1) for k, step in enumerate(steps) if step), []
    sets = [sorted(set(members)) for members in penalty.sets if len(members)]
    sets += [[j] for j in range(p) if not any(j in members for members in sets)]
    copies = [cp.Variable((len(members), theta.shape[1])) for members in sets]
    weights = [len(members) ** 0.5 if penalty.weights else 1 for members in sets]
    total = sum(np.eye(p)[:, members] @ copy for members, copy in zip(sets, copies, strict=True))
    return sum(w * cp.norm(copy, "fro") for w, copy in zip(weights, copies, strict=True)), [
        total == theta
    ]


def plain_optimum(X, y, lam, penalty):
    Z, delta = moments(X, y)
    theta = cp.Variable(delta.shape)
    omega, constraints = plain_omega(penalty, theta)
    loss = cp.sum_squares(Z @ theta) / 2 - cp.sum(cp.multiply(delta, theta))
    model = cp.Problem(cp.Minimize(loss + lam * omega), constraints)
    model.solve(cp.CLARABEL)
    assume(model.status in (cp.OPTIMAL, cp.UNBOUNDED))
    return model.value


@st.composite
def cases(draw):
    n, p = draw(st.sampled_from([(40, 6), (14, 30), (24, 60)]))
    X, y = make_data(n, p, draw(st.integers(2, 4)), draw(st.integers(0, 999)))
    if draw(st.booleans()):
        X[:, -1], X[:, -2] = 0.1, X[:, 0]
    if draw(st.booleans()):
        sets = draw(st.lists(st.lists(st.integers(0, p - 1), max_size=12), max_size=15))
        penalty = mx.GeneSetLasso(sets, weights=draw(st.sampled_from([None, "sqrt_size"])))
    else:
        weights = draw(st.lists(st.sampled_from([0, 0.5, 1, 1.1, 2]), max_size=5))
        penalty = mx.GroupSLOPE([2, *sorted(weights, reverse=True)])
    return X, y, penalty, draw(st.sampled_from([1, 2.0**-20, 2.0**20]))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@given(cases(), st.sampled_from([0.8, 0.3, 0.05, 1.2]), st.sampled_from(["cd", "cd", "cvxpy"]))
def test_what_is_certified_is_optimal_and_damage_is_refused(case, height, solver):
    X, y, penalty, scale = case
    problem = mx.Problem.from_data(scale * X, y)
    floor, top = mx.lambda_floor(problem, penalty, 0.01), mx.lambda_max(problem, penalty)
    lam = floor.upper + height * (top - floor.upper)
    assume(lam > 1.02 * floor.upper)
    solution, optimum = (
        mx.solve(problem, lam, penalty, solver),
        plain_optimum(X, y, lam / scale, penalty),
    )
    assert solution.certificate and solution.theta.any() == (height < 1)
    assert solution.objective == pytest.approx(optimum, rel=1e-5, abs=1e-6)
    assert mx.certify(problem, solution.theta, lam, penalty)
    if height < 1:
        assert not mx.certify(problem, 1.01 * solution.theta, lam, penalty)
        assert not mx.certify(problem, 0.99 * solution.theta, lam, penalty)
        assert not mx.certify(problem, solution.theta, lam, penalty, dual=0 * solution.theta)
    if floor.lower > 0:
        assert plain_optimum(X, y, 0.97 * floor.lower / scale, penalty) == -np.inf
        with pytest.raises(mx.UnboundedError):
            mx.solve(problem, 0.9 * floor.lower, penalty, solver)


def test_a_wrong_hint_only_loosens_the_value():
    norm, theta = (
        mx.GeneSetLasso([[0, 1], [1, 2], [0, 1, 2]]).for_features(3),
        np.array([[3.0], [4], [0]]),
    )
    assert norm.value(theta) == pytest.approx(5)
    for hint in np.random.default_rng(0).uniform(-0.5, 1, (20, 3)):
        assert norm.value(theta, hint) >= 5 - 1e-12


@pytest.fixture
def table(wide):
    return pd.DataFrame(wide[0]).add_prefix("g"), wide[1]


def test_names_are_looked_up_once_and_the_model_rechecks(table, tmp_path):
    X, y = table
    sets = {"a": ["g0", "g1", "g2", "absent"], "b": ("g2", "g3", "g4"), "empty": ["gone"]}
    with pytest.warns(UserWarning, match="2 of the 7 features") as caught:
        model = mx.MSDACV(cv=2, n_lambdas=8, penalty=mx.GeneSetLasso(sets)).fit(X, y)
    assert len([w for w in caught if "sets name" in str(w.message)]) == 1
    assert model.solution_.penalty.sets == {"a": [0, 1, 2], "b": [2, 3, 4], "empty": []}
    mx.write_results(model, tmp_path, X, y)
    assert mx.check_model(tmp_path, X, y)
    assert not mx.check_model(tmp_path, X, y, penalty=mx.GeneSetLasso([[0, 1]]))


@pytest.mark.parametrize(
    ("penalty", "words"),
    [
        (mx.GeneSetLasso([[0, 80]]), "holds 80"),
        (mx.GeneSetLasso([[0.5]]), "holds 0.5"),
        (mx.GeneSetLasso([0, 1]), "must be a list of positions"),
        (mx.GeneSetLasso({"a": ["TP53"]}), "no names"),
        (mx.GeneSetLasso([[0]], weights=[0]), "positive"),
        (mx.GroupSLOPE([1, 2]), "must not increase"),
        (mx.GroupSLOPE([1] * 81), "81 weights for 80"),
        (mx.GroupSLOPE([0]), "first positive"),
    ],
)
def test_refusals(wide, penalty, words):
    with pytest.raises(ValueError, match=words):
        mx.MSDA(1.0, penalty).fit(*wide)


@pytest.mark.parametrize(
    "flags", ["gene-sets --gene-sets sets.gmt --set-weights sqrt_size", "slope --slope-weights 2,1"]
)
def test_the_command_line(table, tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    table[0].assign(kind=table[1]).to_csv("data.csv", index=False)
    (tmp_path / "sets.gmt").write_text(
        "signal\tna\tg0\tg1\tg2\t\t\r\nnoise\t\tg50\tg51\n", "utf-16"
    )
    fitted = CliRunner().invoke(main, f"fit data.csv --label kind --out o --penalty {flags}")
    assert fitted.exit_code == 0, fitted.output
    assert CliRunner().invoke(main, "check o data.csv").exit_code == 0
    alone = CliRunner().invoke(main, f"fit data.csv --label kind --penalty {flags.split()[0]}")
    assert "go together" in alone.output


@pytest.mark.parametrize("text", ["a,na,g0,g1\n", "a\tna\tg0\na\tna\tg1\n", "a\tna\n"])
def test_a_broken_gmt_file_is_refused(tmp_path, text):
    (tmp_path / "sets.gmt").write_text(text)
    with pytest.raises(ValueError, match="sets.gmt"):
        read_gmt(tmp_path / "sets.gmt")


@pytest.mark.parametrize(
    ("parent", "arguments"),
    [
        (mx.GroupLasso, ()),
        (mx.SparseGroupLasso, (0.5,)),
        (mx.GroupSLOPE, ([2.0, 1.0],)),
        (mx.GeneSetLasso, ([[0, 1], [1, 2]],)),
    ],
)
def test_a_subclass_may_have_its_own_value_and_dual(parent, arguments):
    class Mine(parent):
        value = 3.0

        def dual(self, gradient):
            return 0 * gradient.sum(axis=-1)

    problem = mx.Problem.from_moments(np.eye(3), [[3.0, 4.0], [2.0, 1.0], [0.1, 0.0]])
    mine, plain_penalty = Mine(*arguments), parent(*arguments)
    assert mx.lambda_max(problem, mine) == mx.lambda_max(problem, plain_penalty)
    solution = mx.solve(problem, 1.0, mine)
    np.testing.assert_array_equal(solution.theta, mx.solve(problem, 1.0, plain_penalty).theta)
    assert solution.certificate.ok
    assert not mx.certify(problem, 0 * solution.theta, 1.0, mine)
