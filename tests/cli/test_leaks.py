"""Whatever would let noise beat chance is grouped by or refused, and ordinary data pass."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import msdacvx as mx
from msdacvx.model.columns import refuse_needless_transform
from msdacvx.readers import leaks
from msdacvx.readers.reading import Dataset
from tests.cli.test_cli import run

N, P = 60, 80
CODES = np.arange(N) // 30
UNEVEN = np.where(np.arange(N) % 7 == 0, 1 - CODES, CODES)  # 85% of each class in its own batch.
IDS = pd.Index([f"s{i}" for i in range(N)], name="sample")


def rng(seed=0):
    return np.random.default_rng(seed)


def noise():
    return rng().normal(size=(N, P))


def counts(depth=1.0, mean=4):
    return rng().poisson(rng(1).lognormal(mean, 1, P) * np.where(CODES, depth, 1)[:, None])


def genotypes():
    return rng().binomial(2, 0.3, (N, P))


def table(X, **columns):
    return pd.DataFrame(X, IDS).add_prefix("g").assign(**columns)


class Passed(Exception):  # noqa: N818
    """Stands in for the fit, with the data that reached it."""


@pytest.fixture
def screen(tmp_path, monkeypatch):
    """Run fit as far as the classifier. Gives the refusal's text, or else the dataset."""

    def stop(dataset, _options):
        raise Passed(dataset)

    def screen(frame, *flags, sheet=None, y=CODES):
        if sheet is not None:
            pd.DataFrame(sheet, IDS).assign(kind=y).to_csv("sheet.csv")
            flags = (*flags, "--samples", "sheet.csv")
        (frame.assign(kind=y) if sheet is None else frame).to_csv("data.csv")
        try:
            return run("fit", "data.csv", "--label", "kind", *flags).stderr
        except Passed as passed:
            return passed.args[0]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys.modules["msdacvx.cli.fit"], "_fitted", stop)
    return screen


@pytest.mark.parametrize("values", [noise, counts, genotypes])
@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("Batch", UNEVEN + 1),
        ("record", 1000 + np.arange(N)),
        ("entry", np.cumsum(rng().integers(1, 40, N))),
        ("outcome", 1 - CODES),
    ],
)
def test_a_feature_that_stands_for_the_class_stops_the_fit(screen, values, name, column):
    frame, none = table(values(), **{name: column}), ("--transform", "none")
    refusal = screen(frame, *none)
    assert all(word in refusal for word in (repr(name), "--adjust-for", "--ignore", "--keep"))
    assert name in screen(frame, *none, "--keep", name).feature_names
    for flag in ("--ignore", "--adjust-for"):
        assert name not in screen(frame, *none, flag, name).feature_names


