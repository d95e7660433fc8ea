"""`find_counterexample`: test a conjecture on small populations."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import progress, warn
from msdacvx.theory.population import Population
from msdacvx.theory.small_populations import Example, draw, simpler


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
        return f"No counterexample: {tally}. This is a search, and not a proof."


def find_counterexample(
    hypothesis: Callable[..., Any],
    conclusion: Callable[..., Any],
    *,
    n_classes: Any = (2, 3, 4),
    n_features: Any = (1, 2, 3, 4),
    n_trials: int = 3000,
    seed: Any = 0,
) -> CounterexampleSearch:
    """Search for a small population that meets a hypothesis and not its conclusion.

    Parameters
    ----------
    hypothesis, conclusion : callable
        Each takes a `Population`, or one and λ, and returns something true or false. The classes'
        means all differ. Leave room for rounding: write ``a <= b + 1e-9`` for a bound.
    n_classes, n_features : int, or several
        The sizes to try. A hit is not shrunk below the least of them.
    n_trials : int, default 3000
        The number of populations to draw.
    seed : int, numpy.random.Generator or None, default 0
        The same seed gives the same search.

    Returns
    -------
    CounterexampleSearch
        A hit is first shrunk to small rationals. If no trial meets the hypothesis, it warns.

    Raises
    ------
    ValueError
        If either function takes other arguments, or returns None. Its own errors are passed on,
        with the population in a note.

    Examples
    --------
    >>> import msdacvx as mx
    >>> hit = mx.theory.find_counterexample(lambda model: True, mx.theory.check_c0)
    >>> hit.population
    Population(K=2, p=2, 1 true features)
    """
    functions = {"hypothesis": hypothesis, "conclusion": conclusion}
    takes_lambda = {name: _takes_lambda(function, name) for name, function in functions.items()}
    with_lambda, generator = any(takes_lambda.values()), validate.generator(seed)
    classes = [validate.count(size, "n_classes", 2) for size in np.ravel(n_classes).tolist() or [0]]
    features = [validate.count(size, "n_features") for size in np.ravel(n_features).tolist() or [0]]

    def holds(name: str, example: Example) -> bool:
        try:
            verdict = functions[name](
                example.population(), *[float(example.lam)] * takes_lambda[name]
            )
        except Exception as error:
            error.add_note(f"The {name} raised this at:\n{example.code(with_lambda)}")
            raise
        if verdict is None:
            raise ValueError(f"The {name} returned None. It must return True or False.")
        return bool(np.all(verdict) if isinstance(verdict, np.ndarray) else verdict)

    def refutes(example: Example) -> bool:
        try:
            return holds("hypothesis", example) and not holds("conclusion", example)
        except (ValueError, ArithmeticError, LookupError):  # Shrinking left the functions' domain.
            return False

    n_met = 0
    with progress(validate.count(n_trials, "n_trials"), "populations") as report:
        for trial in range(1, n_trials + 1):
            example = draw(generator.choice(classes), generator.choice(features), generator)
            if holds("hypothesis", example):
                n_met += 1
                if not holds("conclusion", example):
                    example = _shrink(example, refutes, min(classes), min(features))
                    lam = float(example.lam) if with_lambda else None
                    code = example.code(with_lambda)
                    return CounterexampleSearch(example.population(), lam, code, trial, n_met)
            report(trial)
    if n_met == 0:
        warn("No trial met the hypothesis, so the search says nothing of the conclusion.")
    return CounterexampleSearch(None, None, "", n_trials, n_met)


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


def _shrink(example: Example, refutes: Callable[[Example], bool], *least: int) -> Example:
    while True:
        size = example.complexity()
        candidates = (c for c in simpler(example, *least) if c.complexity() < size and c.is_valid())
        if (better := next(filter(refutes, candidates), None)) is None:
            return example
        example = better
