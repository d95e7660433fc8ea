"""`find_counterexample`: test a conjecture on small populations in rational numbers.

As in property-based testing, examples are drawn at random, and one that refutes the conjecture is
then shrunk: replaced by simpler examples for as long as they refute it too. If the conjecture has a
margin, the method of Nelder and Mead (1965) also follows it downhill from promising draws.
"""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import SolverError, progress, warn
from msdacvx._utils.types import Floats
from msdacvx.theory.examples import Candidate, Member, draw, draw_member, move, shrink
from msdacvx.theory.population import Population

_STARTS = 20  # A descent starts from the best of this many draws that have a margin,
_PATIENCE = 200  # or of fewer, once this many have been drawn.
_STEPS = 15  # A descent's evaluations, for each number that it moves.
_NUDGES = (1e-8, -2e-8, 3e-8, -5e-8, 7e-8)  # Too small to change a margin, but not its rounding.


@dataclass(frozen=True, eq=False, repr=False)
class CounterexampleSearch:
    """What `find_counterexample` found. It is true if there is a counterexample; print it for that.

    Attributes
    ----------
    population : Population or None
        It meets the hypothesis and not the conclusion. None if there was no such population.
    lam : float or None
        The λ that goes with it, if either function takes one.
    code : str
        Python that makes ``population`` and ``lam``, in small rationals; otherwise empty.
    n_trials, n_met : int
        How many populations were tried, and how many of them met the hypothesis.
    margin : float or None
        The hit's margin, or with no hit the least that was seen. None with a ``conclusion``.
    x : ndarray or None
        The hit's place in a ``family``.

    Examples
    --------
    >>> import msdacvx as mx
    >>> mx.theory.find_counterexample(lambda model: True, lambda model: True, n_trials=10)
    No counterexample: 10 of 10 trials met the hypothesis. This is a search, and not a proof.
    """

    population: Population | None
    lam: float | None
    code: str
    n_trials: int
    n_met: int
    margin: float | None = None
    x: Floats | None = None

    @property
    def found(self) -> bool:
        """Whether there is a counterexample."""
        return self.population is not None

    def __bool__(self) -> bool:
        return self.found

    def __repr__(self) -> str:
        tally = f"{self.n_met} of {self.n_trials} trials met the hypothesis"
        if self.found:
            return f"# A counterexample, once {tally}.\n{self.code}"
        if self.margin is not None:
            tally += f", and the least margin was {self.margin:.2g}"
        return f"No counterexample: {tally}. This is a search, and not a proof."


