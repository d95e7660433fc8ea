"""What a GEO file's metadata say of its samples."""

import re
from collections import Counter, defaultdict

from msdacvx.readers.names import folded, some

# A title, a value for each sample, and why the user cannot ask for it, if that is so.
Attribute = tuple[str, list[str], str]
Line = tuple[str, list[str]]  # The name after "!Sample_", and a cell for each sample.
# Older series pack several characteristics into one cell.
_NEXT_KEY = re.compile(r"[;,]\s*(?=[^\W\d][^:;,()]{0,40}:\s)|;\s*(?=[^\W\d][^:;,()]{0,40}:(?!//))")


class _Attributes:
    """For each key, in any letter case, the values that each sample has."""

    def __init__(self, samples: list[str]) -> None:
        self.samples = samples
        self.spellings: dict[str, str] = {}
        self.values: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))

    def add(self, key: str, sample: str, value: str) -> None:
        if value.strip() and key.strip():
            key = self.spellings.setdefault(folded(key), key.strip())
            self.values[key][sample.strip()].add(value.strip())

    def annotations(self, advice: dict[str, str]) -> list[Attribute]:
        """One for each key. ``advice`` says what to ask for if a sample has several values."""
        annotations = []
        for key, known in self.values.items():
            fault = ""
            if clashes := [name for name in self.samples if len(known[name]) > 1]:
                fault = (
                    f"{len(clashes)} samples have more than one {key!r}; {clashes[0]!r} has "
                    f"{some(sorted(known[clashes[0]]))}. {advice.get(folded(key), '')}".strip()
                )
            values = [min(known[name], default="") for name in self.samples]
            annotations.append((key, values, fault))
        return annotations


def subsets(lines: list[str], samples: list[str]) -> list[Attribute]:
    """An annotation for each type of subset, such as disease state, in a GDS file's metadata."""
    blocks: list[dict[str, str]] = [{}]
    for line in lines:
        if line.startswith("^"):
            blocks.append({})
        key, _, value = (part.strip() for part in line.partition("="))
        key = key.lower()
        blocks[-1][key] = f"{blocks[-1][key]},{value}" if key in blocks[-1] else value
    attributes = _Attributes(samples)
    for block in blocks:
        for sample in block.get("!subset_sample_id", "").split(","):
            kind, value = (block.get(f"!subset_{key}", "") for key in ("type", "description"))
            attributes.add(kind, sample, value)
    return attributes.annotations({})


def sample_lines(rows: list[list[str]]) -> list[Line]:
    return [(row[0][8:].strip(), row[1:]) for row in rows if row[0].lower().startswith("!sample_")]


def _pairs(cell: str, keys: set[str], packed_keys: set[str]) -> list[tuple[str, str]]:
    """A cell's key and value, split at the first colon as in GEOquery; then any packed after it.

    "Cre; Rosa26:DTA" is one value, but "F; age: 5" may be two, so the pieces are offered as well.
    They never add to ``keys``, which start cells of their own.
    """
    key, _, value = cell.partition(":")
    first, *later = _NEXT_KEY.split(value)
    pieces = [piece.partition(":")[::2] for piece in later]
    if folded(key) in packed_keys:
        pieces.append((f"{key.strip()}:first", first))
    return [(key, value), *(piece for piece in pieces if folded(piece[0]) not in keys)]


def characteristics(lines: list[Line], samples: list[str]) -> list[Attribute]:
    """Characteristics by key; then by key and channel, as tissue:ch2; then whole lines by name.

    Each cell carries its own key, since when a sample lacks one its later ones move up a line.
    """
    keyed, by_channel, whole = _Attributes(samples), _Attributes(samples), _Attributes(samples)
    totals, seen = Counter(name for name, _ in lines), Counter[str]()
    places: dict[str, dict[str, None]] = defaultdict(dict)  # Other names that a key goes by.
    keyed_lines = [cells for name, cells in lines if name.startswith("characteristics")]
    split = [cell.partition(":") for cells in keyed_lines for cell in cells]
    keys = {folded(key) for key, colon, _ in split if colon}
    packed_keys = {folded(key) for key, _, value in split if _NEXT_KEY.search(value)}
    for name, cells in lines:
        is_keyed = name.startswith("characteristics")
        if is_keyed and (len(cells) < len(samples) or "".join(cells[len(samples) :]).strip()):
            raise ValueError(
                f"A line of characteristics has {len(cells)} cells for {len(samples)} samples."
            )
        seen[name] += 1
        numbered, channel = f"{name}.{seen[name]}", name.rpartition("_")[2]
        for sample, cell in zip(samples, cells, strict=False):
            if totals[name] > 1:
                whole.add(numbered, sample, cell)
            if not (is_keyed and ":" in cell):
                whole.add(name, sample, cell)
                places[folded(name)][numbered] = None
                continue
            for key, value in _pairs(cell, keys, packed_keys):
                keyed.add(key, sample, value)
                by_channel.add(f"{key.strip()}:{channel}", sample, value)
                places[folded(key)] |= dict.fromkeys([f"{key.strip()}:{channel}", numbered])
    offered = {*by_channel.values, *whole.values}
    advice = {
        key: f"Name one of these instead: {some([n for n in names if n in offered], 12)}."
        for key, names in places.items()
    }
    # A whole line that has the name of a key is told apart by its prefix in the file.
    rest = [
        (f"Sample_{title}" if folded(title) in keyed.spellings else title, values, fault)
        for title, values, fault in whole.annotations(advice)
    ]
    return [*keyed.annotations(advice), *rest, *by_channel.annotations({})]
