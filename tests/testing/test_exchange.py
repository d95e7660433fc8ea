import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import msdacvx as mx
from msdacvx.cli import main
from msdacvx.testing.path_cases import group_lasso_paths

CASES = mx.testing.cases()
SMALL = [case for case in CASES if "large" not in case.tags]


@pytest.fixture(autouse=True)
def without_the_large_cases(monkeypatch):
    """They take seconds to write, so only the fixture `exported` has them."""
    monkeypatch.setattr("msdacvx.testing.grading.originals", lambda: SMALL)
    monkeypatch.setattr(
        "msdacvx.testing.grading.group_lasso_paths",
        lambda: [path for path in group_lasso_paths() if "large" not in path.tags],
    )


def run(*arguments):
    return CliRunner().invoke(main, ["suite", *map(str, arguments)])


def read(folder, name):
    path = folder / f"{name}.csv"
    return np.loadtxt(path, delimiter=",", ndmin=2) if path.exists() else None


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("suite") / "export"
    assert run("export", folder).exit_code == 0
    return folder


def answer(folder, write, change=lambda theta: theta):
    for case in SMALL:
        path = folder / f"{case.name}.csv"
        path.write_text("none\n") if case.theta is None else write(path, change(case.theta))


def plainly(path, theta):
    np.savetxt(path, theta, delimiter=",")


def by_class(theta):
    rows = [f"V{j + 1}" for j in range(len(theta))]
    return pd.DataFrame(theta, rows, np.arange(theta.shape[1]) + 2)


def test_the_files_hold_every_number_exactly(exported):
    index = pd.read_csv(exported / "cases.csv", index_col="name", float_precision="round_trip")
    assert sum(path.stat().st_size for path in exported.rglob("*")) < 35e6
    for case in CASES:
        folder = exported / "cases" / case.name
        assert index["lambda"][case.name] == case.lam == read(folder, "lambda").item()
        assert set(index["tags"][case.name].split()) == case.tags
        for name in ("sigma", "delta", "weights", "X", "y", "theta"):
            saved, true = read(folder, name.replace("theta", "expected")), getattr(case, name)
            assert saved is None if true is None else (saved == true.reshape(len(true), -1)).all()


def test_an_export_overwrites_only_when_forced_and_keeps_answers(exported):
    (exported / "answers" / "tall_k2.csv").write_text("none")
    assert "--force" in run("export", exported).output
    assert run("export", exported, "--force").exit_code == 0
    result = run("grade", exported)
    assert result.exit_code == 1 and "is missing" in result.output


@pytest.mark.parametrize(
    "write",
    [
        plainly,
        np.savetxt,
        lambda path, theta: np.savetxt(path, theta, fmt="%26.17e", header="from MATLAB"),
        lambda path, theta: np.savetxt(path, theta, delimiter=", ", newline=",\n"),
        lambda path, theta: pd.DataFrame(theta).to_csv(path, sep=" ", index_label=False),
        lambda path, theta: pd.DataFrame(theta).to_csv(path, sep="\t", encoding="utf-8-sig"),
        lambda path, theta: pd.DataFrame(theta).to_csv(path),
        lambda path, theta: pd.DataFrame(theta).to_csv(path, index=False, encoding="utf-16"),
        lambda path, theta: pd.DataFrame(theta).add_prefix("V").to_csv(path, sep=";", decimal=","),
        lambda path, theta: by_class(theta).to_csv(path, index=False, quoting=1),
        lambda path, theta: by_class(theta).iloc[:, ::-1].to_csv(path),
        lambda path, theta: by_class(theta).to_csv(path, sep=" ", decimal=",", index=False),
        lambda path, theta: by_class(theta).to_csv(
            path, sep=";", decimal=",", index=False, header=False, float_format="%.15g"
        ),
        lambda path, theta: (
            pd.DataFrame(theta, index=np.arange(len(theta)) + 1)
            .add_prefix("V")
            .to_csv(path, quoting=2, lineterminator="\r\n")
        ),
    ],
)
def test_right_answers_pass_as_other_programs_write_them(tmp_path, write):
    answer(tmp_path, write)
    result = run("grade", tmp_path)
    assert result.exit_code == 0 and result.output.startswith("Passed all")


@pytest.mark.parametrize("text", ["None", '"","x"\n"1","none"\n', ",0\n0,none\n"])
def test_no_solution_as_other_programs_write_it(tmp_path, text):
    answer(tmp_path, plainly)
    (tmp_path / "below_floor_k2.csv").write_text(text)
    assert run("grade", tmp_path).output.startswith("Passed all")


def test_wrong_answers_fail(tmp_path):
    answer(tmp_path, plainly, lambda theta: 1.001 * theta)
    assert run("grade", tmp_path).exit_code == 1
    assert run("grade", tmp_path, "--accuracy", 0.5).exit_code == 0


@pytest.mark.parametrize(
    "text", ["", "1,2\n3\n", "1,x\n", "NA,NA\n" * 10, "\0\1\2", "none,1\n", '1\n""']
)
def test_a_bad_file_fails_its_own_case(tmp_path, text):
    answer(tmp_path, plainly)
    (tmp_path / "tall_k3.csv").write_text(text)
    assert run("grade", tmp_path).output.startswith("Failed 1 of")
    assert "Skipped" in run("grade", tmp_path, "--skip", "multiclass,wide").output


def test_files_with_one_fault_are_counted_together(tmp_path):
    answer(tmp_path, lambda path, theta: path.write_text("\n"))
    count, output = sum(case.theta is not None for case in SMALL), run("grade", tmp_path).output
    assert f"In {count} of the failures" in output and ".." not in output


def test_a_folder_with_no_answers_is_refused(tmp_path):
    assert "holds no answers" in run("grade", tmp_path).output


@pytest.mark.parametrize("flags", ["--method lpd", "--penalty linf --ridge 0.5", "--path"])
def test_other_suites_are_exported_and_graded(tmp_path, flags):
    assert run("export", tmp_path, *flags.split()).exit_code == 0
    for folder in (tmp_path / "cases").iterdir():
        theta, path = read(folder, "expected"), tmp_path / "answers" / f"{folder.name}.csv"
        path.write_text("none") if theta is None else plainly(path, theta + 1e-17)
    assert run("grade", tmp_path).output.startswith("Passed all")
    assert "exactly zero" in run("grade", tmp_path, "--support").output
    assert "another method" in run("grade", tmp_path, "--method", "road").output


def test_every_case_needs_an_answer_without_a_description_too(tmp_path):
    answer(tmp_path, plainly)
    for case in SMALL[104:]:
        (tmp_path / f"{case.name}.csv").unlink()
    assert run("grade", tmp_path).output.startswith(f"Failed {len(SMALL) - 104} of {len(SMALL)}")


def test_a_flag_of_another_penalty_is_refused(tmp_path):
    result = run("export", tmp_path, "--l1-ratio", 0.3)
    assert result.exit_code and "go together" in result.output
