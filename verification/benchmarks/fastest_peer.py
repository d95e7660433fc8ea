"""The fastest of adelie, glmnet and scikit-learn's MultiTaskLasso on a given path.

With Σ = Z'Z invertible, MSDA is the group-lasso regression of Y = ZΣ⁻¹δ on Z, and each peer is
handed Z and Y for free. A singular Σ leaves only adelie, which can also take Σ and δ.

Each peer has a process of its own, so that it can be stopped. It reads the problem from a folder
and prints "ready". For each tolerance that it is sent, it saves its path and prints the seconds.
"""

import select
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
import numpy as np

import msdacvx as mx
from verification.benchmarks.peers import is_accurate

_GLMNET = """
suppressMessages(library(glmnet))
given <- commandArgs(TRUE); n <- as.integer(given[2])
read <- function(name) {
  path <- file.path(given[1], name); readBin(path, "double", file.size(path) / 8)
}
Z <- matrix(read("Z"), n, byrow = TRUE); Y <- matrix(read("Y"), n, byrow = TRUE)
lambdas <- read("lambdas") / n
invisible(glmnet.control(fdev = 0, devmax = 1))
path <- function(lambdas, tol) glmnet(Z, Y, family = "mgaussian", lambda = lambdas,
  intercept = FALSE, standardize = FALSE, thresh = tol, maxit = 1e9)
invisible(path(lambdas[1:2], 1e-2))  # The first call loads code.
input <- file("stdin", "r")
cat("ready\\n"); flush(stdout())
while (length(line <- readLines(input, 1))) {
  seconds <- system.time(fit <- path(lambdas, as.numeric(line)), gcFirst = FALSE)[["elapsed"]]
  writeBin(c(t(sapply(fit$beta, as.vector))), file.path(given[1], "thetas"))
  cat(seconds, "\\n"); flush(stdout())
}
"""
# adelie and glmnet bound a squared step, so two powers of ten gain one digit.
_TOLERANCES = {
    "adelie": 10.0 ** -np.arange(12, 31, 2),
    "glmnet": 10.0 ** -np.arange(16, 31, 2),
    "MultiTaskLasso": 10.0 ** -np.arange(7, 15),
}


def peer_commands(adelie_python: Path, with_glmnet: bool) -> dict[str, list]:
    runner = Path(__file__).with_name("path_runner.py")
    commands = {
        "MultiTaskLasso": [sys.executable, "-I", runner],
        "adelie": [adelie_python, "-I", runner],
    }
    return commands | ({"glmnet": ["Rscript", "-e", _GLMNET.strip()]} if with_glmnet else {})


def fastest_peer(commands: dict[str, list], X, y, lambdas, limit: float) -> tuple[str, float]:
    """The peer that is first to an accurate path, and its seconds; ("", limit) if none is."""
    problem = mx.Problem.from_data(X, y)
    arrays, winner = {"X": X, "y": y, "lambdas": lambdas}, ""
    if problem.n_features <= problem.freedom:
        Z = problem.factor.columns(np.arange(problem.n_features))
        arrays |= {"Z": Z, "Y": np.linalg.lstsq(Z.T, problem.delta)[0]}
    else:
        commands = {"adelie": commands["adelie"]}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in arrays.items():
            values.astype(float).tofile(Path(folder, name))
        accurate = partial(_saved_path_is_accurate, problem, lambdas, Path(folder, "thetas"))
        for peer, command in commands.items():
            arguments = [folder, str(len(y)), str(problem.delta.shape[1] + 1), peer]
            seconds = _time_to_accuracy([*command, *arguments], _TOLERANCES[peer], accurate, limit)
            if seconds < limit:
                winner, limit = peer, seconds
    return winner, limit


def _saved_path_is_accurate(problem, lambdas, file: Path) -> bool:
    return is_accurate(problem, np.fromfile(file).reshape(-1, *problem.delta.shape), lambdas)


def _time_to_accuracy(command, tolerances, accurate: Callable[[], bool], limit: float) -> float:
    """The seconds at the loosest tolerance that is accurate, or infinity past the limit."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        try:
            if process.stdout.readline() != "ready\n":
                raise RuntimeError(f"{command[-1]} did not start")
            for tol in tolerances:
                print(tol, file=process.stdin, flush=True)
                # The extra time is for saving the path. A tighter tolerance would take longer.
                if not select.select([process.stdout], [], [], limit + 0.05)[0]:
                    return np.inf
                if not (seconds := process.stdout.readline()):
                    break
                if accurate():
                    return float(seconds)
        finally:
            process.kill()
    click.echo(f"{command[-1]} failed, or was inaccurate at every tolerance.", err=True)
    return np.inf
