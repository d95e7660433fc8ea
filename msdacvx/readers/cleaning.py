"""Missing cells, repeated names and labels that look alike: refused, or handled as asked."""

import re
from collections import Counter, defaultdict
from decimal import ROUND_FLOOR, Context, Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from msdacvx._utils.thresholds import EXACT_INTEGERS
from msdacvx.readers.covariate_cells import lacking_values
from msdacvx.readers.headings import DATE, PLACEHOLDER, VAGUE_LABEL, is_named
from msdacvx.readers.names import folded, matches, some
from msdacvx.readers.numbers import is_missing, is_number, python_spelling
from msdacvx.readers.options import Options
from msdacvx.readers.table import Table, stripped

_PANEL_SIZE = 40  # A name that so many features share is more likely their panel's.
_GAPS_FDR = 0.05  # For naming the features whose gaps follow the class.
# Cells such as >1000, Inf or 12 mg, unlike <0.5, n.d. or the -Inf that is the logarithm of 0.
_NOT_LOW = re.compile(r"[>≥]|\+?inf|[^<≤]*\d", re.IGNORECASE)


def clean(table: Table, options: Options) -> None:
    """Apply each of the user's policies in turn, changing the table in place."""
    missing, unlabelled = options.missing, options.unlabelled
    if missing == "drop-samples" and unlabelled == "refuse":
        unlabelled = "drop"
    _settle_unnamed(table, options.unnamed)
    _refuse_rounded_integers(table)
    _settle_missing_labels(table, unlabelled, options)
    _settle_missing_covariates(table, missing, options)
    if table.zero_is_missing:
        _blank_zeros(table, missing)
    if missing == "low":
        table.low_value = _low_value(table.values, options)
    _settle_missing_values(table, missing, keep_empty=options.features is not None)
    _settle_repeats(table, options.repeats)
    _refuse_missing_groups(table)


def _unmatched(table: Table) -> str:
    """For a refusal, the names that the join left over on both sides, as a mistyped id does."""
    notes = [note for note in table.notes if re.match(r"In the (sheet|table) but not in", note)]
    return f" {' '.join(notes)} Mend any mistyped id." if len(notes) == 2 else ""


def _settle_missing_labels(table: Table, unlabelled: str, options: Options) -> None:
    labels = table.labels or []
    new = sorted(set(labels) - options.known.classes)
    vague = [label for label in new if is_named(VAGUE_LABEL, label)]
    placeholders = [label for label in new if is_named(PLACEHOLDER, label)] + vague
    if vague:  # Such a word may be a class, so --missing drop-samples does not settle it.
        unlabelled = options.unlabelled
    lacking = [i for i, label in enumerate(labels) if is_missing(label) or label in placeholders]
    if unlabelled == "keep":
        lacking = [i for i in lacking if not labels[i].strip()]
    if not lacking:
        return
    if unlabelled != "drop":
        words = sorted({labels[i].strip() for i in lacking} - {""})
        keep = f" If {some(words)} names a class, pass --unlabelled keep." if words else ""
        raise ValueError(
            f"{len(lacking)} of the samples have no label, the first being "
            f"{table.sample(lacking[0])}.{keep}{_unmatched(table)} To leave them out, pass "
            "--unlabelled drop."
        )
    if placeholders:
        table.notes.append(f"Taken for placeholders, and not classes: {some(placeholders, 10)}.")
    table.drop_samples(lacking, "Dropped samples with no label")


def _settle_missing_covariates(table: Table, missing: str, options: Options) -> None:
    for name in list(table.covariates):
        if not (lacking := lacking_values(name, table.covariates[name], options)):
            continue
        if missing != "drop-samples":
            cell = table.covariates[name][lacking[0]]
            raise ValueError(
                f"{len(lacking)} of the samples have no value of the covariate {name!r}, the first "
                f"being {table.sample(lacking[0])}, with {cell[:40]!r}.{_unmatched(table)} A "
                "covariate is never imputed: give each one, or leave those samples out with "
                "--missing drop-samples."
            )
        table.drop_samples(lacking, f"Dropped samples with no {name!r}")


def _refuse_missing_groups(table: Table) -> None:
    if lacking := [i for i, group in enumerate(table.groups or ()) if is_missing(group)]:
        raise ValueError(
            f"{len(lacking)} of the samples have no group, the first being "
            f"{table.sample(lacking[0])}. Give each one."
        )


