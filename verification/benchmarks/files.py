"""``msdacvx fit --out`` on a table the size of the paper's, 127 × 22,283."""

import contextlib
import gzip
import io
import tempfile
from pathlib import Path

import pandas as pd

from msdacvx.cli import main
from verification.benchmarks.measure import best_time, in_fresh_process, peak_bytes
from verification.benchmarks.problems import expression_like, gds_text


def run() -> list[dict]:
    X, y = expression_like(127, 22_283, 3)
    table, labels = pd.DataFrame(X.round(6)).add_suffix("_at"), [f"state {k}" for k in y]
    with tempfile.TemporaryDirectory() as folder:
        csv, soft = Path(folder, "table.csv"), Path(folder, "GDS0.soft.gz")
        table.assign(**{"disease state": labels}).to_csv(csv)
        soft.write_bytes(gzip.compress(gds_text(table, labels).encode(), 1))
        return [in_fresh_process(_fit, path) for path in (csv, soft)]


def _fit(path: Path) -> dict:
    arguments = ["fit", str(path), "--label", "disease state", "--out", f"{path}.out"]
    with contextlib.redirect_stdout(io.StringIO()):
        seconds, _ = best_time(lambda: main(arguments, standalone_mode=False), 1)
    return {"file": path.name, "seconds": seconds, "peak MB": peak_bytes() / 1e6}
