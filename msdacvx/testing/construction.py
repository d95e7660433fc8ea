"""The group lasso's cases at one λ, built backwards from their answers.

Choose θ, a subgradient G and Σ, and set δ = Σθ + λG. Nothing is rounded on the way. Every number is
a small integer over a power of two, n−K is a power of two, and each row of θ is a multiple of an
integer vector whose length divides λ.

Each case is a `Blueprint(name, p, K, number of non-zero rows)` and some changes to it. The name
seeds the random numbers, so renaming a case changes it.
"""

import zlib
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, Self

import numpy as np

from msdacvx._utils.types import Floats
from msdacvx.testing.case import Case

_ODD_LENGTHS = 4095  # 3²·5·7·13: a multiple of the odd part of every row's length.


class Blueprint:
    """A case under construction. Each step changes it in place, and returns it."""

    def __init__(
        self,
        name: str,
        p: int,
        n_classes: int,
        n_active: int,
        *,
        freedom: int = 32,
        uneven: bool = False,
    ) -> None:
        """Start with ``n_active`` non-zero rows of θ, and n−K = ``freedom``.

        The active rows come first until `case` shuffles the features. ``noise`` holds the samples
        less their class means, and ``pull`` holds λG.
        """
        self.name, self.tags, self.n_active = f"{name}_k{n_classes}", set[str](), n_active
        # The legacy generator's stream is frozen, so every numpy gives the same cases.
        self.random = random = np.random.RandomState(zlib.crc32(self.name.encode()))
        self.counts = _class_sizes(freedom + n_classes, n_classes, uneven)
        self.noise: Floats = self._noise(p)
        self.sigma: Floats | None = None
        self.ray: Floats | None = None
        self.scale, self.offset = 1.0, 0.0
        # An excluded row gets this multiple of its pull, to tempt a solver that ignores its weight.
        self.temptation = 4.0
        self.lam = _ODD_LENGTHS / 4096 * float(random.choice([0.25, 0.375, 0.625, 1.5]))
        self.weights, self.theta = np.ones(p), np.zeros((p, n_classes - 1))
        # ‖pull_j‖ is λ on the active rows, and at most 7λ/8 elsewhere. `case` applies the weights.
        self.pull = np.array([self.boundary_point() for _ in range(p)])
        self.theta[:n_active] = self._rows_along(self.pull[:n_active])
        self.pull[n_active:] *= random.randint(0, 8, (p - n_active, 1)) / 8
        self.tags |= {"uneven_classes"} if uneven else set()

    def _noise(self, count: int) -> Floats:
        """Integers over 4 that sum to zero in each class, with a variance of about 1."""
        noise = self.random.randint(-6, 7, (self.counts.sum(), count)).astype(float)
        for block in np.split(noise, np.cumsum(self.counts)[:-1]):
            block -= block.sum(axis=0) // len(block)
            block -= np.arange(len(block))[:, None] < block.sum(axis=0)
        return noise / 4

    def boundary_point(self) -> Floats:
        """A random vector of length exactly λ, whose entries need no rounding."""
        while True:
            vectors = self.random.randint(-12, 13, (200, self.theta.shape[1]))
            sizes = np.sqrt((vectors**2).sum(axis=1))
            whole = np.flatnonzero(
                (sizes > 0) & (sizes % 1 == 0) & ((64 * _ODD_LENGTHS) % sizes.clip(1) == 0)
            )
            if len(whole):
                return np.asarray(self.lam / sizes[whole[0]] * vectors[whole[0]])

    def _rows_along(self, points: Floats) -> Floats:
        """Rows of θ that are positive multiples of these subgradients, as optimality requires."""
        return points * self.random.randint(2, 13, (len(points), 1)) / 4 / _power_of_two(self.lam)

    def correlated(self, shares: float) -> Self:
        """Add one factor to every column, ``shares`` times as strong as its own noise."""
        self.noise = (self.noise + shares * self._noise(1)) / _power_of_two(shares)
        return self.tagged("correlated")

    def sparse(self) -> Self:
        """Let each feature vary in four samples of one class.

        Thousands of features are then nearly uncorrelated, and most of Σ is 0 in an export.
        """
        self.noise[:] = 0
        blocks = np.split(self.noise, np.cumsum(self.counts)[:-1])
        for j in range(len(self.theta)):
            block = blocks[j % len(blocks)]
            block[self.random.permutation(len(block))[:4], j] = 8, 8, -8, -8
        return self.tagged("large")

    def from_moments(self, sigma: Floats | None = None) -> Self:
        self.sigma = self._covariance() if sigma is None else sigma
        return self.tagged("moments")

    def weighted(self, values: Sequence[float], rows: Any = slice(None)) -> Self:
        self.weights[rows] = np.resize(values, self.weights[rows].shape)
        return self

    def weights_times(self, factor: float) -> Self:
        """Multiply the weights and divide λ by a power of two, which leaves the answer as it is."""
        self.weights, self.lam, self.pull = (
            self.weights * factor,
            self.lam / factor,
            self.pull / factor,
        )
        self.temptation *= factor
        return self.tagged("rescaled_weights")

    def at_lambda_zero(self) -> Self:
        self.lam, self.pull = 0.0, 0 * self.pull
        return self.tagged("lambda_zero")

    def rescale_columns(self, largest: int) -> Self:
        """Give the features units from 1/largest to ``largest``, leaving λ as it is."""
        exponent = int(np.log2(largest))
        scales = 2.0 ** self.random.randint(-exponent, exponent + 1, len(self.theta))
        self.noise, self.theta = self.noise * scales, self.theta / scales[:, None]
        return self.tagged("uneven_scales")

    def about_to_enter(self, count: int, margin: float) -> Self:
        """Give the first ``count`` zero rows a gradient of length (1 − margin)·λ."""
        for j in range(self.n_active, self.n_active + count):
            self.pull[j] = (1 - margin) * self.boundary_point()
        return self

    def shrunk(self, rows: Any, share: float) -> Self:
        self.theta[rows] *= share
        return self

    def suppressor(self, share: float, marginal: float = 0.0) -> Self:
        """Make the last active row a suppressor: needed only to cancel the other rows' noise.

        Its column is ``share`` times the sum of the active ones, and its ‖δ_j‖ is about
        ``marginal`` times λ. Near 0, screening rules discard it. At 3 it is the first to enter a
        path, and then it leaves and returns with the other sign.
        """
        last, point = self.n_active - 1, self.boundary_point()
        self.noise[:, last] = share * self.noise[:, : last + 1].sum(axis=1)
        covariances = self._covariance()[last]
        own = 1 / _power_of_two(covariances[last])
        others = (covariances[last] * own + 1 + marginal) / covariances[:last].sum()
        self.pull[:last], self.theta[:last] = point, np.ceil(64 * others) / 64 * point
        self.pull[last], self.theta[last] = -point, -own * point
        if share > 1:
            self.tagged("uneven_scales")
        return self.tagged("suppressor", "correlated")

    def one_large_unit(self, scale: float) -> Self:
        """Multiply the first feature by ``scale``. Its row of θ is tiny, and matters as much."""
        self.noise[:, 0] *= scale
        self.theta[0] /= scale
        if self.sigma is not None:
            self.sigma[0] *= scale
            self.sigma[:, 0] *= scale
        return self.tagged("uneven_scales", "tiny_row")

    def duplicate(self, row: int) -> Self:
        """Make the last column a copy of another."""
        self.noise[:, -1], self.pull[-1] = self.noise[:, row], self.pull[row]
        if row < self.n_active:
            self.tagged("not_unique")
        return self.tagged("duplicate_columns", "singular")

    def constant_within_classes(self, share: float) -> Self:
        """Make the last column constant within each class, with ‖δ_j‖ = share·λ."""
        self.noise[:, -1], self.pull[-1] = 0, share * self.boundary_point()
        if share > 1:
            self.ray = np.zeros_like(self.theta)
            self.ray[-1] = self.pull[-1]
            self.tagged("no_solution")
        return self.tagged("constant_columns", "singular")

    def dependent(self, share: float) -> Self:
        """Make the first zero row's column a combination of the active ones, with a ray along it.

        That row's gradient is ``share`` times λ. Above 1 the objective falls along the ray.
        """
        size, point = self.n_active, self.boundary_point()
        signs = self.random.choice([-1.0, 1.0], size)
        self.noise[:, size] = -self.noise[:, :size] @ signs / 2
        self.ray = np.zeros_like(self.theta)
        self.ray[: size + 1] = np.append(signs, 2)[:, None] * point
        self.pull[:size], self.pull[size] = signs[:, None] * point, share * point
        self.theta[:size] = self._rows_along(self.pull[:size])
        return self.tagged("singular", "no_solution" if share > 1 else "near_floor")

    def along_a_ray(self, size: float) -> Self:
        """Give θ a long part in the null space of Σ, as it has just above the floor.

        Active rows lean either way from the ray by the angle whose cosine is 63/65.
        """
        count, leaning = self.n_active, np.zeros((self.n_active, self.theta.shape[1]))
        signs = self.random.choice([-1.0, 1.0], (count, 1))
        self.noise[:, 0] = -self.noise[:, 1:count] @ signs[1:, 0] * signs[0, 0]
        leaning[:, 0], leaning[:, 1] = 63, 16 * (-1) ** np.arange(count)
        self.pull[:count] = self.lam / 65 * signs * leaning
        self.theta[:count] = size / 64 * signs * leaning
        self.ray = np.zeros_like(self.theta)
        self.ray[:count, :1] = signs
        return self.tagged("singular", "near_floor")

    def in_units(self, scale: float, offset: float = 0.0) -> Self:
        """Add an offset to X, then multiply X and λ by ``scale``, a power of two."""
        self.scale, self.offset = scale, offset
        return self

    def tagged(self, *tags: str) -> Self:
        self.tags |= set(tags)
        return self

    def _covariance(self) -> Floats:
        return self.noise.T @ self.noise / (self.counts.sum() - len(self.counts))

    def case(self) -> Case:
        """Finish: compute δ, and shuffle the features and the samples."""
        scale = self.scale
        sigma = self._covariance() if self.sigma is None else self.sigma
        excluded, p = np.isinf(self.weights), len(self.weights)
        theta = np.where(excluded[:, None], 0, self.theta)
        delta = (
            sigma @ theta + np.where(excluded, self.temptation, self.weights)[:, None] * self.pull
        )
        order, X, y = self.random.permutation(p), None, None
        if self.sigma is None:
            means = np.vstack([np.zeros(p), delta.T]) + self.random.randint(-8, 9, p) / 4
            codes = np.arange(len(self.counts)).repeat(self.counts)
            samples = self.random.permutation(len(codes))
            X = scale * (self.noise + means[codes] + self.offset)[samples][:, order]
            y = codes[samples] + 1
        return Case(
            self.name,
            frozenset(self.tags | self._evident_tags(theta, scale)),
            scale**2 * sigma[np.ix_(order, order)],
            scale * delta[order],
            scale * self.lam,
            self.weights[order],
            X,
            y,
            None if "no_solution" in self.tags else theta[order] / scale,
            None if self.ray is None else self.ray[order],
        )

    def _evident_tags(self, theta: Floats, scale: float) -> set[str]:
        """The tags that can be read off the finished case."""
        weights, (p, n_contrasts) = self.weights, theta.shape
        n_active, solvable = theta.any(axis=1).sum(), "no_solution" not in self.tags
        facts = {
            "two_classes": n_contrasts == 1,
            "multiclass": n_contrasts > 1,
            "many_classes": n_contrasts >= 5,
            "data": self.sigma is None,
            "wide": self.sigma is None and p > self.counts.sum(),
            "singular": self.sigma is None and p > self.counts.sum() - len(self.counts),
            "empty_support": solvable and n_active == 0,
            "large_support": solvable and n_active >= 20,
            "weights": (weights != 1).any(),
            "small_weights": ((weights > 0) & (weights < 1)).any(),
            "zero_weights": (weights == 0).any(),
            "infinite_weights": np.isinf(weights).any(),
            "small_scale": scale < 1,
            "large_scale": scale > 1,
        }
        return {tag for tag, holds in facts.items() if holds}


