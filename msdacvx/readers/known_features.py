"""Find how a file spells the features that a saved model, or the caller, asks for."""

from msdacvx.readers.matrix import Matrix
from msdacvx.readers.names import counts_up
from msdacvx.readers.numbers import is_number
from msdacvx.readers.options import Options
from msdacvx.readers.orientation import margins
from msdacvx.readers.spelling import note_respelt, pair_names, refuse_ambiguous


def spellings_in_file(matrix: Matrix, options: Options) -> dict[str, str]:
    """The file's name for each of the known features that it has."""
    known = options.known_features
    if not known:
        return {}
    needed = known if options.features is None else frozenset(options.features)
    lists = [each.stripped() for axis in (matrix.columns, matrix.rows) for each in axis.annotations]
    if matrix.genes_in is None:
        for j in margins(matrix):
            if j == 0 or not all(map(is_number, matrix.cells[:200, j])):
                lists.append(matrix.column(j))
    exact = [known.intersection(names) for names in lists]
    most = max(exact, key=len)
    if needed <= most:
        return {name: name for name in most}
    titles = {options.label, options.groups, options.recall("label"), *options.all_covariates}
    # Row numbers must not pass for the features X1, X2 and so on.
    pairings = [
        pair_names(sorted(known), (name for name in names if name in known or name not in titles))
        for names, found in zip(lists, exact, strict=True)
        if len(found) == len(most) and (found or names is lists[0] or not counts_up(names))
    ]
    partners, ambiguous = max(pairings, key=lambda pairing: len(pairing[0]))
    if doubtful := sorted(needed.intersection(ambiguous)):
        refuse_ambiguous(ambiguous[doubtful[0]], "feature")
    note_respelt({name: partners[name] for name in partners if name in needed}, options.notes)
    return {name: other for name, other in partners.items() if name not in ambiguous}
