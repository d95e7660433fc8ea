"""One small fit in a new process, against importing the libraries that it needs."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from statistics import median

from tqdm import trange

from verification.benchmarks.measure import best_time

_FIT = "import msdacvx as mx; mx.MSDACV().fit(*mx.theory.paper_model(1).sample(75, 0))"
# They run in this order on an empty cache, so the first compiles and the second does not.
JOBS = {
    "The first fit after installing": _FIT,
    "The same fit in a later process": _FIT,
    "Importing scikit-learn and numba": "import numba, sklearn.model_selection",
}


def _round() -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        start = partial(subprocess.run, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)
        commands = ([sys.executable, "-c", code] for code in JOBS.values())
        return [best_time(partial(start, command), 1)[0] for command in commands]


def run() -> list[dict]:
    rounds = [_round() for _ in trange(3, disable=None, leave=False)]
    seconds = [median(times) for times in zip(*rounds, strict=True)]
    return [
        {"job": job, "seconds": taken, "over the imports": taken / seconds[-1]}
        for job, taken in zip(JOBS, seconds, strict=True)
    ]
