"""The paper's Table 2: 2:1 splits of ibd, tuned by five-fold cross-validation.

It also varies what the paper leaves open, and measures on srbct how much screening on all the
samples flatters a test error.
"""

import numpy as np
from sklearn.feature_selection import SelectKBest
from sklearn.model_selection import StratifiedKFold, cross_val_predict

import msdacvx as mx
from verification import data
from verification.studies.paper import COMPETITORS, SHARES, beside
from verification.studies.runner import Study, command
from verification.studies.summary import with_errors

# The paper's median error and size, each with its standard error.
PUBLISHED = {
    "MSDA": {"error": (7.32, 0.972), "size": (25, 0.7)},
    "Witten": {"error": (21.95, 1.10), "size": (127, 0)},
    "Clemmensen": {"error": (9.76, 0.622), "size": (27, 0.5)},
}
VARIANTS = {
    "MSDA": {},
    "MSDA, ties to the smallest λ": {"tie_break": "smallest"},
    "MSDA, grid down to the floor": {"min_ratio": 0.01},
    "MSDA, class 2 as the reference": {"reference": 2},
    "MSDA, class 3 as the reference": {"reference": 3},
    "MSDA, symmetric contrast": {"contrast": "symmetric"},
}


def describe(model, X, y):
    """The test error in per cent, and whether the fit is certified or stationary."""
    sound = model.converged_ if hasattr(model, "converged_") else model.solution_.certificate.ok
    return {"error": 100 * (1 - model.score(X, y)), "converged": sound}


def split_two_to_one(y, seed):
    """A third of each class, rounded down, is held out."""
    generator = np.random.default_rng(seed)
    members = [np.flatnonzero(y == label) for label in np.unique(y)]
    test = np.concatenate(
        [generator.choice(part, len(part) // 3, replace=False) for part in members]
    )
    return np.delete(np.arange(len(y)), test), test


def replicate(seed):
    X, y = data.load("ibd")
    train, test = split_two_to_one(y, seed)
    folds, training = StratifiedKFold(5, shuffle=True, random_state=seed), (X[train], y[train])
    fits = {name: mx.MSDACV(folds, **options).fit(*training) for name, options in VARIANTS.items()}
    for name, (method, _) in COMPETITORS.items():
        lambdas = method().fit(*training).lam_max_ * SHARES
        held_out = np.column_stack(
            [cross_val_predict(method(lam), *training, cv=folds) for lam in lambdas]
        )
        errors = (held_out != y[train, None]).sum(axis=0)
        fits[name] = method(lambdas[errors.argmin()]).fit(*training)
    return [
        {"method": name, "size": len(fit.support_)} | describe(fit, X[test], y[test])
        for name, fit in fits.items()
    ]


def screening(seed, kept):
    X, y = data.load("srbct")
    train, test = split_two_to_one(y, seed)
    leaked = SelectKBest(k=kept).fit_transform(X, y)
    inside = mx.MSDACV(random_state=seed, screen=kept).fit(X[train], y[train])
    outside = mx.MSDACV(random_state=seed).fit(leaked[train], y[train])
    errors = (
        describe(inside, X[test], y[test])["error"],
        describe(outside, leaked[test], y[test])["error"],
    )
    names = "training samples", "all samples", "difference"
    return [
        {"screened on": name, "error": error}
        for name, error in zip(names, [*errors, errors[0] - errors[1]], strict=True)
    ]


@command(replicates=100)
def main(study: Study):
    rows = []
    for name, group in study.run(replicate, [{}]).groupby("method", sort=False):
        theirs = PUBLISHED[name.split(",")[0]]
        rows.append(
            {
                "method": name,
                "median error": beside(group["error"], theirs["error"], 2),
                "mean error": f"{group['error'].mean():.2f} ({group['error'].sem():.2f})",
                "median size": beside(group["size"], theirs["size"], 0),
                "converged": group["converged"].mean(),
            }
        )
    study.show(rows, "ibd")
    optimism = study.run(screening, [{"kept": 83}, {"kept": 20}])
    study.show(with_errors(optimism, "screened on", "kept", "error"), "srbct, mean error")


if __name__ == "__main__":
    main()
