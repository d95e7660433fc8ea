"""The jobs that users wait for: the release's time over ours, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile

from tqdm import tqdm

from verification.benchmarks.measure import release_checkout
from verification.data import ROOT

_HEAD = f"""
import json, sys, time, warnings
sys.path.append({str(ROOT)!r})
warnings.simplefilter("ignore")
start = time.perf_counter()
"""
_FIRST_FIT = """
import msdacvx as mx
mx.MSDACV().fit(*mx.theory.paper_model(1).sample({}, 0))
print(json.dumps({{"seconds": time.perf_counter() - start}}))
"""
_PATH = """
from verification.benchmarks.measure import certified, peak_bytes
from verification.benchmarks.problems import *
fit_path(*{make}(2000, 600, {size[2]}), n_lambdas=5)
X, y = {make}(*{size})
start = time.perf_counter()
path = fit_path(X, y)
seconds, share = time.perf_counter() - start, peak_bytes() / (8 * X.shape[0] * X.shape[1])
assert len(certified(path)) == 100
print(json.dumps({{"seconds": seconds, "peak over the dense X": share}}))
"""
_ELASTIC_NET = """
import msdacvx as mx
from verification import data
model, sets = mx.MSDACV(penalty=mx.GroupElasticNet(0.1)), [data.load(name) for name in {}]
model.fit(*data.load("srbct"))
start = time.perf_counter()
assert all(model.fit(X, y).solution_.certificate.ok for X, y in sets)
print(json.dumps({{"seconds": time.perf_counter() - start}}))
"""
JOBS = {
    "First MSDACV fit, Model 1": _FIRST_FIT.format(75),
    "First MSDACV fit, with a floor": _FIRST_FIT.format(10),
    "10,000 × 2,000, K = 4": _PATH.format(make="expression_like", size=(10_000, 2000, 4)),
    "10,000 × 2,000, K = 20": _PATH.format(make="expression_like", size=(10_000, 2000, 20)),
    "15,000 × 6,000 sparse, K = 10": _PATH.format(make="single_cell_like", size=(15_000, 6000, 10)),
    "Elastic-net MSDACV, the 14 sets": _ELASTIC_NET.format("data.names()"),
    "Elastic-net MSDACV, lymphoma": _ELASTIC_NET.format(["lymphoma"]),
}


def _measure(code: str, folder: object, cache: str) -> dict:
    """The process finds the package in its working folder."""
    options = {"cwd": folder, "env": os.environ | {"NUMBA_CACHE_DIR": cache}}
    return json.loads(subprocess.check_output([sys.executable, "-c", _HEAD + code], **options))


def run() -> list[dict]:
    rows = []
    with release_checkout() as release, tempfile.TemporaryDirectory() as caches:
        for name, code in tqdm(JOBS.items(), disable=None, leave=False):
            cache = os.path.join(caches, str(len(rows)) if name.startswith("First") else "0")
            ours, theirs = (_measure(code, folder, cache) for folder in (ROOT, release))
            speed_up = theirs["seconds"] / ours["seconds"]
            rows.append({"job": name} | ours | {"the release over ours": speed_up})
    return rows
