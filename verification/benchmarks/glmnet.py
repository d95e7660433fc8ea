"""AutoMSDA against the elastic net of R's cv.glmnet, both with five folds, on the public sets."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import gmean
from tqdm import tqdm

import msdacvx as mx
from verification import data
from verification.benchmarks.measure import best_time

_SCRIPT = """
suppressMessages(library(glmnet))
folder <- commandArgs(TRUE)[1]
y <- factor(readLines(file.path(folder, "y")))
X <- matrix(readBin(file.path(folder, "X"), "double", 1e9 / 8), length(y), byrow = TRUE)
family <- if (nlevels(y) == 2) "binomial" else "multinomial"
folds <- integer(length(y))
folds[order(y)] <- rep_len(1:5, length(y))
fit <- function() cv.glmnet(X, y, family = family, type.multinomial = "grouped", foldid = folds,
  alpha = 0.2)
cat(min(replicate(2, system.time(suppressWarnings(fit()))[["elapsed"]])))
"""


def has_glmnet() -> bool:
    command = ["Rscript", "-e", "library(glmnet)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def _glmnet_seconds(X, y) -> float:
    with tempfile.TemporaryDirectory() as folder:
        X.astype(float).tofile(Path(folder, "X"))
        Path(folder, "y").write_text("".join(f"{label}\n" for label in y))
        return float(subprocess.check_output(["Rscript", "-e", _SCRIPT.strip(), folder]))


def run() -> list[dict]:
    rows, with_peer = [], has_glmnet()
    for name in tqdm(data.names(), disable=None, leave=False):
        X, y = data.load(name)
        _, codes, counts = np.unique(y, return_inverse=True, return_counts=True)
        X, y = X[counts[codes] >= 3], y[counts[codes] >= 3]  # glmnet refuses smaller classes.
        row = {"set": name, "AutoMSDA, s": best_time(partial(mx.AutoMSDA().fit, X, y), 2)[0]}
        if with_peer:
            seconds = _glmnet_seconds(X, y)
            scored = best_time(partial(mx.AutoMSDA(normal_scores=True).fit, X, y), 2)[0]
            row["cv.glmnet over ours"] = seconds / row["AutoMSDA, s"]
            row["with normal scores"] = seconds / scored
        rows.append(row)
    means = {key: gmean([row[key] for row in rows]) for key in list(rows[0])[1:]}
    return [*rows, {"set": "geometric mean"} | means]
