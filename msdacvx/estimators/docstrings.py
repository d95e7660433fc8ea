"""Parameters and attributes that several classifiers share are described once."""

import inspect
import re
from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)
_ENTRY = r"(?m)^(.+?) : .*(?:\n    .*)+"  # Names and a type, and then the indented description.


def shares_entries_of(source: type) -> Callable[[Class], Class]:
    """In a docstring, replace a line such as "priors, tol : as in MSDA" by those entries."""
    found = re.finditer(_ENTRY, inspect.getdoc(source) or "")
    entries = {name: entry[0] for entry in found for name in entry[1].split(", ")}

    def in_full(line: re.Match[str]) -> str:
        return "\n".join(dict.fromkeys(entries[name] for name in line[1].split(", ")))

    def decorate(cls: Class) -> Class:
        if cls.__doc__:  # python -OO strips docstrings.
            reference = rf"(?m)^(.+) : as in {source.__name__}$"
            cls.__doc__ = re.sub(reference, in_full, inspect.cleandoc(cls.__doc__))
        return cls

    return decorate
