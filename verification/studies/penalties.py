"""Penalties and contrasts, beside shrinkage LDA and l1 multinomial regression.

Models 1-6 tune on a validation set and report exact errors. The real data use nested five-fold
cross-validation, at most three times over.
"""

import numpy as np
import pandas as pd
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import msdacvx as mx
from verification import data
from verification.studies.paper import PROTOCOL
from verification.studies.runner import Study, command
from verification.studies.summary import panels, with_errors

PENALTIES = {
    "group lasso": mx.GroupLasso(),
    "adaptive": mx.AdaptiveGroupLasso(),
    "elastic net 0.1": mx.GroupElasticNet(0.1),
    "sparse group 0.5": mx.SparseGroupLasso(0.5),
    "l1/l∞": mx.GroupLinf(),
    "SCAD": mx.GroupSCAD(),
    "MCP": mx.GroupMCP(),
}
CONTRASTS = {"": "reference", ", symmetric": "symmetric"}


def methods(folds=5, *, standardize=False):
    variants = {
        name + suffix: mx.MSDACV(folds, penalty=penalty, contrast=contrast)
        for suffix, contrast in CONTRASTS.items()
        for name, penalty in PENALTIES.items()
    }
    logistic = LogisticRegression(l1_ratio=1, solver="saga", tol=1e-3, max_iter=600, random_state=0)
    baselines = {
        "shrinkage LDA": LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
        "l1 multinomial": GridSearchCV(logistic, {"C": np.geomspace(0.02, 2, 5)}, cv=3),
    }
    scaler = StandardScaler(with_std=standardize)  # SAGA needs X centred.
    return {name: make_pipeline(scaler, model) for name, model in (variants | baselines).items()}


def real(study, name, repeat):
    """Each method's means over one repeat. Only penicillium's columns are in different units."""
    folds = StratifiedKFold(5, shuffle=True, random_state=repeat)
    models = methods(folds, standardize=name == "penicillium")
    records = study.compare(models, *data.load(name), cv=folds).records
    records["error"] *= 100 * records["n_test"] / records["n_test"].mean()
    means = records.groupby("estimator", sort=False)[["error", "features"]].mean()
    return means.reset_index(names="method").assign(name=name)


@command(replicates=20)
def main(study: Study):
    result = study.compare(methods(), **PROTOCOL, n_draws=study.replicates)
    for measure in ("error", "true", "false"):
        print(result.to_markdown(measure, digits=1), end="\n\n")
    figure, axes = panels(2)
    for ax, (measure, scale) in zip(axes, [("error", 100), ("false", 1)], strict=True):
        cells = scale * result.records.groupby(["estimator", "split"], sort=False)[measure].mean()
        cells = cells.groupby("estimator", sort=False).agg(["mean", "sem"]).iloc[::-1]
        ax.errorbar(cells["mean"], cells.index, xerr=cells["sem"], fmt="o")
        ax.grid(axis="y", alpha=0.3)
    axes[0].set(xlabel="error in %, mean over Models 1-6")
    axes[1].set(xlabel="false selections", xscale="log", yticklabels=[])
    study.save(figure)

    names, repeats = ("ibd", "srbct", "penicillium"), range(min(study.replicates, 3))
    results = pd.concat(real(study, name, repeat) for name in names for repeat in repeats)
    for measure in ("error", "features"):
        study.show(with_errors(results, "method", "name", measure, ".1f"), measure)


if __name__ == "__main__":
    main()
