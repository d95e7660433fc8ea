"""Find the samples that come from one patient, so that no fold tests on a patient it trained on."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from msdacvx._utils.types import Indices
from msdacvx.model.covariates import are_batch_codes
from msdacvx.readers import headings
from msdacvx.readers.headings import is_named
from msdacvx.readers.names import some
from msdacvx.readers.numbers import is_missing, is_number

_LEAST_PATIENTS = 8  # For a column that only its values can tell, as is the next limit.
_MOST_SAMPLES_EACH = 10


def levels_of(cells: Any) -> Indices:
    """A number for each distinct value. Each missing cell gets a number of its own."""
    keys = [i if is_missing(cell) else _key(cell) for i, cell in enumerate(cells)]
    return pd.factorize(np.array(keys, dtype=object))[0]


def _key(cell: str) -> str:
    """A name without its case, spaces or leading zeros. Splitting a patient on those would leak."""
    return re.sub(r"^0+(?=\d+$)", "", "".join(cell.split()).casefold())


def spelt_alike(cells: list[str], notes: list[str]) -> Any:
    """The cells, with each patient spelt as on first appearing."""
    levels = levels_of(cells)
    names = np.array(cells, dtype=object)[np.unique(levels, return_index=True)[1][levels]]
    if changed := {cell: name for cell, name in zip(cells, names, strict=True) if cell != name}:
        pairs = "; ".join(f"{cell!r} with {name!r}" for cell, name in list(changed.items())[:5])
        notes.append(
            f"Merged the groups that differ only in case, spaces or zeros, such as {pairs}."
        )
    return names


def names_patients(title: str, cells: Any, codes: Indices) -> bool:
    """Whether a column repeats, and its heading or its values show that it names patients.

    The values show it if they make many small sets of samples, each within one class.
    """
    levels = levels_of(cells)
    n_levels = levels.max() + 1
    if not 1 < n_levels < len(levels) or is_named(headings.BATCH, title):
        return False
    if is_named(headings.PATIENT, title):
        return True
    if is_named(headings.SAMPLE_ID, title):  # A column such as "case" may be a yes or a no.
        return bool(n_levels > codes.max() + 1)
    if n_levels < max(_LEAST_PATIENTS, len(levels) / _MOST_SAMPLES_EACH):
        return False
    if all(map(is_number, filled := [cell for cell in cells if not is_missing(cell)])):
        values = pd.to_numeric(pd.Series(filled), errors="coerce").to_numpy(float)
        if not are_batch_codes(values, title):  # A measurement, such as age.
            return False
    shares, sizes = np.bincount(codes) / len(codes), np.bincount(levels)
    by_chance = (shares ** sizes[:, None]).sum(axis=1).prod()
    return is_within(levels, codes) and bool(by_chance < 1e-3)


def is_within(inner: Indices, outer: Indices) -> bool:
    """Whether samples that share a value of ``inner`` always share one of ``outer``."""
    return len(set(zip(inner.tolist(), outer.tolist(), strict=True))) == len(set(inner.tolist()))


def _replicated_stems(ids: list[str], codes: Indices) -> list[str] | None:
    """P1 for each of P1_rep1 and P1_rep2, if the ids are many stems with a few shared endings."""
    parts = [re.fullmatch(r"(.+)[ _.-]([^ _.-]+)", each) for each in ids]
    stems, endings = ([part[i] for part in parts if part] for i in (1, 2))
    count, is_ended = len(set(stems)), len(stems) == len(ids)
    are_many = max(_LEAST_PATIENTS, 2 * (codes.max() + 1)) <= count < len(ids)
    return stems if is_ended and are_many and len(set(endings)) <= _MOST_SAMPLES_EACH else None


def find_groups(ids: list[str], annotations: dict[str, list[str]], y: Any, notes: list[str]) -> Any:
    """Each sample's patient, or None if none repeats. A shared id or patient links two samples."""
    codes = np.unique(y, return_inverse=True)[1]
    columns = {name: v for name, v in annotations.items() if names_patients(name, v, codes)}
    source = f"the column {some(list(columns))}"
    # With no better ids, the reader names the samples by any column that is headed like an id.
    are_batches = any(v == ids and is_named(headings.BATCH, k) for k, v in annotations.items())
    if names_patients("sample", ids, codes) and not are_batches and ids not in columns.values():
        source = f"the sample ids and {source}" if columns else "the sample ids"
        columns = {**columns, "": ids}
    if not columns and (stems := _replicated_stems(ids, codes)):
        source, columns = f"the start of the sample ids, such as {stems[0]!r}", {"": stems}
    if not columns:
        return None
    samples = np.arange(len(ids))
    members = sparse.hstack(
        [sparse.coo_array((samples + 1.0, (samples, levels_of(v)))) for v in columns.values()]
    )
    count, groups = connected_components(members @ members.T, directed=False)
    notes.append(
        f"Grouped by {source}, whose values are repeated: each of the {count:,} groups is held "
        "out whole."
    )
    first, *_ = [spelt_alike(cells, notes) for cells in columns.values()]
    return np.array(first if (levels_of(first) == groups).all() else groups + 1, dtype=object)
