"""Penalties and contrasts, beside shrinkage LDA and l1 multinomial regression.

Models 1-6 tune on a validation set and report exact errors. The real data use nested five-fold
cross-validation, at most three times over.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import msdacvx as mx
from verification import data
from verification.studies.runner import Study, command
from verification.studies.summary import panels, with_errors
from verification.studies.tuning import best_on_validation, sampling_plan, three_samples

PENALTIES = {
    "group lasso": mx.GroupLasso(),
    "adaptive": mx.AdaptiveGroupLasso(),
    "elastic net 0.1": mx.GroupElasticNet(0.1),
    "sparse group 0.5": mx.SparseGroupLasso(0.5),
    "l1/l∞": mx.GroupLinf(),
    "SCAD": mx.GroupSCAD(),
    "MCP": mx.GroupMCP(),
}
VARIANTS = {
    name + suffix: {"penalty": penalty, "contrast": contrast}
    for suffix, contrast in [("", "reference"), (", symmetric", "symmetric")]
    for name, penalty in PENALTIES.items()
}
STRENGTHS = np.geomspace(0.02, 2, 5)  # Logistic regression's C.
SHRINKAGE_LDA = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")


def logistic_path(X, y):
    """Yield one model, refitted at each C from the fit before. SAGA needs X centred."""
    model = LogisticRegression(
        l1_ratio=1, solver="saga", tol=1e-3, max_iter=600, warm_start=True, random_state=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The next C continues from it.
        for strength in STRENGTHS:
            yield model.set_params(C=strength).fit(X, y)


class Tuned(ClassifierMixin, BaseEstimator):
    """The linear rule (coef, intercept) that ``tune(X, y)`` returns."""

    def __init__(self, tune):
        self.tune = tune

    def fit(self, X, y):
        self.classes_, (self.coef_, self.intercept_) = np.unique(y), self.tune(X, y)
        return self

    def predict(self, X):
        return self.classes_[(X @ self.coef_.T + self.intercept_).argmax(axis=1)]


def msda_on_validation(X, y, validation, **options):
    fit = best_on_validation((X, y), validation, **options)["largest"]
    return fit.coef_, fit.intercept_


def logistic_on_validation(X, y, validation):
    (X_held, y_held), centre = validation, X.mean(axis=0)
    path = [
        (fit.score(X_held - centre, y_held), fit.coef_.copy(), fit.intercept_ - fit.coef_ @ centre)
        for fit in logistic_path(X - centre, y)
    ]
    return max(path, key=lambda point: point[0])[1:]


def logistic_on_folds(X, y):
    folds = StratifiedKFold(3).split(X, y)
    scores = [[m.score(X[b], y[b]) for m in logistic_path(X[a], y[a])] for a, b in folds]
    best = np.mean(scores, axis=0).argmax()
    fit = next(model for index, model in enumerate(logistic_path(X, y)) if index == best)
    return fit.coef_, fit.intercept_


def records(estimators, *arrays, **options):
    """The study's replicates already run in parallel, and none may drop a failed fit."""
    result = mx.compare(estimators, *arrays, n_jobs=1, **options)
    if result.table["failures"].any():
        raise RuntimeError(repr(result))
    return result.records.rename(columns={"estimator": "method", "true": "C", "false": "IC"})


def one_draw(estimators, seed, model):
    """On the training set of `three_samples`."""
    population, sizes, generator = sampling_plan(model, seed)
    found = records(
        estimators,
        population=population,
        n_per_class=sizes[0],
        n_draws=1,
        n_test=500,
        random_state=generator,
    )
    if not found["exact"].all():
        raise RuntimeError(f"Some errors are not exact:\n{found}")
    return found.assign(error=100 * found["error"])[["method", "error", "C", "IC"]].to_dict(
        "records"
    )


def simulated(seed, model):
    tune = partial(msda_on_validation, validation=three_samples(model, seed)[2])
    estimators = {name: Tuned(partial(tune, **options)) for name, options in VARIANTS.items()}
    return one_draw(estimators, seed, model)


def baselines(seed, model):
    tune = partial(logistic_on_validation, validation=three_samples(model, seed)[2])
    return one_draw({"shrinkage LDA": SHRINKAGE_LDA, "l1 multinomial": Tuned(tune)}, seed, model)


def real(seed, name):
    folds = StratifiedKFold(5, shuffle=True, random_state=seed)
    models = {key: mx.MSDACV(folds, **options) for key, options in VARIANTS.items()}
    models |= {"shrinkage LDA": SHRINKAGE_LDA, "l1 multinomial": Tuned(logistic_on_folds)}
    # Only penicillium's columns are in different units.
    scaler = StandardScaler(with_std=name == "penicillium")
    pipelines = {key: make_pipeline(scaler, model) for key, model in models.items()}
    return [
        {
            "method": key,
            "error": 100 * np.average(rows["error"], weights=rows["n_test"]),
            "size": rows["features"].mean(),
        }
        for key, rows in records(pipelines, *data.load(name), cv=folds).groupby(
            "method", sort=False
        )
    ]


@command(replicates=20)
def main(study: Study):
    cases = [{"model": number} for number in range(1, 7)]
    results = pd.concat([study.run(simulated, cases), study.run(baselines, cases)])
    for figure in ("error", "C", "IC"):
        study.show(with_errors(results, "method", "model", figure, ".1f"), figure)
    figure, axes = panels(2)
    for ax, value in zip(axes, ("error", "IC"), strict=True):
        cells = results.groupby(["method", "replicate"], sort=False)[value].mean()
        cells = cells.groupby("method", sort=False).agg(["mean", "sem"]).iloc[::-1]
        ax.errorbar(cells["mean"], cells.index, xerr=cells["sem"], fmt="o")
        ax.grid(axis="y", alpha=0.3)
    axes[0].set(xlabel="error in %, mean over Models 1-6")
    axes[1].set(xlabel="false selections", xscale="log", yticklabels=[])
    study.save(figure)

    results = study.run(
        real, [{"name": name} for name in ("ibd", "srbct", "penicillium")], at_most=3
    )
    for figure in ("error", "size"):
        study.show(with_errors(results, "method", "name", figure, ".1f"), figure)


if __name__ == "__main__":
    main()
