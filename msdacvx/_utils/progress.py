"""Progress bars that appear only on a terminal, and only once work has lasted a while."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any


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


def results_as_ready(
    tasks: Iterable[Any], n_jobs: int | None, *, ordered: bool, prefer: str | None = None
) -> Iterator[Any]:
    """Run joblib's delayed calls on any backend, yielding results early so that a bar can move."""
    from joblib import Parallel, effective_n_jobs

    try:
        run = Parallel(
            n_jobs, prefer=prefer, return_as="generator" if ordered else "generator_unordered"
        )
    except ValueError:
        # Backends such as multiprocessing return only whole lists, and joblib has no public way to
        # ask in advance. They get a few tasks at a time. A bad argument raises again here.
        run = Parallel(n_jobs, prefer=prefer)
    else:
        yield from run(tasks)
        return
    remaining, batch_size = iter(tasks), 4 * effective_n_jobs(run.n_jobs)
    with run:  # Keeps the workers from one batch to the next.
        while batch := list(islice(remaining, batch_size)):
            yield from run(batch)
