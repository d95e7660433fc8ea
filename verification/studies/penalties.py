"""Penalties and contrasts, beside shrinkage LDA and l1 multinomial regression.

Models 1-6 tune on a validation set and report exact errors. The real data use nested five-fold
cross-validation, at most three times over.
"""

import warnings

import numpy as np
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
STRENGTHS = np.geomspace(0.02, 5, 9)  # Logistic regression's C.


def logistic_path(X, y):
    """Yield one model, refitted at each C from the fit before."""
    model = LogisticRegression(l1_ratio=1, solver="saga", tol=1e-3, warm_start=True, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # It gets 100 more passes at each C.
        for strength in STRENGTHS:
            yield model.set_params(C=strength).fit(X, y)


def shrinkage_lda(X, y):
    return LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(X, y)


def simulated(seed, model):
    population, training, validation, _ = three_samples(model, seed)
    fits = {}
    for name, options in VARIANTS.items():
        fit = best_on_validation(training, validation, **options)["largest"]
        fits[name] = fit.coef_, fit.intercept_
    lda = shrinkage_lda(*training)
    fits["shrinkage LDA"] = lda.coef_, lda.intercept_
    path = [
        (m.score(*validation), m.coef_.copy(), m.intercept_.copy())
        for m in logistic_path(*training)
    ]
    fits["l1 multinomial"] = max(path, key=lambda point: point[0])[1:]
    return [
        {"method": name, "error": 100 * population.error(coef, intercept)}
        | selections(population, np.flatnonzero(coef.any(axis=0)))
        for name, (coef, intercept) in fits.items()
    ]


def tuned_logistic(X, y, folds):
    scores = [
        [m.score(X[b], y[b]) for m in logistic_path(X[a], y[a])] for a, b in folds.split(X, y)
    ]
    best = np.mean(scores, axis=0).argmax()
    return next(model for index, model in enumerate(logistic_path(X, y)) if index == best)


def real(seed, name):
    X, y = data.load(name)
    folds, outcomes = StratifiedKFold(5, shuffle=True, random_state=seed), {}
    for train, test in folds.split(X, y):
        # Only penicillium's columns are in different units.
        scaled = StandardScaler().fit(X[train]).transform(X) if name == "penicillium" else X
        training = scaled[train], y[train]
        fits = {
            key: mx.MSDACV(folds, **options).fit(*training) for key, options in VARIANTS.items()
        }
        fits["shrinkage LDA"] = shrinkage_lda(*training)
        fits["l1 multinomial"] = tuned_logistic(*training, folds)
        for key, fit in fits.items():
            wrong = 100 * np.sum(fit.predict(scaled[test]) != y[test]) / len(y)
            outcomes[key] = outcomes.get(key, 0) + np.array(
                [wrong, fit.coef_.any(axis=0).sum() / 5]
            )
    return [
        {"method": key, "error": error, "size": size} for key, (error, size) in outcomes.items()
    ]


@command(replicates=30)
def main(study: Study):
    results = study.run(simulated, [{"model": number} for number in range(1, 7)])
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
