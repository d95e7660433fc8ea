"""Select on one half of the samples, and test on the other (Wasserman and Roeder, 2009).

For Rao's partial F tests, the features are regressed on the classes and the covariates. Z holds the
residuals, with N degrees of freedom, and the adjusted class differences are d = X'c. Then
P = (Z'Z)⁻¹ and b = Pd. With a features, ν = N − a + 1, and νb estimates θ = Σ⁻¹δ. See
verification/derivations.md for the formulas.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats
from sklearn.base import clone

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import warn
from msdacvx._utils.types import Floats, Indices
from msdacvx.estimators.base import ProjectionClassifier, fit_samples, samples_for
from msdacvx.inference.halves import Table, standardised, stratified_halves, unit_columns
from msdacvx.model.covariates import refuse_confounded
from msdacvx.model.fitted import FittedModel
from msdacvx.problem.factor import dense_columns
from msdacvx.problem.problem import position_of

_NEGLIGIBLE = 1e-7  # A smaller share of a column's length is taken for rounding.


def split_test(
    estimator: ProjectionClassifier,
    X: Any,
    y: Any,
    random_state: Any = 0,
    *,
    groups: Any = None,
    level: float = 0.95,
    max_features: int | None = None,
) -> pd.DataFrame:
    """Select features on half of the samples, and test them on the other half.

    Each selected feature gets Rao's partial F test of whether it helps to tell the classes apart,
    given the covariates and the other features tested. The test is exact for independent samples
    from Gaussian classes with one covariance. The intervals are approximate, and allow for heavy
    tails. Neither is adjusted for the number of features tested.

    Parameters
    ----------
    estimator : classifier of this package
        A copy is fitted. Its covariates, log transform and normal scores apply to the tests too.
    X : array, DataFrame or sparse matrix of shape (n, p)
        One row for each sample.
    y : array of shape (n,)
        Class labels.
    random_state : int or Generator, default 0
        Draws the stratified halves, and seeds an estimator that has no seed. Trying several and
        reporting the best makes the p-values invalid.
    groups : array of shape (n,), optional
        Each sample's patient. One random sample of each patient is used, so that all are
        independent.
    level : float, default 0.95
        The confidence level of each interval.
    max_features : int, optional
        Test at most this many. The limit is never above half of the testing samples' residual
        degrees of freedom. If more are selected, the strongest are kept, with a warning.

    Returns
    -------
    DataFrame
        A row for each tested feature and contrast, in the order of X. ``feature`` is a name, or
        else a position in X. ``contrast`` is the class that is compared with the estimator's
        reference class, by default the first. ``estimate``, ``lower`` and ``upper`` are for
        θ = Σ⁻¹δ on the tested features, in X's units after any transform. ``p_value`` tests a
        feature's whole row of θ, so its contrasts share it. ``attrs["tested_samples"]`` lists the
        positions of the testing half.

    Raises
    ------
    ValueError
        If there are too few samples for a test, or a covariate determines the class in a half.

    Examples
    --------
    >>> import numpy as np
    >>> import msdacvx as mx
    >>> X, y = np.random.default_rng(0).normal(size=(100, 50)), np.arange(100) % 2
    >>> X[:, 7] += 3 * y
    >>> table = mx.inference.split_test(mx.MSDA(height=0.5), X, y)
    >>> table.feature[table.p_value < 0.001].tolist()
    [7]
    """
    if not isinstance(estimator, ProjectionClassifier):
        raise ValueError(
            f"estimator must be a classifier of msdacvx, such as MSDACV(), not {estimator!r}."
        )
    if not 0 < validate.non_negative(level, "level") < 1:
        raise ValueError(f"level must be between 0 and 1, not {level!r}.")
    table = Table.of(samples_for(estimator, X, y, groups=groups))
    samples, generator = table.samples, validate.generator(random_state)
    rows = table.independent_rows(generator)
    selecting = rows[stratified_halves(samples.codes[rows], generator)[0]]
    testing = np.setdiff1d(rows, selecting)
    reference = position_of(getattr(estimator, "reference", None), samples.classes)
    design = _design(table, testing, reference)
    limit = design.degrees // 2
    if max_features is not None:
        limit = min(limit, validate.count(max_features, "max_features"))

    estimator = clone(estimator)
    if estimator.get_params().get("random_state", 0) is None:
        estimator.set_params(random_state=int(generator.integers(2**31)))
    # Any selection leaves the test valid, even from a half that confounds a covariate.
    model = fit_samples(estimator, replace(samples, groups=None).take(selecting))

    # The selecting half learnt the normal scores, so the testing samples stay independent.
    values = dense_columns(samples.X, model.rule.features, testing)
    if model.preprocessor.score_map is not None:
        values = model.preprocessor.score_map(values)
    order = _strongest_first(model, samples.X[selecting])
    kept = np.sort(order[independent_columns(design, values[:, order], limit)])
    _warn_of_untested(len(order), len(kept), limit)
    estimates, margins, p_values = partial_f_tests(design, values[:, kept], level)

    contrasts = np.delete(samples.classes, reference)
    result = pd.DataFrame(
        {
            "feature": table.features[model.rule.features[kept]].repeat(len(contrasts)),
            "contrast": np.tile(contrasts, len(kept)),
            "estimate": estimates.ravel(),
            "lower": (estimates - margins).ravel(),
            "upper": (estimates + margins).ravel(),
            "p_value": p_values.repeat(len(contrasts)),
        }
    )
    result.attrs["tested_samples"] = testing.tolist()
    return result


def _design(table: Table, testing: Indices, reference: int) -> "Design":
    C, codes = table.samples.covariate_values[testing], table.samples.codes[testing]
    design = Design.of(codes, C, reference)
    if design.degrees < 2:
        raise ValueError(
            f"There are too few samples for a test: the classes and covariates leave the testing "
            f"half of {len(testing)} with {design.degrees} degree(s) of freedom, and 2 are needed."
        )
    if table.samples.columns.covariates:
        try:
            refuse_confounded(table.samples.columns.covariates, C, codes, np.ones(len(codes)))
        except ValueError as error:
            raise ValueError(
                "The testing half has too few samples for a test; marginal_test uses them all. "
                f"This holds within that half only: {error}"
            ) from None
    return design


def _strongest_first(model: FittedModel, X: Any) -> Indices:
    """Order the selected features by how far one standard deviation moves the classes' scores."""
    spreads = model.preprocessor.transform(*model.selected(X)).std(axis=0)
    return np.argsort(-spreads * model.rule.slopes.std(axis=1), kind="stable")


