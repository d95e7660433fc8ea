"""What the releases saved, and the uses of each object whose results they recorded."""

import json
import pkgutil
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse
from sklearn.dummy import DummyClassifier

import msdacvx as mx
from tests.release.inputs import RELEASES, SAVED, Fused, Lasso, LassoWithProx, LogSum, arrays, table

WEIGHTS = [0, 2, 1, np.inf, 1, 0.5, 1, 1]
GENE_SETS = {"first": ["g0", "g1", "g2"], "second": ["g2", "g3"], "third": ["g5", "g6"]}


def thinned(name):
    X, y = arrays(name)
    return sparse.csr_array(np.where(np.abs(X) > 0.7, X, 0)), y


DATA = {
    "frame": lambda: table("tall"),
    "tall": lambda: arrays("tall"),
    "wide": lambda: arrays("wide"),
    "two": lambda: arrays("two"),
    "sparse": lambda: thinned("wide"),
    "positive": lambda: (np.exp(arrays("tall")[0]), arrays("tall")[1]),
}

# Each is the name of the data, and the classifier to fit to them.
CLASSIFIERS = {
    "msda": ("frame", lambda: mx.MSDA(0.5)),
    "msda_sparse": ("sparse", lambda: mx.MSDA()),
    "msda_two": ("two", lambda: mx.MSDA(0.5, priors=[0.3, 0.7])),
    "symmetric": ("tall", lambda: mx.MSDA(0.4, contrast="symmetric")),
    "screened": ("wide", lambda: mx.MSDA(0.6, reference="b", standardize=True, screen=10)),
    "weighted": ("tall", lambda: mx.MSDA(0.5, mx.GroupLasso(WEIGHTS))),
    "adaptive": ("tall", lambda: mx.MSDA(0.3, mx.AdaptiveGroupLasso())),
    "elastic_net": ("wide", lambda: mx.MSDA(0.8, mx.GroupElasticNet(0.3))),
    "sparse_group": ("tall", lambda: mx.MSDA(0.5, mx.SparseGroupLasso(0.4))),
    "linf": ("tall", lambda: mx.MSDA(0.7, mx.GroupLinf())),
    "scad": ("tall", lambda: mx.MSDA(0.9, mx.GroupSCAD())),
    "mcp": ("tall", lambda: mx.MSDA(0.9, mx.GroupMCP())),
    "custom": ("tall", lambda: mx.MSDA(0.5, Lasso(0.8))),
    "custom_prox": ("tall", lambda: mx.MSDA(0.5, LassoWithProx(0.8))),
    "subgradient": ("tall", lambda: mx.MSDA(0.5, Fused(), tol=1e-4)),
    "cv": ("frame", lambda: mx.MSDACV(3, n_lambdas=8, min_ratio=0.05)),
    "cv_wide": ("wide", lambda: mx.MSDACV(3, n_lambdas=8, penalty=mx.GroupElasticNet(0.3))),
    "cv_empty": (
        "wide",
        lambda: mx.MSDACV(3, "1se", random_state=0, n_lambdas=8, standardize=True),
    ),
    "optimal_scoring": ("tall", lambda: mx.SparseOptimalScoring()),
    "penalized_fisher": ("tall", lambda: mx.PenalizedFisher()),
    "lpd": ("two", lambda: mx.LPD(0.5)),
    "road": ("two", lambda: mx.ROAD()),
    "dsda": ("two", lambda: mx.DSDA()),
}
CLASSIFIERS_SINCE_B829B0A = {
    "auto": ("frame", lambda: mx.AutoMSDA(3)),
    "gene_sets": ("frame", lambda: mx.MSDA(0.5, mx.GeneSetLasso(GENE_SETS, weights="sqrt_size"))),
    "slope": ("tall", lambda: mx.MSDA(0.5, mx.GroupSLOPE(np.linspace(1.5, 0.8, 8)))),
    "custom_concave": ("tall", lambda: mx.MSDA(0.9, LogSum(ridge=0.1))),
    "cv_nested": (
        "positive",
        lambda: mx.MSDACV(3, n_lambdas=8, scoring="brier", nested=True, log_transform="log2"),
    ),
}
CLASSIFIERS |= CLASSIFIERS_SINCE_B829B0A
COMPETITORS = ("optimal_scoring", "penalized_fisher", "lpd", "road", "dsda")
MODEL_FILES = [name for name in CLASSIFIERS if name not in COMPETITORS]


