"""How well a saved model classifies a labelled validation cohort, as text."""

from collections import Counter
from typing import Any

from scipy.stats import binomtest

from msdacvx.model_file.fingerprint import label_text
from msdacvx.readers.numbers import NUMBER


def score_text(classes: list[Any], labels: list[Any], predicted: list[int]) -> tuple[str, str]:
    """The scores in words, and the confusion table. ``predicted`` holds positions in ``classes``.

    A label that the model does not know keeps its row in the table, and counts as an error.
    """
    names = [str(label) for label in classes]
    by_value = {_spelling(name): name for name in names}
    truth = [
        text if text in names else by_value.get(_spelling(text), text) for text in map(str, labels)
    ]
    cells = Counter(zip(truth, (names[k] for k in predicted), strict=True))
    sizes, unknown = Counter(truth), sorted(set(truth) - set(names))
    n_right, n_unknown = (
        sum(cells[name, name] for name in names),
        sum(map(sizes.__getitem__, unknown)),
    )
    lines = [f"Error: {_share(len(truth) - n_right, len(truth))}."]
    if unknown:
        listed = ", ".join(f"{name!r} ({sizes[name]})" for name in unknown)
        lines.append(
            f"The model does not know the labels of {n_unknown} sample(s), which count as errors: "
            f"{listed}. Its classes are {', '.join(map(repr, names))}."
        )
        if n_known := len(truth) - n_unknown:
            lines.append(f"Error without them: {_share(n_known - n_right, n_known)}.")
    lines.append("Sensitivity:")
    for name in names:
        found = _share(cells[name, name], sizes[name]) if sizes[name] else "no samples"
        lines.append(f"  {name}: {found}")
    lines.append("The intervals are Clopper and Pearson's, for independent samples.")
    rows = [["true \\ predicted", *names]]
    rows += [[row, *(str(cells[row, name]) for name in names)] for row in names + unknown]
    rows = [["".join(c if c.isprintable() else "?" for c in cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    return "\n".join(lines), "\n".join(table)


def _spelling(label: str) -> str:
    """A number may be spelt 1 or 1.0."""
    return label_text(label) if NUMBER.fullmatch(label) else label


def _share(count: int, total: int) -> str:
    low, high = binomtest(count, total).proportion_ci()
    return f"{count / total:.1%} ({count} of {total}; 95% interval {low:.1%} to {high:.1%})"