def _class_sizes(n: int, n_classes: int, uneven: bool) -> Any:
    if not uneven:
        return np.bincount(np.arange(n) % n_classes)
    small = 1 + np.arange(1, n_classes) % 3  # The reference class is the large one.
    return np.append(n - small.sum(), small[::-1])


def _power_of_two(value: float) -> float:
    return float(2.0 ** np.round(np.log2(value)))


@cache
def originals() -> tuple[Case, ...]:
    """The cases, simplest first, built once. A solver may overwrite arrays, so hand out copies."""
    groups = _basic, _shapes, _correlation, _columns, _weights, _thresholds, _scales, _floor
    later = _shortcuts, against_weight_shortcuts, _lambda_zero, past_caps
    return tuple(blueprint.case() for group in (*groups, *later) for blueprint in group())


def _basic() -> Iterator[Blueprint]:
    for k in (2, 3):
        yield Blueprint("one_feature", 1, k, 1, freedom=4)
        yield Blueprint("identity", 3, k, 2).from_moments(np.eye(3))
        yield Blueprint("diagonal", 3, k, 2).from_moments(np.diag([4, 0.25, 2]))
        yield Blueprint("two_features", 2, k, 2, freedom=8)
    for k in (2, 3, 4, 5, 6, 8, 10, 12):
        yield Blueprint("tall", 10, k, 4)
    for k in (2, 4):
        yield Blueprint("all_active", 8, k, 8)
        yield Blueprint("moments", 12, k, 5).from_moments()


