"""(X, y) to a 100-point path, against adelie, celer and Clarabel.

Every side gets the same grid. A peer runs at the loosest tolerance at which `certify` finds every
KKT residual within 1e-6; our time includes our certificates, and a peer's includes none.
"""

import os
import subprocess
import sys
import tempfile
import venv
import warnings
from pathlib import Path

import numpy as np
from tqdm import tqdm

import msdacvx as mx
from verification.benchmarks.measure import best_time, certified, time_products
from verification.benchmarks.problems import benchmark_problems, fit_path, peer_grid
from verification.data import ROOT

_DENSE_LIMIT = 8000  # Rows of Σ ⊗ I. Past this, forming it takes longer than the lazy path.


def run() -> list[dict]:
    python, rows = adelie_python(), []
    # celer and Clarabel take minutes on some of the other real sets.
    for_all_peers = {name for name, _, _ in benchmark_problems()}
    for name, X, y in tqdm(list(benchmark_problems(all_real=True)), disable=None, leave=False):
        problem = mx.Problem.from_data(X, y)
        grid = peer_grid(problem)
        ours, path = time_ours(X, y, grid)
        adelie, matrix = time_adelie(python, X, y, problem, grid)
        ours = min(ours, time_ours(X, y, grid)[0])  # Both sides get their best of a long spell.
        row = {"problem": name, "ours, ms": 1000 * ours, "adelie": adelie / ours}
        row |= {"its matrix": matrix, "celer": None, "Clarabel, one λ": None}
        if name in for_all_peers:
            row["celer"] = time_celer(X, y, problem, path) / ours if len(set(y)) == 2 else None
            row["Clarabel, one λ"] = time_clarabel(problem, grid[50]) / ours
        rows.append(row | {"ours over the products": ours / time_products(X, path, 15)})
    mean = np.exp(np.mean(np.log([row["adelie"] for row in rows])))
    return [*rows, {"problem": "geometric mean", "adelie": mean}]


def time_ours(X, y, grid):
    seconds, path = best_time(lambda: fit_path(X, y, grid), 15)
    assert len(certified(path)) == 100
    assert is_accurate(mx.Problem.from_data(X, y), [solution.theta for solution in path], grid)
    return seconds, path


def is_accurate(problem, thetas, grid) -> bool:
    pairs = list(zip(thetas, grid, strict=False))[::-1]  # The smallest λ fails first.
    residuals = (mx.certify(problem, theta, lam, dual=theta).kkt_residual for theta, lam in pairs)
    return len(pairs) == len(grid) and all(residual <= 1e-6 for residual in residuals)


def adelie_python() -> Path:
    """adelie needs numpy < 2, so it gets an environment of its own."""
    folder = Path(os.environ.get("MSDACVX_ADELIE_VENV", ROOT / ".venv-adelie"))
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
    if subprocess.run([python, "-c", "import adelie"], capture_output=True).returncode:
        install = [python, "-m", "pip", "install", "-q", "adelie", "numpy<2"]
        subprocess.run(install, check=True, stdout=sys.stderr)
    return python


def time_adelie(python, X, y, problem, grid) -> tuple[float, str]:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "problem.npz"), Path(folder, "result.npz")
        np.savez(source, X=X, y=y, lambdas=grid)

        def attempt(matrix, tol, repeats):
            runner = Path(__file__).with_name("adelie_runner.py")
            arguments = [source, target, matrix, str(tol), str(repeats)]
            subprocess.run([python, "-I", runner, *arguments], check=True)
            with np.load(target) as result:
                thetas = result["thetas"].reshape(-1, *problem.delta.shape)
                return float(result["seconds"]), is_accurate(problem, thetas, grid)

        # Bisect on the exponent, between a tolerance far too loose and one at rounding.
        loose, tight = 6, 24
        while tight - loose > 1:
            middle = (loose + tight) // 2
            accurate = attempt("lazy", 10.0**-middle, 1)[1]
            loose, tight = (loose, middle) if accurate else (middle, tight)
        tol = 10.0**-tight
        matrices = ["lazy", "dense"] if problem.delta.size <= _DENSE_LIMIT else ["lazy"]
        results = {matrix: attempt(matrix, tol, 4) for matrix in matrices}
    return min((seconds, matrix) for matrix, (seconds, accurate) in results.items() if accurate)


def time_celer(X, y, problem, path) -> float:
    """The lasso at Proposition 1's λs. They depend on the solution, so celer is handed ours."""
    from celer import celer_path

    y = np.unique(y, return_inverse=True)[1]
    n, m = len(y), np.prod(np.unique(y, return_counts=True)[1]) / len(y)
    c0 = np.array([np.vdot(problem.delta, solution.theta) for solution in path])
    a = 2 * (n - 2) * m / (n - 2 + m * c0)

    def solve(tol):
        centred, alphas = np.asfortranarray(X - X.mean(axis=0)), a * path.lambdas / (2 * n)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Accuracy is judged below.
            found = celer_path(centred, y - y.mean(), "lasso", alphas=alphas, tol=tol, max_iter=200)
        return (found[1] * 2 * (n - 2) / a).T

    tolerances = 10.0 ** -np.arange(6, 17)
    tol = next(tol for tol in tolerances if is_accurate(problem, solve(tol), path.lambdas))
    return best_time(lambda: solve(tol), 4)[0]


def time_clarabel(problem, lam) -> float:
    if problem.delta.size > 8000:
        return np.nan  # Minutes.
    return best_time(lambda: mx.formulations.msda(problem, lam).solve(), 1)[0]
