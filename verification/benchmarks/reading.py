"""Reading a table of ten million cells, against np.loadtxt on its numbers."""

import tempfile
from pathlib import Path
from statistics import median

import numpy as np
from tqdm import tqdm

import msdacvx as mx
from verification.benchmarks.measure import best_time, in_fresh_process, peak_bytes

# Samples, features, and whether the genes are in rows. A usual study has a tenth as many cells.
LAYOUTS = {
    "wide: samples in rows": (100, 100_000, False),
    "tall: genes in rows": (100, 100_000, True),
    "tall: samples in rows": (100_000, 100, False),
}


def write(folder: Path, n: int, p: int, genes_in_rows: bool) -> dict:
    """Write a table with four decimals, and return the arguments that read it."""
    X = np.random.default_rng(0).normal(8, 2, (n, p))
    samples, genes = [f"s{i},{'ab'[i % 2]}" for i in range(n)], [f"g{j}" for j in range(p)]
    arguments = {"path": folder / "table.csv", "label": "kind"}
    header, names = ["sample", "kind", *genes], samples
    if genes_in_rows:
        arguments["samples"] = folder / "sheet.csv"
        arguments["samples"].write_text("\n".join(["sample,kind", *samples]))
        header, names, X = ["gene", *(f"s{i}" for i in range(n))], genes, X.T
    line = "%s" + ",%.4f" * X.shape[1] + "\n"
    with arguments["path"].open("w") as file:
        file.write(",".join(header) + "\n")
        file.writelines(line % (name, *row.tolist()) for name, row in zip(names, X, strict=True))
    return arguments


def measure(arguments: dict, n: int, p: int, genes_in_rows: bool) -> dict:
    read_table, before = mx.read_table, peak_bytes()  # The attribute imports the readers.
    X = read_table(**arguments).X.to_numpy()
    memory = (peak_bytes() - before) / X.size
    columns, ratios = range(1, n + 1) if genes_in_rows else range(2, p + 2), []
    for _ in range(3):
        ours = best_time(lambda: read_table(**arguments), 1)[0]
        theirs, expected = best_time(
            lambda: np.loadtxt(arguments["path"], delimiter=",", skiprows=1, usecols=columns), 1
        )
        ratios.append(ours / theirs)
    np.testing.assert_array_equal(X, expected.T if genes_in_rows else expected)
    return {"seconds": ours, "over np.loadtxt": median(ratios), "bytes a cell": memory}


def run() -> list[dict]:
    rows = []
    for name, layout in tqdm(LAYOUTS.items(), disable=None, leave=False):
        with tempfile.TemporaryDirectory() as folder:
            arguments = write(Path(folder), *layout)
            rows.append({"table": name} | in_fresh_process(measure, arguments, *layout))
    return rows
