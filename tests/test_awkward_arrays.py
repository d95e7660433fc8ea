import os
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import StratifiedKFold

import msdacvx as mx
from tests.helpers import ROOT, assert_certificate_is_true, assert_is_ray, make_data, moments
from verification.benchmarks.problems import single_cell_like

both_solvers = pytest.mark.parametrize("solver", ["cd", "cvxpy"])
both_layouts = pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])


def solve(X, y, lam, **options):
    solution = mx.solve(mx.Problem.from_data(X, y), lam, **options)
    assert solution.certificate.ok
    return solution


@both_layouts
@pytest.mark.parametrize("lam", [0, 0.3])
@pytest.mark.parametrize("value", [0, 0.1])
def test_constant_column(tall, value, lam, layout):
    X, y = tall
    solution = solve(layout(np.column_stack([X, np.full(90, value)])), y, lam)
    assert 12 not in solution.support
    np.testing.assert_allclose(solution.theta[:12], solve(X, y, lam).theta, atol=1e-8)


@pytest.mark.parametrize("standardize", [False, True])
def test_column_constant_inside_one_fold(tall, standardize):
    X, y = tall
    rare = np.full(90, 0.1)
    rare[0] = 0.2
    options = {"lambdas": [1, 0.7], "standardize": standardize}
    model = mx.MSDACV(**options).fit(np.column_stack([X, rare]), y)
    assert np.array_equal(model.cv_errors_[0], mx.MSDACV(**options).fit(X, y).cv_errors_[0])


@both_solvers
def test_column_constant_within_classes_sets_a_floor(tall, solver):
    X, y = tall
    frame = pd.DataFrame(X).assign(batch=np.array([0.1, 0.4, 0.5])[y])
    problem = mx.Problem.from_data(frame, y)
    assert mx.lambda_floor(problem).lower == pytest.approx(0.5)
    with pytest.raises(mx.UnboundedError, match="column 'batch' are constant"):
        mx.solve(problem, 0.49, solver=solver)
    path = mx.solve_path(problem, n_lambdas=10, solver=solver)
    assert path.stop_reason == "floor" and 0.5 < path.lambdas[-1] <= 0.55


@both_solvers
def test_duplicate_and_collinear_columns(wide, solver):
    X, y = wide
    padded = np.column_stack([X, X[:, :5], -X[:, 1], (X[:, 0] + X[:, 2]) / 2])
    lam = mx.solve_path(mx.Problem.from_data(X, y))[80].lam
    assert solve(padded, y, lam, solver=solver).objective == pytest.approx(
        solve(X, y, lam).objective
    )


@both_solvers
@both_layouts
@pytest.mark.parametrize("scale, offset", [(1e-6, 0), (1e6, 0), (1, 1e8)])
def test_scale_and_offset(wide, scale, offset, layout, solver):
    X, y = wide
    plain = mx.MSDA().fit(X, y)
    moved = layout(X * scale + offset)
    model = mx.MSDA(plain.lam_ * scale, solver=solver).fit(moved, y)
    assert model.solution_.certificate.ok
    assert model.support_.tolist() == plain.support_.tolist()
    np.testing.assert_allclose(model.predict_proba(moved), plain.predict_proba(X), atol=1e-4)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.astype(np.float32),
        lambda X: X.astype(int),
        lambda X: X.astype(">f8"),
        lambda X: X.repeat(2, axis=1)[:, ::2],
        lambda X: pd.DataFrame(X).astype("Int64"),
        np.asfortranarray,
        read_only,
        pd.DataFrame,
        sparse.csr_matrix,
        sparse.csc_array,
        sparse.coo_array,
        np.ndarray.tolist,
    ],
)
def test_array_types(wide, convert):
    X, y = np.round(wide[0]), wide[1]
    given, expected = convert(X), mx.MSDACV().fit(X, y)
    model = mx.MSDACV().fit(given, y)
    np.testing.assert_allclose(model.predict_proba(given), expected.predict_proba(X), atol=1e-5)
    np.testing.assert_allclose(
        solve(given, y, model.lam_).theta, expected.solution_.theta, atol=1e-5
    )
    assert np.array_equal(given.toarray() if sparse.issparse(given) else np.array(given), X)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda y: np.array(["no", "yes"])[y],
        lambda y: y.astype(bool),
        lambda y: 10 * y - 3,
        lambda y: y.astype(float),
        lambda y: pd.Series(y, dtype=object),
        lambda y: pd.Series(np.array(["a", "b"])[y], dtype="string"),
        lambda y: pd.Categorical(np.array(["a", "c"])[y], categories=["c", "b", "a"]),
    ],
)
def test_label_types(relabel):
    X, y = make_data(40, 6, 2)
    expected = relabel(mx.MSDACV().fit(X, y).predict(X))
    assert mx.MSDACV().fit(X, relabel(y)).predict(X).tolist() == list(expected)


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("label", [-1, 9])
def test_tiny_class(tall, size, label):
    X, y = tall
    y[:size] = label
    model = mx.MSDACV().fit(X, y)
    assert model.solution_.certificate.ok and model.predict_proba(X).shape == (90, 4)


