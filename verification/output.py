"""Tables for the terminal and the manual."""

import pandas as pd


def markdown(rows: list[dict] | pd.DataFrame) -> str:
    table = pd.DataFrame(rows).astype(object)
    return table.where(table.notna(), None).to_markdown(index=False, floatfmt=".3g", missingval="–")
