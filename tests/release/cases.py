"""The classifiers behind the saved model files, and the results that each release recorded."""

import json
from functools import cache

import numpy as np
from scipy import sparse

import msdacvx as mx
from tests.release.inputs import SAVED, Fused, Lasso, LassoWithProx, LogSum, arrays, table

WEIGHTS = [0, 2, 1, np.inf, 1, 0.5, 1, 1]
GENE_SETS = {"first": ["g0", "g1", "g2"], "second": ["g2", "g3"], "third": ["g5", "g6"]}


def thinned(name):
    X, y = arrays(name)
    return sparse.csr_array(np.where(np.abs(X) > 0.7, X, 0)), y


def with_covariates():
    X, y = table("tall")
    rows = np.arange(len(y))
    return X.assign(age=30.0 + rows * 7 % 41, batch=np.array(list("uvw"))[rows // 4 % 3]), y


def weights_of(name, y):
    return 0.5 + np.arange(len(y)) % 4 if name == "sample_weights" else None


DATA = {
    "covariates": with_covariates,
    "counts": lambda: (np.round(20 * np.exp(table("tall")[0])), table("tall")[1]),
    "frame": lambda: table("tall"),
    "wide frame": lambda: table("wide"),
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
    "auto": ("frame", lambda: mx.AutoMSDA(3)),
    "gene_sets": ("frame", lambda: mx.MSDA(0.5, mx.GeneSetLasso(GENE_SETS, weights="sqrt_size"))),
    "slope": ("tall", lambda: mx.MSDA(0.5, mx.GroupSLOPE(np.linspace(1.5, 0.8, 8)))),
    "custom_concave": ("tall", lambda: mx.MSDA(0.9, LogSum(ridge=0.1))),
    "cv_nested": (
        "positive",
        lambda: mx.MSDACV(3, n_lambdas=8, scoring="brier", nested=True, log_transform="log2"),
    ),
    "scores": ("frame", lambda: mx.MSDA(0.5, normal_scores=True)),
    "scores_within": ("frame", lambda: mx.MSDA(0.5, normal_scores="within-class")),
    "adjusted": (
        "covariates",
        lambda: mx.MSDA(0.5, normal_scores=True, covariates=["age"], adjust_for=["batch"]),
    ),
    "auto_small_ridge": ("frame", lambda: mx.AutoMSDA(3, normal_scores=True)),
    "auto_scores": ("wide frame", lambda: mx.AutoMSDA(3, normal_scores=True, max_features=5)),
    "sample_weights": ("frame", lambda: mx.MSDA(0.5, normal_scores=True)),
    "log_cpm": ("counts", lambda: mx.MSDA(0.8, log_transform="log-cpm")),
    # As `msdacvx fit tall.csv --label label --lam 0.6 --missing impute --out` wrote it.
    "command": ("frame", lambda: mx.MSDA(0.6)),
}


def attributes(value, names):
    return {name: np.asarray(getattr(value, name)) for name in names.split()}


def plain(value):
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))


def classifier_outputs(model, X):
    methods = ("predict_proba", "decision_function", "transform")
    return {
        "predict": model.predict(X),
        **{method: getattr(model, method)(X[:3]) for method in methods},
        **attributes(model, "classes_ priors_ support_ selected_features_ intercept_ lam_"),
        "coef_": model.coef_[:, model.support_],
    }


def between_samples(X):
    """New samples, whose values lie between the training values and beyond them."""
    numeric = X.select_dtypes("number")
    return X.assign(**(0.8 * numeric + 0.3 * np.roll(numeric, 3, axis=0)))


def solution_results(solution):
    return {
        "lam": solution.lam,
        "objective": solution.objective,
        "support": solution.support,
        "ok": solution.certificate.ok,
    }


@cache
def recorded(release):
    return json.loads((SAVED / release / "results.json").read_text(encoding="utf-8"))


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
