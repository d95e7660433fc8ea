"""What is known of the floor."""

from dataclasses import dataclass, field

from msdacvx._utils.types import Floats


@dataclass(frozen=True, eq=False)
class Floor:
    """A bracket on the λ below which the objective is unbounded, from `lambda_floor`.

    Attributes
    ----------
    lower, upper : float
        The floor lies between them.
    ray : ndarray of shape (p, K-1) or None
        V with ZV = 0 and ⟨δ, V⟩ = lower·Ω(V). None when ``lower`` is 0.
    dual : ndarray of shape (p, K-1) or None
        Φ such that δ − ΣΦ has the dual norm ``upper``. None when no λ has a solution.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 1], [1, 1]], delta=[3.0, 1.0])
    >>> floor = mx.lambda_floor(problem)
    >>> round(floor.lower, 2), round(floor.upper, 2), (floor.ray / floor.ray[0]).round(6).tolist()
    (1.0, 1.0, [[1.0], [-1.0]])
    """

    lower: float
    upper: float
    ray: Floats | None = field(repr=False)
    dual: Floats | None = field(repr=False)
