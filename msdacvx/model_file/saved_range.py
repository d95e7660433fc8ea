"""The model file's key ``training_range``: reading it, and comparing it with the data."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from msdacvx.model.training_range import N_SUMMARIES, TrainingRange, rounded_outwards
from msdacvx.model_file.saved_arrays import saved_array
from msdacvx.problem.rule import LinearRule


def restore_range(
    stored: Mapping[str, Any] | None, rule: LinearRule, n_covariate_columns: int, version: int
) -> TrainingRange | None:
    if stored is None:
        return None
    n_selected = len(rule.features)
    means, deviations = (saved_array(stored[key], n_selected) for key in ("means", "deviations"))
    if n_selected == 0 or (deviations <= 0).any():
        raise ValueError("training_range needs a positive deviation for each selected feature")
    extremes, usual = (saved_array(stored[key], 2, N_SUMMARIES) for key in ("extremes", "usual"))
    if version < 4:  # These files hold single samples' summaries, which must not be saved again.
        extremes, usual = rounded_outwards(extremes), rounded_outwards(usual)
    spreads = saved_array(stored["spreads"], N_SUMMARIES)
    if (of_covariates := stored.get("covariate_deviations")) is not None:
        of_covariates = saved_array(of_covariates, n_covariate_columns)
    return TrainingRange(means, deviations, extremes, usual, spreads, of_covariates)


def range_faults(saved: TrainingRange | None, found: TrainingRange | None) -> Iterator[str]:
    if saved is None or found is None:
        return
    wrong = []
    for name, values in vars(found).items():
        if (stored := getattr(saved, name)) is None:
            continue
        # The least deviation is a millionth of the mean, and before version 4 was of the maximum.
        allowed = 1e-7 * found.deviations if name == "means" else 1e-4 * np.abs(values)
        if (np.abs(stored - values) > allowed).any():
            wrong.append(name)
    if wrong:
        yield f"The saved training range is not that of these data: see its {' and '.join(wrong)}."
