"""Time glmnet on the path of a tall problem, dense or sparse.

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

import msdacvx as mx
from verification.benchmarks.measure import best_time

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


def glmnet_over_ours(X, y, lambdas, seconds: float) -> str:
    """glmnet's time divided by our ``seconds``, as a cell of a table."""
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
                return f"> {_PATIENCE}"
    return "it failed" if status else f"{taken / seconds:.2g}"
