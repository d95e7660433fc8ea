"""What lets a penalty whose expression cannot be read be solved on many features."""

import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator

import msdacvx as mx
from msdacvx.cones import size
from msdacvx.cones.compiled import Screen
from msdacvx.penalties.binding import bind
from tests.user_penalties import Written

pytestmark = pytest.mark.usefixtures("unreadable")


class WithProx(mx.Penalty):
    def expression(self, theta):
        return group(theta)

    def prox_matrix(self, theta, step):
        return theta * (1 - step / np.maximum(np.linalg.norm(theta, axis=1, keepdims=True), step))


def group(theta):
    return cp.sum(cp.norm(theta, 2, axis=1))


def drawn(n, p):
    generator, y = np.random.default_rng(0), np.arange(n) % 4
    X = generator.standard_normal((n, p)) + generator.standard_normal((4, p))[y]
    return mx.Problem.from_data(X, y)


def plain(problem, lam, penalty):
    model = mx.formulations.msda(problem, lam, penalty=penalty)
    return model.solve(), model.problem.value


SPECTRAL = {
    "nuclear": lambda t: group(t) + 0.5 * cp.normNuc(t),
    "wide": lambda t: cp.norm(t.T, "nuc"),
    "nested": lambda t: 0.1 * cp.square(cp.normNuc(t) + cp.norm1(t[0])),
    "spectral": lambda t: group(t) + cp.sigma_max(t),
    "constraint": lambda t: (group(t), [cp.normNuc(t) <= 0.5]),
    "indicator": lambda t: group(t) + indicator([cp.sigma_max(t) <= 0.3]),
}


@pytest.mark.parametrize("name", SPECTRAL)
def test_small_cones_give_the_optimum_of_cvxpys_large_one(name):
    problem, penalty = drawn(60, 24), Written(SPECTRAL[name])
    assert bind(penalty, problem).conic.omega.cones.sizes.max() == 10
    solution = mx.solve(problem, 1.5, penalty)
    assert solution.certificate.ok
    assert solution.objective == pytest.approx(plain(problem, 1.5, penalty)[1], rel=1e-5)
    assert not mx.certify(problem, 0.97 * solution.theta, 1.5, penalty, dual=solution.theta)


def test_the_nuclear_norm_is_certified_where_one_cone_would_not_fit():
    solution = mx.solve(drawn(40, 300), 4.0, Written(SPECTRAL["nuclear"]))
    assert solution.certificate.ok
    assert solution.theta.any()


def test_screening_leaves_exactly_the_rows_that_pull_harder_than_lambda():
    problem = drawn(30, 200)
    screen = pickle.loads(pickle.dumps(bind(Written(group), problem).conic.screen))
    norms, theta = np.linalg.norm(problem.delta, axis=1), np.zeros(600)
    theta[3 * norms.argmin()] = 1
    undecided = screen.undecided(np.median(norms), problem.delta.ravel(), theta)[0]
    assert (undecided[:600:3] == (norms > np.median(norms)) | (norms == norms.min())).all()


def test_a_wrong_screen_certifies_nothing(monkeypatch):
    problem, honest = drawn(30, 200), Screen.undecided
    lam, zero = 0.99 * mx.lambda_max(problem), np.zeros((200, 3))

    def passing_everything(*arguments):
        variables, blocks, z = honest(*arguments)
        return variables & False, blocks & False, z

    monkeypatch.setattr(Screen, "undecided", passing_everything)
    assert mx.certify(problem, zero, lam / 0.98, Written(group), dual=zero)
    assert not mx.certify(problem, zero, lam, Written(group), dual=zero)


def test_a_dense_solution_agrees_with_plain_cvxpy():
    problem, penalty = drawn(20, 400), Written(lambda t: cp.sum(cp.square(cp.norm(t, 1, axis=1))))
    solution = mx.solve(problem, 3.0, penalty)
    assert solution.certificate.ok
    assert solution.objective == pytest.approx(plain(problem, 3.0, penalty)[1], rel=1e-6)


@pytest.mark.parametrize(
    ("omega", "cause"),
    [
        (lambda t: cp.dotsort(cp.norm(t, 2, axis=1), np.linspace(2, 1, 3000)), "dotsort of 3000"),
        (lambda t: cp.lambda_max(cp.diag(t[:, 0])), "side 3000, from lambda_max"),
        (lambda t: (group(t), [cp.diag(t[:200, 0]) >> 0]), "side 200, from a constraint"),
        (lambda t: cp.norm1(np.ones((4000, 3000), np.int8) @ t), r"shape \(4000, 3000\)"),
    ],
)
def test_too_large_a_penalty_is_refused_before_it_is_compiled(omega, cause, monkeypatch):
    monkeypatch.delattr(cp.Problem, "get_problem_data")
    with pytest.raises(ValueError, match=f"too large.*{cause}.*prox_matrix"):
        mx.solve(drawn(12, 3000), 3.0, Written(omega))


def test_too_many_separate_terms_are_refused(monkeypatch):
    monkeypatch.setattr(size, "MAX_ENTRIES", 10_000)
    with pytest.raises(ValueError, match="number of separate terms"):
        mx.lambda_max(drawn(12, 300), Written(lambda t: sum(cp.norm(t[j]) for j in range(300))))


def test_too_large_a_block_of_the_data_is_refused(monkeypatch):
    monkeypatch.setattr(size, "MAX_ENTRIES", 5000)
    with pytest.raises(ValueError, match=r"dense block of the data.*prox_matrix"):
        mx.solve(drawn(80, 60), 0.1, Written(group))


def test_with_a_prox_too_large_a_certificate_leaves_the_solution_uncertified(monkeypatch):
    problem = drawn(60, 24)
    expected = mx.solve_path(problem, n_lambdas=3)
    monkeypatch.setattr(size, "MAX_ENTRIES", 10)
    with pytest.warns(UserWarning, match="too large"):
        solution = mx.solve(problem, expected.lambdas[1], WithProx())
    assert not solution.certificate.ok
    assert "too large for the conic solver" in solution.certificate.reason
    assert solution.objective == pytest.approx(expected[1].objective, rel=1e-6)
    with pytest.warns(UserWarning, match="from the prox, unchecked"):
        assert mx.lambda_max(problem, WithProx()) == pytest.approx(expected.lambdas[0])


@pytest.mark.parametrize("rtol", [0.05, 1e-4])
def test_the_floor_is_bracketed_to_the_width_asked_for(rtol):
    problem = drawn(16, 300)
    found, exact = mx.lambda_floor(problem, Written(group), rtol=rtol), mx.lambda_floor(problem)
    assert found.lower <= exact.upper
    assert exact.lower <= found.upper <= found.lower * (1 + rtol)


def test_a_laplacian_has_a_floor_of_zero():
    penalty = Written(lambda t: group(t) + 0.1 * cp.sum_squares(t[1:] - t[:-1]))
    assert mx.lambda_floor(drawn(16, 300), penalty).upper == 0


def test_a_product_with_a_dense_matrix_compiles_in_memory_linear_in_p():
    differences = np.array([[1.0, 0, 0, -1, -1, 0], [0, 1, 0, 1, 0, -1], [0, 0, 1, 0, 1, 1]])
    penalty = bind(Written(lambda t: cp.sum(cp.abs(t @ differences))), drawn(12, 20_000))
    tracemalloc.start()
    assert penalty.conic.omega.A.nnz < 40 * 20_000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
