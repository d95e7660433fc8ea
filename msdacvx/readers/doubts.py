"""Signs that a table does not mean what it seems to. Each gets a refusal."""

from itertools import permutations

from msdacvx.readers import headings
from msdacvx.readers.headings import is_named
from msdacvx.readers.matrix import Matrix
from msdacvx.readers.names import matches, some
from msdacvx.readers.options import Options


def refuse_long_table(matrix: Matrix, options: Options) -> None:
    """Refuse a table that has a row for each sample and feature.

    In such a table one annotation repeats the samples, and another lists features within each.
    Repeated measures look alike, so the second must either be headed like a list of features, or
    have more values than the table has numeric columns.
    """
    rows, (n_rows, width) = matrix.rows, matrix.cells.shape
    are_named = len(set(rows.names)) == n_rows and not all(map(str.isdecimal, rows.names))
    if are_named or options.known_features:
        return
    labels = [rows.annotations[j].values for j in matches(options.label or "", rows.titles)]
    repeating = [
        each
        for each in rows.besides(options.label, options.groups, *options.all_covariates)
        if 1 < len(set(each.values)) <= n_rows / 2
    ]
    repeating.sort(key=lambda each: not is_named(headings.SAMPLE_ID, each.name))
    for ids, key in permutations(repeating[:12], 2):
        n_ids, n_pairs = len(set(ids.values)), len(set(zip(ids.values, key.values, strict=True)))
        if n_pairs < 2 * n_ids or len(set(zip(ids.values, *labels, strict=True))) > n_ids:
            continue
        by_heading = is_named(headings.FEATURE_LIST, key.name) and width <= 20
        by_shape = n_pairs == n_rows and len(set(key.values)) > width
        if (by_heading or by_shape) and not is_named(headings.OCCASION, key.name):
            index = [ids.name, *(rows.titles[j] for j in matches(options.label or "", rows.titles))]
            raise ValueError(
                f"This looks like a long table: the ids in {ids.name!r} repeat, with a row for "
                f"each {key.name!r}. Pivot it to one row for each sample, as with pandas's "
                f"table.pivot(index={index}, columns={key.name!r}, values=...), where values is "
                f"the measurement among {some(matrix.columns.names, 10)}. If the rows are "
                f"repeated measures instead, pass {ids.name!r} as --groups."
            )
