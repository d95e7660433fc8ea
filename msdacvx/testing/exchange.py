"""The suite as plain files, for solvers in other languages. format.md describes them."""

import codecs
import re
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx.files.writing import csv_text, write_files
from msdacvx.testing.case import Case
from msdacvx.testing.catalogue import originals
from msdacvx.testing.grading import judge, run_suite
from msdacvx.testing.summary import Result, SolverReport

_MOST_BYTES = 2**20  # Fifty times the largest answer.


def export_cases(folder: Path, *, overwrite: bool) -> int:
    index: list[list[Any]] = [["name", "p", "K", "n", "lambda", "tags"]]
    texts = {"README.md": files("msdacvx.testing").joinpath("format.md").read_text("utf-8")}
    for case in originals():
        (p, n_contrasts), n = case.delta.shape, 0 if case.X is None else len(case.X)
        index.append([case.name, p, n_contrasts + 1, n, case.lam, " ".join(sorted(case.tags))])
        parts = {"sigma": case.sigma, "delta": case.delta, "weights": case.weights}
        parts |= {"lambda": np.array([case.lam])}
        for name, values in (parts | {"X": case.X, "y": case.y, "expected": case.theta}).items():
            if values is not None:
                text = csv_text(values.reshape(len(values), -1).tolist())
                texts[f"cases/{case.name}/{name}.csv"] = text.replace("inf", "Inf")
    write_files(folder, texts | {"cases.csv": csv_text(index)}, overwrite=overwrite)
    (folder / "answers").mkdir(exist_ok=True)
    return len(index) - 1


def grade_answers(folder: Path, accuracy: float, skip: Iterable[str]) -> SolverReport:
    accuracy = validate.fraction(accuracy, "accuracy")
    folder = folder / "answers" if (folder / "answers").is_dir() else folder
    if not any((folder / f"{case.name}.csv").exists() for case in originals()):
        raise ValueError(
            f"{folder} holds no answers. Write each as NAME.csv, such as {originals()[0].name}.csv."
        )

    def grade(case: Case) -> Result:
        try:
            return judge(case, _read_answer(folder / f"{case.name}.csv", case), accuracy)
        except FileNotFoundError:
            return Result(False, case, f"the file {case.name}.csv is missing")
        except (OSError, ValueError) as error:
            return Result(False, case, f"the file {case.name}.csv cannot be read: {error}")

    return run_suite(grade, accuracy, skip)


def _read_answer(path: Path, case: Case) -> Floats | None:
    """Read θ, or None for the word none. Headers and a column of row numbers are dropped."""
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError("it is far too large")
    content = path.read_bytes()
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_wide else "utf-8-sig", "replace").replace('"', "")
    if ";" in text:  # A spreadsheet that writes semicolons writes decimal commas.
        text = text.replace(",", ".")
    lines = [line for line in text.splitlines() if not line.lstrip().startswith("#")]
    rows = [cells for line in lines if (cells := re.findall(r"[^\s,;]+", line))]
    if not rows:
        raise ValueError("it is empty; for no solution, write the word none")
    if len(rows) <= 2 and rows[-1][-1].lower() == "none":
        return None
    p, n_contrasts = case.delta.shape
    numbered = [str(k) for k in range(n_contrasts)]  # The header that pandas writes.
    if (len(rows) == p + 1 and rows[0] == numbered) or not any(map(_is_number, rows[0])):
        rows = rows[1:]
    if len({len(cells) for cells in rows}) != 1:
        raise ValueError("its lines are not all of one length" if rows else "it holds no numbers")
    if stray := [cell for cells in rows for cell in cells if not _is_number(cell)]:
        raise ValueError(f"{stray[0][:30]!r} is not a number")
    theta = np.array([[np.nan if cell == "NA" else float(cell) for cell in row] for row in rows])
    if theta.shape == (p, n_contrasts + 1) and set(theta[:, 0] - np.arange(p)) in ({0}, {1}):
        return theta[:, 1:]
    return theta


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return cell == "NA"
    return True
