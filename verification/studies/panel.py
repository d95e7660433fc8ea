"""Prediction on the public sets, beside glmnet: five folds, twice, with all tuning inside them."""

import warnings

import numpy as np
import pandas as pd

import msdacvx as mx
from verification import data
from verification.studies.runner import Study, command

CLASSIFIERS = {
    "AutoMSDA": mx.AutoMSDA(),
    "at most 50": mx.AutoMSDA(max_features=50),
    "MSDACV": mx.MSDACV(),
}


def replicate(seed: int, name: str, shuffle: int) -> list[dict]:
    """``shuffle`` seeds the splits, which are then those of glmnet's figures."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        comparison = mx.compare(CLASSIFIERS, *data.load(name), cv=5, random_state=shuffle)
    if comparison.table["failures"].any():
        raise RuntimeError(comparison.table["message"].dropna().iloc[0])
    return comparison.records[["estimator", "error", "brier", "features"]].to_dict("records")


@command(replicates=2)
def main(study: Study) -> None:
    glmnet = pd.read_csv(data.shared_path("reference/panel.csv"), index_col="set")
    cases = [{"name": n, "shuffle": i} for n in glmnet.index for i in range(study.replicates)]
    by_set = study.run(replicate, cases, at_most=1).groupby(["name", "estimator"])
    figures = {
        "error": 100 * by_set["error"].mean(),
        "brier": by_set["brier"].mean(),
        "features": by_set["features"].median(),
    }
    tables = {
        measure: values.unstack()[list(CLASSIFIERS)].assign(glmnet=glmnet[f"glmnet_{measure}"])
        for measure, values in figures.items()
    }
    errors = tables["error"].round(1)
    study.show(glmnet[["n", "p", "K"]].join(errors).sort_index().reset_index(), "Error, %")
    summary = {
        "mean error, %": tables["error"].mean(),
        "over glmnet's": tables["error"].mean() / tables["error"]["glmnet"].mean(),
        "mean Brier score": tables["brier"].mean(),
        "median features": np.round(tables["features"].median()),
    }
    study.show(pd.DataFrame(summary).rename_axis("classifier").reset_index())
    for name in CLASSIFIERS:
        worse = errors.index[errors[name] > errors["glmnet"]]
        print(f"{name} errs more than glmnet on: {', '.join(worse) or 'none'}.")


if __name__ == "__main__":
    main()
