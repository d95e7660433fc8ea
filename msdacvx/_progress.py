"""Progress bars that appear only on a terminal, and only once work has lasted a while."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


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