def spoil(X, value):
    X = X.astype(type(value) if isinstance(value, float) else object)
    X[4, 2] = value
    return X


@pytest.mark.parametrize("build", [mx.Problem.from_data, mx.MSDA().fit, mx.MSDACV().fit])
@pytest.mark.parametrize(
    "change, message",
    [
        (lambda X, y: (X, 0 * y), "one class"),
        (lambda X, y: (X[:3], y[:3]), "more samples than classes"),
        (lambda X, y: (spoil(X, np.nan), y), "NaN at row 4, column 2"),
        (lambda X, y: (sparse.csr_array(spoil(X, np.nan)), y), "NaN at row 4, column 2"),
        (lambda X, y: (pd.DataFrame(spoil(X, np.inf)).add_prefix("g"), y), "infinity.*'g2'"),
        (lambda X, y: (pd.DataFrame(spoil(X, "high")).add_prefix("g"), y), "numeric.*'g2'"),
        (lambda X, y: (X * 1e200, y), "too large"),
        (lambda X, y: (X, y[1:]), "90 rows but 89 labels"),
        (lambda X, y: (X, y + X[:, 0]), "continuous"),
        (lambda X, y: (X, ["a", "b"] * 44 + ["a", np.nan]), "missing.*row 89"),
        (lambda X, y: (X, ["1", 1] * 45), "mixes"),
    ],
)
def test_refused_data(tall, build, change, message):
    with pytest.raises(ValueError, match=message):
        build(*change(*tall))


@pytest.mark.parametrize("lam", [-1, np.nan, np.inf, "1"])
def test_refused_lambda(tall, lam):
    with pytest.raises(ValueError, match="lam must be"):
        mx.MSDA(lam).fit(*tall)
    with pytest.raises(ValueError, match="lambdas"):
        mx.solve_path(mx.Problem.from_data(*tall), [1, lam if lam != "1" else "x"])


@both_solvers
@pytest.mark.filterwarnings("ignore::msdacvx.FloorWarning")
def test_zero_solution_predicts_by_the_priors(tall, solver):
    X, y = np.array([[1.0], [-1], [2], [-2], [0]]), np.array([0, 0, 1, 1, 1])
    assert mx.lambda_max(mx.Problem.from_data(X, y)) == 0
    for model in (mx.MSDA(0, solver=solver), mx.MSDA(1, solver=solver), mx.MSDACV(solver=solver)):
        np.testing.assert_allclose(model.fit(X, y).predict_proba(X), [[0.4, 0.6]] * 5)
        assert model.solution_.certificate.ok and not model.transform(X).any()
    top = mx.lambda_max(mx.Problem.from_data(*tall))
    assert not solve(*tall, top, solver=solver).theta.any()


@pytest.mark.parametrize("p", [1, 9])
def test_fewer_features_than_directions(p):
    X, y = make_data(100, p, 5)
    model = mx.MSDA(0.99 * mx.lambda_max(mx.Problem.from_data(X, y))).fit(X, y)
    column = X[:, model.support_]
    assert column.shape[1] == 1
    assert (model.predict(X) == LinearDiscriminantAnalysis().fit(column, y).predict(column)).all()
    assert model.transform(X).any(axis=0).tolist() == [True, False, False, False]


@both_solvers
def test_lambda_zero_is_classical_lda(tall, solver):
    X, y = tall
    model = mx.MSDA(0, solver=solver).fit(X, y)
    expected = LinearDiscriminantAnalysis(solver="lsqr").fit(X, y).coef_ * 87 / 90
    assert model.solution_.certificate.ok
    np.testing.assert_allclose(model.coef_ - model.coef_[0], expected - expected[0], atol=1e-9)


@both_solvers
@both_layouts
def test_zero_and_infinite_weights(wide, solver, layout):
    X, y = wide
    weights = np.ones(80)
    weights[[0, 40]], weights[[1, 2]] = 0, np.inf
    problem, penalty = mx.Problem.from_data(layout(X), y), mx.GroupLasso(weights)
    top = mx.lambda_max(problem, penalty)
    assert mx.solve(problem, top, penalty, solver).support.tolist() == [0, 40]
    assert len(mx.solve(problem, 0.999 * top, penalty, solver).support) == 3
    for solution in mx.solve_path(problem, n_lambdas=8, penalty=penalty, solver=solver):
        assert_certificate_is_true(X, y, solution, weights)
        assert not {1, 2} & set(solution.support)


def test_too_many_unpenalised_features(wide):
    with pytest.raises(mx.UnboundedError, match="No λ") as refusal:
        mx.solve_path(mx.Problem.from_data(*wide), penalty=mx.GroupLasso(np.arange(80) > 40))
    assert_is_ray(*wide, refusal.value.ray, 1e6, np.arange(80) > 40)


@pytest.mark.parametrize("weights", [[1, 2], [-1] * 12, [np.nan] * 12])
def test_refused_weights(tall, weights):
    with pytest.raises(ValueError, match="weights"):
        solve(*tall, 1, penalty=mx.GroupLasso(weights))


