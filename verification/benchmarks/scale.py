"""The default path on large problems, against the products that it needs, and against glmnet.

Each problem has a fresh process. The peak memory is that whole process's, so it includes X and the
interpreter.
"""

from scipy import sparse
from tqdm import tqdm

from verification.benchmarks.glmnet import has_glmnet
from verification.benchmarks.glmnet_path import glmnet_over_ours
from verification.benchmarks.measure import (
    best_time,
    certified,
    in_fresh_process,
    peak_bytes,
    time_products,
)
from verification.benchmarks.problems import expression_like, fit_path, single_cell_like

# The data, n, p, K, and whether glmnet is timed. It needs n > p, and the two largest such problems
# would take it too long.
CASES = [
    (expression_like, 200, 100_000, 4, False),
    (expression_like, 200, 100_000, 20, False),
    (expression_like, 200, 1_000_000, 4, False),
    (expression_like, 10_000, 2000, 4, True),
    (expression_like, 10_000, 2000, 20, True),
    (expression_like, 100_000, 2000, 4, False),
    (single_cell_like, 15_000, 6000, 10, True),
    (single_cell_like, 50_000, 20_000, 10, False),
]


def run() -> list[dict]:
    return [in_fresh_process(_measure, *case) for case in tqdm(CASES, disable=None, leave=False)]


def _measure(make, n: int, p: int, classes: int, with_glmnet: bool) -> dict:
    for shape in [(60, 4000), (2000, 600)]:  # The warm-up.
        fit_path(*make(*shape, classes))
    X, y = make(n, p, classes)
    seconds, path = best_time(lambda: fit_path(X, y), 1)
    row = {
        "n × p": f"{n:,} × {p:,}{', sparse' if sparse.issparse(X) else ''}",
        "K": classes,
        "points": len(certified(path)),
        "features": len(path[-1].support),
        "seconds": seconds,
        "peak over the dense X": peak_bytes() / (8 * n * p),
    }
    row["over the products"] = seconds / time_products(X, path, 1)
    if with_glmnet and has_glmnet():
        row["glmnet over ours"] = glmnet_over_ours(X, y, path.lambdas, seconds)
    return row