def problem(name, **options):
    if name != "moments":
        return mx.Problem.from_data(*DATA[name](), **options)
    lags = np.abs(np.subtract.outer(range(6), range(6)))
    return mx.Problem.from_moments(0.5**lags, np.cos(np.arange(12.0)).reshape(6, 2))


PROBLEMS = ("frame", "sparse", "moments")

# Each is the name of the problem, and the options of solve_path.
PATHS = {
    "tall": ("tall", {}),
    "wide": ("wide", {"min_ratio": 0.01}),
    "floor": ("wide", {"lambdas": [3, 2, 1.5, 0.01]}),
    "max_features": ("tall", {"max_features": 4}),
    "sparse": ("sparse", {}),
    "moments": ("moments", {}),
    "two": ("two", {}),
    "cvxpy": ("tall", {"solver": "cvxpy", "n_lambdas": 4}),
    "weighted": ("tall", {"penalty": mx.GroupLasso(WEIGHTS)}),
    "adaptive": ("tall", {"penalty": mx.AdaptiveGroupLasso()}),
    "elastic_net": ("wide", {"penalty": mx.GroupElasticNet(0.3)}),
    "sparse_group": ("tall", {"penalty": mx.SparseGroupLasso(0.4)}),
    "linf": ("tall", {"penalty": mx.GroupLinf()}),
    "scad": ("tall", {"penalty": mx.GroupSCAD()}),
    "mcp": ("tall", {"penalty": mx.GroupMCP()}),
    "custom": ("tall", {"penalty": Lasso(), "lambdas": [1.5, 0.7, 0.2]}),
    "custom_prox": ("tall", {"penalty": LassoWithProx(), "lambdas": [1.5, 0.7, 0.2]}),
}
PICKLED_PATHS = ("tall", "floor", "sparse", "moments", "scad", "custom")


def path(name):
    data, options = PATHS[name]
    return mx.solve_path(problem(data), **{"n_lambdas": 8} | options)


# Each is how to make the object, and the attributes to record.
OTHERS = {
    "solution": (lambda: mx.solve(problem("tall"), 0.5), "lam objective theta support"),
    "certificate": (
        lambda: mx.solve(problem("tall"), 0.5).certificate,
        "ok kkt_residual gap relative_gap tol claim dual",
    ),
    "floor": (lambda: mx.lambda_floor(problem("wide")), "lower upper ray dual"),
    "proof": (
        lambda: mx.prove(*arrays("tall"), mx.solve(problem("tall"), 0.5)),
        "ok support_proved objective support radius in_doubt statement",
    ),
    "population": (lambda: mx.theory.paper_model(1, p=12), "means priors delta theta support"),
    "dataset": (
        lambda: mx.read_table(SAVED / "two.csv", "label"),
        "X y feature_names sample_ids notes",
    ),
}


def raised(function, *arguments):
    try:
        function(*arguments)
    except ValueError as error:
        return error
    raise AssertionError("Nothing was raised.")


def guess_zero(case):
    return np.zeros(case.delta.shape)


def small_case():
    cases = (case for case in mx.testing.cases() if case.X is not None and np.any(case.theta))
    case = min(cases, key=lambda case: case.X.size)
    assert case.problem  # So that the pickle holds what the case caches.
    return case


