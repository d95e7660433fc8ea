"""MaxQuant's conventions: rows that are not the sample's proteins, and 0 for "not quantified"."""

import re

from msdacvx.readers.headings import MAXQUANT_FLAG, is_named
from msdacvx.readers.names import some
from msdacvx.readers.options import Options
from msdacvx.readers.table import Table, stripped

_LFQ = re.compile(r"lfq[ ._]intensity[ ._].+")
# Other programs use these headings too, so they count only beside one of MaxQuant's own columns.
_INTENSITY = re.compile(r"(intensity|reporter[ ._]intensity(?![ ._]count)|ibaq)[ ._].+")
_PROTEIN_IDS = re.compile(r"majority[ ._]protein[ ._]ids")


def without_flagged(table: Table, options: Options) -> Table:
    """Set aside decoys, contaminants and proteins identified only by a modified site."""
    names, columns = table.names, table.features.items()
    flags = [stripped(cells) for title, cells in columns if is_named(MAXQUANT_FLAG, str(title))]
    flagged = [
        j
        for j, name in enumerate(names)
        if name not in options.known.features
        and (name.upper().startswith(("REV__", "CON__")) or any(cells[j] == "+" for cells in flags))
    ]
    if flagged:
        table.notes.append(
            f"Set aside {len(flagged):,} features that are marked as decoys, contaminants or only "
            f"identified by site: {some([names[j] for j in flagged])}."
        )
    return table.without_features(flagged)


def zero_is_missing(table: Table, options: Options) -> bool:
    """Whether the samples are MaxQuant's intensities, and not, say, its counts of peptides.

    The samples must still have the file's headings, before any pattern has renamed them.
    """
    if isinstance(as_in_training := options.known.flags.get("zero_is_missing"), bool):
        return as_in_training
    headings, titles = table.ids, table.features.columns
    is_maxquant = any(is_named(_PROTEIN_IDS, t) or is_named(MAXQUANT_FLAG, t) for t in titles)
    pattern = options.sample_pattern or options.known.flag("sample_pattern") or ".*"
    chosen = list(filter(re.compile(pattern).fullmatch, headings)) or headings
    return any(is_named(_LFQ, h) or (is_maxquant and is_named(_INTENSITY, h)) for h in chosen)