def _warn_of_untested(selected: int, tested: int, limit: int) -> None:
    if selected == 0:
        warn("The classifier selected no feature on its half, so there is nothing to test.")
    elif tested == limit < selected:
        warn(
            f"The classifier selected {selected} features, but the other half tests at most "
            f"{limit}. Only the strongest {limit} are tested."
        )
    elif tested < selected:
        warn(
            f"{selected - tested} of the {selected} selected features are not tested. Within the "
            "classes of the testing half, each is constant or is determined by stronger features."
        )


class Design(NamedTuple):
    """The regression on the classes and the covariates."""

    basis: Floats  # Orthonormal, with a row for each sample.
    contrasts: Floats  # c, of shape (n, K-1): each class less the reference class.

    @classmethod
    def of(cls, codes: Indices, C: Floats, reference: int) -> "Design":
        """Every class has a sample, and the covariates C do not determine any class."""
        members = np.eye(codes.max() + 1)[codes]
        columns = np.hstack([members, unit_columns(C)])
        coefficients = linalg.pinv(columns, rtol=1e-10)[: members.shape[1]]
        contrasts = np.delete(coefficients - coefficients[reference], reference, axis=0)
        return cls(linalg.orth(columns, rcond=1e-10), contrasts.T)

    @property
    def degrees(self) -> int:
        return self.basis.shape[0] - self.basis.shape[1]

    def residuals(self, X: Floats) -> Floats:
        return X - self.basis @ (self.basis.T @ X)


def independent_columns(design: Design, X: Floats, limit: int) -> Indices:
    """The first ``limit`` columns of X that the design and the earlier columns do not determine."""
    basis, kept = design.basis, list[int]()
    for j, column in enumerate(unit_columns(X).T):
        if len(kept) == limit:
            break
        for _ in range(2):  # One pass of Gram-Schmidt loses orthogonality on near copies.
            column = column - basis @ (basis.T @ column)
        if (length := np.linalg.norm(column)) > _NEGLIGIBLE:
            basis = np.column_stack([basis, column / length])
            kept.append(j)
    return np.array(kept, dtype=np.intp)


def partial_f_tests(design: Design, X: Floats, level: float) -> tuple[Floats, Floats, Floats]:
    """θ's estimates and their intervals' half-widths, both (a, K-1), and each row's p-value."""
    X, units = standardised(X)
    c, (n, a) = design.contrasts, X.shape
    q, nu = c.shape[1], design.degrees - a + 1
    Q, R = linalg.qr(design.residuals(X), mode="economic")
    root = linalg.solve_triangular(R, np.eye(a))  # P = root·root'
    whitened = root.T @ (X.T @ c)
    b, P_jj, T = root @ whitened, (root**2).sum(axis=1), c.T @ c + whitened.T @ whitened
    h = (b * np.linalg.solve(T, b.T).T).sum(axis=1) / P_jj
    p_values = stats.beta.sf(h, q / 2, nu / 2)  # The same as (ν/q)·h/(1 − h) ~ F(q, ν).

    theta = nu * b
    normal = nu * (np.outer(P_jj, np.diag(T)) - b**2) + 2 * theta**2 / nu
    leverages = (Q**2).sum(axis=1) + (design.basis**2).sum(axis=1)
    influences = nu * (Q @ root.T)[:, :, None] * (c - Q @ whitened)[:, None, :] + theta / n
    # A sample of leverage 1, such as the only one of its batch, says nothing of the spread.
    informative = leverages < 1 - _NEGLIGIBLE
    sandwich = ((influences[informative] / (1 - leverages[informative, None, None])) ** 2).sum(0)
    # The sandwich allows for heavy tails, but by chance it can be far too small in a small class.
    margins = stats.t.ppf((1 + level) / 2, nu) * np.sqrt(np.maximum(normal, sandwich))
    return theta / units[:, None], margins / units[:, None], p_values
