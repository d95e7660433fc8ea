"""Model files and pickles that the releases saved still open, and can be used whole."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from sklearn.base import clone

import msdacvx as mx
from msdacvx.cli import main
from tests.helpers import assert_certificate_is_true, assert_is_ray
from tests.release import api, cases
from tests.release.cases import assert_same, recorded
from tests.release.inputs import RELEASES, SAVED, arrays

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
ROUNDING, TOL = 1e-9, 1e-6


def opened(release, name):
    """It is saved and opened once more, as a user may do that too."""
    value = pickle.loads((SAVED / release / f"{name}.pickle").read_bytes())
    assert repr(pickle.loads(pickle.dumps(value))) == repr(value)
    assert " object at 0x" not in repr(value)
    return value


def assert_draws(plot, *arguments):
    assert plot(*arguments, ax=Figure().subplots()).has_data()


def own_penalty(name):
    penalty = getattr(cases.CLASSIFIERS[name][1](), "penalty", None)
    return None if type(penalty).__module__.startswith(("msdacvx", "builtins")) else penalty


def assert_checks(file, name, X, y):
    options = {"penalty": own_penalty(name), "tol": cases.CLASSIFIERS[name][1]().tol}
    check = mx.check_model(file, X, y, **options)
    assert check.ok and check.certificate.ok, check.faults
    assert not mx.check_model(file, 1.5 * X, y, **options).ok


@pytest.mark.parametrize(("release", "name"), cases.with_each_release(cases.CLASSIFIERS))
def test_pickled_classifier(release, name):
    model, (data, make) = opened(release, f"classifier_{name}"), cases.CLASSIFIERS[name]
    X, y = cases.DATA[data]()
    assert repr(model) == repr(make())
    assert_same(cases.classifier_outputs(model, X), recorded(release)[f"outputs {name}"], ROUNDING)
    assert_same(cases.fit_results(model), recorded(release)[f"fit {name}"], ROUNDING)
    assert model.get_support().sum() == len(recorded(release)[f"outputs {name}"]["support_"])
    assert model.score(X, y) == np.mean(recorded(release)[f"outputs {name}"]["predict"] == y)
    assert len(model.get_feature_names_out()) == len(model.classes_) - 1
    assert_draws(mx.plots.fisher_scatter, model, X, y)
    if hasattr(model, "path_"):
        assert_draws(mx.plots.cv_curve, model)
        assert_draws(mx.plots.coefficient_paths, model.path_, model.training_problem(X, y))
    for refitted in (clone(model).fit(X, y), model.fit(X, y)):
        cases.assert_fits_as_released(refitted, release, name)


@pytest.mark.parametrize(("release", "name"), cases.with_each_release(cases.CLASSIFIERS))
def test_pickled_classifier_has_every_released_attribute(release, name):
    model = opened(release, f"classifier_{name}")
    prefix, pinned = f"mx.{type(model).__name__}.", api.read_pinned(release)
    wanted = {key.removeprefix(prefix) for key in pinned if key.startswith(prefix)}
    assert {member for member in wanted if not hasattr(model, member)} <= {"feature_names_in_"}


@pytest.mark.parametrize(("release", "name"), cases.with_each_release(cases.MODEL_FILES))
def test_pickled_classifier_can_be_saved_and_checked(release, name, tmp_path):
    model, (X, y) = opened(release, f"classifier_{name}"), cases.DATA[cases.CLASSIFIERS[name][0]]()
    mx.save_model(model, tmp_path / "model.json", X, y)
    assert_checks(tmp_path / "model.json", name, X, y)
    outputs = cases.classifier_outputs(mx.load_model(tmp_path / "model.json"), X)
    assert_same(outputs, recorded(release)[f"outputs {name}"], ROUNDING)


@pytest.mark.parametrize(("release", "name"), cases.with_each_release(cases.MODEL_FILES))
def test_model_file(release, name, tmp_path):
    file, (X, y) = SAVED / release / f"model_{name}.json", cases.DATA[cases.CLASSIFIERS[name][0]]()
    model, fit = mx.load_model(file), recorded(release)[f"fit {name}"]
    assert_same(cases.classifier_outputs(model, X), recorded(release)[f"outputs {name}"], ROUNDING)
    assert repr(model).startswith("AutoMSDA(" if name == "auto" else "MSDA(")
    assert model.solution_.certificate.statement
    assert_checks(file, name, X, y)
    mx.save_model(model, tmp_path / "again.json", X, y)
    assert_checks(tmp_path / "again.json", name, X, y)
    if name == "auto":  # A refit would tune again, on other folds.
        again = mx.solve(model.training_problem(X, y), model.lam_, model.solution_.penalty)
    else:
        penalty = own_penalty(name) or model.penalty
        again = clone(model).set_params(penalty=penalty).fit(X, y).solution_
    expected = {key: fit[key] for key in ("lam", "objective", "support", "ok")}
    for solution in (model.solution_, again):
        assert_same(cases.solution_results(solution), expected, model.tol)


@pytest.mark.parametrize("release", RELEASES)
def test_report_of_a_pickled_classifier(release, tmp_path):
    model, (X, y) = opened(release, "classifier_cv"), cases.DATA["frame"]()
    mx.write_results(model, tmp_path, X, y, proof=mx.prove(X, y, model.solution_))
    assert model.selected_features_[0] in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert mx.check_model(tmp_path, X, y).ok


@pytest.mark.parametrize("release", RELEASES)
def test_model_file_on_the_command_line(release):
    files = [str(SAVED / release / "model_cv.json"), str(SAVED / "tall.csv")]
    check = CliRunner().invoke(main, ["check", *files, "--label", "label"])
    assert check.exit_code == 0, check.output
    rows = CliRunner().invoke(main, ["predict", *files]).stdout.splitlines()[1:]
    assert [row.split(",")[1] for row in rows] == recorded(release)["outputs cv"]["predict"]


@pytest.mark.parametrize(("release", "name"), cases.with_each_release(cases.PROBLEMS))
def test_pickled_problem(release, name):
    problem, expected = opened(release, f"problem_{name}"), recorded(release)[f"problem {name}"]
    assert_same(cases.problem_results(problem), expected, TOL)
    path = mx.solve_path(problem, n_lambdas=8)
    assert_same(
        cases.path_results(path), recorded(release)[f"path {name.replace('frame', 'tall')}"], TOL
    )
    assert mx.lambda_floor(problem).lower < path.lambdas[-1]
    plain = mx.formulations.msda(problem, expected["solution"]["lam"])
    plain.solve()
    assert plain.problem.value == pytest.approx(expected["solution"]["objective"], rel=TOL)
    assert_draws(mx.plots.kkt_margins, path[2], problem)


@pytest.mark.parametrize(("release", "name"), cases.with_each_release(cases.PICKLED_PATHS))
def test_pickled_path(release, name):
    path, data = opened(release, f"path_{name}"), cases.PATHS[name][0]
    problem, last = cases.problem(data), path[-1]
    assert_same(cases.path_results(path), recorded(release)[f"path {name}"], ROUNDING)
    assert_same(last.theta, recorded(release)[f"last theta {name}"], ROUNDING)
    assert [solution.lam for solution in path[1::2]] == path.lambdas[1::2].tolist()
    assert f"{len(path)} certified" in repr(path) and "certified=True" in repr(last)
    assert mx.certify(problem, last.theta, last.lam, last.penalty, dual=last.certificate.dual).ok
    assert_draws(mx.plots.coefficient_paths, path, problem)
    if data == "moments":
        with pytest.raises(ValueError, match="moments"):
            path.predict(np.zeros((1, 6)))
    else:
        assert_same(
            path.predict(cases.DATA[data]()[0][:6]), recorded(release)[f"predictions {name}"], 0
        )


@pytest.mark.parametrize(("release", "name"), cases.with_each_release(cases.OTHERS))
def test_pickled_attributes(release, name):
    assert_same(
        cases.attributes(opened(release, name), cases.OTHERS[name][1]),
        recorded(release)[name],
        ROUNDING,
    )


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_solution_certificate_and_proof(release):
    solution, certificate, (X, y) = (
        opened(release, "solution"),
        opened(release, "certificate"),
        arrays("tall"),
    )
    assert_certificate_is_true(X, y, solution)
    assert_draws(mx.plots.kkt_margins, solution, cases.problem("tall"))
    assert certificate and "tolerance" in certificate.statement
    assert mx.certify(cases.problem("tall"), solution.theta, 0.5, dual=certificate.dual).ok
    old, new = opened(release, "proof"), mx.prove(X, y, solution)
    assert old and new.ok
    assert max(old.objective[0], new.objective[0]) <= min(old.objective[1], new.objective[1])


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_floor(release):
    old, new, (X, y) = (
        opened(release, "floor"),
        mx.lambda_floor(cases.problem("wide")),
        arrays("wide"),
    )
    assert max(old.lower, new.lower) <= min(old.upper, new.upper)
    assert_is_ray(X, y, old.ray, 0.99 * old.lower)
    assert mx.prove_unbounded(X, y, 0.9 * old.lower, ray=old.ray).ok


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_population(release):
    old, new = opened(release, "population"), mx.theory.paper_model(1, p=12)
    assert old.bayes_error() == pytest.approx(recorded(release)["bayes error"], abs=1e-4)
    np.testing.assert_allclose(old.sample(3, seed=0)[0], new.sample(3, seed=0)[0])
    np.testing.assert_allclose(old.sigma, new.sigma)
    assert mx.theory.prove_c0(old).holds == mx.theory.check_c0(new).holds
    assert_draws(mx.plots.c0_margins, mx.theory.check_c0(old))


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_dataset(release):
    dataset = opened(release, "dataset")
    assert repr(dataset).startswith("24 samples and 6 features.")
    model = cases.CLASSIFIERS["msda_two"][1]().fit(dataset.X, dataset.y)
    assert_same(cases.fit_results(model), recorded(release)["fit msda_two"], TOL)


def test_the_old_claim_without_a_gap_is_still_explained():
    for model in (
        opened("cb4b581", "classifier_subgradient"),
        mx.load_model(SAVED / "cb4b581" / "model_subgradient.json"),
    ):
        certificate = model.solution_.certificate
        assert (certificate.ok, certificate.claim, certificate.gap) == (True, "subgradient", np.inf)
        assert "subgradient" in certificate.statement and repr(certificate)


def unpickled(name):
    return pickle.loads((SAVED / "b829b0a" / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", cases.OTHERS_SINCE_B829B0A)
def test_every_member_of_a_pickled_result_can_be_read(name):
    value = opened("b829b0a", name)
    members = {member: getattr(value, member) for member in dir(value) if member[0] != "_"}
    assert members.keys() >= set(cases.OTHERS[name][1].split())
    if verdicts := [members[key] for key in ("ok", "holds", "found") if key in members]:
        assert name == "oracle_range" or bool(value) == verdicts[0]


def test_pickled_classes_are_the_public_ones():
    """A pickle names a class itself when it holds a user's subclass by value, as joblib's do."""
    classes, public = unpickled("classes"), api.public_classes()
    assert classes["msdacvx.Penalty"] is mx.Penalty
    assert classes == {name: public[name] for name in classes}


def test_pickled_errors():
    errors = unpickled("errors")
    assert isinstance(errors["unbounded"], mx.UnboundedError)
    assert_is_ray(*arrays("wide"), errors["unbounded"].ray, 0.01)
    assert isinstance(errors["infeasible"], mx.InfeasibleError)
    np.testing.assert_allclose(errors["infeasible"].ray.ravel(), [0.5, -0.5], atol=TOL)
    kinds = (mx.SolverError, mx.FloorWarning, ValueError, ValueError, ValueError)
    for error, kind in zip(errors["others"], kinds, strict=True):
        with pytest.raises(kind, match="cause"):
            raise error


def test_pickled_norms():
    assert_same(cases.norm_values(unpickled("norms")), recorded("b829b0a")["norms"], TOL)


def test_pickled_knots():
    knots, problem = unpickled("knots"), cases.problem("tall")
    middles = (knots.lambdas + np.append(knots.lambdas[1:], knots.end)) / 2
    assert len(middles) > 1
    for lam, support in zip(middles, knots.supports, strict=True):
        assert mx.certify(problem, theta := knots.theta(lam), lam).ok
        assert np.flatnonzero(theta.any(axis=1)).tolist() == support.tolist()


def test_pickled_comparison():
    comparison = unpickled("comparison")
    errors = comparison.records.groupby("estimator")["error"].mean()
    difference = comparison.table.loc["msda", "error_diff"]
    assert difference == pytest.approx(errors["msda"] - errors["guess"])
    plt.close(figure := comparison.plot("error"))
    assert figure.axes[0].has_data()


def test_pickled_gene_sets():
    solution = unpickled("classifier_gene_sets").solution_
    assert "first" in solution.penalty.selected_sets(solution.theta)


def test_pickled_case_result_and_report():
    case, result, report = map(unpickled, ("case", "case_result", "solver_report"))
    assert mx.testing.check_case(lambda _: case.theta, case).ok
    assert mx.certify(case.problem, case.theta, case.lam, mx.GroupLasso(case.weights)).ok
    assert report.failures and report.failures[0].name in repr(report)
    for old in (result, *report.results):
        assert mx.testing.check_case(cases.guess_zero, old.case).ok == old.ok


def test_pickled_checks_keep_their_parts():
    assert [bool(c) for c in unpickled("path_certificate").certificates] == [True, True, False]
    assert unpickled("model_check").certificate.ok
    assert all(finding.passed and finding.name for finding in unpickled("penalty_check").findings)
    assert_draws(mx.plots.c0_margins, unpickled("c0_check"))


def test_pickled_populations_of_every_covariance():
    for name in ("population_blocks", "population_dense"):
        old, new = unpickled(name), cases.OTHERS[name][0]()
        np.testing.assert_allclose(old.sample(3, seed=0)[0], new.sample(3, seed=0)[0])
        assert mx.theory.check_c0(old).kappa == pytest.approx(mx.theory.check_c0(new).kappa)
    assert 0 < unpickled("counterexample").population.bayes_error() < 1