def find_counterexample(
    hypothesis: Callable[..., Any],
    conclusion: Callable[..., Any] | None = None,
    *,
    margin: Callable[..., Any] | None = None,
    family: Callable[[Floats], Population] | None = None,
    dimension: int | None = None,
    tol: float = 1e-4,
    n_classes: Any = (2, 3, 4),
    n_features: Any = (1, 2, 3, 4),
    n_trials: int = 3000,
    seed: Any = 0,
) -> CounterexampleSearch:
    """Search for a small population that meets a hypothesis and not its conclusion.

    Parameters
    ----------
    hypothesis, conclusion : callable
        Each takes a `Population`, or one and λ, and returns something true or false. Leave room
        for rounding: write ``a <= b + 1e-9`` for a bound.
    margin : callable, optional
        Stands in for ``conclusion``, and returns a number that is negative where the conjecture
        fails. The search follows it downhill. A margin that is not finite is no hit.
    family : callable, optional
        Gives a `Population` for any array x of ``dimension`` real numbers, which are drawn at a
        scale of about 1. Without it, the search draws populations whose classes' means all differ.
    dimension : int, optional
        The length of x.
    tol : float, default 1e-4
        A hit's margin is below −tol. The default leaves room for the errors of `solve` and of
        `Population.error`; lower it for a margin that is more accurate, or on a smaller scale.
    n_classes, n_features : int, or several
        The sizes to try, if there is no family. A hit is not shrunk below the least of them.
    n_trials : int, default 3000
        The number of populations to try, the optimiser's included.
    seed : int, numpy.random.Generator or None, default 0
        The same seed gives the same search.

    Returns
    -------
    CounterexampleSearch
        A hit is first shrunk to small rationals; in a family, its x is. A trial in which a solver
        fails is no hit, and nor is one that returns a check whose ``decided`` is false. If no
        trial could test the conclusion, it warns.

    Raises
    ------
    ValueError
        Unless there is exactly one of ``conclusion`` and ``margin``; or if a function takes other
        arguments, or returns None. Its own errors at a random draw are passed on, with the
        population in a note.

    Examples
    --------
    >>> import msdacvx as mx
    >>> hit = mx.theory.find_counterexample(lambda model: True, mx.theory.check_c0)
    >>> hit.population
    Population(K=2, p=2, 1 true features)
    """
    from sklearn.exceptions import ConvergenceWarning

    if (conclusion is None) == (margin is None):
        raise ValueError("Give either a conclusion or a margin.")
    if family is not None or dimension is not None:
        validate.instance(family, Callable, "family", "a function from x to a Population")
        dimension = validate.count(dimension, "dimension")
    n_trials, generator = validate.count(n_trials, "n_trials"), validate.generator(seed)
    classes = [validate.count(size, "n_classes", 2) for size in np.ravel(n_classes).tolist() or [0]]
    features = [validate.count(size, "n_features") for size in np.ravel(n_features).tolist() or [0]]
    conjecture = _Conjecture(hypothesis, conclusion, margin, validate.non_negative(tol, "tol"))

    def draw_one() -> Candidate:
        if dimension is None:
            return draw(generator.choice(classes), generator.choice(features), generator)
        return draw_member(family, dimension, generator)

    # A solver that did not converge must spoil its trial, and not merely warn.
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        hit = _search(conjecture, draw_one, n_trials)
        counts = conjecture.n_trials, conjecture.n_met
        if hit is not None:
            hit = shrink(hit, conjecture.is_refuted_by, min(classes), min(features))
            return CounterexampleSearch(
                hit.population(),
                float(hit.lam) if conjecture.with_lambda else None,
                hit.code(conjecture.with_lambda),
                *counts,
                margin=None if margin is None else conjecture.evaluate(hit)[1],
                x=hit.x.astype(float) if isinstance(hit, Member) else None,
            )
    if conjecture.n_met == 0:
        warn("No trial met the hypothesis, so the search says nothing of the conclusion.")
    elif conjecture.least == np.inf:
        causes = "a solver failed, a check was undecided or the margin was not finite"
        warn(f"In every trial {causes}: nothing was tested.")
    least = None if margin is None else conjecture.least
    return CounterexampleSearch(None, None, "", *counts, margin=least)


class _Conjecture:
    """The user's functions, and a tally of the trials. A conclusion has the margin ±(1 + tol)."""

    def __init__(self, hypothesis: Any, conclusion: Any, margin: Any, tol: float) -> None:
        self.claim = "conclusion" if margin is None else "margin"
        self.functions = {"hypothesis": hypothesis}
        self.functions[self.claim] = conclusion if margin is None else margin
        self.takes_lambda = {name: _takes_lambda(f, name) for name, f in self.functions.items()}
        self.with_lambda, self.tol = any(self.takes_lambda.values()), tol
        self.n_trials, self.n_met, self.least = 0, 0, np.inf

    def trial(self, example: Candidate, drawn: bool = False) -> float:
        """The margin, counted in the tally."""
        met, value = self.evaluate(example, drawn)
        self.n_trials += 1
        self.n_met += met
        self.least = min(self.least, value)
        return value

    def evaluate(self, example: Candidate, drawn: bool = False) -> tuple[bool, float]:
        """Whether the hypothesis holds, and the margin, which is infinite if there is none."""
        from sklearn.exceptions import ConvergenceWarning

        name, met, value = "family", False, np.inf
        try:
            population = example.population()
            name = "hypothesis"
            if met := self._call(name, population, example) > 0:
                name = self.claim
                value = self._call(name, population, example)
        except (SolverError, ConvergenceWarning):
            pass
        except Exception as error:
            # Descending and shrinking may leave the functions' domain. A draw should not.
            if drawn or not isinstance(error, ValueError | ArithmeticError | LookupError):
                error.add_note(f"The {name} raised this at:\n{example.code(self.with_lambda)}")
                raise
        return met, value if np.isfinite(value) else np.inf

    def _call(self, name: str, population: Population, example: Candidate) -> float:
        lam = [float(example.lam)] if self.takes_lambda[name] else []
        result = self.functions[name](population, *lam)
        if name == "margin":
            if np.asarray(result).dtype.kind not in "fiu":
                raise ValueError(f"The margin returned {result!r}. It must return a number.")
            return float(np.min(np.asarray(result, dtype=float), initial=np.inf))
        if result is None or np.asarray(getattr(result, "ok", result)).dtype.kind == "f":
            advice = "" if result is None else " If that is a margin, pass the function as margin=."
            raise ValueError(f"The {name} returned {result}. It must return True or False.{advice}")
        if not getattr(result, "decided", True):
            return np.nan
        holds = np.all(result) if isinstance(result, np.ndarray) else result
        return 1 + self.tol if holds else -1 - self.tol

    def is_refuted_by(self, example: Candidate) -> bool:
        """Whether the margin is below −tol, and not through rounding, which a nudge changes."""
        value = self.evaluate(example)[1]
        if value >= -self.tol or self.claim == "conclusion":
            return value < -self.tol
        for nudge in _NUDGES:
            nudged = move(example, np.full(example.dimension + self.with_lambda, nudge))
            met, other = self.evaluate(nudged)
            if met and abs(other - value) > abs(value) / 10:
                return False
        return True


