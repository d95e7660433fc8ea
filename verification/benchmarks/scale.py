"""The default path on large problems, each in a fresh process.

The peak is the whole process's, so it includes X and the interpreter.
"""

from tqdm import tqdm

from verification.benchmarks.measure import best_time, certified, in_fresh_process, peak_bytes
from verification.benchmarks.problems import expression_like, fit_path

CASES = [(200, 100_000, 4), (200, 1_000_000, 4), (200, 100_000, 20), (100_000, 2_000, 4)]


def run() -> list[dict]:
    return [in_fresh_process(_measure, *case) for case in tqdm(CASES, disable=None, leave=False)]


def _measure(n, p, classes) -> dict:
    for shape in [(60, 4000), (2000, 600)]:  # The warm-up.
        fit_path(*expression_like(*shape, 3))
    X, y = expression_like(n, p, classes)
    seconds, path = best_time(lambda: fit_path(X, y), 1)
    return {
        "n × p": f"{n:,} × {p:,}",
        "K": classes,
        "points": len(certified(path)),
        "features": len(path[-1].support),
        "seconds": seconds,
        "X, MB": X.nbytes / 1e6,
        "peak over X": peak_bytes() / X.nbytes,
    }
