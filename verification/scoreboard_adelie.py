"""Answer an exported suite with adelie. This runs in adelie's own environment, without msdacvx.

Usage: python scoreboard_adelie.py FOLDER [TOL]
"""

import sys
from pathlib import Path

import adelie
import numpy as np


def solve(sigma, delta, weights, lam, options):
    kept, theta = np.isfinite(weights), np.zeros(delta.shape)
    width = delta.shape[1]
    if kept.any():
        matrix = np.asfortranarray(np.kron(sigma[np.ix_(kept, kept)], np.eye(width)))
        state = adelie.solver.gaussian_cov(
            matrix,
            delta[kept].ravel(),
            groups=np.arange(0, len(matrix), width),
            penalty=weights[kept],
            lmda_path=np.array([lam]),
            early_exit=False,
            progress_bar=False,
            **options,
        )
        theta[kept] = state.betas.toarray()[-1].reshape(-1, width)
    return theta


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    options = {"tol": float(sys.argv[2]), "max_iters": 10**6} if sys.argv[2:] else {}
    for case in sorted((folder / "cases").iterdir()):
        if (case / "expected.csv").exists():  # adelie is for problems that have a solution.
            sigma, delta, weights, lam = (
                np.loadtxt(case / f"{name}.csv", delimiter=",", ndmin=2)
                for name in ("sigma", "delta", "weights", "lambda")
            )
            try:
                theta = solve(sigma, delta, weights[:, 0], lam.item(), options)
            except (RuntimeError, IndexError, TypeError):
                continue  # The missing answer fails the case.
            np.savetxt(folder / "answers" / f"{case.name}.csv", theta, delimiter=",")
