"""The jobs that users wait for: the release's time over ours, each in a process of its own."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
from statistics import median
from typing import NamedTuple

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
model, (X, y) = mx.MSDACV(), mx.theory.paper_model(1).sample({}, 0)
{}
model.fit(X, y)
print(json.dumps({{"seconds": time.perf_counter() - start}}))
"""
_PATH = """
from verification.benchmarks.measure import certified, peak_bytes
from verification.benchmarks.problems import *
fit_path(*{make}(2000, 600, {size[2]}))
X, y = {make}(*{size})
start = time.perf_counter()
path = fit_path(X, y)
seconds, share = time.perf_counter() - start, peak_bytes() / (8 * X.shape[0] * X.shape[1])
assert len(certified(path)) == 100
print(json.dumps({{"seconds": seconds, "peak over the dense X": share}}))
"""
_REAL_SETS = """
import msdacvx as mx
from verification import data
model, sets = {}, [data.load(name) for name in {}]
model.fit(*data.load("srbct"))
start = time.perf_counter()
assert all(model.fit(X, y).solution_.certificate.ok for X, y in sets)
print(json.dumps({{"seconds": time.perf_counter() - start}}))
"""
_ELASTIC_NET = "mx.MSDACV(penalty=mx.GroupElasticNet(0.1))"


class Job(NamedTuple):
    name: str
    code: str
    rounds: int = 3
    compiles: bool = False


def path_job(make: str, n: int, p: int, classes: int, rounds: int = 3) -> Job:
    name = f"{n:,} × {p:,}{' sparse' * (make == 'single_cell_like')}, K = {classes}"
    return Job(name, _PATH.format(make=make, size=(n, p, classes)), rounds)


JOBS = [
    Job("First MSDACV fit, with imports", _FIRST_FIT.format(75, ""), compiles=True),
    Job("The same, with a floor", _FIRST_FIT.format(10, ""), compiles=True),
    Job("That fit alone", _FIRST_FIT.format(10, "start = time.perf_counter()"), compiles=True),
    path_job("expression_like", 10_000, 2000, 4),
    path_job("expression_like", 10_000, 2000, 20, rounds=1),
    path_job("single_cell_like", 15_000, 6000, 10, rounds=1),
    Job("Elastic-net MSDACV, the 14 sets", _REAL_SETS.format(_ELASTIC_NET, "data.names()")),
    Job("The same on lymphoma", _REAL_SETS.format(_ELASTIC_NET, ["lymphoma"]), rounds=1),
    Job("AutoMSDA, the 14 sets", _REAL_SETS.format("mx.AutoMSDA()", "data.names()")),
]


def _measure(job: Job, folder: object, caches: str) -> dict:
    """The process finds the package in its working folder."""
    cache = tempfile.mkdtemp(dir=caches) if job.compiles else caches
    options = {"cwd": folder, "env": os.environ | {"NUMBA_CACHE_DIR": cache}}
    return json.loads(subprocess.check_output([sys.executable, "-c", _HEAD + job.code], **options))


def compare(job: Job) -> dict:
    """The two sides take turns, and each figure is the median of the rounds."""
    with release_checkout() as release, tempfile.TemporaryDirectory() as caches:
        for folder in (ROOT, release):  # As installing does.
            compileall.compile_dir(os.path.join(folder, "msdacvx"), quiet=1)
        rounds = [
            [_measure(job, folder, caches) for folder in (ROOT, release)] for _ in range(job.rounds)
        ]
    row = {name: median(ours[name] for ours, _ in rounds) for name in rounds[0][0]}
    speed_up = median(theirs["seconds"] / ours["seconds"] for ours, theirs in rounds)
    return {"job": job.name} | row | {"the release over ours": speed_up}


def run() -> list[dict]:
    return [compare(job) for job in tqdm(JOBS, disable=None, leave=False)]
