"""Missing cells, repeated names and labels that look alike: refused, or handled as asked."""

import re
from collections import defaultdict
from decimal import Decimal
from typing import Any

import numpy as np
from scipy import sparse

from msdacvx._utils.rounding import LIMIT
from msdacvx.files.tables.names import DATE, folded, is_named, some
from msdacvx.files.tables.numbers import NUMBER, is_missing
from msdacvx.files.tables.table import Table


def settle_missing_labels(table: Table, unlabelled: str) -> None:
    labels = table.labels or []
    lacking = [i for i, label in enumerate(labels) if is_missing(label)]
    if unlabelled == "keep":
        lacking = [i for i in lacking if not labels[i].strip()]
    if not lacking:
        return
    if unlabelled != "drop":
        words = sorted({labels[i].strip() for i in lacking} - {""})
        keep = f" If {some(words)} names a class, pass --unlabelled keep." * bool(words)
        raise ValueError(
            f"{len(lacking)} of the samples have no label, the first being "
            f"{table.sample(lacking[0])}.{keep} To leave them out, pass --unlabelled drop."
        )
    table.notes.append(f"Dropped samples with no label: {some([table.ids[i] for i in lacking])}.")
    table.keep_samples(np.delete(np.arange(len(labels)), lacking))


def refuse_missing_groups(table: Table) -> None:
    if lacking := [i for i, group in enumerate(table.groups or ()) if is_missing(group)]:
        raise ValueError(
            f"{len(lacking)} of the samples have no group, the first being "
            f"{table.sample(lacking[0])}. Give each one."
        )


def settle_unnamed(table: Table, unnamed: str) -> None:
    if "" not in table.names:
        return
    count = table.names.count("")
    if unnamed != "drop":
        raise ValueError(
            f"Feature number {table.names.index('') + 1} has no name ({count:,} such in all). Take "
            "the names from another column with --id-column, or pass --unnamed drop."
        )
    table.notes.append(f"Dropped {count:,} features that have no name.")
    table.keep_features([j for j, name in enumerate(table.names) if name])


def refuse_rounded_integers(table: Table) -> None:
    if table.text is None:
        return
    for i, j in np.argwhere(np.abs(table.values) >= LIMIT):
        cell = table.text[i, j].strip().replace("−", "-")
        whole = re.fullmatch(r"([-+]?\d{1,400})([.,]0?)?", cell)
        if whole and int(whole[1]) != float(table.values[i, j]):
            raise ValueError(
                f"Feature {table.names[j]!r} of {table.sample(i)} is {cell[:40]}, which double "
                "precision cannot represent. Subtract its offset, or set it aside with --ignore."
            )


def settle_missing_values(table: Table, missing: str, *, keep_empty: bool) -> None:
    if (
        sparse.issparse(table.values)
        or missing == "keep"
        or not (holes := np.isnan(table.values)).any()
    ):
        return
    empty = holes.all(axis=0) & (not keep_empty)
    if table.text is not None:
        empty[empty] = [all(map(is_missing, column)) for column in table.text[:, empty].T]
    if empty.any():
        table.notes.append(
            f"Set aside, as empty: {some([table.names[j] for j in np.flatnonzero(empty)])}."
        )
        table.keep_features(np.flatnonzero(~empty))
        if not (holes := holes[:, ~empty]).any():
            return
    features, samples = np.flatnonzero(holes.any(axis=0)), np.flatnonzero(holes.any(axis=1))
    names = some([table.names[j] for j in features])
    if missing == "drop-features":
        table.notes.append(f"Dropped {len(features):,} features with missing values: {names}.")
        table.keep_features(np.flatnonzero(~holes.any(axis=0)))
    elif missing == "drop-samples":
        table.notes.append(
            f"Dropped samples with missing values: {some([table.ids[i] for i in samples])}."
        )
        table.keep_samples(np.flatnonzero(~holes.any(axis=1)))
    elif missing == "impute" and not holes.all(axis=0).any():
        table.notes.append(f"Imputed {holes.sum():,} cells by their feature's mean, in {names}.")
        table.values = np.where(holes, np.nanmean(table.values, axis=0), table.values)
    else:
        i, j = np.argwhere(holes & (holes.all(axis=0) | (missing != "impute")))[0]
        cell = "" if table.text is None else table.text[i, j]
        fault = "is missing" if is_missing(cell) else f"is {cell[:40]!r}, which is not a number"
        raise ValueError(
            f"Feature {table.names[j]!r} of {table.sample(i)} {fault} ({holes.sum():,} such "
            "cells in all). "
            "Mend the file, or pass --missing with impute, drop-features or drop-samples."
        )


def settle_repeats(table: Table, repeats: str) -> None:
    dates = [name for name in dict.fromkeys(table.names) if "-" in name and is_named(DATE, name)]
    mangled = f"A spreadsheet seems to have turned gene names into dates: {some(dates)}."
    if dates:
        table.notes.append(mangled)
    positions = defaultdict(list)
    for j, name in enumerate(table.names):
        positions[name].append(j)
    repeated = [name for name, found in positions.items() if len(found) > 1]
    if not repeated:
        return
    if repeats == "refuse" and set(repeated) & set(dates):
        raise ValueError(
            f"{mangled} Different genes, such as MARC1 and MARCH1, now share a name. Export the "
            "names again as text, or leave those out with --ignore."
        )
    if repeats == "refuse":
        where = ", ".join(str(j + 1) for j in positions[repeated[0]][:5])
        raise ValueError(
            f"Feature names are repeated: {some(repeated)}; the first is features number {where}. "
            "Rename them, or pass --repeats first or --repeats mean."
        )
    values = table.values
    table.keep_features([found[0] for found in positions.values()])
    if repeats == "mean":
        groups = list(positions.values())
        sizes = np.array([len(group) for group in groups])
        entries = (
            np.repeat(1 / sizes, sizes),
            (np.concatenate(groups), np.arange(len(groups)).repeat(sizes)),
        )
        table.values = values @ sparse.csr_array(entries)
    table.notes.append(f"Took the {repeats} of each repeated feature: {some(repeated)}.")


def settle_labels(labels: list[str], similar: str, notes: list[str]) -> Any:
    """Labels that are all plain integers become integers, so that 10 sorts after 2."""
    if similar != "keep":
        trimmed = {label: label.strip() for label in labels}
        if padded := [label for label, text in trimmed.items() if label != text]:
            notes.append(f"Trimmed the spaces around the labels {some(padded)}.")
        labels = [trimmed[label] for label in labels]
    spellings: dict[Any, list[str]] = defaultdict(list)
    for label in dict.fromkeys(labels):
        is_number = NUMBER.fullmatch(label.strip()) and not re.search(r"[eE].{6}", label)
        key = (
            Decimal(label.strip().replace(",", ".").replace("−", "-"))
            if is_number
            else folded(label)
        )
        spellings[key].append(label)
    alike = [group for group in spellings.values() if len(group) > 1]
    if alike and similar == "refuse":
        raise ValueError(
            f"The labels {some(alike[0])} may or may not be one class. "
            "Settle it with --similar-labels merge or --similar-labels keep."
        )
    names = {label: group[0].strip() for group in spellings.values() for label in group}
    for group in alike:
        notes.append(
            f"{'Merged' if similar == 'merge' else 'Kept apart'} the labels {some(group)}."
        )
        if similar == "keep":
            names |= {label: label for label in group}
    labels = [names[label] for label in labels]
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in names.values()):
        return np.array(labels).astype(int)
    return np.array(labels, dtype=object)
