"""Timing, and peak memory in a fresh process."""

import multiprocessing
import re
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np


def best_time(job: Callable[[], Any], repeats: int = 7) -> tuple[float, Any]:
    """The least time in seconds, and the result. With repeats, the first run is the warm-up."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


def compare(jobs: dict[Any, Callable[[], Any]], rounds: int) -> Callable[[Any, Any], float]:
    """Return a function that gives one job's time over another's: the median over the rounds.

    Jobs take turns, so that a slow spell of the machine falls on both sides of a ratio. A ratio of
    best times would favour the shorter job, which more often fits between two such spells.
    """
    for job in jobs.values():
        job()
    times = [{name: _mean_time(job) for name, job in jobs.items()} for _ in range(rounds)]
    return lambda over, under: statistics.median(taken[over] / taken[under] for taken in times)


def _mean_time(job: Callable[[], Any], seconds: float = 0.05) -> float:
    start, runs = time.perf_counter(), 0
    while (spent := time.perf_counter() - start) < seconds:
        job()
        runs += 1
    return spent / runs


def in_fresh_process(job: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def time_products(X: Any, path: Any, repeats: int) -> float:
    """Seconds for one pass over X, and for the columns of X'X of the features that ever enter."""
    entered = X[:, np.unique(np.concatenate([solution.support for solution in path]))].T.copy()
    return best_time(lambda: (np.ones(X.shape[0]) @ X, entered @ X), repeats)[0]


def peak_bytes() -> int:
    """This process's peak resident memory. Linux only: getrusage would count the parent's too."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def certified(path: Any) -> Any:
    if not all(solution.certificate.ok for solution in path):
        raise RuntimeError("a timed path is not certified")
    return path
