"""Verdicts in an ``assert``, and arguments of the wrong type."""

import numpy as np
import pytest

import msdacvx as mx
from msdacvx import plots, theory
from tests.user_penalties import WithProx


def test_a_failure_is_false_and_says_so_first(wide, tmp_path):
    X, y = wide
    problem, model = mx.Problem.from_data(X, y), mx.MSDA(2, tol=1e-9).fit(X, y)
    mx.save_model(model, tmp_path / "m.json", X, y)
    good = theory.paper_model(1, 20)
    sigma = [[1, 0, 0.6], [0, 1, 0.6], [0.6, 0.6, 1]]
    bad = theory.Population.from_coefficients([[0, 0, 0], [1, 1, 0]], sigma)
    pairs = [
        (mx.certify(problem, model.solution_.theta, lam) for lam in (2, 3)),
        (mx.prove(data, y, model.solution_) for data in (X, 2 * X)),
        (mx.prove_unbounded(X, y, lam) for lam in (0.01, 100)),
        (mx.check_model(tmp_path / "m.json", data, y) for data in (X, 2 * X)),
        (mx.check_penalty(WithProx(error)) for error in (0, 0.5)),
        map(theory.check_c0, (good, bad)),
        map(theory.prove_c0, (good, bad)),
        (theory.check_oracle(problem, support, 2) for support in (model.support_, [])),
        (theory.check_theorem1(good, 0.01, epsilon) for epsilon in (0, 1)),
    ]
    for passed, failed in pairs:
        assert passed and repr(passed).startswith(("Certified:", "Proved:", "Passed:", "Holds:"))
        assert not failed and repr(failed).startswith(("Not ", "Failed:", "Fails:", "Refuted:"))


def test_the_report_shows_a_failed_proof(tall, tmp_path):
    X, y = tall
    model = mx.MSDA(0.5).fit(X, y)
    proof = mx.prove(2 * X, y, model.solution_)
    mx.write_results(model, tmp_path / "out", X, y, proof=proof)
    assert not proof and proof.statement in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_wrong_argument_is_told_what_to_pass(tall, tmp_path):
    X, y = tall
    problem, model = mx.Problem.from_data(X, y), mx.MSDA(0.5).fit(X, y)
    population, solution, file = theory.paper_model(1, 20), model.solution_, tmp_path / "m.json"
    path, narrow = mx.solve_path(problem, [1]), mx.Problem.from_data(X[:, :3], y)
    mx.save_model(model, file, X, y)
    for message, function, *arguments in [
        ("solution_", mx.prove, X, y, model),
        ("X is a Problem", mx.prove, problem, y, solution),
        ("X is a Problem", mx.prove_unbounded, problem, y, 1),
        ("lam must be", mx.prove_unbounded, X, y, solution),
        ("lam must be", mx.prove_unbounded, X, y, 10**400),
        ("a Population", theory.check_c0, problem),
        ("a Population", theory.prove_c0, problem),
        ("a Population", theory.constants, problem),
        ("a Population", theory.regularity, problem, 10),
        ("a Population", theory.check_theorem1, problem, 1, 0.1),
        ("epsilon", theory.check_theorem1, population, 1, np.nan),
        ("a Population", theory.sample_deviation, problem, population),
        ("a Problem", theory.sample_deviation, population, X),
        ("a Problem", theory.check_oracle, population, [0], 1),
        ("a Problem", theory.oracle_range, X, [0]),
        ("rho", theory.Autoregressive, 5, "0.5"),
        ("rho", theory.CompoundSymmetric, 5, None),
        ("seed", population.sample, 5, "a"),
        ("coef", population.error, model, 0),
        ("a Path", plots.coefficient_paths, model, problem),
        ("a Problem", plots.coefficient_paths, path, X),
        ("that was solved", plots.coefficient_paths, path, narrow),
        ("fitted MSDACV", plots.cv_curve, model),
        ("fitted classifier", plots.fisher_scatter, solution, X, y),
        ("one label", plots.fisher_scatter, model, X, y[1:]),
        ("a Solution", plots.kkt_margins, model, problem),
        ("that was solved", plots.kkt_margins, solution, narrow),
        ("check_c0", plots.c0_margins, population),
        ("a path", mx.save_model, model, X, y, file),
        ("fitted to", mx.save_model, model, file, X, None),
        ("a path", mx.load_model, model),
        ("a path", mx.check_model, model, X, y),
        ("a path", mx.write_results, model, None, X, y),
        ("a path", mx.read_table, X),
    ]:
        with pytest.raises(ValueError, match=message):
            function(*arguments)
    for name, value in [("tol", np.inf), ("tol", np.nan), ("penalty", mx.GroupLasso)]:
        with pytest.raises(ValueError, match=name):
            mx.check_model(file, X, y, **{name: value})
    with pytest.raises(ValueError, match="prove"):
        mx.write_results(model, tmp_path / "out", X, y, proof=True)
    with pytest.raises(ValueError, match="Axes"):
        plots.kkt_margins(solution, problem, ax=1)