def _settle_unnamed(table: Table, unnamed: str) -> None:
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


def _refuse_rounded_integers(table: Table) -> None:
    if table.text is None:
        return
    is_large = (table.values >= EXACT_INTEGERS) | (table.values <= -EXACT_INTEGERS)
    for i, j in np.argwhere(is_large) if is_large.any() else ():
        cell = table.text[i, j].strip().replace("−", "-")
        whole = re.fullmatch(r"([-+]?\d{1,400})([.,]0?)?", cell)
        if whole and int(whole[1]) != float(table.values[i, j]):
            raise ValueError(
                f"Feature {table.names[j]!r} of {table.sample(i)} is {cell[:40]}, which double "
                "precision cannot represent. Subtract its offset, or set it aside with --ignore."
            )


def _blank_zeros(table: Table, missing: str) -> None:
    if not (zeros := table.values == 0).any():
        return
    found = f"MaxQuant writes 0 for a protein that it did not quantify, as in {zeros.sum():,} cells"
    if missing == "refuse":
        raise ValueError(
            f"{found} here. Pass --missing low to take them for values below the detection limit, "
            "or --missing with impute or drop-features."
        )
    table.notes.append(f"{found}. They were read as missing.")
    table.values, table.text = np.where(zeros, np.nan, table.values), None


def _low_value(values: Any, options: Options) -> float:
    """A stand-in for the detection limit: a saved model's, or else the table's least value.

    It is rounded down to three digits, as a model file must not hold a sample's own value.
    """
    if isinstance(recalled := options.known.flags.get("low_value"), float):
        return recalled
    least = values.min() if sparse.issparse(values) else np.nanmin(values, initial=np.inf)
    if not np.isfinite(least):
        raise ValueError("The table has no numbers, so --missing low has no value to go by.")
    return float(Context(prec=3, rounding=ROUND_FLOOR).create_decimal(str(least)))


def _refuse_gaps_that_are_not_low(table: Table, holes: Any, *, has_all_features: bool) -> None:
    if has_all_features and (blank := holes.all(axis=1)).any():
        raise ValueError(
            f"There is no value at all for {table.sample(blank.argmax())}, which is a failed "
            "measurement and not a low one. Leave it out with --ignore."
        )
    for i, row in enumerate(() if table.text is None else table.text):
        if doubtful := [cell for cell in set(row[holes[i]]) if _NOT_LOW.match(cell.strip())]:
            j = min(map(row.tolist().index, doubtful))
            raise ValueError(
                f"Feature {table.names[j]!r} of {table.sample(i)} is {row[j][:40]!r}, which is "
                "not a number, and does not stand for a low one. Mend the file."
            )


def _note_gaps_that_follow_class(table: Table, holes: Any) -> None:
    """Pearson's χ² test of each feature's gaps, with Benjamini and Hochberg's correction."""
    if len(set(table.labels or ())) < 2:
        return
    from scipy import stats  # Slow to import, and predicting needs none of it.

    features = np.flatnonzero(holes.any(axis=0))
    by_class = pd.DataFrame(holes[:, features]).groupby(np.array(table.labels))
    overall, sizes = holes[:, features].mean(axis=0), by_class.size().to_numpy()
    statistics = sizes @ (by_class.mean().to_numpy() - overall) ** 2 / (overall * (1 - overall))
    q_values = stats.false_discovery_control(stats.chi2.sf(statistics, len(sizes) - 1))
    order = np.argsort(-statistics, kind="stable")
    if found := stripped(table.features.iloc[features[order[q_values[order] < _GAPS_FDR]], 0]):
        table.notes.append(
            f"Warning: the gaps follow the class in {some(found, 10)}, and the mean erases that "
            "difference. If a gap means too little to detect, pass --missing low instead."
        )


