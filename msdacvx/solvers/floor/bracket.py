"""What is known of the floor."""

from dataclasses import dataclass, field

from msdacvx._types import Floats


@dataclass(frozen=True, eq=False)
class Floor:
    """A bracket on the λ below which the objective is unbounded.

    Attributes
    ----------
    lower, upper : float
    ray : ndarray of shape (p, K-1) or None
        V with ZV = 0 and ⟨δ, V⟩ = lower·Ω(V). None when ``lower`` is 0.
    dual : ndarray of shape (p, K-1) or None
        Φ such that δ − ΣΦ has the dual norm ``upper``. None when no λ has a solution.
    """

    lower: float
    upper: float
    ray: Floats | None = field(repr=False)
    dual: Floats | None = field(repr=False)
