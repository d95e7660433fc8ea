"""As `waits`, on single-cell counts of 50,000 × 20,000. The release takes about twenty minutes."""

from verification.benchmarks.waits import compare, path_job


def run() -> list[dict]:
    return [compare(path_job("single_cell_like", 50_000, 20_000, 10, rounds=1))]
