"""Tables for the terminal and the manual."""

import pandas as pd


def markdown(rows: list[dict] | pd.DataFrame) -> str:
    table = pd.DataFrame(rows).map(_three_digits).astype(object)
    return table.where(table.notna(), None).to_markdown(index=False, floatfmt="g", missingval="–")


def _three_digits(value: object) -> object:
    return float(f"{value:.3g}") if isinstance(value, float) else value
