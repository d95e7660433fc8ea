"""The examples that `find_counterexample` tries: how they are drawn, moved and simplified."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx.theory.population import Population

_FRACTIONS = np.frompyfunc(lambda value, limit: Fraction(value).limit_denominator(limit), 2, 1)
_DENOMINATORS = (1, 2, 4, 10, 20, 50, 100)
_FINE = 10**12  # A denominator that is large enough not to disturb a search.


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
        return self.beta.size, _height(numbers) + correlations

    def code(self, with_lambda: bool) -> str:
        lines = [f"    beta={_text(self.beta)},", f"    sigma={_text(self.sigma)},"]
        if len(set(self.odds)) > 1:
            lines.append(f"    priors={_text(self.odds / self.odds.sum())},")
        lines = ["population = mx.theory.Population.from_coefficients(", *lines, ")"]
        if with_lambda:
            lines.append(f"lam = {self.lam}")
        return "\n".join(lines)

    def moved(self, step: Floats) -> "Example":
        """Add ``step`` to the logs of the free entries."""
        beta, sigma, odds = arrays = [array.astype(float) for array in self[:3]]
        for array, free in zip(arrays, self._free(), strict=True):
            array[free] *= np.exp(step[: free.sum()])
            step = step[free.sum() :]
        sigma = np.triu(sigma) + np.triu(sigma, 1).T
        return self._rounded(beta, sigma, odds, _FINE)

    @property
    def dimension(self) -> int:
        """The length of a step."""
        return sum(int(free.sum()) for free in self._free())

    def _rounded(self, beta: Any, sigma: Any, odds: Any, limit: int) -> "Example":
        """These arrays as fractions with denominators up to ``limit``, and the same λ."""
        beta, sigma, odds = (_FRACTIONS(array, limit) for array in (beta, sigma, odds))
        return Example(beta, sigma, odds, self.lam)

    def _free(self) -> tuple[Any, Any, Any]:
        """Which entries move. Zeros, unit variances and equal priors stay, for the hypothesis."""
        sigma = np.triu(self.sigma != 0, int((np.diag(self.sigma) == 1).all()))
        return self.beta != 0, sigma, self.odds != self.odds[0]

    def simpler(self, least_classes: int, least_features: int) -> Iterator["Example"]:
        """Yield variants, biggest changes first. The caller checks each of them."""
        beta, sigma, odds, lam = self
        for limit in _DENOMINATORS:
            yield self._rounded(beta, sigma, odds, limit)
        for j in range(beta.shape[1]) if beta.shape[1] > least_features else ():
            smaller = np.delete(np.delete(sigma, j, 0), j, 1)
            yield self._replace(beta=np.delete(beta, j, 1), sigma=smaller)
        for k in range(len(beta)) if len(beta) > least_classes else ():
            yield self._replace(beta=np.delete(beta, k, 0), odds=np.delete(odds, k))
        yield self._replace(odds=odds / odds)
        yield self._replace(beta=beta - beta[0])
        yield self._replace(sigma=_FRACTIONS(np.eye(len(sigma)), 1))
        for value in _rounder(lam):
            yield self._replace(lam=value)
        for name in ("sigma", "beta", "odds"):
            for index, entry in np.ndenumerate(getattr(self, name)):
                for value in _rounder(entry):
                    array = getattr(self, name).copy()
                    array[index] = array[index[::-1] if name == "sigma" else index] = value
                    yield self._replace(**{name: array})


class Member(NamedTuple):
    """The population ``family(x)`` and a λ, with the methods of an `Example`."""

    family: Callable[[Floats], Population]
    x: Any  # Holds `Fraction`s.
    lam: Fraction

    def is_valid(self) -> bool:
        return self.lam > 0

    def population(self) -> Population:
        population = self.family(self.x.astype(float))
        validate.instance(population, Population, "family(x)", "a Population")
        return population

    def complexity(self) -> tuple[int, int]:
        return len(self.x), _height([*self.x, self.lam])

    def code(self, with_lambda: bool) -> str:
        line = f"population = family(np.array({_text(self.x)}, dtype=float))"
        return f"{line}\nlam = {self.lam}" if with_lambda else line

    def moved(self, step: Floats) -> "Member":
        return self._replace(x=_FRACTIONS(self.x.astype(float) + step, _FINE))

    @property
    def dimension(self) -> int:
        return len(self.x)

    def simpler(self, *_least_sizes: int) -> Iterator["Member"]:
        for limit in _DENOMINATORS:
            yield self._replace(x=_FRACTIONS(self.x, limit))
        for value in _rounder(self.lam):
            yield self._replace(lam=value)
        for index, entry in enumerate(self.x):
            for value in _rounder(entry):
                x = self.x.copy()
                x[index] = value
                yield self._replace(x=x)


Candidate = Example | Member


def move(example: Candidate, step: Floats) -> Candidate:
    """Take a step. An entry beyond the example's ``dimension`` is added to log λ."""
    lam = float(example.lam) * np.exp(step[example.dimension :].sum())
    return example.moved(step[: example.dimension])._replace(lam=_FRACTIONS(lam, _FINE))


def shrink(example: Candidate, refutes: Callable[[Candidate], bool], *least: int) -> Candidate:
    """Simplify an example for as long as it refutes. ``least`` holds the smallest K and p."""
    position, improved = 0, False
    while True:
        # A pass goes on from its last success, as the earlier variants would mostly fail again.
        size = example.complexity()
        variants: Iterator[Candidate] = example.simpler(*least)
        for index, variant in islice(enumerate(variants), position, None):
            if variant.complexity() < size and variant.is_valid() and refutes(variant):
                example, position, improved = variant, index, True
                break
        else:
            if not improved:
                return example
            position, improved = 0, False


def draw_member(family: Any, dimension: int, generator: np.random.Generator) -> Member:
    x = generator.choice([0.5, 1, 2]) * generator.standard_normal(dimension)
    return Member(family, _FRACTIONS(x, _FINE), _draw_lambda(generator))


def _draw_lambda(generator: np.random.Generator) -> Fraction:
    return Fraction(float(f"{10 ** generator.uniform(-2.5, 0.7):.1e}")).limit_denominator(10**4)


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
        lam = _draw_lambda(generator)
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


def _rounder(value: Fraction) -> Iterator[Fraction]:
    """Simple fractions that might replace ``value``."""
    sign = 1 if value > 0 else -1
    near = [value.limit_denominator(limit) for limit in (*_DENOMINATORS, 10**3, 10**4, 10**6)]
    if 0 < abs(value) < 1:
        near.append(Fraction(sign, round(1 / abs(value))))
    others = Fraction(0), Fraction(1), Fraction(sign), *near, value / 2, value * 2, abs(value)
    return (other for other in dict.fromkeys(others) if other != value)


def _height(numbers: list[Fraction]) -> int:
    return sum(2 * abs(x.numerator) + 2 * x.denominator + (x < 0) for x in numbers)


def _text(values: Any) -> str:
    return f"[{', '.join(map(_text, values))}]" if np.ndim(values) else str(values)
