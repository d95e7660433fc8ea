"""Model files and pickles that the release saved still open, and can be used whole."""

import pickle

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
from tests.release.inputs import SAVED, arrays

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
ROUNDING, TOL = 1e-9, 1e-6


def opened(name):
    """It is saved and opened once more, as a user may do that too."""
    value = pickle.loads((SAVED / f"{name}.pickle").read_bytes())
    assert repr(pickle.loads(pickle.dumps(value))) == repr(value)
    assert type(value).__name__ in repr(value) or name in ("certificate", "proof", "dataset")
    return value


def assert_draws(plot, *arguments):
    assert plot(*arguments, ax=Figure().subplots()).has_data()


def own_penalty(name):
    penalty = cases.CLASSIFIERS[name][1]().penalty
    return None if type(penalty).__module__.startswith(("msdacvx", "builtins")) else penalty


def assert_checks(file, name, X, y):
    options = {"penalty": own_penalty(name), "tol": cases.CLASSIFIERS[name][1]().tol}
    check = mx.check_model(file, X, y, **options)
    assert check.ok and check.certificate.ok, check.faults
    assert not mx.check_model(file, 1.5 * X, y, **options).ok


@pytest.mark.parametrize("name", cases.CLASSIFIERS)
def test_pickled_classifier(name):
    model, (data, make) = opened(f"classifier_{name}"), cases.CLASSIFIERS[name]
    X, y = cases.DATA[data]()
    assert repr(model) == repr(make())
    assert_same(cases.classifier_outputs(model, X), recorded()[f"outputs {name}"], ROUNDING)
    assert_same(cases.fit_results(model), recorded()[f"fit {name}"], ROUNDING)
    assert model.get_support().sum() == len(recorded()[f"outputs {name}"]["support_"])
    assert model.score(X, y) == np.mean(recorded()[f"outputs {name}"]["predict"] == y)
    assert len(model.get_feature_names_out()) == len(model.classes_) - 1
    assert_draws(mx.plots.fisher_scatter, model, X, y)
    if hasattr(model, "path_"):
        assert_draws(mx.plots.cv_curve, model)
        assert_draws(mx.plots.coefficient_paths, model.path_, model.training_problem(X, y))
    for refitted in (clone(model).fit(X, y), model.fit(X, y)):
        cases.assert_fits_as_released(refitted, name)


@pytest.mark.parametrize("name", cases.CLASSIFIERS)
def test_pickled_classifier_has_every_released_attribute(name):
    model = opened(f"classifier_{name}")
    prefix, pinned = f"mx.{type(model).__name__}.", api.read_pinned()
    wanted = {key.removeprefix(prefix) for key in pinned if key.startswith(prefix)}
    assert {member for member in wanted if not hasattr(model, member)} <= {"feature_names_in_"}


@pytest.mark.parametrize("name", cases.MODEL_FILES)
def test_pickled_classifier_can_be_saved_and_checked(name, tmp_path):
    model, (X, y) = opened(f"classifier_{name}"), cases.DATA[cases.CLASSIFIERS[name][0]]()
    mx.save_model(model, tmp_path / "model.json", X, y)
    assert_checks(tmp_path / "model.json", name, X, y)
    outputs = cases.classifier_outputs(mx.load_model(tmp_path / "model.json"), X)
    assert_same(outputs, recorded()[f"outputs {name}"], ROUNDING)


@pytest.mark.parametrize("name", cases.MODEL_FILES)
def test_model_file(name, tmp_path):
    file, (X, y) = SAVED / f"model_{name}.json", cases.DATA[cases.CLASSIFIERS[name][0]]()
    model, fit = mx.load_model(file), recorded()[f"fit {name}"]
    assert_same(cases.classifier_outputs(model, X), recorded()[f"outputs {name}"], ROUNDING)
    assert repr(model).startswith("MSDA(") and model.solution_.certificate.statement
    assert_checks(file, name, X, y)
    mx.save_model(model, tmp_path / "again.json", X, y)
    assert_checks(tmp_path / "again.json", name, X, y)
    refitted = clone(model).set_params(penalty=own_penalty(name) or model.penalty).fit(X, y)
    expected = {key: fit[key] for key in ("lam", "objective", "support", "ok")}
    for solution in (model.solution_, refitted.solution_):
        assert_same(cases.solution_results(solution), expected, model.tol)


def test_report_of_a_pickled_classifier(tmp_path):
    model, (X, y) = opened("classifier_cv"), cases.DATA["frame"]()
    mx.write_results(model, tmp_path, X, y, proof=mx.prove(X, y, model.solution_))
    assert model.selected_features_[0] in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert mx.check_model(tmp_path, X, y).ok