def _shapes() -> Iterator[Blueprint]:
    for k in (2, 3, 5, 12):
        yield Blueprint("wide", 60, k, 4, freedom=16)
    for k in (2, 4):
        yield Blueprint("very_wide", 200, k, 6)
        yield Blueprint("dozens", 60, k, 36, freedom=128)
    yield Blueprint("dozens_wide", 100, 3, 24, freedom=64)
    # The penalty's curvature lets a unique solution have more rows than Σ has rank.
    yield Blueprint("more_rows_than_rank", 30, 5, 12, freedom=8)
    for k in (2, 3, 7):
        yield Blueprint("uneven_classes", 10, k, 4, uneven=True)
    yield Blueprint("uneven_classes_wide", 50, 4, 5, uneven=True)


def _correlation() -> Iterator[Blueprint]:
    lags = np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    for k in (2, 3):
        for name, sigma, n_active in (
            ("equicorrelated", 0.75 + np.eye(3) / 4, 3),
            ("autoregressive", 0.75**lags, 5),
            ("alternating", (-0.5) ** lags, 5),
        ):
            yield Blueprint(name, len(sigma), k, n_active).from_moments(sigma).tagged("correlated")
    for k in (2, 4):
        yield Blueprint("shared_factor", 12, k, 5).correlated(2)
        yield Blueprint("strong_factor", 10, k, 4).correlated(6)
    yield Blueprint("shared_factor_wide", 60, 3, 4).correlated(2)