def _settle_missing_values(table: Table, missing: str, *, keep_empty: bool) -> None:
    if missing == "keep" or sparse.issparse(table.values):
        return
    holes = np.isnan(table.values)
    if not holes.any():
        return
    empty = holes.all(axis=0) & (not keep_empty)
    if table.text is not None:
        empty[empty] = [all(map(is_missing, column)) for column in table.text[:, empty].T]
    if empty.any():
        names = some(stripped(table.features.iloc[empty, 0]))
        table.notes.append(f"Set aside, as empty: {names}.")
        table.keep_features(np.flatnonzero(~empty))
        if not (holes := holes[:, ~empty]).any():
            return
    features = np.flatnonzero(holes.any(axis=0))
    names = some(stripped(table.features.iloc[features, 0]))
    if missing == "drop-features":
        table.notes.append(f"Dropped {len(features):,} features with missing values: {names}.")
        table.keep_features(np.flatnonzero(~holes.any(axis=0)))
    elif missing == "drop-samples":
        table.drop_samples(np.flatnonzero(holes.any(axis=1)), "Dropped samples with missing values")
    elif missing == "low":
        _refuse_gaps_that_are_not_low(table, holes, has_all_features=not keep_empty)
        low = table.low_value
        table.notes.append(f"Filled {holes.sum():,} cells with the low value {low:g}, in {names}.")
        table.values = np.where(holes, np.float64(low), table.values)
    elif missing == "impute" and not holes.all(axis=0).any():
        table.notes.append(f"Imputed {holes.sum():,} cells by their feature's mean, in {names}.")
        _note_gaps_that_follow_class(table, holes)
        table.values = np.where(holes, np.nanmean(table.values, axis=0), table.values)
    else:
        i, j = np.argwhere(holes & (holes.all(axis=0) | (missing != "impute")))[0]
        cell = "" if table.text is None else table.text[i, j]
        fault = "is missing" if is_missing(cell) else f"is {cell[:40]!r}, which is not a number"
        raise ValueError(
            f"Feature {table.names[j]!r} of {table.sample(i)} {fault} ({holes.sum():,} such "
            f"cells in all). {table.short_rows}Mend the file, or pass --missing with impute, "
            "drop-features or drop-samples; or with low, if a gap means too little to detect."
        )


def _settle_repeats(table: Table, repeats: str) -> None:
    names, counts = table.names, Counter(table.names)
    dates = [name for name in counts if "-" in name and is_named(DATE, name)]
    mangled = f"A spreadsheet seems to have turned gene names into dates: {some(dates)}."
    if dates:
        table.notes.append(mangled)
    repeated = [name for name, count in counts.items() if count > 1]
    if not repeated:
        return
    if repeats == "refuse" and set(repeated) & set(dates):
        raise ValueError(
            f"{mangled} Different genes, such as MARC1 and MARCH1, now share a name. Export the "
            "names again as text, or leave those out with --ignore."
        )
    if repeats == "refuse" and len(counts) <= max(1, len(names) // _PANEL_SIZE):
        raise ValueError(
            f"The {len(names):,} features have only the repeated names {some(repeated)}. "
            "If the table has several headers, as Olink's wide export does, keep only the one that "
            "names the features. If they are replicates, pass --repeats mean."
        )
    if repeats == "refuse":
        where = ", ".join(str(j + 1) for j in matches(repeated[0], names)[:5])
        raise ValueError(
            f"Feature names are repeated: {some(repeated)}; the first is features number {where}. "
            "Rename them, or pass --repeats first or --repeats mean."
        )
    values, new_columns = table.values, pd.Index(list(counts)).get_indexer(pd.Index(names))
    table.keep_features(np.unique(new_columns, return_index=True)[1])
    if repeats == "mean":
        weights = [1 / counts[name] for name in names]
        table.values = values @ sparse.csr_array((weights, (np.arange(len(names)), new_columns)))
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
        # An exponent of six or more characters could be out of Decimal's range.
        numeric = is_number(label) and not re.search(r"[eE].{6}", label)
        key = Decimal(python_spelling(label.strip())) if numeric else folded(label)
        spellings[key].append(label)
    alike = [group for group in spellings.values() if len(group) > 1]
    if alike and similar == "refuse":
        raise ValueError(
            f"The labels {some(alike[0])} may or may not be one class. "
            "Settle it with --similar-labels merge or --similar-labels keep."
        )
    names = {label: group[0].strip() for group in spellings.values() for label in group}
    action = "Merged" if similar == "merge" else "Kept apart"
    for group in alike:
        notes.append(f"{action} the labels {some(group)}.")
        if similar == "keep":
            names |= {label: label for label in group}
    labels = [names[label] for label in labels]
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in names.values()):
        return np.array(labels).astype(int)
    return np.array(labels, dtype=object)
