"""Compare a saved classifier with the one that θ and the data give.

The training samples' scores alone would miss a change in a direction that those samples do not
span. So each feature's part in the scores is compared, and the slopes and Fisher's directions must
lie in the subspaces that θ defines. No tolerance depends on a column's units.

How far rounding can move a classifier depends on how near the projections Xθ are to collinearity.
That is measured, by rebuilding the classifier from moments that are perturbed as rounding would.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats
from msdacvx.model.columns import Samples
from msdacvx.model.fitted import FittedModel
from msdacvx.model.normal_scores import NormalScores
from msdacvx.model.preprocessor import Preprocessor
from msdacvx.model.training_range import TrainingRange
from msdacvx.problem import Problem
from msdacvx.problem.rule import LinearRule, Projections

_ENTRY = 1e-7  # A saved entry may differ by this share of the size of its row.
_CENTRE = 1e-9  # A saved centre may differ by this share of its column's spread.
_COSINE = 1e-5  # Between two of Fisher's directions.
_SUM = 2e-15  # Adding m terms in another order may change their sum by this times √m, relatively.
_TIE = 1e6  # Eigenvalues within this many times their rounding error are tied.

# For each comparison: the key in the file, the differences, and how large they may be.
Differences = Iterable[tuple[str, Floats, Floats | float]]


class Rebuilt:
    """The classifier that θ gives. It works in the problem's units: after any standardising."""

    def __init__(
        self, problem: Problem, theta: SparseRows, within: Floats, ridge: float | None
    ) -> None:
        assert problem.summary is not None
        scale = problem.summary.encoding.scale
        scale = np.ones(problem.n_features) if scale is None else scale
        seen = scale[theta.support] > 0
        features, self.theta = theta.support[seen], theta.rows[seen]
        projections = Projections.of(problem, features, self.theta[None], within)
        assert projections is not None
        self.projections = projections if ridge is None else projections.with_ridge(ridge)
        self.scale, self.ridge = scale[features, None], ridge
        self.pooled = problem.summary.pooled_factor or problem.factor  # LDA uses it, whatever Σ is.
        deviations = np.sqrt(np.maximum(problem.factor.variances, self.pooled.variances))
        self.spreads = deviations + np.ptp(problem.summary.means, axis=0)
        self.error = _SUM * np.sqrt(problem.factor.shape[0] + len(features))
        # Upper bounds on the spread of Xθ: within the classes (inner), and overall (outer).
        self.inner = deviations[features] @ np.abs(self.theta)
        self.outer = self.spreads[features] @ np.abs(self.theta)

    @property
    def objective_noise(self) -> float:
        """A bound on the rounding error in the objective."""
        return float(self.error * (self.outer.sum() + self.inner @ self.outer))

    def gradient_noise(self, unit: float) -> float:
        """A bound on the rounding error in δ − Σθ, relative to ``unit``."""
        return float(self.error * self.spreads.max() * (1 + self.outer.sum()) / unit)

    def faults(self, model: FittedModel, samples: Samples) -> Iterator[str]:
        model = model.calibrated(1 / model.calibration)
        saved, priors = model.rule, model.priors
        if not ((priors > 0).all() and abs(priors.sum() - 1) <= 1e-9):
            yield "The saved priors are not positive numbers that sum to 1."
            return
        found = self.projections.rule(0, priors)
        complaint = "The saved classifier is not the one that θ and these data give"
        if not np.array_equal(saved.features, found.features):
            yield f"{complaint}: see its features."
            return
        differences = list(self._differences(saved, found))
        if any(_fault(complaint, differences)):  # Most models pass without this slower measurement.
            others = [self._differences(each.rule(0, priors), found) for each in self._perturbed()]
            differences = [
                (key, change, allowed + 2 * np.abs([each[1] for each in by_rounding]).max(axis=0))
                for (key, change, allowed), *by_rounding in zip(differences, *others, strict=True)
            ]
        yield from _fault(complaint, differences)
        learnt = self.projections.rule_preprocessor(0, model.batch_correction)
        differences = list(_map_differences(model, learnt, samples))
        yield from _fault("The saved feature map is not what these data give", differences)
        differences = list(_range_differences(model, samples))
        yield from _fault("The saved training range is not that of these data", differences)

    def _perturbed(self) -> Iterator[Projections]:
        """Each error is some tens of times what another order of the samples would cause."""
        exact, normal = self.projections, np.random.default_rng(0).standard_normal
        variances = self.pooled.variances[exact.features] + (self.ridge or 0)
        sizes = np.sqrt(variances / self.theta.shape[1]) @ np.abs(self.theta)
        for _ in range(12):
            drift = 4 * np.spacing(exact.origin) * normal(exact.origin.shape)
            errors = self.error * self.spreads[exact.features] * normal(exact.means.shape)
            root = sizes[:, None] * normal(exact.within.shape[1:])
            moments = {"origin": exact.origin + drift, "means": exact.means - drift + errors}
            yield replace(exact, **moments, within=exact.within + self.error * root @ root.T)

    def _differences(self, given: LinearRule, found: LinearRule) -> Differences:
        spreads = self.spreads[found.features]
        yield "centre", (given.centre - found.centre) * self.scale[:, 0], _CENTRE * spreads
        # Rounding the centre moves every class's slopes alike, so that part is judged apart.
        change = given.slopes - found.slopes
        shift = change.mean(axis=1, keepdims=True)
        allowed = _ENTRY * np.abs(found.slopes).max(axis=1, keepdims=True)
        yield "slopes", shift, allowed
        yield "slopes", change - shift, allowed
        # However poorly the data determine them, the slopes are combinations of θ's columns.
        units = np.abs(self.theta).max(axis=1, keepdims=True)
        basis, rows = np.linalg.qr(self.theta / units)[0], given.slopes / self.scale / units
        yield "slopes", rows - basis @ (basis.T @ rows), self.error * np.abs(rows).sum()
        change = given.intercepts - found.intercepts
        yield "intercepts", change, _ENTRY * (1 + np.abs(found.intercepts))
        used = np.count_nonzero(found.directions, axis=0) > 0
        yield "directions", 1.0 * (given.directions.any(axis=0) != used), 0
        if used.any():
            yield from self._from_fishers(given.directions / self.scale, used, units)

    def _from_fishers(self, directions: Floats, used: np.ndarray, units: Floats) -> Differences:
        """Among equal eigenvalues any orthogonal choice is right, so the definition is tested.

        Each direction must lie in its eigenspace, have unit variance within the classes, have a
        positive largest entry, and be orthogonal to the others.
        """
        values, vectors = self.projections.eigenpairs(0)
        values, axes, directions = values[used], self.theta @ vectors[:, used], directions[:, used]
        ties = np.abs(values - values[:, None]) <= _TIE * self.error * self.outer.sum()
        mixtures = np.zeros(ties.shape)
        for k, tied in enumerate(ties):
            own = directions[:, k] / units[:, 0]
            mixtures[tied, k] = np.linalg.lstsq(axes[:, tied] / units, own)[0]
        lengths = np.linalg.norm(mixtures, axis=0)
        lengths[lengths == 0] = 1
        outside = (directions - axes @ mixtures) / lengths
        yield "directions", outside, _ENTRY * np.abs(directions) / lengths + self.error * units
        cosines = mixtures.T @ mixtures / np.outer(lengths, lengths)
        yield "directions", cosines - np.eye(len(values)), _COSINE
        # A direction with no variance to be scaled by keeps the length of its eigenvector.
        variances = self._variances(directions)
        yield "directions", np.where(variances > 0, variances, lengths) - 1, _ENTRY
        largest, least = directions.max(axis=0), directions.min(axis=0)
        yield "directions", np.minimum(largest + least, 0), _ENTRY * np.abs(least)

    def _variances(self, directions: Floats) -> Floats:
        """Of the samples' scores along each direction, within the classes, as LDA has it."""
        scores = self.pooled.project(self.projections.features, directions.T)
        along = replace(self.projections, thetas=directions[None], within=(scores @ scores.T)[None])
        return (along if self.ridge is None else along.with_ridge(self.ridge)).within[0].diagonal()


