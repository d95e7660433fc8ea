"""The result of a comparison: means, paired differences, and their standard errors."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msdacvx._utils import validation as validate

MEASURES = {
    "error": "error rate",
    "brier": "Brier score",
    "features": "features selected",
    "true": "true selections",
    "false": "false selections",
    "seconds": "seconds to fit",
}
# pandas escapes LaTeX's commands, but not these. The first three would print as other signs, and
# the last two would be read as options of the line break before them.
_LATEX = str.maketrans(
    {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` found.

    Attributes
    ----------
    records : DataFrame
        One row for each split (or draw) and estimator: ``estimator``, ``split``, ``n_train``,
        ``n_test``, the measures, and the ``message`` of a failure. For a population, ``exact``
        says whether the error is exact or from the test sample. ``parameters`` is a dict of what
        the fit chose, such as ``lam``. A dict of populations adds the column ``population``.
    baseline : str
        The estimator that differences are taken from.
    correction : float
        The variance of a mean over J splits is taken as (1/J + correction) times that between
        splits. It is n_test / n_train on data (Nadeau and Bengio), and 0 for independent draws.

    Examples
    --------
    >>> import msdacvx as mx
    >>> from sklearn.dummy import DummyClassifier
    >>> X, y = mx.theory.paper_model(1, p=20).sample(10, seed=0)
    >>> result = mx.compare({"guess": DummyClassifier()}, X, y)
    >>> result.records["error"].tolist(), result.correction
    ([0.75, 0.75, 0.75, 0.75, 0.75], 0.25)
    """

    records: pd.DataFrame
    baseline: str
    correction: float

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row for each estimator, or for each (population, estimator) if there are several.

        Each measure has its mean, ``_se``, ``_diff`` (this estimator less the baseline) and
        ``_diff_se``. Means leave out the splits that failed, and differences those on which either
        failed; ``failures`` counts them, and ``message`` is the first one's.
        """
        if "population" in self.records:
            tables = {name: part.table for name, part in self._by_population().items()}
            return pd.concat(tables, names=["population"])
        names, columns = self.records["estimator"].unique(), {}
        for measure in (measure for measure in MEASURES if measure in self.records):
            values = self.records.pivot(index="split", columns="estimator", values=measure)
            differences = values.sub(values[self.baseline], axis=0)
            for label, cells in [(measure, values), (f"{measure}_diff", differences)]:
                columns[label] = cells.mean()
                columns[f"{label}_se"] = cells.std() * np.sqrt(1 / cells.count() + self.correction)
        messages = self.records.groupby("estimator")["message"]
        columns |= {"failures": messages.count(), "message": messages.first()}
        return pd.DataFrame(columns).reindex(names).rename_axis("estimator")

    def plot(self, measures: Any = None) -> Any:
        """Draw the means above their paired differences, with bars of one standard error.

        Parameters
        ----------
        measures : str or list of str, optional
            Of "error", "brier", "features", "true", "false" and "seconds". By default, all that
            are known.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, with a column of two panels for each measure.
        """
        import matplotlib.pyplot as plt

        table, chosen = self.table, self._chosen(measures)
        names = table.index.map(": ".join) if "population" in self.records else table.index
        failures = zip(names, table["failures"], strict=True)
        labels = [f"{name} ({n} failed)" if n else name for name, n in failures]
        width = 1 + 0.08 * max(map(len, labels)) + 2.2 * len(chosen)
        figure = plt.figure(figsize=(width, 2.2 + 0.5 * len(table)), layout="constrained")
        axes, rows = figure.subplots(2, len(chosen), sharey=True, squeeze=False), range(len(table))
        for measure, (above, below) in zip(chosen, axes.T, strict=True):
            for ax, column in [(above, measure), (below, f"{measure}_diff")]:
                ax.errorbar(table[column], rows, xerr=table[f"{column}_se"], fmt="o", markersize=4)
                ax.locator_params(axis="x", nbins=4)
                ax.grid(axis="y", alpha=0.3)
            above.set_title(MEASURES[measure], fontsize="medium")
            below.axvline(0, color="0.5", linewidth=0.8)
            below.set_xlabel("paired difference")
        for ax in axes[:, 0]:
            ax.set_yticks(rows, labels, parse_math=False, usetex=False)
            ax.set_ylim(len(table) - 0.5, -0.5)
        note = f"Differences from {self.baseline}\n± 1 standard error"
        note += " (Nadeau–Bengio)" if self.correction else ""
        figure.supxlabel(note, fontsize="small", parse_math=False, usetex=False)
        return figure

    def to_latex(self, measures: Any = "error", *, digits: int | None = None) -> str:
        """Write a table of "mean (standard error)" for LaTeX, with the package booktabs.

        Parameters
        ----------
        measures : str or list of str, default "error"
            As in `plot`. Errors are in per cent.
        digits : int, optional
            Decimal places. By default 2 for errors, 1 for counts and 3 for the rest.

        Returns
        -------
        str
            A ``tabular`` with a row for each estimator, and a column for each measure or, if there
            are several populations, for each of those. Names are escaped, and failures are counted.
        """
        cells = self._cells(measures, digits)
        escaping = {"formatter": lambda text: text.translate(_LATEX), "escape": "latex"}
        style = cells.style.hide().format(**escaping).format_index(axis="columns", **escaping)
        return str(style.to_latex(hrules=True))

    def to_markdown(self, measures: Any = "error", *, digits: int | None = None) -> str:
        """Write the table of `to_latex` in Markdown.

        Parameters
        ----------
        measures : str or list of str, default "error"
            As in `plot`. Errors are in per cent.
        digits : int, optional
            Decimal places. By default 2 for errors, 1 for counts and 3 for the rest.

        Returns
        -------
        str
            A pipe table, in which names are escaped.
        """
        cells = self._cells(measures, digits).map(_as_markdown).rename(columns=_as_markdown)
        return str(cells.to_markdown(index=False, disable_numparse=True))

    def _cells(self, measures: Any, digits: int | None) -> pd.DataFrame:
        """A paper's table, as text. Its labels are ordinary columns, so all is escaped alike."""
        columns = {}
        for measure in self._chosen(measures):
            title, scale = ("error, %", 100) if measure == "error" else (MEASURES[measure], 1)
            places = 2 if measure == "error" else _digits(measure)
            places = places if digits is None else validate.count(digits, "digits", 0)
            rows = self.table[[measure, f"{measure}_se", "failures"]].itertuples(index=False)
            columns[title] = [
                _cell(scale * mean, scale * error, places, False) + (f", {n} failed" if n else "")
                for mean, error, n in rows
            ]
        cells = pd.DataFrame(columns, index=self.table.index)
        if "population" in self.records:
            parts = {name: cells.loc[name].unstack() for name in self._by_population()}
            cells = pd.DataFrame(parts).rename_axis(["measure", "estimator"])
            if len(columns) == 1:
                cells = cells.droplevel("measure").rename_axis(title)
        return cells.reset_index(allow_duplicates=True)

    def _by_population(self) -> dict[str, "Comparison"]:
        parts = self.records.groupby("population", sort=False)
        return {
            name: replace(self, records=rows.drop(columns="population")) for name, rows in parts
        }

    def _chosen(self, measures: Any) -> list[str]:
        if not (known := self._known()):
            raise ValueError("Every fit failed, so there is nothing to show. See table['message'].")
        chosen = known if measures is None else np.ravel(measures).tolist() or known
        return [validate.one_of(measure, "measures", known) for measure in chosen]

    def _known(self) -> list[str]:
        return [name for name in MEASURES if name in self.table and self.table[name].notna().any()]

    def __repr__(self) -> str:
        if "population" in self.records:
            return "\n\n".join(f"{name}\n{part!r}" for name, part in self._by_population().items())
        table, count = self.table, self.records["split"].nunique()
        unit = "split" if self.correction else "draw"
        unit = unit if count == 1 else f"{unit}s"
        method = ", with Nadeau and Bengio's correction" if self.correction else ""
        lines = [f"Comparison on {count} {unit}: mean (standard error{method})"]
        others = table.drop(index=self.baseline)
        if self._known():
            lines.append(self._text(table, ""))
        if self._known() and len(others):
            lines += [f"\nPaired differences from {self.baseline}", self._text(others, "_diff")]
        if "exact" in self.records:
            sampled = self.records[self.records["error"].notna() & ~self.records["exact"]]
            if names := ", ".join(sampled["estimator"].unique()):
                lines.append(f"\nErrors from a test sample, not exact: {names}")
        for name, row in table[table["failures"] > 0].iterrows():
            lines.append(f"\n{name} failed on {row['failures']} of {count}: {row['message']}")
        return "\n".join(lines)

    def _text(self, table: pd.DataFrame, suffix: str) -> str:
        cells = {}
        for measure in self._known():
            digits = _digits(measure)
            pairs = table[[measure + suffix, f"{measure}{suffix}_se"]].to_numpy()
            cells[measure] = [_cell(mean, error, digits, bool(suffix)) for mean, error in pairs]
        return pd.DataFrame(cells, index=list(table.index)).to_string()


def _digits(measure: str) -> int:
    return 1 if measure in ("features", "true", "false") else 3


def _as_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~${}]", r"\\\g<0>", " ".join(text.split()))


def _cell(mean: float, error: float, digits: int, signed: bool) -> str:
    if np.isnan(mean):
        return "-"
    text = f"{mean:+.{digits}f}" if signed else f"{mean:.{digits}f}"
    return text if np.isnan(error) else f"{text} ({error:.{digits}f})"
