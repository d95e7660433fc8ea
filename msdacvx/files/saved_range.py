"""The model file's key ``training_range``: reading it, and comparing it with the data."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from msdacvx.files.saved_arrays import saved_array
from msdacvx.problem.training_range import N_SUMMARIES, TrainingRange


def restore_range(stored: Mapping[str, Any] | None, n_selected: int) -> TrainingRange | None:
    if stored is None:
        return None
    means, deviations = (saved_array(stored[key], n_selected) for key in ("means", "deviations"))
    if n_selected == 0 or (deviations <= 0).any():
        raise ValueError("training_range needs a positive deviation for each selected feature")
    extremes, usual = (saved_array(stored[key], 2, N_SUMMARIES) for key in ("extremes", "usual"))
    spreads = saved_array(stored["spreads"], N_SUMMARIES)
    return TrainingRange(means, deviations, extremes, usual, spreads)


def range_faults(saved: TrainingRange | None, found: TrainingRange | None) -> Iterator[str]:
    if saved is None or found is None:
        return
    wrong = []
    for name, values in vars(found).items():
        unit = found.deviations if name in ("means", "deviations") else 1  # Summaries have none.
        if (np.abs(getattr(saved, name) - values) > 1e-7 * unit).any():
            wrong.append(name)
    if wrong:
        yield f"The saved training range is not that of these data: see its {' and '.join(wrong)}."