def solver_report():
    """Most cases are skipped, and left out, to keep the file small."""
    large = {tag for case in mx.testing.cases() if case.delta.size > 12 for tag in case.tags}
    report = mx.testing.check_solver(guess_zero, skip=sorted(large)[:1])
    results = sorted(report.results, key=lambda result: result.case.delta.size)[:4]
    skipped = min(report.skipped, key=lambda case: case.sigma.size)
    return replace(report, results=tuple(results), skipped=(skipped,))


def path_certificate():
    solutions = path("tall")[:3]
    thetas = [solutions[0].theta, solutions[1].theta, 2 * solutions[2].theta]
    return mx.certify_path(problem("tall"), thetas, [solution.lam for solution in solutions])


def population(number=1):
    return mx.theory.paper_model(number, p=20)


def dense_population():
    return mx.theory.Population.from_coefficients([[0, 0], [1, 0]], [[1, 0.5], [0.5, 1]])


OTHERS_SINCE_B829B0A = {
    "knots": (lambda: mx.knots(problem("tall"), 0.2), "lambdas end stop_reason"),
    "comparison": (
        lambda: mx.compare({"guess": DummyClassifier(), "msda": mx.MSDA(0.5)}, *arrays("tall")),
        "baseline correction",
    ),
    "path_certificate": (path_certificate, "ok lambdas failures"),
    "unboundedness_proof": (lambda: mx.prove_unbounded(*arrays("wide"), 0.01), "ok"),
    "model_check": (
        lambda: mx.check_model(SAVED / "cb4b581" / "model_msda.json", *table("tall")),
        "ok faults",
    ),
    "penalty_check": (lambda: mx.check_penalty(mx.GroupLasso()), "ok"),
    "case": (small_case, "name lam sigma delta weights theta objective"),
    "case_result": (lambda: mx.testing.check_case(guess_zero, small_case()), "ok name excess"),
    "solver_report": (solver_report, "ok accuracy causes"),
    "population_blocks": (lambda: population(3), "means priors support"),
    "population_dense": (dense_population, "means priors sigma support"),
    "c0_check": (lambda: mx.theory.check_c0(population()), "holds kappa features values"),
    "c0_proof": (lambda: mx.theory.prove_c0(population()), "holds fails kappa"),
    "equivalence_check": (
        lambda: mx.theory.check_equivalence(*arrays("two"), 0.5),
        "holds road_lam dsda_lam",
    ),
    "oracle_check": (
        lambda: mx.theory.check_oracle(problem("tall"), [0, 1], 0.5),
        "holds margin theta",
    ),
    "oracle_range": (
        lambda: mx.theory.oracle_range(problem("tall"), [0, 1], n_lambdas=5),
        "holds exact_support",
    ),
    "theorem1_check": (
        lambda: mx.theory.check_theorem1(population(), 0.1, 1e-4),
        "holds epsilon radius margin",
    ),
    "constants": (lambda: mx.theory.constants(population()), "d phi delta eta kappa ceiling"),
    "regularity": (lambda: mx.theory.regularity(population(), 100), "complexity signal separation"),
    "recovery_probability": (
        lambda: mx.theory.recovery_probability(dense_population(), 40, 0.4, n_trials=5),
        "estimate interval n_trials",
    ),
    "counterexample": (
        lambda: mx.theory.find_counterexample(lambda _: True, lambda _: False, n_trials=1),
        "found code n_trials n_met",
    ),
}
OTHERS |= OTHERS_SINCE_B829B0A

# Errors cross between processes as pickles. Only the released code is asked for the private names.
PRIVATE_ERRORS = ("errors.ProxError", "conic.size.TooLargeError", "files.source.Refusal")


def errors():
    private = [pkgutil.resolve_name(f"msdacvx.{name}")("cause") for name in PRIVATE_ERRORS]
    singular = mx.Problem.from_moments([[1, 1], [1, 1]], [3.0, 1.0])
    return {
        "unbounded": raised(mx.solve, problem("wide"), 0.01),
        "infeasible": raised(mx.lpd, singular, 0.5),
        "others": [mx.SolverError("cause"), mx.FloorWarning("cause"), *private],
    }


