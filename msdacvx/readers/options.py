"""What reading is told, by flags and by a saved model, and what it reports back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

from msdacvx._utils import validation as validate
from msdacvx.readers.names import matches

_CHOICES = {
    "genes_in": ("rows", "columns"),
    "missing": ("refuse", "impute", "low", "drop-features", "drop-samples", "keep"),
    "repeats": ("refuse", "first", "mean"),
    "similar_labels": ("refuse", "merge", "keep"),
    "unlabelled": ("refuse", "drop", "keep"),
    "unnamed": ("refuse", "drop"),
    "decimal": (".", ","),
}
_POLICIES = ("missing", "repeats", "similar_labels", "unlabelled", "unnamed")
# Options that only some files have a use for, and which those are.
_SPECIAL = {
    "sheet": "an xlsx workbook",
    "samples_sheet": "a sample sheet that is an xlsx workbook",
    "layer": "an h5ad file",
    "encoding": "text",
    "delimiter": "a plain text table",
    "decimal": "numbers that are written as text",
    "join_on": "a sample sheet with named columns",
}


@dataclass(frozen=True)
class Known:
    """What a saved model knows of its training file. The user's own flags take precedence."""

    features: frozenset[str] = frozenset()
    classes: frozenset[str] = frozenset()
    # For each covariate, its levels, or None if it is numeric.
    levels: Mapping[str, Sequence[str] | None] = field(default_factory=dict)
    flags: Mapping[str, Any] = field(default_factory=dict)  # Those that it was read with.
    fills_gaps: bool = False  # The model will impute a feature that the file lacks.

    def flag(self, name: str) -> str | None:
        """A flag of the training file, if it is valid. It settles what a new file leaves open."""
        value = self.flags.get(name)
        return value if isinstance(value, str) and value in _CHOICES.get(name, [value]) else None

    @property
    def policies(self) -> dict[str, Any]:
        """The flags that hold for any file, and so are applied before reading."""
        return {name: value for name in _POLICIES if (value := self.flag(name))}


@dataclass(frozen=True)
class Options:
    """The keywords of `read_table`, which are the command line's flags."""

    label: str | None = None
    samples: str | PathLike[str] | None = None
    genes_in: str | None = None
    id_column: str | None = None
    ignore: Sequence[str] = ()
    missing: str = "refuse"
    repeats: str = "refuse"
    similar_labels: str = "refuse"
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    features: Sequence[str] | None = None  # Only these are read.
    groups: str | None = None
    layer: str | None = None
    samples_sheet: str | None = None
    join_on: str | None = None
    unlabelled: str = "refuse"
    unnamed: str = "refuse"
    covariates: Sequence[str] = ()
    adjust_for: Sequence[str] = ()
    sample_pattern: str | None = None
    delimiter: str | None = None
    known: Known = field(default_factory=Known)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None:
                validate.one_of(getattr(self, name), name, choices)
        for name in self.all_covariates:
            if not isinstance(name, str) or not name.strip():
                raise ValueError(f"A covariate is given by its column's name, not as {name!r}.")
            if self.all_covariates.count(name) > 1:
                raise ValueError(f"The covariate {name!r} is given twice. Name it once.")
            for title, role in [(self.label, "labels"), (self.id_column, "ids")]:
                if title is not None and matches(name, [title]):
                    raise ValueError(f"{name!r} cannot hold both the {role} and a covariate.")
            if matches(name, self.ignore):
                raise ValueError(f"{name!r} cannot be both ignored and a covariate.")

    @property
    def all_covariates(self) -> list[str]:
        return [*self.covariates, *self.adjust_for]


@dataclass(frozen=True)
class Log:
    """What reading reports back."""

    notes: list[str] = field(default_factory=list)  # What was assumed, changed or set aside.
    used: set[str] = field(default_factory=set)

    def use(self, options: Options, name: str) -> Any:
        """The value of an option in `_SPECIAL`, recording that this file had a use for it."""
        self.used.add(name)
        return getattr(options, name)

    def refuse_unused(self, options: Options) -> None:
        for name, use in _SPECIAL.items():
            if getattr(options, name) is not None and name not in self.used:
                raise ValueError(f"--{name.replace('_', '-')} is only for {use}. Leave it out.")
