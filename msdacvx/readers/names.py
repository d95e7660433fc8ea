"""Matching the names that a user gives against those in a file, and quoting them in messages."""

import re
from collections.abc import Sequence
from typing import Any


def folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def counts_up(cells: Sequence[str]) -> bool:
    """Whether there are five or more cells, and they are consecutive whole numbers."""
    if len(cells) <= 4 or not re.fullmatch(r"[0-9]{1,18}", cells[0]):
        return False
    return all(cell == str(number) for number, cell in enumerate(cells, int(cells[0])))


def some(items: Sequence[Any], limit: int = 5) -> str:
    """Quote the first few items for a message, and count the rest."""
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(repr(item)[:60] for item in items[:limit]) + more


def matches(name: str, names: Sequence[str]) -> list[int]:
    """The positions of a name, or else of those that differ from it only in case or spaces."""
    exact, wanted = [j for j, other in enumerate(names) if other == name], folded(name)
    return exact or [j for j, other in enumerate(names) if folded(other) == wanted]


def find(name: str, names: Sequence[str], kind: str, advice: str = "") -> int:
    found = matches(name, names)
    if len(found) > 1:
        raise ValueError(f"More than one {kind} is named {name!r}. Rename all but one.")
    if not found:
        known = some([other for other in names if other], 20) or "none"
        raise ValueError(f"There is no {kind} {name!r}. There are: {known}. {advice}".strip())
    return found[0]
