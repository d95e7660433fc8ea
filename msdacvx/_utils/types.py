"""Types shared by the package: array aliases, and the base of every verdict."""

from dataclasses import fields
from typing import Any, ClassVar

from numpy.typing import NDArray

Floats = NDArray[Any]
Indices = NDArray[Any]


class Verdict:
    """A certificate, proof or check, which is true in an ``assert`` only if it passed.

    Subclasses are dataclasses, declared with ``repr=False``, that have ``ok`` or ``holds``. If
    a false one may have refuted nothing, it also has ``decided``.
    """

    # What the repr opens with: on success, and on failure.
    headlines: ClassVar[tuple[str, str]] = ("Holds", "Fails")

    def __bool__(self: Any) -> bool:
        return bool(self.ok if hasattr(self, "ok") else self.holds)

    def _shown(self: Any) -> list[str]:
        return [field.name for field in fields(self) if field.repr]

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._shown())
        headline = self.headlines[not self] if getattr(self, "decided", True) else "Cannot decide"
        return f"{headline}: {type(self).__name__}({shown})"