def _columns() -> Iterator[Blueprint]:
    for k in (2, 3):
        yield Blueprint("duplicate_active", 8, k, 3).duplicate(0)
        yield Blueprint("duplicate_inactive", 8, k, 3).duplicate(4)
        yield Blueprint("constant", 6, k, 3).constant_within_classes(0)
        yield Blueprint("constant_within_classes", 6, k, 3).constant_within_classes(0.75)
        yield Blueprint("uneven_scales", 8, k, 4).rescale_columns(4)
    yield Blueprint("offset", 8, 3, 3).tagged("offset").in_units(1.0, offset=2.0**24)


def _weights() -> Iterator[Blueprint]:
    uneven = [0.5, 2, 1, 3, 0.25, 1.5, 4]
    for k in (2, 3):
        yield Blueprint("uneven_weights", 8, k, 4).weighted(uneven)
        yield Blueprint("equal_weights", 6, k, 3).weighted([2.5])
        yield Blueprint("zero_weights", 8, k, 4).weighted([0], slice(2))
        yield Blueprint("infinite_weights", 8, k, 4).weighted([np.inf], slice(2))
    yield Blueprint("unpenalised", 5, 3, 5).weighted([0])
    yield Blueprint("all_excluded", 4, 3, 4).weighted([np.inf])
    yield Blueprint("extreme_weights", 8, 3, 4).weighted([2.0**-8, 1, 2.0**4, 1, 2.0**8])
    yield Blueprint("mixed_weights_wide", 50, 4, 7).weighted([0, np.inf, *uneven], slice(9))


def _thresholds() -> Iterator[Blueprint]:
    for k in (2, 3):
        blueprint = Blueprint("about_to_enter", 8, k, 3)
        yield blueprint.about_to_enter(3, 2.0**-12).tagged("about_to_enter")
        yield Blueprint("barely_in", 8, k, 4).shrunk(slice(2), 2.0**-7).tagged("barely_in")
        yield Blueprint("just_below_lambda_max", 6, k, 1).shrunk(0, 2.0**-6).tagged("barely_in")
        yield Blueprint("at_lambda_max", 6, k, 0).about_to_enter(1, 0).tagged("lambda_max")
        yield Blueprint("above_lambda_max", 6, k, 0).about_to_enter(1, 2**-7).tagged("lambda_max")
        yield Blueprint("small_lambda", 8, k, 6).shrunk(slice(None), 64).tagged("small_lambda")
    yield Blueprint("at_a_knot", 8, 4, 3).about_to_enter(1, 0).tagged("about_to_enter")
    yield Blueprint("above_lambda_max_wide", 50, 4, 0, freedom=16).tagged("lambda_max")


