"""Prediction on the public sets, beside glmnet's elastic net: five folds, with tuning inside."""

import time
import warnings

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import StratifiedKFold

import msdacvx as mx
from verification import data
from verification.studies.runner import Study, command

CLASSIFIERS = {
    "normal scores": mx.AutoMSDA(normal_scores=True),
    "AutoMSDA": mx.AutoMSDA(),
    "at most 50": mx.AutoMSDA(max_features=50),
    "MSDACV": mx.MSDACV(),
}


def replicate(seed: int, classifier: str, name: str) -> list[dict]:
    """One row for each of the splits that glmnet's figures were made on, so no seed is used."""
    X, y = data.load(name)
    rows = []
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for train, test in StratifiedKFold(5, shuffle=True, random_state=0).split(X, y):
            start = time.process_time()
            model = clone(CLASSIFIERS[classifier]).fit(X[train], y[train])
            seconds = time.process_time() - start
            truth = y[test, None] == model.classes_
            unseen = ~truth.any(axis=1)  # A class that was not trained on has probability 0.
            wrong, chances = model.predict(X[test]) != y[test], model.predict_proba(X[test])
            is_sure = chances.max(axis=1) > 0.99
            rows.append(
                {
                    "n": len(test),
                    "p": X.shape[1],
                    "K": len(set(y)),
                    "errors": wrong.sum(),
                    "brier": np.sum((chances - truth) ** 2) + unseen.sum(),
                    "log-loss": -model.predict_log_proba(X[test])[truth].sum(),
                    "guessing": -np.sum(truth * np.log(model.priors_)),
                    "above 0.99": is_sure.sum(),
                    "of which wrong": np.sum(is_sure & wrong),
                    "features": len(model.support_),
                    "seconds": seconds,
                    "certified": model.solution_.certificate.ok,
                    "ridge": getattr(model, "ridge_", 0),
                }
            )
    return rows


@command(replicates=2)
def main(study: Study) -> None:
    glmnet = pd.read_csv(data.shared_path("reference/elastic_net.csv"), index_col="set")
    cases = [{"classifier": c, "name": name} for c in CLASSIFIERS for name in glmnet.index]
    fits = study.run(replicate, cases, at_most=1)
    by_set = fits.groupby(["name", "classifier"])
    figures = {
        "error": 100 * by_set["errors"].sum() / by_set["n"].sum(),
        "brier": by_set["brier"].sum() / by_set["n"].sum(),
        "features": by_set["features"].median(),
    }
    tables = {
        measure: values.unstack()[list(CLASSIFIERS)].assign(glmnet=glmnet[f"elastic_net_{measure}"])
        for measure, values in figures.items()
    }
    sizes = by_set.agg({"n": "sum", "p": "first", "K": "first"}).groupby("name").first()
    study.show(sizes.join(tables["error"].round(1)).reset_index(), "Error, %")
    summary = {
        "mean error, %": tables["error"].mean(),
        "over glmnet's": tables["error"].mean() / tables["error"]["glmnet"].mean(),
        "mean Brier score": tables["brier"].mean(),
        "median features": np.round(tables["features"].median()),
        "mean CPU seconds": fits.groupby("classifier")["seconds"].mean(),
    }
    study.show(pd.DataFrame(summary).rename_axis("classifier").reset_index())
    ratios = (by_set["log-loss"].sum() / by_set["guessing"].sum()).groupby("classifier").max()
    sure = fits.groupby("classifier")[["above 0.99", "of which wrong"]].sum()
    study.show(sure.assign(worst=ratios).reset_index(), "Probabilities; log-loss over guessing's")
    study.show(pd.crosstab(fits["classifier"], fits["ridge"]).reset_index(), "Fits at each ridge")
    print(f"{fits['certified'].sum()} of {len(fits)} fits are certified.")


if __name__ == "__main__":
    main()
