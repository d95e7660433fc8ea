"""Run a Python peer's path at each tolerance that arrives on standard input.

This may run in adelie's own environment, without msdacvx. `fastest_peer` describes the exchange.

Usage: python path_runner.py FOLDER N K PEER
"""

import runpy
import sys
import time
import warnings
from pathlib import Path

import numpy as np


def adelie_solver(read, n, classes):
    import adelie

    X, y, lambdas = read("X").reshape(n, -1), read("y"), read("lambdas")
    if X.shape[1] > n - classes:
        path = runpy.run_path(str(Path(__file__).with_name("adelie_runner.py")))["path"]
        return lambda tol: path(X, y, lambdas, "lazy", tol).toarray()
    Z, response = np.asfortranarray(read("Z").reshape(n, -1)), read("Y").reshape(n, -1)
    options = {
        "lmda_path": lambdas / response.size,
        "penalty": np.ones(X.shape[1]),
        "intercept": False,
        "max_iters": 10**7,
        "early_exit": False,
        "progress_bar": False,
    }
    loss = adelie.glm.multigaussian(response)
    return lambda tol: adelie.grpnet(Z, loss, tol=tol, **options).betas.toarray()


def multi_task_lasso_solver(read, n, classes):
    from sklearn.linear_model import MultiTaskLasso

    Z, Y = (np.asfortranarray(read(name).reshape(n, -1)) for name in "ZY")
    options = {"alphas": read("lambdas") / n, "l1_ratio": 1, "max_iter": 10**7}
    return lambda tol: MultiTaskLasso.path(Z, Y, tol=tol, **options)[1].T


if __name__ == "__main__":
    folder, n, classes, peer = sys.argv[1:]
    warnings.simplefilter("ignore")  # The caller judges the accuracy.
    make = adelie_solver if peer == "adelie" else multi_task_lasso_solver
    solve = make(lambda name: np.fromfile(Path(folder, name)), int(n), int(classes))
    print("ready", flush=True)
    for line in sys.stdin:
        start = time.perf_counter()
        thetas = solve(float(line))
        seconds = time.perf_counter() - start
        thetas.tofile(Path(folder, "thetas"))
        print(seconds, flush=True)