def _scales() -> Iterator[Blueprint]:
    for name, exponent in (("micro", -20), ("milli", -10), ("kilo", 10), ("mega", 20)):
        for k in (2, 4):
            yield Blueprint(f"scale_{name}", 8, k, 4).in_units(2.0**exponent)
    yield Blueprint("scale_micro_wide", 40, 3, 4, freedom=16).in_units(2.0**-20)
    yield Blueprint("scale_mega_wide", 40, 3, 4, freedom=16).in_units(2.0**20)


def _floor() -> Iterator[Blueprint]:
    for k in (2, 3):
        yield Blueprint("above_floor", 8, k, 3).dependent(1 - 2.0**-4)
        yield Blueprint("below_floor", 8, k, 3).dependent(1.25)
        yield Blueprint("separating_column", 5, k, 2).constant_within_classes(1.5)
    for k in (3, 5):
        yield Blueprint("along_a_ray", 8, k, 4).along_a_ray(8)
    yield Blueprint("above_floor_wide", 40, 4, 4, freedom=16).dependent(1 - 2.0**-4)
    yield Blueprint("below_floor_wide", 40, 4, 4, freedom=16).dependent(1.125)
    yield Blueprint("far_below_floor_wide", 40, 2, 4, freedom=16).dependent(4)
    yield Blueprint("below_floor_moments", 6, 3, 2).dependent(1.5).from_moments()


def _shortcuts() -> Iterator[Blueprint]:
    """Cases against screening rules, thresholds on θ and one-pass formulas for Σ."""
    for k in (2, 3):
        yield Blueprint("suppressor_pair", 2, k, 2).suppressor(8)
        yield Blueprint("suppressor", 8, k, 3).suppressor(4)
        yield Blueprint("suppressor_of_many", 24, k, 17, freedom=256).suppressor(0.25)
        yield Blueprint("suppressor_wide", 60, k, 3).suppressor(2)
        yield Blueprint("tiny_row", 6, k, 3).one_large_unit(2.0**12)
        for name, share, unit in (
            ("tinier_row", 2.0**-2, 2.0**14),
            ("tiniest_row", 2.0**-5, 2.0**17),
        ):
            blueprint = Blueprint(name, 3, k, 2).from_moments(np.eye(3))
            yield blueprint.shrunk(0, share).one_large_unit(unit)
        yield Blueprint("only_just_in", 8, k, 4).shrunk(0, 2.0**-13).tagged("barely_in")
        yield Blueprint("far_offset", 6, k, 3).tagged("offset").in_units(1.0, offset=2.0**26)


def against_weight_shortcuts() -> Iterator[Blueprint]:
    """Cases against a λ_max that mishandles weights, and a large number in place of infinity."""
    for k in (2, 3):
        yield Blueprint("small_weights", 6, k, 3).weighted([0.25, 0.5]).shrunk(slice(None), 2**-4)
        yield Blueprint("one_small_weight", 4, k, 1).weighted([0.75], [0]).shrunk(0, 2**-5)
        yield Blueprint("only_unpenalised", 4, k, 1).weighted([0], [0]).shrunk(0, 2**-5)
        # The penalised row's δ is near 0. It enters only once the unpenalised row is fitted.
        yield Blueprint("unpenalised_suppressed", 2, k, 2).suppressor(2).weighted([0], [0])
        yield Blueprint("huge_weights", 4, k, 1).weighted([np.inf], [0]).weights_times(2.0**60)
        yield Blueprint("tiny_weights", 6, k, 4).weights_times(2.0**-40)


def _lambda_zero() -> Iterator[Blueprint]:
    for k in (2, 3):
        yield Blueprint("lambda_zero", 5, k, 5).at_lambda_zero()
    yield Blueprint("lambda_zero_weights", 5, 4, 5).weighted([2, 0, 0.5]).at_lambda_zero()


def past_caps() -> Iterator[Blueprint]:
    """Cases against a limit on the number of features that are visited or selected."""
    yield Blueprint("more_rows_than_samples", 60, 8, 36, freedom=16)
    yield Blueprint("thousands_wide", 2100, 5, 320, freedom=256).sparse()
    invertible = Blueprint("thousands", 2100, 2, 320, freedom=256).sparse().from_moments()
    assert invertible.sigma is not None
    yield invertible.from_moments(invertible.sigma / 2 + np.eye(2100))
