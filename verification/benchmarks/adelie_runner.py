"""Time adelie on one saved problem. This runs in adelie's own environment, without msdacvx.

Usage: python adelie_runner.py PROBLEM.npz RESULT.npz MATRIX TOL REPEATS
"""

import sys
import time

import adelie
import numpy as np


def path(X, y, lambdas, matrix, tol):
    classes, codes = np.unique(y, return_inverse=True)
    means = np.array([X[codes == k].mean(axis=0) for k in range(len(classes))])
    Z, delta = (X - means[codes]) / np.sqrt(len(X) - len(classes)), (means[1:] - means[0]).T
    p, width = delta.shape

    def times_identity(block):
        if width == 1:
            return np.asfortranarray(block)
        product = np.zeros((len(block) * width, p * width), order="F")
        for k in range(width):
            product[k::width, k::width] = block
        return product

    if matrix == "lazy":
        sigma = adelie.matrix.lazy_cov(times_identity(Z))
    else:
        sigma = adelie.matrix.dense(times_identity((Z.T @ Z).T), method="cov")
    state = adelie.solver.gaussian_cov(
        sigma,
        delta.ravel(),
        groups=np.arange(0, p * width, width),
        penalty=np.ones(p),
        lmda_path=lambdas,
        tol=tol,
        max_iters=10**7,
        early_exit=False,
        progress_bar=False,
    )
    return state.betas


if __name__ == "__main__":
    source, target, matrix, tol, repeats = sys.argv[1:]
    X, y, lambdas = (np.load(source)[name] for name in ("X", "y", "lambdas"))
    times = []
    for _ in range(int(repeats)):
        start = time.perf_counter()
        thetas = path(X, y, lambdas, matrix, float(tol))
        times.append(time.perf_counter() - start)
    np.savez(target, seconds=min(times), thetas=thetas.toarray())
