"""The suite as plain files, for solvers in other languages. format.md describes them."""

import json
from collections.abc import Iterable, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from msdacvx._utils.types import Floats
from msdacvx._utils.writing import csv_text, write_files
from msdacvx.testing.case import Case
from msdacvx.testing.grading import SolverReport, run_suite
from msdacvx.testing.judging import Result, judge

_MOST_BYTES = 2**23  # Ten times the largest answer.


def export_cases(
    folder: Path, suite: Sequence[Case], description: dict[str, Any], *, overwrite: bool
) -> None:
    """Write the cases, with a ``description`` of how they were chosen as suite.json."""
    index: list[list[Any]] = [["name", "p", "K", "n", "lambda", "tags"]]
    texts = {"README.md": files("msdacvx.testing").joinpath("format.md").read_text("utf-8")}
    texts["suite.json"] = json.dumps(description) + "\n"
    for case in suite:
        (p, n_contrasts), n = case.delta.shape, 0 if case.X is None else len(case.X)
        index.append([case.name, p, n_contrasts + 1, n, case.lam, " ".join(sorted(case.tags))])
        parts = {"sigma": case.sigma, "delta": case.delta, "weights": case.weights}
        parts |= {"lambda": np.array([case.lam]) if case.lambdas is None else case.lambdas}
        expected = None if case.theta is None else case.theta.reshape(-1, n_contrasts)
        for name, values in (parts | {"X": case.X, "y": case.y, "expected": expected}).items():
            if values is not None:
                text = csv_text(values.reshape(len(values), -1).tolist())
                texts[f"cases/{case.name}/{name}.csv"] = text.replace("inf", "Inf").replace(
                    ".0,", ","
                )
    write_files(folder, texts | {"cases.csv": csv_text(index)}, overwrite=overwrite)
    (folder / "answers").mkdir(exist_ok=True)


def grade_answers(
    folder: Path, suite: Sequence[Case], accuracy: float, skip: Iterable[str]
) -> SolverReport:
    """Grade the answers in an export's folder of answers, or else in the folder itself."""
    folder = folder / "answers" if (folder / "answers").is_dir() else folder
    if not any((folder / f"{case.name}.csv").exists() for case in suite):
        raise ValueError(
            f"{folder} holds no answers. Write each as NAME.csv, such as {suite[0].name}.csv."
        )

    def grade(case: Case) -> Result:
        try:
            return judge(case, _read_answer(folder / f"{case.name}.csv", case), accuracy)
        except FileNotFoundError:
            return Result(False, case, f"{case.name}.csv is missing")
        except (OSError, ValueError) as error:
            return Result(False, case, f"{case.name}.csv cannot be read: {error}")

    return run_suite(suite, grade, accuracy, skip)


def read_description(folder: Path) -> dict[str, Any]:
    """The suite.json of an export, given its folder or that of its answers. Empty if none."""
    export = folder.resolve()
    if export.name == "answers" and not (export / "answers").is_dir():
        export = export.parent
    if not (path := export / "suite.json").exists():
        return {}
    try:
        return dict(json.loads(path.read_text("utf-8")).items())
    except (ValueError, AttributeError):
        raise ValueError(f"{path} is damaged. Export the suite again, with --force.") from None


def _read_answer(path: Path, case: Case) -> Floats | None:
    """Read θ, or None for the word none. A path's θs are one under another."""
    from msdacvx.readers.theta_file import read_theta  # An export needs no pandas.

    if path.stat().st_size > _MOST_BYTES:
        raise ValueError("it is far too large")
    n_lambdas = 1 if case.lambdas is None else len(case.lambdas)
    n_rows, n_contrasts = n_lambdas * len(case.delta), case.delta.shape[1]
    theta = read_theta(path, (n_rows, n_contrasts), [str(k + 1) for k in range(n_contrasts + 1)])
    if theta is None or case.lambdas is None:
        return theta
    if len(theta) != n_rows:
        raise ValueError(f"it has {len(theta)} lines, and {n_lambdas} θs take {n_rows}")
    return theta.reshape(n_lambdas, len(case.delta), -1)
