"""Seconds for a whole process, first with an empty compile cache."""

import os
import subprocess
import sys
import tempfile

from verification.benchmarks.measure import best_time
from verification.data import ROOT

_PATH = """
import numpy as np, msdacvx as mx
X = np.random.default_rng(0).standard_normal((40, 3000))
mx.solve_path(mx.Problem.from_data(X, np.arange(40) % 3))
"""


def run() -> list[dict]:
    with tempfile.TemporaryDirectory() as cache:

        def seconds(code: str) -> float:
            options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "cwd": ROOT, "check": True}
            return best_time(lambda: subprocess.run([sys.executable, "-c", code], **options), 1)[0]

        return [
            {"process": "import msdacvx", "seconds": seconds("import msdacvx")},
            {"process": "the first path ever, which compiles", "seconds": seconds(_PATH)},
            {"process": "the same path in a second process", "seconds": seconds(_PATH)},
        ]
