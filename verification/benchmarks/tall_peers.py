"""Tall and sparse paths against glmnet, and against the product X'X.

With Σ invertible, MSDA is the group-lasso regression of Y = ZΣ⁻¹δ on Z, where Σ = Z'Z. glmnet is
handed Y and our grid for free. It gets X itself, sparse or not, with unpenalised columns for the
classes in place of the centring. It is stopped once it has taken three times as long as we did.
"""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from tqdm import tqdm

import msdacvx as mx
from verification.benchmarks.glmnet import has_glmnet
from verification.benchmarks.measure import best_time, certified
from verification.benchmarks.problems import expression_like, fit_path, single_cell_like

_SCRIPT = """
suppressMessages(library(glmnet))
given <- commandArgs(TRUE); n <- as.integer(given[2]); K <- as.integer(given[3])
read <- function(name, kind = "double") {
  path <- file.path(given[1], name); readBin(path, kind, file.size(path) / 4)
}
X <- Matrix::sparseMatrix(read("i", "integer"), p = read("p", "integer"), x = read("x"),
  index1 = FALSE)
if (length(X@x) > 0.5 * prod(dim(X))) X <- as.matrix(X)
p <- ncol(X) - K; Y <- matrix(read("Y"), n, byrow = TRUE)
invisible(glmnet.control(fdev = 0, devmax = 1))
cat("ready\\n"); flush(stdout())
fit <- glmnet(X, Y, family = "mgaussian", lambda = read("lambdas") / n * p / (p + K),
  intercept = FALSE, standardize = FALSE, penalty.factor = c(rep(1, p), rep(0, K)),
  thresh = 1e-14, maxit = 1e7)
"""
_PATIENCE = 3


def _glmnet(X, y, lambdas, seconds: float) -> str:
    problem, indicators = mx.Problem.from_data(X, y), np.eye(y.max() + 1)[y]
    Y = problem.factor.project(
        np.arange(X.shape[1]), np.linalg.solve(problem.sigma, problem.delta).T
    )
    design = sparse.hstack([sparse.csc_array(X) / np.sqrt(problem.freedom), indicators], "csc")
    parts = {"i": design.indices.astype(np.int32), "p": design.indptr.astype(np.int32)}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (parts | {"x": design.data, "Y": Y.T, "lambdas": lambdas}).items():
            values.tofile(Path(folder, name))
        Path(folder, "run.R").write_text(_SCRIPT)
        command = ["Rscript", Path(folder, "run.R"), folder, str(len(y)), str(len(indicators.T))]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            assert process.stdout.readline() == b"ready\n"
            try:
                taken, status = best_time(partial(process.wait, _PATIENCE * seconds), 1)
            except subprocess.TimeoutExpired:
                process.kill()
                return f"over {_PATIENCE}"
    return "it failed" if status else f"{taken / seconds:.2g}"


def _row(make, n: int, p: int, classes: int) -> dict:
    fit_path(*make(2000, 600, classes))
    X, y = make(n, p, classes)
    seconds, path = best_time(partial(fit_path, X, y), 1)
    row = {"problem": f"{n:,} × {p:,}{' sparse' * sparse.issparse(X)}, K = {classes}"}
    row["ours over X'X"] = seconds / best_time(lambda: X.T @ X, 1)[0]
    if has_glmnet():
        row["glmnet over ours"] = _glmnet(X, y, certified(path).lambdas, seconds)
    return row


def run() -> list[dict]:
    cases = [(expression_like, 10_000, 2000, classes) for classes in (4, 20)]
    cases.append((single_cell_like, 15_000, 6000, 10))
    return [_row(*case) for case in tqdm(cases, disable=None, leave=False)]
