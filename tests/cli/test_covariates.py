import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import msdacvx as mx
from tests.cli.test_cli import run

FLAGS = ["--label", "kind", "--covariate", "age", "--covariate", "sex", "--adjust-for", "batch"]
ROLES = {"covariates": ["age", "sex"], "adjust_for": ["batch"]}


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Counts with a batch effect: in one table, and with genes in rows beside a shuffled sheet."""
    monkeypatch.chdir(tmp_path)
    rng, n = np.random.default_rng(0), 36
    codes, batch = np.arange(n) % 3, np.arange(n) // 12 + 1
    ids = pd.Index([f"s{i}" for i in range(n)], name="sample")
    logs = 4 + 0.3 * rng.normal(size=(n, 12)) + np.eye(3, 12)[codes] + 0.3 * batch[:, None]
    genes = pd.DataFrame(np.exp(logs).round(), ids, [f"g{j}" for j in range(11)] + ["AGE"])
    about = {"age": rng.permutation(n) + 30.0 + 5 * codes, "sex": rng.choice(["f", "m"], n)}
    sheet = pd.DataFrame(about | {"batch": batch, "kind": np.array(list("abc"))[codes]}, ids)
    genes.T.to_csv("genes.csv")
    sheet.sample(frac=1, random_state=0).to_csv("sheet.csv")
    (table := sheet.join(genes)).to_csv("table.csv")
    return table


def at_fixed_lam(**settings):
    return mx.MSDACV(lambdas=[0.5], random_state=0, **settings, **ROLES)


def said(result):
    return " ".join(result.output.split())


def probabilities(result):
    assert result.exit_code == 0, result.output
    return pd.read_csv(io.StringIO(result.stdout)).filter(like="P(").to_numpy()


@pytest.mark.parametrize("data", [["table.csv"], ["genes.csv", "--samples", "sheet.csv"]])
@pytest.mark.parametrize(
    ("flags", "model"),
    [
        (["--lam", 0.5, "--transform", "log-cpm"], at_fixed_lam(log_transform="log-cpm")),
        (["--lam", 0.5, "--normal-scores"], at_fixed_lam(normal_scores=True)),
        (
            ["--auto", "--folds", 2, "--no-normal-scores"],
            mx.AutoMSDA(cv=2, random_state=0, **ROLES),
        ),
    ],
)
def test_fit_predict_and_check_agree_with_python(study, data, flags, model):
    fitted = run("fit", *data, *FLAGS, *flags, "--out", "out")
    assert fitted.exit_code == 0, fitted.output
    assert "36 samples and 12 features" in said(fitted)
    assert "'age' was read as a number" in said(fitted)
    assert "'batch' was read as a batch, and so categorical" in said(fitted)
    X = study.drop(columns="kind").astype({"batch": str})
    expected = model.fit(X, study["kind"]).predict_proba(X)
    np.testing.assert_allclose(probabilities(run("predict", "out", *data)), expected, atol=1e-5)
    assert "matches these data" in said(run("check", "out", *data))
    study.assign(age=study["age"].to_numpy()[::-1]).to_csv("other.csv")
    assert "The check failed" in said(run("check", "out", "other.csv"))


def test_predict_needs_the_covariates_and_only_the_selected_features(study):
    X = study.drop(columns="kind").astype({"batch": str})  # The covariates come first.
    model = mx.MSDA(1.0, standardize=True, **ROLES).fit(X, study["kind"])
    assert 0 < len(model.support_) < 12
    mx.save_model(model, "model.json", X, study["kind"])
    assert "matches these data" in said(run("check", "model.json", "table.csv", "--label", "kind"))

    new = X.iloc[:2].assign(batch=["1", "7"])
    with pytest.warns(UserWarning, match="average level"):
        expected = model.predict_proba(new)
    new = new[[*model.selected_features_, "batch", "sex", "age"]].assign(batch=[1.0, 7.0])
    new.to_csv("new.csv")
    result = run("predict", "model.json", "new.csv", "--new-batch", "average")
    np.testing.assert_allclose(probabilities(result), expected)

    new.drop(columns=["sex", "age"]).to_csv("new.csv")
    assert "covariates needed: 'age', 'sex'" in said(run("predict", "model.json", "new.csv"))


def test_a_batch_may_also_be_the_groups(study):
    flags = ["--groups", "batch", "--folds", 3, "--json"]
    summary = json.loads(run("fit", "table.csv", *FLAGS, *flags).stdout)
    assert summary["certified"] and not {"age", "sex", "batch"} & set(summary["selected"])


@pytest.mark.parametrize(
    ("cell", "flags", "message"),
    [
        ("NA", [], "no value of the covariate 'age', the first being sample 's4'"),
        ("", ["--missing", "impute"], "never imputed"),
        (">89", [], "for sample 's4' (line 6) it is '>89'"),
        ("50", ["--prove"], "--prove does not cover"),
        ("50", ["--adjust-for", "age"], "given twice"),
        ("50", ["--covariate", "kind"], "both the labels and a covariate"),
        ("50", ["--covariate", "weight"], "covariates needed: 'weight'"),
    ],
)
def test_refusals(study, cell, flags, message):
    study.assign(age=study["age"].astype(str).mask(study.index == "s4", cell)).to_csv("table.csv")
    result = run("fit", "table.csv", *FLAGS, *flags)
    assert result.exit_code and message in said(result)


def test_a_covariate_is_not_taken_for_the_ids_and_follows_dropped_samples(study):
    study["age"] = [f"{i} years" if i != 3 else "" for i in range(1, 37)]
    study.to_csv("table.csv", index=False)
    data = mx.read_table("table.csv", "kind", missing="drop-samples", **ROLES)
    assert data.sample_ids[:3] == ("1", "2", "4") and data.X["age"].tolist()[:3] == [1, 2, 4]
    assert list(data.X) == [*data.feature_names, "age", "sex", "batch"]


def test_covariates_from_the_obs_of_a_sparse_h5ad_file(study):
    anndata = pytest.importorskip("anndata")
    genes = study.iloc[:, 4:]
    obs = study.iloc[:, :4].astype({"sex": object, "kind": object})
    obs.index, var = obs.index.astype(object), pd.DataFrame(index=genes.columns.astype(object))
    anndata.AnnData(sparse.csr_matrix(genes.to_numpy()), obs, var).write_h5ad("data.h5ad")
    read = [mx.read_table(path, "kind", **ROLES).X for path in ("data.h5ad", "table.csv")]
    pd.testing.assert_frame_equal(*read)


def test_covariates_from_a_series_matrix(study):
    lines = [["!Series_title", "A study"], ["!Sample_geo_accession", *study.index]]
    for key in ("kind", "age", "sex", "batch"):
        lines.append(["!Sample_characteristics_ch1", *(f"{key}: {v}" for v in study[key])])
    values = study.iloc[:, 4:].T.to_csv(sep="\t", index_label="ID_REF")
    with open("series.txt", "w") as file:
        file.writelines("\t".join(line) + "\n" for line in lines)
        file.write(f"!series_matrix_table_begin\n{values}!series_matrix_table_end\n")
    read = [mx.read_table(path, "kind", **ROLES).X for path in ("series.txt", "table.csv")]
    pd.testing.assert_frame_equal(*read)


def test_a_sheet_is_not_joined_on_a_covariate(study):
    with pytest.raises(ValueError, match="both the ids and a covariate"):
        mx.read_table("genes.csv", "kind", samples="sheet.csv", adjust_for="sample")
