"""What the package tells its user while it runs: errors, warnings and progress.

The public errors set ``__module__``, so that tracebacks and pickles name them as users import them.
"""

import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from msdacvx._utils.types import Floats


class _WitnessedError(ValueError):
    def __init__(self, message: str, ray: Floats | None = None) -> None:
        super().__init__(message)
        self.ray = ray


class UnboundedError(_WitnessedError):
    """The objective has no minimum. A ``ValueError``.

    Parameters
    ----------
    message : str
        The cause.
    ray : ndarray of shape (p, K-1), optional
        A direction along which the objective falls for ever. It is kept as an attribute.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 1], [1, 1]], delta=[3.0, 1.0])
    >>> try:
    ...     mx.solve(problem, lam=0.5)
    ... except mx.UnboundedError as error:
    ...     print((error.ray / error.ray[0]).round(6).ravel())
    [ 1. -1.]
    """

    __module__ = "msdacvx"


class InfeasibleError(_WitnessedError):
    """The constraints cannot be met. A ``ValueError``.

    Parameters
    ----------
    message : str
        The cause.
    ray : ndarray of shape (p, 1), optional
        From `lpd`, a Farkas witness: v with Σv = 0 and δ'v > λ‖v‖₁. It is kept as an attribute.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 1], [1, 1]], delta=[3.0, 1.0])
    >>> try:
    ...     mx.lpd(problem, lam=0.5)
    ... except mx.InfeasibleError as error:
    ...     print(error.ray.round(6).ravel())
    [ 0.5 -0.5]
    """

    __module__ = "msdacvx"


class SolverError(RuntimeError):
    """Clarabel ended without an accurate answer, or your solver without any. A ``RuntimeError``.

    Rescaling X may help Clarabel. Unlike `UnboundedError`, it is no verdict on the problem, so a
    handler for ``ValueError`` does not catch it.

    Examples
    --------
    >>> import msdacvx as mx
    >>> issubclass(mx.SolverError, RuntimeError), issubclass(mx.SolverError, ValueError)
    (True, False)
    """

    __module__ = "msdacvx"


class ProxError(ValueError):
    """A penalty's prox cannot be compiled."""


class FloorWarning(UserWarning):
    """Some of the requested λs have no solution.

    Examples
    --------
    >>> import warnings
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 1], [1, 1]], delta=[3.0, 1.0])
    >>> with warnings.catch_warnings(action="ignore", category=mx.FloorWarning):
    ...     path = mx.solve_path(problem, [2.0, 0.5])
    >>> path.lambdas, path.stop_reason
    (array([2.]), 'floor')
    """

    __module__ = "msdacvx"


# doctest skips a class whose ``__module__`` is another module's, unless it is listed here.
__test__ = {
    kind.__name__: kind.__doc__
    for kind in (UnboundedError, InfeasibleError, SolverError, FloorWarning)
}


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line on the stack that is the user's."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    # sys._getframe is documented, despite its underscore.
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_unconverged(message: str) -> None:
    """Warn with scikit-learn's class, so that users' existing filters apply."""
    from sklearn.exceptions import ConvergenceWarning

    warn(message, ConvergenceWarning)


Result = TypeVar("Result")


@contextmanager
def progress(total: int, label: str) -> Iterator[Callable[[int], object]]:
    """Yield a function to call with the number of steps done so far.

    A bar appears only on a terminal, and only once the work has lasted a while.
    """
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
