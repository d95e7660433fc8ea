"""The public data sets, which are not part of the project."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parent.parent


class MissingData(FileNotFoundError):
    pass


def shared_path(name: str) -> Path:
    path = Path(os.environ.get("MSDACVX_DATA", ROOT.parent / "shared")) / name
    if not path.exists():
        raise MissingData(f"{name} is absent; set MSDACVX_DATA to the folder that holds it")
    return path


def _files(folder: str = "data") -> dict[str, Path]:
    paths = sorted(shared_path(folder).iterdir())
    return {p.name.split(".")[0]: p for p in paths if p.name.endswith((".csv", ".csv.gz"))}


def names() -> list[str]:
    return list(_files())


def load(name: str) -> tuple[np.ndarray, np.ndarray]:
    path = _files().get(name) or _files("data/more").get(name) or shared_path(f"data/{name}.csv")
    table = pd.read_csv(path)
    return np.ascontiguousarray(table.drop(columns="class")), table["class"].to_numpy()
