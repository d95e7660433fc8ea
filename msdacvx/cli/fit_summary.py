"""What ``msdacvx fit`` prints about its result, as text or as JSON."""

import math
from typing import Any

from msdacvx.cli import options as shared
from msdacvx.estimators.msda import MSDAClassifier
from msdacvx.evaluation.nested import Evaluation
from msdacvx.readers.names import counted
from msdacvx.report.tables import FALSE_DISCOVERY_RATE, discoveries, selected_sets, strongest_names

_MOST_NAMES = 150  # More features are not all printed.


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_NAMES:
        return f". The strongest: {', '.join(names[:30])}. --json lists them all."
    return f": {', '.join(names)}" if names else "."


def summary_of(
    model: MSDAClassifier, evaluation: Evaluation | None, q_values: Any, proof: Any, *, nested: bool
) -> dict[str, Any]:
    def finite(value: float) -> float | None:
        return value if math.isfinite(value) else None

    solution, error = model.solution_, None if evaluation is None else evaluation.error
    summary = {
        "lam": solution.lam,
        "selected": strongest_names(model.model_),
        "objective": solution.objective,
        "certified": solution.certificate.ok,
        "claim": solution.certificate.claim,
        "kkt_residual": finite(solution.certificate.kkt_residual),
        "relative_gap": finite(solution.certificate.relative_gap),
        "cv_error": error,
        "normal_scores": bool(model.model_.preprocessor.normal_scores),
    }
    if hasattr(model, "ridge_"):
        summary["ridge"] = model.ridge_
    if nested:
        summary["nested_error"] = error
    if evaluation is not None:
        names = "beats_chance balanced_accuracy balanced_interval chance error error_interval"
        names += " p_value statement"
        summary["pooled_cv_error"] = error
        summary["evaluation"] = {name: getattr(evaluation, name) for name in names.split()}
    if q_values is not None:
        summary["discoveries"] = q_values["q_value"].iloc[discoveries(q_values)].to_dict()
    if (sets := selected_sets(model.model_)) is not None:
        summary["selected_sets"] = sets
    if proof is not None:
        summary["proof"] = {
            "support_proved": proof.support_proved,
            "objective": list(map(finite, proof.objective)),
            "radius": finite(proof.radius),
            "in_doubt": model.feature_names_in_[proof.in_doubt].tolist(),
        }
    return summary


def describe(
    model: MSDAClassifier, evaluation: Evaluation | None, q_values: Any, proof: Any
) -> None:
    has_scores = model.model_.preprocessor.normal_scores
    no_verdict = "These samples allow no held-out error, and no comparison with chance."
    shared.say(f"{no_verdict if evaluation is None else evaluation.statement}\n")
    name = "AutoMSDA" if hasattr(model, "ridge_") else "MSDA"
    scores = " on normal scores" if has_scores else ""
    ridge = f", ridge: {model.ridge_:g}" if hasattr(model, "ridge_") else ""
    shared.say(f"{name}{scores}. λ: {model.lam_:.3g}{ridge}")
    if model.get_params()["normal_scores"] and not has_scores:
        shared.say("Normal scores were dropped: the small ridge predicts better, without them.")
    names = strongest_names(model.model_)
    shared.say(f"Selected {counted(len(names), 'feature')}{_listed(names)}")
    if (sets := selected_sets(model.model_)) is not None:
        shared.say(f"From {counted(len(sets), 'set')}: {', '.join(sets)}")
    if q_values is not None:
        found = list(q_values.index[discoveries(q_values)])
        verb = "differs" if len(found) == 1 else "differ"
        shared.say(
            f"{len(found)} of {len(q_values)} features {verb} between the classes, with a q-value "
            f"of at most {FALSE_DISCOVERY_RATE}{_listed(found)}"
        )
    shared.say(shared.residuals_text(model.solution_.certificate))
    if proof is not None:
        shared.say(proof.statement)
