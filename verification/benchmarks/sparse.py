"""The default path on single-cell counts of 50,000 × 20,000."""

from verification.benchmarks.problems import single_cell_like
from verification.benchmarks.scale import measure_all


def run() -> list[dict]:
    return measure_all([(single_cell_like, 50_000, 20_000, 10, {})])
