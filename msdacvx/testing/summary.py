"""What the suite found, for one case and for all."""

import textwrap
from dataclasses import dataclass, field

import numpy as np

from msdacvx._utils.types import Floats, Verdict
from msdacvx.testing.case import Case

_MOST_ENTRIES_SHOWN, _MOST_NAMES_SHOWN = 12, 12


@dataclass(frozen=True, eq=False, repr=False)
class Result(Verdict):
    """The verdict on one case. It is true only when ``ok`` is.

    Attributes
    ----------
    ok : bool
        Whether the answer is right.
    case : Case
        The case.
    message : str
        What is wrong, if anything.
    answer : ndarray of shape (p, K-1), or None
        The solver's θ, if it gave one that can be measured. On a path, one for each λ.
    excess, gap, distance : float
        Relative errors: of the objective, of a first-order bound on it, and of θ. NaN without a θ.

    Examples
    --------
    >>> import msdacvx as mx
    >>> result = mx.testing.check_case(lambda case: None, mx.testing.cases()[0])
    >>> result.ok, result.message
    (False, 'it answered that there is no solution, and there is one')
    """

    headlines = ("Passed", "Failed")

    ok: bool
    case: Case
    message: str
    answer: Floats | None = field(default=None, repr=False)
    excess: float = field(default=np.nan, repr=False)
    gap: float = field(default=np.nan, repr=False)
    distance: float = field(default=np.nan, repr=False)

    @property
    def name(self) -> str:
        """The case's name."""
        return self.case.name

    @property
    def tags(self) -> frozenset[str]:
        """The case's tags."""
        return self.case.tags


@dataclass(frozen=True, eq=False, repr=False)
class SolverReport(Verdict):
    """The verdict on a solver. Print it to see the likely cause of any failures.

    Attributes
    ----------
    results : tuple of Result
        One for each case that was run.
    skipped : tuple of Case
        The cases that were not run.
    skipped_tags : frozenset of str
        The tags that the solver does not support.
    accuracy : float
        What was demanded.
    causes : tuple of str
        What would explain the failures, most likely first.

    Examples
    --------
    >>> import msdacvx as mx
    >>> mx.testing.check_solver(lambda case: case.theta, skip=["wide"]).ok
    True
    """

    results: tuple[Result, ...]
    skipped: tuple[Case, ...]
    skipped_tags: frozenset[str]
    accuracy: float
    causes: tuple[str, ...]

    @property
    def failures(self) -> list[Result]:
        """The cases that failed, smallest first."""
        failed = [result for result in self.results if not result.ok]
        return sorted(failed, key=lambda result: (result.case.delta.size, len(result.tags)))

    @property
    def ok(self) -> bool:
        """Whether some cases were run, and all of them passed."""
        return bool(self.results) and not self.failures

    @property
    def shared_tags(self) -> frozenset[str]:
        """The tags that every failure has."""
        tags = [failure.tags for failure in self.failures]
        return frozenset.intersection(*tags) if tags else frozenset()

    def __repr__(self) -> str:
        failures, count = self.failures, len(self.results)
        verdict = f"Passed all {count}" if self.ok else f"Failed {len(failures)} of {count}"
        lines = [f"{verdict} cases, at an accuracy of {self.accuracy:g}."]
        if self.skipped:
            tags = ", ".join(sorted(self.skipped_tags))
            lines.append(f"Skipped {len(self.skipped)} cases, with the tags: {tags}.")
        if failures:
            lines += ["", *(f"Likely cause: {cause}" for cause in self.causes), *self._pattern()]
            names = ", ".join(failure.name for failure in failures[:_MOST_NAMES_SHOWN])
            lines += [f"The failures: {names}{', …' * (len(failures) > _MOST_NAMES_SHOWN)}", ""]
        text = "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)
        return f"{text}\n{_describe(failures[0])}" if failures else text

    def _pattern(self) -> list[str]:
        """Name the tags that all failures share, and those that fail unusually often."""
        lines = []
        # A tag says nothing of the cause if the cases that passed all have it too.
        passed = [result.tags for result in self.results if result.ok]
        if telling := self.shared_tags - (frozenset.intersection(*passed) if passed else set()):
            lines.append(f"Every failure has the tags: {', '.join(sorted(telling))}.")
        counts = []
        for tag in sorted(frozenset().union(*(failure.tags for failure in self.failures))):
            verdicts = [result.ok for result in self.results if tag in result.tags]
            counts.append((verdicts.count(False) / len(verdicts), len(verdicts), tag))
        overall = len(self.failures) / len(self.results)
        worst = [entry for entry in sorted(counts, reverse=True) if entry[0] > 1.5 * overall][:5]
        if worst:
            shown = [f"{tag} ({round(share * size)} of {size})" for share, size, tag in worst]
            lines.append(f"Failures gather in: {', '.join(shown)}.")
        return lines


def _describe(failure: Result) -> str:
    case = failure.case
    lines = [f"Smallest failing case: {case!r}", f"  tags: {', '.join(sorted(case.tags))}"]
    lines.append(textwrap.fill(failure.message, 100, initial_indent="  ", subsequent_indent="  "))
    if case.lambdas is None and case.delta.size <= _MOST_ENTRIES_SHOWN and len(case.delta) <= 4:
        values = {name: getattr(case, name) for name in ("sigma", "delta", "lam", "weights")}
        for name, value in (values | {"right θ": case.theta, "your θ": failure.answer}).items():
            if value is not None:
                shown = np.array2string(np.asarray(value), precision=6, separator=", ")
                lines.append(f"  {name} = {' '.join(shown.split())}")
    return "\n".join(lines)
