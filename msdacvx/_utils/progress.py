"""Progress bars that appear only on a terminal, and only once work has lasted a while."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Result = TypeVar("Result")


@contextmanager
def progress(total: int, label: str) -> Iterator[Callable[[int], object]]:
    """Yield a function to call with the number of steps done so far."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not (in_main_thread and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, delay=1.0, leave=False) as bar:
        yield lambda done: bar.update(done - bar.n)


def map_in_parallel(
    function: Callable[..., Result],
    arguments: Iterable[tuple],
    *,
    total: int,
    label: str,
    n_jobs: int | None,
    prefer: str | None = None,
) -> list[Result]:
    """Call ``function`` on each tuple, in workers that share scikit-learn's configuration."""
    from sklearn.utils.parallel import Parallel, delayed  # scikit-learn is slow to import.

    tasks = (delayed(function)(*each) for each in arguments)
    results = []
    with progress(total, label) as report:
        for result in Parallel(n_jobs, prefer=prefer, return_as="generator")(tasks):
            results.append(result)
            report(len(results))
    return results
