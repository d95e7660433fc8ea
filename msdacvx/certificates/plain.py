"""Check a group-lasso solution at one λ, straight from X and y. It needs only numpy."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np


class PlainCheck(NamedTuple):
    ok: bool
    objective: float
    kkt_residual: float
    gap: float
    relative_gap: float

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return f"{'Certified' if self.ok else 'Not certified'}: {self._asdict()}"


def _reals(values: Any) -> Any:
    array = np.ma.asarray(values)
    if not np.ma.is_masked(array) and array.dtype.kind != "c":
        with suppress(TypeError):
            return np.asarray(array, dtype=float)
    raise ValueError("Pass X, θ, Φ, λ and tol as dense real numbers, with none of them masked.")


def _are_labels(labels: list[Any]) -> bool:
    is_text = [isinstance(label, str | bytes) for label in labels]
    missing = {"None", "nan", "inf", "-inf", "NaT", "<NA>"}.intersection(map(str, labels))
    return all(is_text) or not (any(is_text) or missing)


def check(
    X: Any, y: Any, theta: Any, lam: float, *, dual: Any = None, tol: float = 1e-6
) -> PlainCheck:
    """Does θ minimise ½‖Zθ‖² − ⟨δ, θ⟩ + λ Σ_j ‖θ_j‖? The witness Φ is ``dual``, or else θ."""
    X, theta, phi = _reals(X), _reals(theta), _reals(theta if dual is None else dual)
    lam, tol = _reals(lam).item(), _reals(tol).item()
    labels: Any = np.ma.asarray(y, dtype=object)  # Otherwise a NaN among text would become text.
    if labels.ndim != 1 or not _are_labels(labels.tolist()):
        raise ValueError("Pass y (n,) as all text or all numbers, with none missing.")
    _, first, codes = np.unique(labels.data, return_index=True, return_inverse=True)
    n, K = len(codes), len(first)
    if X.ndim != 2 or not len(X) == n > K > 1 or not theta.shape == phi.shape == (len(X.T), K - 1):
        raise ValueError("Pass X (n, p), y (n,) with 1 < K < n classes, and θ and Φ (p, K-1).")
    if not (0 < lam < np.inf and 0 < tol < 1 and np.abs(X).max() < 2**53):
        raise ValueError("Pass a finite λ > 0, a tol between 0 and 1, and an X below 2^53.")

    # Each class is measured from its first sample, so that an offset costs no digits.
    shifted = X - X[first][codes]
    if (shifted.any(axis=0) & (np.abs(shifted).max(axis=0) < 1e-150)).any():
        raise ValueError("A column of X is too small to square in double precision; rescale it.")
    means = np.array([shifted[codes == k].mean(axis=0) for k in range(K)])
    Z = (shifted - means[codes]) / np.sqrt(n - K)
    delta = (X[first[1:]] - X[first[0]] + (means[1:] - means[0])).T
    sizes = np.hypot.reduce(np.abs(theta), axis=1)
    penalty = lam * sizes.sum()
    objective = np.sum((Z @ theta) ** 2) / 2 - np.sum(delta * theta) + penalty

    # KKT: g_j = λθ_j/‖θ_j‖ on a non-zero row, and ‖g_j‖ ≤ λ on a zero one.
    g = delta - Z.T @ (Z @ theta)
    misses = np.linalg.norm(g / lam - theta / np.where(sizes > 0, sizes, 1)[:, None], axis=1)
    kkt = np.where(sizes > 0, misses, misses - 1).max(initial=0)

    # Duality: for any R, if every ‖(δ − Z'R)_j‖ ≤ λ, then no θ has an objective below −½‖R‖².
    # So ZΦ is rounded once, and that R serves throughout. If it is mere rounding, 0 serves.
    R, uncancelled = Z @ phi, np.linalg.norm(np.linalg.norm(Z, axis=0) * phi.T, axis=0).sum()
    R = R if 2**-52 * uncancelled <= 1e-2 * np.linalg.norm(R) < np.inf else np.zeros_like(R)
    g_phi = delta - Z.T @ R
    feasible = np.linalg.norm(g_phi / lam, axis=1).max() <= 1 + 1e-13
    gap = np.sum((Z @ theta - R) ** 2) / 2 + penalty - np.sum(g_phi * theta)
    gap = max(gap, 0) if feasible and np.isfinite(gap) else np.inf
    relative = gap / (abs(objective) + penalty) if penalty > 0 else np.inf if gap else 0
    ok = bool(kkt <= tol and relative <= tol)
    return PlainCheck(ok, float(objective), float(kkt), float(gap), float(relative))