def norms():
    rows = (mx.GroupLasso(), mx.GroupLinf(), mx.SparseGroupLasso(0.4))
    whole = (mx.GeneSetLasso([[0, 1], [1, 2]]), mx.GroupSLOPE([3, 2, 1]))
    return [p.norm_of_rows() for p in rows] + [p.whole_norm(3) for p in whole]


def norm_values(norms):
    return [np.sum(norm.value(np.cos(np.arange(6.0)).reshape(3, 2))) for norm in norms]


# What each release leaves out: what it does not have yet, or what would add no class or field.
LEFT_OUT = {
    "cb4b581": {*CLASSIFIERS_SINCE_B829B0A, *OTHERS_SINCE_B829B0A},
    "b829b0a": {"symmetric", "weighted", "custom", "subgradient", "cv_wide", "cv_empty"},
}


def saved_by(release, names):
    return [name for name in names if name not in LEFT_OUT[release]]


def with_each_release(names):
    return [(release, name) for release in RELEASES for name in saved_by(release, names)]


def attributes(value, names):
    return {name: np.asarray(getattr(value, name)) for name in names.split()}


def classifier_outputs(model, X):
    methods = ("predict_proba", "decision_function", "transform")
    return {
        "predict": model.predict(X),
        **{method: getattr(model, method)(X[:3]) for method in methods},
        **attributes(model, "classes_ priors_ support_ selected_features_ intercept_ lam_"),
        "coef_": model.coef_[:, model.support_],
    }


def solution_results(solution):
    return {
        "lam": solution.lam,
        "objective": solution.objective,
        "support": solution.support,
        "ok": solution.certificate.ok,
    }


def fit_results(model):
    results = attributes(model, "lam_ support_")
    if hasattr(model, "solution_"):
        results |= solution_results(model.solution_)
    if hasattr(model, "path_"):
        results |= path_results(model.path_)
        results |= attributes(model, "cv_errors_ cv_mean_ cv_se_ cv_error_ cv_confusion_")
    results |= {n: getattr(model, n) for n in ("ridge_", "nested_error_") if hasattr(model, n)}
    return results


def path_results(path):
    return {
        "lambdas": path.lambdas,
        "stop_reason": path.stop_reason,
        "solutions": [solution_results(solution) for solution in path],
    }


def problem_results(problem):
    top = mx.lambda_max(problem)
    return {
        **attributes(problem, "n_features feature_names delta"),
        "lambda_max": top,
        "solution": solution_results(mx.solve(problem, 0.7 * top)),
    }


def plain(value):
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))


@cache
def recorded(release):
    return json.loads((SAVED / release / "results.json").read_text(encoding="utf-8"))


def assert_fits_as_released(model, release, name):
    expected, data = recorded(release)[f"fit {name}"], CLASSIFIERS[name][0]
    if not (isinstance(model, mx.MSDACV) and data == "wide"):
        assert_same(fit_results(model), expected, model.tol)
        return
    # Tuning on wide data is free to change, so only the solution at the release's λ is pinned.
    problem, chosen = model.training_problem(*DATA[data]()), model.solution_
    assert mx.certify(problem, chosen.theta, model.lam_, model.penalty).ok
    found = solution_results(mx.solve(problem, expected["lam"], model.penalty))
    assert_same(found, {key: expected[key] for key in found}, model.tol)


def assert_same(found, expected, rtol, where="result"):
    """Floats agree to ``rtol`` of their own size, and everything else exactly."""
    found = plain(found)
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), where
        for key in expected:
            assert_same(found[key], expected[key], rtol, f"{where}.{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for i, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, rtol, f"{where}[{i}]")
    elif isinstance(expected, float):
        np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-12, err_msg=where)
    else:
        assert found == expected, where