def test_thousands_of_violating_rows_need_no_square_matrix():
    X, y = make_data(60, 8000, 3)
    X += (3 * np.random.default_rng(1).standard_normal(60) + 5 * (y == 1))[:, None]
    problem = mx.Problem.from_data(X, y)
    lam = 1.1 * mx.lambda_floor(problem, rtol=0.05).upper
    assert (np.linalg.norm(moments(X, y)[1], axis=1) > lam).sum() > 2000
    mx.solve(problem, 2 * lam)  # Keeps compilation out of the measurement.
    tracemalloc.start()
    solution = mx.solve(problem, lam)
    with pytest.raises(mx.UnboundedError):
        mx.solve(problem, lam / 10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.certificate.ok and peak < 8000**2 * 8 / 4


@pytest.mark.filterwarnings("ignore::msdacvx.FloorWarning")
def test_a_given_lambda_below_a_folds_floor_is_not_chosen():
    X, y = make_data(24, 300, 3)
    lambdas = mx.solve_path(mx.Problem.from_data(X, y)).lambdas
    model = mx.MSDACV(tie_break="smallest", lambdas=lambdas).fit(X, y)
    splits = StratifiedKFold(5).split(X, y)
    highest = max(mx.lambda_floor(mx.Problem.from_data(X[i], y[i])).lower for i, _ in splits)
    assert model.path_.lambdas[-1] < highest < model.lam_
    assert np.isinf(model.cv_mean_[model.path_.lambdas < highest]).all()


def test_iteration_limit(wide):
    problem = mx.Problem.from_data(*wide)
    lam = mx.solve_path(problem).lambdas[-1]
    with pytest.warns(ConvergenceWarning, match="KKT residual is .* relative gap .* tol=1e-06"):
        assert not mx.solve(problem, lam, max_iter=1).certificate.ok


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_interrupts_a_long_solve():
    code = """
import signal, numpy as np, msdacvx as mx
signal.signal(signal.SIGINT, signal.default_int_handler)
X = np.random.default_rng(0).standard_normal((1500, 1400))
problem = mx.Problem.from_data(X, np.arange(1500) % 10)
mx.solve(problem, 0.9 * mx.lambda_max(problem))
print(flush=True)
mx.solve_path(problem, n_lambdas=1000, tol=1e-11)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, text=True, **pipes) as process:
        process.stdout.readline()
        time.sleep(2)
        process.send_signal(signal.SIGINT)
        try:
            assert "KeyboardInterrupt" in process.communicate(timeout=20)[1]
        finally:
            process.kill()


def test_fits_where_no_cache_can_be_written(tmp_path):
    # Files in place of the cache folders block even a superuser.
    package = tmp_path / "msdacvx"
    shutil.copytree(ROOT / "msdacvx", package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    environment.pop("NUMBA_CACHE_DIR", None)
    code = (
        "import msdacvx as mx; X, y = mx.theory.paper_model(1, 20).sample(20, 0);"
        "print(mx.__file__, mx.solve(mx.Problem.from_data(X, y), 1).certificate.ok)"
    )
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert output.decode().strip() == f"{package / '__init__.py'} True"
    assert not list(tmp_path.rglob("*.nbi"))


def test_sparse_input_is_never_densified():
    X, y = single_cell_like(4000, 6000, 4)
    mx.MSDACV(max_features=20).fit(X[:200], y[:200])  # Keeps compilation out of the measurement.
    tracemalloc.start()
    model = mx.MSDACV(max_features=100, standardize=True).fit(X, y)
    accuracy = model.score(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.solution_.certificate.ok and accuracy > 0.9 and peak < 4000 * 6000 * 8 * 0.75


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, msdacvx as mx; heavy = {'cvxpy', 'matplotlib', 'numba', 'sklearn', 'pandas'};"
        "print(heavy & set(sys.modules));"
        "mx.solve_path(mx.Problem.from_data(*mx.theory.paper_model(1).sample(9, 0)));"
        "print(heavy & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert output.split() == ["set()", "{'numba'}"]


@pytest.mark.parametrize(
    "call",
    [
        lambda X, y, hide: mx.MSDA(1, mx.GroupLasso(hide(np.ones(12)))).fit(X, y),
        lambda X, y, hide: mx.MSDA(1, mx.GroupSLOPE(hide(np.ones(12)))).fit(X, y),
        lambda X, y, hide: mx.MSDA(1, mx.GeneSetLasso([[0], [1]], weights=hide([1, 1]))).fit(X, y),
        lambda X, y, hide: mx.MSDACV().fit(X, y, groups=hide(np.arange(len(y)))),
        lambda X, y, hide: mx.compare({"a": mx.MSDA(1)}, hide(X), y),
    ],
)
def test_masked_weights_and_groups_are_refused(tall, call):
    def hide(values):
        values = np.ma.array(values)
        values[0] = np.ma.masked
        return values

    with pytest.raises(ValueError, match="masked"):
        call(*tall, hide)
