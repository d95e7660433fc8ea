"""Timing, and peak memory in a fresh process."""

import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


def best_time(job: Callable[[], Any], repeats: int = 7) -> tuple[float, Any]:
    """The least time in seconds, and the result. With repeats, the first run is the warm-up."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


def best_times(jobs: dict[Any, Callable[[], Any]], repeats: int = 9) -> dict[Any, float]:
    """Jobs take turns, so that a slow spell of the machine does not fall on one alone."""
    rounds = [{name: best_time(job, 2)[0] for name, job in jobs.items()} for _ in range(repeats)]
    return {name: min(times[name] for times in rounds) for name in jobs}


def in_fresh_process(job: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def peak_bytes() -> int:
    """This process's peak resident memory. Linux only: getrusage would count the parent's too."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def certified(path: Any) -> Any:
    if not all(solution.certificate.ok for solution in path):
        raise RuntimeError("a timed path is not certified")
    return path
