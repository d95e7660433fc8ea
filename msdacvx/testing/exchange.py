"""The suite as plain files, for solvers in other languages. format.md describes them."""

import codecs
import json
import re
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx._utils.writing import csv_text, write_files
from msdacvx.penalties import BUILT_IN, Penalty
from msdacvx.testing.case import Case
from msdacvx.testing.construction import shortcuts
from msdacvx.testing.grading import SolverReport, cases, run_suite
from msdacvx.testing.judging import Result, judge

_MOST_BYTES = 2**20  # Ten times the largest answer.
_OPTIONS = ("method", "path", "penalty", "ridge", "l1_ratio")
# The built-in penalties' parameters. format.md states them.
_PARAMETERS: dict[str, dict[str, Any]] = {
    "elastic-net": {"ridge": 0.5},
    "sparse-group": {"l1_ratio": 0.5},
    "slope": {"weights": [2, 1.5, 1.25, 1]},
    "gene-sets": {"sets": [[0, 1, 2], [2, 3, 4], [0, 4, 5]]},
}


def _with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    defaults = _PARAMETERS.get(options.get("penalty", ""), {})
    return {"method": "msda", "path": False} | defaults | options


def _penalty_of(options: dict[str, Any]) -> Penalty | None:
    name = options.get("penalty", "group-lasso")
    validate.one_of(name, "penalty", tuple(BUILT_IN))
    if "l1_ratio" in options and name != "sparse-group":
        raise ValueError("--l1-ratio goes with --penalty sparse-group.")
    if name == "group-lasso" and "ridge" not in options:
        return None
    parameters = {key: options.get(key, value) for key, value in _PARAMETERS.get(name, {}).items()}
    penalty = BUILT_IN[name](**parameters)
    has_extra_ridge = "ridge" in options and "ridge" not in parameters
    return penalty.with_ridge(options["ridge"]) if has_extra_ridge else penalty


def _cases_of(options: dict[str, Any], support: bool = False) -> list[Case]:
    method, path = options["method"], options["path"]
    return cases(penalty=_penalty_of(options), method=method, path=path, support=support)


def export_cases(folder: Path, *, overwrite: bool, **options: Any) -> int:
    options = _with_defaults(options)
    index: list[list[Any]] = [["name", "p", "K", "n", "lambda", "tags"]]
    texts = {"README.md": files("msdacvx.testing").joinpath("format.md").read_text("utf-8")}
    texts["suite.json"] = json.dumps(options) + "\n"
    for case in _cases_of(options):
        (p, n_contrasts), n = case.delta.shape, 0 if case.X is None else len(case.X)
        index.append([case.name, p, n_contrasts + 1, n, case.lam, " ".join(sorted(case.tags))])
        parts = {"sigma": case.sigma, "delta": case.delta, "weights": case.weights}
        parts |= {"lambda": np.array([case.lam]) if case.lambdas is None else case.lambdas}
        expected = None if case.theta is None else case.theta.reshape(-1, n_contrasts)
        for name, values in (parts | {"X": case.X, "y": case.y, "expected": expected}).items():
            if values is not None:
                text = csv_text(values.reshape(len(values), -1).tolist())
                texts[f"cases/{case.name}/{name}.csv"] = text.replace("inf", "Inf")
    write_files(folder, texts | {"cases.csv": csv_text(index)}, overwrite=overwrite)
    (folder / "answers").mkdir(exist_ok=True)
    return len(index) - 1


def grade_answers(
    folder: Path, accuracy: float, skip: Iterable[str], *, support: bool = False, **options: Any
) -> SolverReport:
    """Grade the suite that the export's suite.json describes, or else the one that is asked for."""
    accuracy = validate.fraction(accuracy, "accuracy")
    folder = folder / "answers" if (folder / "answers").is_dir() else folder
    saved = _saved_options(folder)
    if differing := [name for name in options if saved and saved.get(name) != options[name]]:
        raise ValueError(
            f"This suite was exported with another {differing[0]}: see its suite.json."
        )
    suite = _cases_of(_with_defaults(saved or options), support)
    answered = {case.name for case in suite if (folder / f"{case.name}.csv").exists()}
    if not answered:
        raise ValueError(
            f"{folder} holds no answers. Write each as NAME.csv, such as {suite[0].name}.csv."
        )
    # An export with no suite.json has none of the cases against shortcuts either.
    absent = {blueprint.name for blueprint in shortcuts()}
    if not (saved or options or answered & absent):
        suite = [case for case in suite if case.name not in absent]

    def grade(case: Case) -> Result:
        try:
            return judge(case, _read_answer(folder / f"{case.name}.csv", case), accuracy)
        except FileNotFoundError:
            return Result(False, case, f"the file {case.name}.csv is missing")
        except (OSError, ValueError) as error:
            return Result(False, case, f"the file {case.name}.csv cannot be read: {error}")

    return run_suite(suite, grade, accuracy, skip)


def _saved_options(answers: Path) -> dict[str, Any]:
    export = answers.resolve().parent if answers.resolve().name == "answers" else answers
    if not (path := export / "suite.json").exists():
        return {}
    try:
        saved = json.loads(path.read_text("utf-8"))
        return {name: value for name, value in saved.items() if name in _OPTIONS}
    except (ValueError, AttributeError):
        raise ValueError(f"{path} is damaged. Export the suite again, with --force.") from None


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
    n_lambdas = 1 if case.lambdas is None else len(case.lambdas)
    n_rows, n_contrasts = n_lambdas * len(case.delta), case.delta.shape[1]
    numbered = [str(k) for k in range(n_contrasts)]  # The header that pandas writes.
    if (len(rows) == n_rows + 1 and rows[0] == numbered) or not any(map(_is_number, rows[0])):
        rows = rows[1:]
    if len({len(cells) for cells in rows}) != 1:
        raise ValueError("its lines are not all of one length" if rows else "it holds no numbers")
    if stray := [cell for cells in rows for cell in cells if not _is_number(cell)]:
        raise ValueError(f"{stray[0][:30]!r} is not a number")
    theta = np.array([[np.nan if cell == "NA" else float(cell) for cell in row] for row in rows])
    has_extra_column = theta.shape == (n_rows, n_contrasts + 1)
    if has_extra_column and set(theta[:, 0] - np.arange(n_rows)) in ({0}, {1}):
        theta = theta[:, 1:]
    if case.lambdas is None:
        return theta
    if len(theta) != n_rows:
        raise ValueError(f"it has {len(theta)} lines, and {n_lambdas} θs take {n_rows}")
    return theta.reshape(n_lambdas, len(case.delta), -1)


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return cell == "NA"
    return True