def _search(
    conjecture: _Conjecture, draw_one: Callable[[], Candidate], n_trials: int
) -> Candidate | None:
    """Alternate random draws with descents, until a hit or the last trial."""
    starts, n_drawn, tol = [], 0, conjecture.tol
    with progress(n_trials, "populations") as report:
        while conjecture.n_trials < n_trials:
            example, n_drawn = draw_one(), n_drawn + 1
            value = conjecture.trial(example, drawn=True)
            if conjecture.claim == "margin" and -tol <= value < np.inf:
                starts.append((value, example))
                if len(starts) == _STARTS or n_drawn >= _PATIENCE:
                    # A margin near zero usually marks a plateau, as above λ_max, so it comes last.
                    _, best = min(starts, key=lambda start: (abs(start[0]) <= tol, start[0]))
                    value, example = _descend(conjecture, best, n_trials - conjecture.n_trials)
                    starts, n_drawn = [], 0
            if value < -tol and conjecture.is_refuted_by(example):
                return example
            report(conjecture.n_trials)
    return None


def _descend(conjecture: _Conjecture, start: Candidate, budget: int) -> tuple[float, Candidate]:
    """Follow the margin downhill, within ``budget`` trials. Give the least margin, and where."""
    from scipy.optimize import minimize

    size = start.dimension + conjecture.with_lambda
    if size == 0 or budget == 0:
        return np.inf, start

    def objective(step: Floats) -> float:
        example = move(start, step)
        return conjecture.trial(example) if example.is_valid() else np.inf

    options = {
        "initial_simplex": np.eye(size + 1, size, -1) / 2,
        "maxfev": min(budget, _STEPS * size),
        "xatol": np.inf,
        "fatol": conjecture.tol / 100,
    }
    # The bounds keep a margin that falls without end from overflowing.
    with np.errstate(invalid="ignore"):  # Nelder-Mead subtracts infinite margins.
        result = minimize(
            objective,
            np.zeros(size),
            method="Nelder-Mead",
            bounds=[(-100, 100)] * size,
            options=options,
        )
    return result.fun, move(start, result.x)


def _takes_lambda(function: Any, name: str) -> bool:
    validate.instance(function, Callable, name, "a function of a population, or of one and λ")
    signature = inspect.signature(function)
    second = list(signature.parameters.values())[1:2]
    wants = any(p.name == "lam" or p.kind is p.VAR_POSITIONAL for p in second)
    for count in (2, 1) if wants else (1, 2):
        try:
            signature.bind(*range(count))
        except TypeError:
            continue
        return count == 2
    raise ValueError(f"The {name} must take a population, or one and λ.")