def _map_differences(model: FittedModel, learnt: Preprocessor, samples: Samples) -> Differences:
    values, C = model.selected(samples.X)
    if (stored := model.preprocessor.score_map) is not None and values.size:
        scores = learnt.score_map
        assert scores is not None
        training, values = (values, samples.codes, samples.each_weight), scores(values)
        if stored.is_exact:
            scores = NormalScores.exact(*training, within_classes=stored.lowest is not None)[0]
        if stored.knots.shape != scores.knots.shape:
            yield "number of knots", np.ones(1), 0
            return
        # A knot is a mean of training values, which reading them from text can have moved.
        sizes = np.abs(scores.knots).max(axis=1, keepdims=True)
        yield "knots", stored.knots - scores.knots, 1e-12 * sizes
        yield "scores", stored.scores - scores.scores, _ENTRY
        yield "lowest", np.subtract(stored.lowest or 0, scores.lowest or 0), _ENTRY
    if (given := model.preprocessor.adjustment) is not None:
        found = learnt.adjustment
        assert found is not None
        ranges = np.ptp(C, axis=0)
        allowed = _CENTRE * ranges + 4 * np.spacing(np.abs(found.centre))
        yield "centre", given.centre - found.centre, allowed
        yield "varies", given.varies - found.varies, 0
        # A slope times its covariate's range is in the units of a feature, or of a class score.
        ranges = np.where(ranges > 0, ranges, 1)[:, None]
        sizes = np.ptp(values, axis=0) + np.abs(found.slopes * ranges).max(axis=0)
        yield "slopes", given.slopes - found.slopes, _ENTRY * sizes / ranges
        allowed = _ENTRY * (1 + np.abs(found.class_slopes * ranges).max())
        yield "class_slopes", given.class_slopes - found.class_slopes, allowed / ranges
        yield "class_intercepts", given.class_intercepts - found.class_intercepts, allowed


def _range_differences(model: FittedModel, samples: Samples) -> Differences:
    if model.training_range and (found := TrainingRange.of(samples, model.rule.features)):
        for key, stored in vars(model.training_range).items():
            if stored is not None and (values := getattr(found, key)) is not None:
                # The least deviation is a millionth of the mean, and was once of the maximum.
                allowed = _ENTRY * found.deviations if key == "means" else 1e-4 * np.abs(values)
                yield key, stored - values, allowed


def _fault(complaint: str, differences: Differences) -> Iterator[str]:
    wrong = [key for key, change, allowed in differences if not np.all(np.abs(change) <= allowed)]
    if wrong:
        yield f"{complaint}: see its {' and '.join(dict.fromkeys(wrong))}."
