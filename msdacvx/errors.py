"""Errors that carry a witness, and the package's warnings."""

import os
import sys
import warnings

from msdacvx._types import Floats


class _WitnessedError(ValueError):
    def __init__(self, message: str, ray: Floats | None = None) -> None:
        super().__init__(message)
        self.ray = ray


class UnboundedError(_WitnessedError):
    """The objective has no minimum. It falls for ever along ``ray``, of shape (p, K-1)."""


class InfeasibleError(_WitnessedError):
    """The constraints cannot be met. For LPD, ``ray`` is a Farkas witness of that."""


class SolverError(RuntimeError):
    """Clarabel ended without an accurate answer."""


class ProxError(ValueError):
    """A penalty's prox cannot be compiled."""


class FloorWarning(UserWarning):
    """Some of the requested λs have no solution."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line on the stack that is the user's."""
    package = os.path.dirname(__file__) + os.sep
    # Documented, despite its name.
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_unconverged(message: str) -> None:
    """Warn with scikit-learn's class, so that users' existing filters apply."""
    from sklearn.exceptions import ConvergenceWarning

    warn(message, ConvergenceWarning)
