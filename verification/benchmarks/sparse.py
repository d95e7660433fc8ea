"""Single-cell counts, stopped at 2,000 features and followed to the end of the default path."""

from verification.benchmarks.problems import single_cell_like
from verification.benchmarks.scale import measure_all


def run() -> list[dict]:
    limits = ({"max_features": 2000}, {})
    return measure_all([(single_cell_like, 50_000, 20_000, 10, limit) for limit in limits])
