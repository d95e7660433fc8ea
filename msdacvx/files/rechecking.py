"""Recheck a saved model against its training data, with no solver."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from msdacvx import _validation as validate
from msdacvx.certificates.certificate import Certificate
from msdacvx.files.fingerprint import fingerprint, label_text
from msdacvx.files.model_file import Saved, read_saved
from msdacvx.penalties import AdaptiveGroupLasso, Penalty
from msdacvx.rule import Projections
from msdacvx.solvers.dispatch import route


@dataclass(frozen=True)
class ModelCheck:
    """``faults`` says what does not match. ``certificate`` is recomputed, where the data allow."""

    ok: bool
    faults: tuple[str, ...]
    certificate: Certificate | None


def check_model(
    path: str | PathLike[str], X: Any, y: Any, *, tol: float = 1e-6, penalty: Penalty | None = None
) -> ModelCheck:
    """Recompute the certificate from the saved θ and witness, and the classifier from that θ.

    The file's own tolerance counts only if it is tighter than ``tol``. A user's own penalty is not
    stored, so pass it as ``penalty``; its certificate does need Clarabel.
    """
    return recheck(read_saved(path), X, y, tol, penalty)


def recheck(saved: Saved, X: Any, y: Any, tol: float, penalty: Penalty | None = None) -> ModelCheck:
    model, solution = saved.model, saved.model.solution_
    penalty = solution.penalty or penalty
    if penalty is None or isinstance(penalty, AdaptiveGroupLasso):
        raise ValueError(
            "This model has a custom penalty. Check it in Python: check_model(..., penalty=...)."
        )
    if hasattr(X, "columns") and model._names and set(model._names) <= set(X.columns):
        X = X[list(model._names)]
    faults = [] if saved.unedited else ["The file was edited after it was saved."]
    X = validate.as_matrix(X)
    labels, codes = validate.encode_labels(y, X.shape[0])
    if fingerprint(X, labels[codes]) != saved.fingerprint:
        faults.append("These are not the data that the model was fitted to.")
    classes = {label_text(label): label for label in model.classes_.tolist()}
    texts = [label_text(label) for label in labels.tolist()]
    if X.shape[1] != model.n_features_in_ or sorted(texts) != sorted(classes):
        return ModelCheck(False, (*faults, "The features or the classes differ."), None)

    problem = model.training_problem(X, np.array([classes[text] for text in texts])[codes])
    theta, tol = solution._theta, min(validate.fraction(tol, "tol"), solution.certificate.tol)
    dual = solution.certificate._dual or theta
    figures = route(problem, penalty).check(solution.lam, theta, dual, tol)
    certificate = figures.certificate(0, tol, dual)
    if not certificate.ok:
        faults.append(certificate.statement)
    if not np.isclose(figures.objective[0], solution.objective, rtol=1e-7, atol=0):
        faults.append(
            f"The objective is {figures.objective[0]:.10g}, not {solution.objective:.10g}."
        )

    projections = Projections.of(problem, theta.support, theta.rows[None], figures.within)
    assert projections is not None
    rule = projections.rule(0, model.priors_)
    scores, stored = rule.scores(X), model._rule.scores(X)
    same_order = projections.design.classes.tolist() == model.classes_.tolist()
    close = np.abs(scores - stored).max() <= 1e-6 * (1 + np.abs(scores).max())
    if not (same_order and close and np.array_equal(rule.features, model.support_)):
        faults.append("The saved classifier is not the one that θ and these data give.")
    return ModelCheck(not faults, tuple(faults), certificate)
