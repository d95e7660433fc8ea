"""`find_counterexample`: test a conjecture on small populations in rational numbers.

As in property-based testing, an example is drawn at random, and one that refutes the conjecture is
then shrunk: replaced by simpler examples for as long as they refute it too.
"""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import progress, warn
from msdacvx.theory.population import Population

_FRACTIONS = np.frompyfunc(lambda value, limit: Fraction(value).limit_denominator(limit), 2, 1)


class Example(NamedTuple):
    """A population and a λ. The arrays hold `Fraction`s, so that the example prints exactly."""

    beta: Any  # (K, p), with μ_k = Σβ_k.
    sigma: Any
    odds: Any  # The priors are in proportion to these.
    lam: Fraction

    def is_valid(self) -> bool:
        distinct = len({tuple(row) for row in self.beta}) == len(self.beta)
        definite = np.linalg.eigvalsh(self.sigma.astype(float))[0] > 1e-4
        return bool(distinct and definite and self.lam > 0 and (self.odds > 0).all())

    def population(self) -> Population:
        beta, sigma, priors = (a.astype(float) for a in (*self[:2], self.odds / self.odds.sum()))
        return Population.from_coefficients(beta, sigma, priors=priors)

    def complexity(self) -> tuple[int, int]:
        """What shrinking lowers: first K·p, then the sizes of the numerators and denominators."""
        numbers = [*self.beta.flat, *self.sigma.flat, *self.odds, self.lam]
        correlations = int(np.count_nonzero(self.sigma)) - len(self.sigma)
        height = sum(2 * abs(x.numerator) + 2 * x.denominator + (x < 0) for x in numbers)
        return self.beta.size, height + correlations

    def code(self, with_lambda: bool) -> str:
        def text(values: Any) -> str:
            return f"[{', '.join(map(text, values))}]" if np.ndim(values) else str(values)

        lines = [f"    beta={text(self.beta)},", f"    sigma={text(self.sigma)},"]
        if len(set(self.odds)) > 1:
            lines.append(f"    priors={text(self.odds / self.odds.sum())},")
        lines = ["population = mx.theory.Population.from_coefficients(", *lines, ")"]
        if with_lambda:
            lines.append(f"lam = {self.lam}")
        return "\n".join(lines)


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
        lam = [float(example.lam)] if takes_lambda[name] else []
        try:
            verdict = functions[name](example.population(), *lam)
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


def draw(n_classes: int, p: int, generator: np.random.Generator) -> Example:
    """Draw a valid example. Ties, zeros and κ near 1 are common, as conjectures fail there."""
    while True:
        d = generator.integers(1, p + 1) if generator.random() < 0.5 else max(p - 1, 1)
        beta = np.zeros((n_classes, p))
        shape = n_classes, d
        beta[:, :d] = generator.integers(-2, 3, shape) * (generator.random(shape) < 0.7)
        if generator.random() < 0.3:
            beta[:, :d] *= 2.0 ** generator.integers(-2, 3, shape)
        beta -= beta[0] * (generator.random() < 0.6)
        root = np.eye(p) + generator.choice([0, 0.3, 1]) * generator.standard_normal((p, p))
        sigma, limit = root @ root.T, int(generator.choice([2, 4, 10]))
        sigma /= np.sqrt(np.outer(np.diag(sigma), np.diag(sigma)))
        sigma = _FRACTIONS(sigma, limit).astype(float)
        if d < p and generator.random() < 0.4:
            sigma, limit = _near_the_edge(sigma, (beta[1:] - beta[0]).T[:d], generator), 200
        elif generator.random() < 0.4:
            scales = generator.choice([0.5, 1, 2, 3], p)
            sigma *= np.outer(scales, scales)
        odds = generator.integers(1, generator.choice([2, 6]), n_classes)
        lam = Fraction(float(f"{10 ** generator.uniform(-2.5, 0.7):.1e}")).limit_denominator(10**4)
        example = Example(
            _FRACTIONS(beta, 16), _FRACTIONS(sigma, 4 * limit), _FRACTIONS(odds, 1), lam
        )
        if example.is_valid():
            return example


def _near_the_edge(sigma: Any, rows: Any, generator: np.random.Generator) -> Any:
    """Make the last feature a noisy mixture of the true ones, with κ within a few per cent of 1."""
    d = len(rows)
    units = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    mixture = generator.standard_normal(d)
    kappa = 1 + generator.choice([-1, -1, 1]) * 10 ** generator.uniform(-3, -1)
    mixture *= kappa / (np.linalg.norm(mixture @ units) or 1)
    sigma[-1, :-1] = sigma[:-1, -1] = mixture @ sigma[:d, :-1]
    sigma[-1, -1] = np.floor(mixture @ sigma[:d, :d] @ mixture) + 2
    return sigma


def simpler(example: Example, least_classes: int, least_features: int) -> Iterator[Example]:
    """Yield variants of an example, biggest changes first. The caller checks each of them."""
    beta, sigma, odds, lam = example
    for j in range(beta.shape[1]) if beta.shape[1] > least_features else ():
        smaller = np.delete(np.delete(sigma, j, 0), j, 1)
        yield example._replace(beta=np.delete(beta, j, 1), sigma=smaller)
    for k in range(len(beta)) if len(beta) > least_classes else ():
        yield example._replace(beta=np.delete(beta, k, 0), odds=np.delete(odds, k))
    yield example._replace(odds=odds / odds)
    yield example._replace(beta=beta - beta[0])
    yield example._replace(sigma=_FRACTIONS(np.eye(len(sigma)), 1))
    for value in _rounder(lam):
        yield example._replace(lam=value)
    for name in ("sigma", "beta", "odds"):
        for index, entry in np.ndenumerate(getattr(example, name)):
            for value in _rounder(entry):
                array = getattr(example, name).copy()
                array[index] = array[index[::-1] if name == "sigma" else index] = value
                yield example._replace(**{name: array})


def _rounder(value: Fraction) -> Iterator[Fraction]:
    """Simple fractions that might replace ``value``."""
    sign = 1 if value > 0 else -1
    near = [value.limit_denominator(limit) for limit in (1, 2, 4, 10, 20, 50, 100)]
    if 0 < abs(value) < 1:
        near.append(Fraction(sign, round(1 / abs(value))))
    others = Fraction(0), Fraction(1), Fraction(sign), *near, value / 2, value * 2, abs(value)
    return (other for other in dict.fromkeys(others) if other != value)