def test_values_betray_a_feature_under_any_name(screen):
    order = rng().permutation(N)
    for column in (UNEVEN, 2.5 * CODES, np.arange(N), np.arange(N) // 3):
        assert "'g99'" in screen(table(noise(), g99=column).iloc[order], y=CODES[order])


@pytest.mark.parametrize(
    "frame",
    [
        table(noise(), TP53=noise()[:, 0] + 50 * CODES, Batch=np.arange(N) % 3),
        table(noise(), age=rng().integers(30, 50, N) + 20 * CODES, sex=rng().integers(0, 2, N)),
        table(genotypes(), g3=2 * CODES, g4=UNEVEN),
        table(np.sign(noise().round()), g3=CODES),
        table(noise().argsort(axis=0), g0=np.arange(N)),
        table(rng().poisson(0.05, (N, P)) * rng().geometric(0.3, (N, P)), g0=CODES * UNEVEN * 3),
        table(rng().integers(0, 17, (N, P))),
        table(noise()[:, :5], smoker=UNEVEN),
    ],
    ids=["marker", "clinical", "genotypes", "discretised", "ranks", "words", "pixels", "narrow"],
)
def test_ordinary_data_need_no_flag(screen, frame):
    assert screen(frame).groups is None


@pytest.mark.parametrize(
    ("name", "levels"), [("batch", ["x", "y"]), ("Plate ID", [1, 2]), ("z", ["run_1", "run_2"])]
)
def test_a_batch_in_the_sheet_stops_the_fit_if_it_predicts_the_class(screen, name, levels):
    frame, sheet = table(noise()), {name: np.array(levels)[UNEVEN]}
    refusal = screen(frame, sheet=sheet)
    assert all(word in refusal for word in (repr(name), "--adjust-for", "--ignore"))
    for flag in ("--ignore", "--adjust-for"):
        assert isinstance(screen(frame, flag, name, sheet=sheet), Dataset)
    assert isinstance(screen(frame, sheet={name: np.resize(levels, N)}), Dataset)


def test_clinical_columns_in_the_sheet_need_no_flag(screen):
    sheet = {"stage": UNEVEN, "case": CODES, "tumour site": np.array(["lung", "skin"])[CODES]}
    sheet["age"] = rng().integers(20, 35, N) + 30 * CODES
    assert screen(table(noise()), sheet=sheet).groups is None


def test_a_batch_that_another_explains_needs_no_second_flag(screen):
    sheet = {"batch": UNEVEN, "lab": np.array(["north", "south"])[UNEVEN]}
    assert isinstance(screen(table(noise()), "--adjust-for", "batch", sheet=sheet), Dataset)


@pytest.mark.parametrize("name", ["patient", "Donor ID", "who"])
def test_repeated_patients_are_grouped(screen, name):
    column = {name: [f"p{i // 3}" for i in range(N)]}
    for data in (screen(table(noise(), **column)), screen(table(noise()), sheet=column)):
        assert data.groups.tolist() == column[name] and f"the column {name!r}" in repr(data)
    assert screen(table(noise()), "--ignore", name, sheet=column).groups is None
    assert "different --groups" in screen(
        table(noise(), ward=np.arange(N) % 5, **column), "--groups", "ward"
    )


def test_one_patient_for_each_class_is_refused(screen):
    assert "Each class lies in one group" in screen(table(noise(), patient=CODES))


def test_noise_from_repeated_ids_does_not_beat_chance(tmp_path):
    X = rng(1).normal(size=(20, P)).repeat(3, axis=0) + 0.3 * noise()
    frame = table(X, kind=CODES).set_axis(IDS[np.arange(N) // 3])
    frame.to_csv(tmp_path / "data.csv")
    result = run("fit", tmp_path / "data.csv", "--label", "kind", "--json")
    assert "Grouped by" in result.stderr
    assert not json.loads(result.stdout)["evaluation"]["beats_chance"]


def test_counts_need_a_transform_and_log2_needs_an_even_depth(screen):
    even, uneven = table(counts()), table(counts(depth=1.5))
    assert "--transform" in screen(even)
    even.iloc[30:, :3] *= 20  # Markers change the totals, but not the depth.
    assert isinstance(screen(even, "--transform", "log2"), Dataset)
    assert "depth follows the class" in screen(uneven, "--transform", "log2")
    assert "depth follows the class" in screen(table(counts(depth=1.5, mean=0)))
    for transform in ("log-cpm", "none"):
        assert isinstance(screen(uneven, "--transform", transform), Dataset)


def test_low_counts_show_their_depth_even_after_log_cpm(screen):
    low = table(counts(depth=1.5, mean=0))
    assert "--keep depth" in screen(low, "--transform", "log-cpm")
    assert isinstance(screen(low, "--transform", "log-cpm", "--keep", "depth"), Dataset)


def test_a_sparse_matrix_is_screened_too():
    frame = table(counts(depth=1.5), outcome=CODES)
    data = Dataset(sparse.csr_matrix(frame.to_numpy(float)), CODES, tuple(frame), tuple(IDS), ())
    with pytest.raises(ValueError, match="'outcome' has one value in each class"):
        leaks.refuse_leaking_columns(data, (), ())
    with pytest.raises(ValueError, match="depth follows the class"):
        leaks.refuse_uneven_counts(data, "log2")


def test_a_needless_transform_is_refused(screen):
    logged, shares = np.log2(1 + counts()), counts() / counts().sum(axis=1, keepdims=True)
    for transform in ("log2", "log-cpm"):
        assert "logged already" in screen(table(logged), "--transform", transform)
        refuse_needless_transform(sparse.csr_array(counts() / 3), transform)
    for whole in (1, 100):
        assert "proportions" in screen(table(whole * shares), "--transform", "log2")
        assert isinstance(screen(table(whole * shares), "--transform", "log-cpm"), Dataset)


@pytest.mark.parametrize("flag", ["--ignore", "--keep"])
def test_a_misspelt_name_is_refused(screen, flag):
    refusal = screen(table(noise(), Batch=1), flag, "Bacth")
    assert "'Bacth'" in refusal and flag in refusal


def test_labels_that_are_measurements_or_too_many_are_refused(screen):
    assert "limit is 12" in screen(table(noise()), y=rng().integers(40, 58, N))
    assert isinstance(screen(table(noise()), y=np.arange(N) % 20), Dataset)
    many = pd.DataFrame(rng().normal(size=(3000, 2))).add_prefix("g")
    assert "is 100 classes" in screen(many, y=[f"c{i % 1000}" for i in range(3000)])


def test_a_model_remembers_the_flags_that_settled_a_leak(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table(counts()[:, :25], outcome=CODES, plate=UNEVEN).to_csv("data.csv")
    sheet = {"kind": CODES, "batch": UNEVEN, "patient": np.arange(N) // 2}
    pd.DataFrame(sheet, IDS).to_csv("sheet.csv")
    data = ["data.csv", "--samples", "sheet.csv"]
    flags = "--label kind --transform none --ignore outcome --ignore batch --keep plate --out out"
    assert run("fit", *data, *flags.split()).exit_code == 0
    assert mx.load_model("out").log_transform is None
    assert run("check", "out", *data, "--transform", "none").exit_code == 0
    assert run("predict", "out", "data.csv").exit_code == 0


def test_replicates_that_only_the_ids_show_are_grouped(screen):
    ids = pd.Index([f"P{i // 3}_rep{i % 3}" for i in range(N)], name="sample")
    assert len(set(screen(table(noise()).set_axis(ids)).groups)) == N // 3


@pytest.mark.parametrize(
    ("levels", "flag"), [(UNEVEN + 2019, "--adjust-for"), (np.arange(N) // 10, "--groups")]
)
def test_a_column_of_any_name_is_stopped_only_if_it_shifts_the_features(screen, levels, flag):
    shifts = rng(1).normal(size=(levels.max() + 1, P))[levels]
    assert flag in screen(table(noise() + shifts), sheet={"origin": levels})
    assert isinstance(
        screen(table(noise() + shifts), flag, "origin", sheet={"origin": levels}), Dataset
    )
    assert isinstance(screen(table(noise()), sheet={"origin": levels}), Dataset)


def test_a_date_that_only_one_class_has_is_no_batch(screen):
    dates = np.where(CODES, [f"2020-01-0{1 + i % 3}" for i in range(N)], "")
    assert isinstance(screen(table(noise()), sheet={"diagnosed": dates}), Dataset)


def test_intensities_that_are_all_higher_in_one_class_need_a_transform(screen):
    amounts = table(rng().lognormal(5, 0.5, (N, 200)) * np.where(CODES, 1.5, 1)[:, None])
    assert "--transform log-cpm" in screen(amounts)
    assert isinstance(screen(amounts, "--transform", "log-cpm"), Dataset)


def test_the_refusal_of_a_mistyped_id_shows_both_spellings(tmp_path):
    table(noise()).to_csv(tmp_path / "data.csv")
    pd.DataFrame({"kind": CODES}, IDS).rename(index={"s17": "sl7"}).to_csv(tmp_path / "sheet.csv")
    for asked in ({"label": "kind"}, {"covariates": ["kind"]}):
        with pytest.raises(ValueError, match=r"'s17'.*In the sheet but not in the table: 'sl7'"):
            mx.read_table(tmp_path / "data.csv", samples=tmp_path / "sheet.csv", **asked)


@pytest.mark.parametrize("flags", [(), ("--groups", "patient")])
def test_case_spaces_and_leading_zeros_do_not_split_a_patient(screen, flags):
    patients = ["P0", "p0", "P 0", "7", "07", "7 ", *(f"P{i // 3}" for i in range(6, N))]
    data = screen(table(noise()), *flags, sheet={"patient": patients})
    assert len(set(data.groups)) == N // 3 and "'p0' with 'P0'" in repr(data)


def biopsies(each=3):
    """Noise that the samples of a patient share, and each sample's patient."""
    patients = np.arange(N) // each
    return rng(1).normal(size=(N, 1000))[patients] + 0.7 * rng().normal(size=(N, 1000)), patients


def test_a_trait_of_the_patients_is_no_batch_but_their_batch_is(screen):
    X, patients = biopsies()
    for trait in (30 + patients * 3 // 4, [f"2020-01-{10 + i * 3 // 4}" for i in patients]):
        assert isinstance(screen(table(X), sheet={"patient": patients, "z": trait}), Dataset)
    origin = UNEVEN[3 * patients + 1]
    shifted = table(X + 2 * rng(2).normal(size=(2, 1000))[origin])
    sheet = {"patient": patients, "z": origin}
    assert "looks like a batch" in screen(shifted, sheet=sheet)
    assert isinstance(screen(shifted, "--covariate", "z", sheet=sheet), Dataset)


@pytest.mark.parametrize("each", [2, 3])
def test_repeats_that_only_the_values_show_are_grouped(screen, each):
    X, patients = biopsies(each)
    frame = table(X + 3 * rng(2).normal(size=(2, 1000))[UNEVEN])
    data = screen(frame, "--adjust-for", "batch", sheet={"batch": UNEVEN})
    assert (data.groups == patients + 1).all() and "Grouped by likeness" in repr(data)
    assert len(set(screen(table(X), "--groups", "sample").groups)) == N


def test_correlated_genes_and_subtypes_are_not_taken_for_repeats(screen):
    factors = rng(1).normal(size=(N, 3)) @ rng(2).normal(size=(3, P))
    subtypes = rng(3).normal(size=(4, P))[np.arange(N) // 15]
    for X in (factors, noise() + factors, noise() + subtypes, np.ones((N, P)) * CODES[:, None]):
        assert screen(table(X)).groups is None