def test_model_file_on_the_command_line():
    files = [str(SAVED / "model_cv.json"), str(SAVED / "tall.csv")]
    check = CliRunner().invoke(main, ["check", *files, "--label", "label"])
    assert check.exit_code == 0, check.output
    rows = CliRunner().invoke(main, ["predict", *files]).stdout.splitlines()[1:]
    assert [row.split(",")[1] for row in rows] == recorded()["outputs cv"]["predict"]


@pytest.mark.parametrize("name", cases.PROBLEMS)
def test_pickled_problem(name):
    problem, expected = opened(f"problem_{name}"), recorded()[f"problem {name}"]
    assert_same(cases.problem_results(problem), expected, TOL)
    path = mx.solve_path(problem, n_lambdas=8)
    assert_same(cases.path_results(path), recorded()[f"path {name.replace('frame', 'tall')}"], TOL)
    assert mx.lambda_floor(problem).lower < path.lambdas[-1]
    plain = mx.formulations.msda(problem, expected["solution"]["lam"])
    plain.solve()
    assert plain.problem.value == pytest.approx(expected["solution"]["objective"], rel=TOL)
    assert_draws(mx.plots.kkt_margins, path[2], problem)


@pytest.mark.parametrize("name", cases.PICKLED_PATHS)
def test_pickled_path(name):
    path, data = opened(f"path_{name}"), cases.PATHS[name][0]
    problem, last = cases.problem(data), path[-1]
    assert_same(cases.path_results(path), recorded()[f"path {name}"], ROUNDING)
    assert_same(last.theta, recorded()[f"last theta {name}"], ROUNDING)
    assert [solution.lam for solution in path[1::2]] == path.lambdas[1::2].tolist()
    assert f"{len(path)} certified" in repr(path) and "certified=True" in repr(last)
    assert mx.certify(problem, last.theta, last.lam, last.penalty, dual=last.certificate.dual).ok
    assert_draws(mx.plots.coefficient_paths, path, problem)
    if data == "moments":
        with pytest.raises(ValueError, match="moments"):
            path.predict(np.zeros((1, 6)))
    else:
        assert_same(path.predict(cases.DATA[data]()[0][:6]), recorded()[f"predictions {name}"], 0)


@pytest.mark.parametrize("name", cases.OTHERS)
def test_pickled_attributes(name):
    assert_same(cases.attributes(opened(name), cases.OTHERS[name][1]), recorded()[name], ROUNDING)


def test_pickled_solution_certificate_and_proof():
    solution, certificate, (X, y) = opened("solution"), opened("certificate"), arrays("tall")
    assert_certificate_is_true(X, y, solution)
    assert_draws(mx.plots.kkt_margins, solution, cases.problem("tall"))
    assert certificate and "tolerance" in certificate.statement
    assert mx.certify(cases.problem("tall"), solution.theta, 0.5, dual=certificate.dual).ok
    old, new = opened("proof"), mx.prove(X, y, solution)
    assert old and new.ok
    assert max(old.objective[0], new.objective[0]) <= min(old.objective[1], new.objective[1])


def test_pickled_floor():
    old, new, (X, y) = opened("floor"), mx.lambda_floor(cases.problem("wide")), arrays("wide")
    assert max(old.lower, new.lower) <= min(old.upper, new.upper)
    assert_is_ray(X, y, old.ray, 0.99 * old.lower)
    assert mx.prove_unbounded(X, y, 0.9 * old.lower, ray=old.ray).ok


def test_pickled_population():
    old, new = opened("population"), mx.theory.paper_model(1, p=12)
    assert old.bayes_error() == pytest.approx(recorded()["bayes error"], abs=1e-4)
    np.testing.assert_allclose(old.sample(3, seed=0)[0], new.sample(3, seed=0)[0])
    np.testing.assert_allclose(old.sigma, new.sigma)
    assert mx.theory.prove_c0(old).holds == mx.theory.check_c0(new).holds
    assert_draws(mx.plots.c0_margins, mx.theory.check_c0(old))


def test_pickled_dataset():
    dataset = opened("dataset")
    assert repr(dataset).startswith("24 samples and 6 features.")
    model = cases.CLASSIFIERS["msda_two"][1]().fit(dataset.X, dataset.y)
    assert_same(cases.fit_results(model), recorded()["fit msda_two"], TOL)


def test_the_old_claim_without_a_gap_is_still_explained():
    for model in (
        opened("classifier_subgradient"),
        mx.load_model(SAVED / "model_subgradient.json"),
    ):
        certificate = model.solution_.certificate
        assert (certificate.ok, certificate.claim, certificate.gap) == (True, "subgradient", np.inf)
        assert "subgradient" in certificate.statement and repr(certificate)
