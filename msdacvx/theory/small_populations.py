"""Small populations in rational numbers, for the search for counterexamples.

As in property-based testing, an example is drawn at random, and one that refutes the conjecture is
then shrunk: replaced by simpler examples for as long as they refute it too.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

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
        return "\n".join([*lines, *[f"lam = {self.lam}"] * with_lambda])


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
