"""The default path on large problems, each in a fresh process.

The peak is the whole process's, so it includes X and the interpreter.
"""

from tqdm import tqdm

from verification.benchmarks.measure import best_time, certified, in_fresh_process, peak_bytes
from verification.benchmarks.problems import expression_like, fit_path, single_cell_like

CASES = [
    (expression_like, 200, 100_000, 4, {}),
    (expression_like, 200, 1_000_000, 4, {}),
    (expression_like, 200, 100_000, 20, {}),
    (expression_like, 10_000, 2_000, 4, {}),
    (expression_like, 100_000, 2_000, 4, {}),
    (expression_like, 10_000, 2_000, 20, {}),
]


def run() -> list[dict]:
    return measure_all(CASES)


def measure_all(cases) -> list[dict]:
    return [in_fresh_process(_measure, *case) for case in tqdm(cases, disable=None, leave=False)]


def _measure(make, n, p, classes, options) -> dict:
    fit_path(*make(60, 4000, 3), n_lambdas=5)  # The warm-up.
    X, y = make(n, p, classes)
    sparse = make is single_cell_like
    size = X.data.nbytes + X.indices.nbytes if sparse else X.nbytes
    seconds, path = best_time(lambda: fit_path(X, y, **options), 1)
    return {
        "n × p": f"{n:,} × {p:,}{', sparse' * sparse}",
        "K": classes,
        "points": len(certified(path)),
        "features": len(path[-1].support),
        "seconds": seconds,
        "X, MB": size / 1e6,
        "peak over X": peak_bytes() / size,
    }
