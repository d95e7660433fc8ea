"""Means with standard errors, as tables and plots."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure


def panels(count: int = 1) -> tuple[Figure, Any]:
    figure = Figure(figsize=(1 + 4.5 * count, 3.8), layout="constrained")
    return figure, figure.subplots(1, count)


def with_errors(
    results: pd.DataFrame, rows: Any, columns: Any, value: str, form: str = ".2f"
) -> pd.DataFrame:
    """A table of "mean (standard error)"."""
    groups = results.groupby([rows, columns])[value]
    cells = groups.agg(lambda values: f"{values.mean():{form}} ({values.sem():{form}})").unstack()
    cells = cells.reindex(index=results[rows].unique(), columns=results[columns].unique())
    named = isinstance(cells.columns[0], str)
    return (cells if named else cells.add_prefix(f"{columns} = ")).rename_axis(rows).reset_index()


def plot_means(ax: Any, results: pd.DataFrame, x: str, y: str, by: str) -> None:
    for label, group in results.groupby(by):
        cells = group.groupby(x)[y].agg(["mean", "sem"])
        ax.errorbar(cells.index, cells["mean"], cells["sem"], marker=".", label=f"{by} = {label}")
    ax.set(xlabel=x, ylabel=y)
    ax.legend(fontsize="small")
