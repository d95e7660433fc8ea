"""The package's errors and warnings.

The public ones set ``__module__``, so that tracebacks and pickles name them as users import them.
"""

import os
import sys
import warnings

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
    """Clarabel ended without an accurate answer. A ``RuntimeError``.

    Rescaling X may help. Unlike `UnboundedError`, it is no verdict on the problem, so a handler for
    ``ValueError`` does not catch it.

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
