"""Penalties and contrasts, beside shrinkage LDA and l1 multinomial regression.

Models 1-6 tune on a validation set and report exact errors. The real data use nested five-fold
cross-validation, at most three times over.
"""

import warnings

import numpy as np
import pandas as pd
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.preprocessing import StandardScaler

import msdacvx as mx
from verification import data
from verification.studies.runner import Study, command
from verification.studies.summary import panels, with_errors
from verification.studies.tuning import best_on_validation, selections, three_samples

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


def logistic_path(X, y):
    """Yield one model, refitted at each C from the fit before. SAGA needs X centred."""
    model = LogisticRegression(
        l1_ratio=1, solver="saga", tol=1e-3, max_iter=600, warm_start=True, random_state=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The next C continues from it.
        for strength in STRENGTHS:
            yield model.set_params(C=strength).fit(X, y)


def shrinkage_lda(X, y):
    return LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(X, y)


def outcomes(population, rules):
    return [
        {"method": name, "error": 100 * population.error(coef, intercept)}
        | selections(population, np.flatnonzero(coef.any(axis=0)))
        for name, (coef, intercept) in rules.items()
    ]


def simulated(seed, model):
    population, training, validation, _ = three_samples(model, seed)
    fits = {
        name: best_on_validation(training, validation, **options)["largest"]
        for name, options in VARIANTS.items()
    }
    return outcomes(population, {name: (fit.coef_, fit.intercept_) for name, fit in fits.items()})


def baselines(seed, model):
    population, (X, y), (X_held, y_held), _ = three_samples(model, seed)
    lda, centre = shrinkage_lda(X, y), X.mean(axis=0)
    path = [
        (fit.score(X_held - centre, y_held), fit.coef_.copy(), fit.intercept_ - fit.coef_ @ centre)
        for fit in logistic_path(X - centre, y)
    ]
    best = max(path, key=lambda point: point[0])[1:]
    return outcomes(
        population, {"shrinkage LDA": (lda.coef_, lda.intercept_), "l1 multinomial": best}
    )


def tuned_logistic(X, y, folds):
    scores = [
        [m.score(X[b], y[b]) for m in logistic_path(X[a], y[a])] for a, b in folds.split(X, y)
    ]
    best = np.mean(scores, axis=0).argmax()
    return next(model for index, model in enumerate(logistic_path(X, y)) if index == best)


def real(seed, name):
    X, y = data.load(name)
    folds, totals = StratifiedKFold(5, shuffle=True, random_state=seed), {}
    for train, test in folds.split(X, y):
        # Only penicillium's columns are in different units.
        scaled = StandardScaler(with_std=name == "penicillium").fit(X[train]).transform(X)
        training = scaled[train], y[train]
        fits = {
            key: mx.MSDACV(folds, **options).fit(*training) for key, options in VARIANTS.items()
        }
        fits["shrinkage LDA"] = shrinkage_lda(*training)
        fits["l1 multinomial"] = tuned_logistic(*training, StratifiedKFold(3))
        for key, fit in fits.items():
            wrong = 100 * np.sum(fit.predict(scaled[test]) != y[test]) / len(y)
            totals[key] = totals.get(key, 0) + np.array([wrong, fit.coef_.any(axis=0).sum() / 5])
    return [{"method": key, "error": error, "size": size} for key, (error, size) in totals.items()]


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
