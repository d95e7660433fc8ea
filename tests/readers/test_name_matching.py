"""Sample patterns, and the order in which the names of samples and features are matched."""

import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import msdacvx as mx
from msdacvx.cli.check import check
from msdacvx.cli.fit import fit
from msdacvx.cli.predict import predict
from msdacvx.readers.names import pair_names


def make(seed=0):
    rng = np.random.default_rng(seed)
    n, p = 2 * rng.integers(4, 7), rng.integers(4, 9)
    ids, genes = [f"{i + 1}A-b" for i in range(n)], [f"ENSG{j:011}.{j + 1}" for j in range(p)]
    y = np.array(["case", "ctrl"] * (n // 2))
    counts = rng.poisson(np.where(y == "case", 200, 230)[:, None], (n, p))
    return pd.DataFrame(counts, ids, genes), y


X, Y = make()


@pytest.fixture
def read(tmp_path):
    def read(table, X=X, y=Y, **options):
        table.to_csv(tmp_path / "table.tsv", sep="\t")
        pd.DataFrame({"sample": X.index, "group": y})[::-1].to_csv(tmp_path / "s.csv", index=False)
        return mx.read_table(tmp_path / "table.tsv", "group", samples=tmp_path / "s.csv", **options)

    return read


def assert_same(data, X, y):
    assert data.feature_names == tuple(X.columns)
    np.testing.assert_array_equal(data.X, X)
    np.testing.assert_array_equal(data.y, y)


def barcodes(X):
    return X.rename(index=lambda name: f"{name}-01-{name[::-1]}")


def with_peptides(X):
    return pd.concat([X.T.add_prefix("LFQ (a.u.) "), X.T.add_prefix("Peptides ") // 9], axis=1)


def with_p_values(X):
    return pd.concat([X.T, (1 / X.T).rename(columns=lambda _: "Detection Pval")], axis=1)


def test_the_suggested_pattern_reads_the_table(read):
    with pytest.raises(ValueError, match="--sample-pattern") as refusal:
        read(with_peptides(X))
    (pattern,) = shlex.split(str(refusal.value).split("--sample-pattern")[-1].removesuffix("."))
    assert_same(read(with_peptides(X), sample_pattern=pattern), X, Y)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("layout", "pattern"),
    [
        (with_p_values, "(?!.*Detection)(.*)"),
        (lambda X: barcodes(X).T, "(.*)-01-.*"),
        (barcodes, "(.*)-01-.*"),
    ],
)
def test_a_pattern_reads_a_table_that_is_refused_without_it(read, layout, pattern, seed):
    X, y = make(seed)
    with pytest.raises(ValueError):
        read(layout(X), X, y)
    assert_same(read(layout(X), X, y, sample_pattern=pattern), X, y)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "spell", [str.lower, r"D:\runs\{}.raw".format, lambda name: "X" + name.replace("-", ".")]
)
def test_respelt_samples_and_features_are_matched_and_reported(read, spell, seed):
    X, y = make(seed)
    table = X.rename(index=spell, columns=lambda gene: gene.split(".")[0]).T
    data = read(table, X, y, features=list(X.columns))
    assert_same(data, X, y)
    assert repr(data).count("despite their spelling") == 2


def test_counts_before_a_run_of_files_are_not_samples(read):
    table = X.T.add_suffix(".mzML")
    table.insert(0, "N.Sequences", 3)
    assert_same(read(table), X, Y)


def test_exact_names_come_first_and_different_names_stay_apart():
    assert pair_names(["Cad", "CAD"], ["CAD", "cad"]) == ({"CAD": "CAD", "Cad": "cad"}, {})
    ours, theirs = ["CD4+", "CD4/CD8", "AC1.1", "a.case"], ["CD4-", "CD8", "AC1.2", "a.ctrl"]
    assert pair_names(ours, theirs) == ({}, {})


def test_ambiguous_matches_are_refused(read):
    with pytest.raises(ValueError, match=r"sample names.*ambiguous"):
        read(X.rename(index={"1A-b": "a/1A-b.bam", "2A-b": "b/1A-b.bam"}).T)
    with pytest.raises(ValueError, match=r"feature names.*ambiguous"):
        read(X.assign(Cad=1, CAD=2).T, features=["cad"])


@pytest.mark.parametrize(
    ("pattern", "message"),
    [("(", "not a regular expression"), ("A", "matches none"), (r"\d+(.*)", "to each of")],
)
def test_bad_patterns_are_refused(read, pattern, message):
    with pytest.raises(ValueError, match=message):
        read(X.T, sample_pattern=pattern)


def test_one_sample_in_several_units(tmp_path):
    path = tmp_path / "quant.sf"
    path.write_text("Name\tLength\tTPM\tNumReads\na\t900\t1.5\t3\nb\t800\t2.5\t7\n")
    with pytest.raises(ValueError, match="which column"):
        mx.read_table(path, features=["a", "b"])
    assert mx.read_table(path, sample_pattern="TPM").X.to_numpy().tolist() == [[1.5, 2.5]]


def test_a_model_recalls_its_pattern_and_imputes_a_lacking_gene(read, tmp_path):
    def run(command, *arguments):
        return CliRunner().invoke(command, list(map(str, arguments)))

    def probabilities(X):
        X.T.to_csv(tmp_path / "new.csv")
        result = run(predict, model, tmp_path / "new.csv", "--missing", "impute")
        return pd.read_csv(io.StringIO(result.stdout))["P(case)"], result.stderr

    read(with_peptides(X), sample_pattern=(pattern := r"LFQ \S+ (.*)"))
    table, model = [tmp_path / "table.tsv", "--samples", tmp_path / "s.csv"], tmp_path / "m"
    flags = ["--label", "group", "--lam", 0.05, "--transform", "log2", "--sample-pattern", pattern]
    assert run(fit, *table, *flags, "--out", model).exit_code == 0
    with_peptides(X.rename(columns=str.lower)).to_csv(table[0], sep="\t")
    assert run(check, model, *table).exit_code == 0
    gene = mx.load_model(model / "model.json").selected_features_[0]
    imputed, warning = probabilities(X.drop(columns=gene))
    expected, _ = probabilities(X.assign(**{gene: np.expm1(np.log1p(X[gene]).mean())}))
    np.testing.assert_allclose(imputed, expected)
    assert re.search("Warning.*lacks 1", warning)
    X.drop(columns=gene).T.to_csv(tmp_path / "new.csv")
    assert "lacks 1" in str(run(predict, model, tmp_path / "new.csv").exception)
    X.add_prefix("other").T.to_csv(tmp_path / "new.csv")
    assert run(predict, model, tmp_path / "new.csv", "--missing", "impute").exit_code


def test_no_pattern_is_suggested_for_another_fault(read):
    with pytest.raises(ValueError, match="is missing") as refusal:
        read(X.where(X.iloc[0, 0] != X).T.add_suffix(".bam"))
    assert "--sample-pattern" not in str(refusal.value)
