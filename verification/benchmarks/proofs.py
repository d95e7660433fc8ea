"""How much of the default path is proved at tol=1e-9, and what one proof costs."""

from functools import partial

from tqdm import tqdm

import msdacvx as mx
from verification.benchmarks.measure import best_time
from verification.benchmarks.peers import time_clarabel
from verification.benchmarks.problems import benchmark_problems, fit_path


def run() -> list[dict]:
    problems = {name: (X, y) for name, X, y in benchmark_problems()}
    problems |= {
        f"Model {number}": mx.theory.paper_model(number).sample(75, 0) for number in (3, 5)
    }
    rows = []
    for name, (X, y) in sorted(problems.items()):
        path = fit_path(X, y, tol=1e-9)
        seconds, last = best_time(partial(mx.prove, X, y, path[-1]), 1)
        row = {"problem": name, "last point proved": last.ok, "its seconds": seconds}
        if "×" not in name:  # The wide simulations are only timed.
            proofs = [
                mx.prove(X, y, solution) for solution in tqdm(path, name, disable=None, leave=False)
            ]
            row["proved, of 100"] = sum(proof.ok for proof in proofs)
            row["and within 1e-6"] = sum(proof.ok and proof.radius < 1e-6 for proof in proofs)
        if name == "srbct":
            row["over Clarabel"] = seconds / time_clarabel(mx.Problem.from_data(X, y), path[-1].lam)
        rows.append(row)
    return rows
