"""Timing, and peak memory in a fresh process."""

import io
import multiprocessing
import re
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

RELEASE = "b829b0a"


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


@contextmanager
def release_checkout(commit: str = RELEASE) -> Iterator[str]:
    """A folder that holds a release's package, from this clone's history."""
    command = ["git", "-C", Path(__file__).parents[2], "archive", commit, "msdacvx"]
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
            archive.extractall(folder, filter="data")
        yield folder


@contextmanager
def release_process() -> Iterator[ProcessPoolExecutor]:
    """A process in which ``import msdacvx`` gives the release."""
    context = multiprocessing.get_context("spawn")
    with (
        release_checkout() as folder,
        ProcessPoolExecutor(1, context, _import_from, (folder,)) as process,
    ):
        yield process


@contextmanager
def against_release() -> Iterator[Callable[[Callable[[], Any], int], float]]:
    """Yield a function that gives a job's time here over its time under the release.

    Each side has a process of its own. They take turns, and the ratio is the median of the rounds.
    """
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as ours, release_process() as theirs:

        def ratio(job: Callable[[], Any], rounds: int) -> float:
            sides = ours, theirs
            for side in sides:
                side.submit(_load, job).result()
            times = [[side.submit(_time_loaded).result() for side in sides] for _ in range(rounds)]
            return statistics.median(new / old for new, old in times)

        yield ratio


_loaded: list[Callable[[], Any]] = []


def _import_from(folder: str) -> None:
    sys.path.insert(0, folder)
    import msdacvx

    assert msdacvx.__file__.startswith(folder)


def _load(job: Callable[[], Any]) -> None:
    _loaded[:] = [job]
    job()


def _time_loaded() -> float:
    return _mean_time(_loaded[0])


def peak_bytes() -> int:
    """This process's peak resident memory. Linux only: getrusage would count the parent's too."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def certified(path: Any) -> Any:
    if not all(solution.certificate.ok for solution in path):
        raise RuntimeError("a timed path is not certified")
    return path
