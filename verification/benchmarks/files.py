"""``msdacvx fit --out`` on a table the size of the paper's, 127 × 22,283, against the release."""

import gzip
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from verification.benchmarks.measure import best_time, release_checkout
from verification.benchmarks.problems import expression_like, gds_text
from verification.data import ROOT

_LOAD = "import sklearn.model_selection, pandas, numba, matplotlib.figure, os; os._exit(0)"


def _seconds(folder: Path | str, *arguments: object) -> float:
    """In a new process, which finds the package in its working folder."""
    command = [sys.executable, *map(str, arguments)]
    return best_time(partial(subprocess.check_output, command, cwd=folder), 1)[0]


def _row(path: Path, release: str) -> dict:
    fit = (
        "-m",
        "msdacvx",
        "fit",
        path,
        "--label",
        "disease state",
        "--out",
        f"{path}.out",
        "--force",
    )
    rounds = [
        (_seconds(ROOT, *fit), _seconds(release, *fit), _seconds(ROOT, "-c", _LOAD))
        for _ in range(4)
    ]
    ours, theirs, libraries = (statistics.median(times[1:]) for times in zip(*rounds, strict=True))
    return {
        "file": path.name,
        "seconds": ours,
        "of which importing libraries": libraries,
        "over the release": ours / theirs,
        "the same, less importing": (ours - libraries) / (theirs - libraries),
    }


def run() -> list[dict]:
    X, y = expression_like(127, 22_283, 3)
    table, labels = pd.DataFrame(X.round(6)).add_suffix("_at"), [f"state {k}" for k in y]
    with tempfile.TemporaryDirectory() as folder, release_checkout() as release:
        csv, soft = Path(folder, "table.csv"), Path(folder, "GDS0.soft.gz")
        table.assign(**{"disease state": labels}).to_csv(csv)
        soft.write_bytes(gzip.compress(gds_text(table, labels).encode(), 1))
        return [_row(path, release) for path in (csv, soft)]
