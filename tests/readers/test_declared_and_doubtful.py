"""What a file declares wins over a guess, and what is doubtful is reported."""

import numpy as np
import pandas as pd
import pytest

from tests.readers.test_layouts import read


def draw(seed=0):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(6, 12), rng.integers(3, 8)
    ids = [f"S{i}" for i in rng.permutation(n)]
    X = pd.DataFrame(rng.integers(0, 900, (n, p)), ids, [f"G{j}" for j in range(p)])
    return X, pd.Series(rng.permutation(np.resize(["a", "b"], n)), ids, name="group")


def text(frame, **options):
    return frame.to_csv(sep="\t", **options).encode()


def led_by(X, **columns):
    return pd.concat([pd.DataFrame(columns, X.index), X], axis=1)


def mothur(X, y):
    return text(led_by(X, label=0.03, Group=X.index, numOtus=X.shape[1]), index=False), text(y)


def numbered_first(X, y):
    table = led_by(X, Order=range(1, len(X) + 1), SampleID=X.index, group=y)
    return text(table, index=False), None


def extra_summaries(X, y):
    return text(X.assign(__total_records=9000, __feature=X.sum(axis=1)).T), text(y)


def typed_parquet(X, y):
    codes = np.arange(len(X)) % 3
    table = X.assign(zip=codes.astype(str), stage=pd.Categorical(codes), group=y)
    return table.to_parquet(), None


def typed_arff(X, y):
    kinds = {"id": "string", "mrn": "string", "seen": "date yyyy", "stage": "{1,2,3}"}
    kinds |= {"group": "{a,b}", **dict.fromkeys(X, "numeric")}
    head = "".join(f"@attribute {name} {kind}\n" for name, kind in kinds.items())
    table = led_by(X, mrn="554", seen=2020, stage=2, group=y)
    return f"@relation r\n{head}@data\n{table.to_csv(header=False)}".encode(), None


@pytest.mark.parametrize(
    "write", [mothur, numbered_first, extra_summaries, typed_parquet, typed_arff]
)
def test_a_table_reads_back_the_same(write):
    for X, y in map(draw, range(8)):
        data = read(*write(X, y), label="group")
        assert data.X.equals(X.astype(float)) and data.y.tolist() == y.tolist()


def test_ids_that_are_numbers_are_found_by_the_sheet():
    X, y = draw()
    X.index = y.index = [str(7 * int(name[1:]) + 100) for name in X.index]
    data = read(mothur(X, y)[0], text(y.rename("kind").rename_axis("sample")))
    assert data.X.equals(X.astype(float))


def test_a_boolean_is_a_feature_or_a_label():
    X, y = draw()
    data = read(X.assign(smoker=X.G0 > 400, kind=y == "a").to_parquet(), None)
    assert data.X["smoker"].tolist() == (X.G0 > 400).tolist() and set(data.y) == {"true", "false"}


def test_numbers_that_are_all_stored_as_text_are_read():
    X, y = draw()
    assert read(X.astype(str).assign(kind=y).to_parquet(), None).X.equals(X.astype(float))


@pytest.mark.parametrize("key", ["Assay", "what"])
def test_a_long_table_is_refused(key):
    X, y = draw()
    long = X.assign(kind=y).reset_index(names="Run").melt(["Run", "kind"], var_name=key)
    with pytest.raises(ValueError, match=rf"long table.*index=\['Run', 'kind'\], columns='{key}'"):
        read(text(long, index=False), None)


def test_repeated_measures_are_grouped():
    X, y = draw()
    visits = [led_by(X[["G0", "G1"]], visit=visit, kind=y) for visit in "uvw"]
    data = read(text(pd.concat(visits).rename_axis("patient")), None)
    assert data.X.shape == (3 * len(X), 2) and "Grouped by the column 'patient'" in repr(data)
    assert data.groups.tolist() == 3 * X.index.tolist()


@pytest.mark.parametrize(
    "word", ["[Not Available]", "[Discrepancy]", "'--", "not reported", "Unknown", "None"]
)
def test_a_placeholder_is_not_a_class(word):
    X, y = draw()
    table = text(X.assign(kind=[word, *y[1:]]))
    with pytest.raises(ValueError, match="have no label"):
        read(table, None)
    assert read(table, None, unlabelled="drop").y.tolist() == y[1:].tolist()
    assert word in read(table, None, unlabelled="keep").y


def test_the_null_of_gct_is_no_label_but_may_be_a_value():
    gct = b"#1.3\n1\t3\t0\t1\nid\tr\ts\tt\nkind\ta\t-666\tb\ng\t-666\t2\t3\n"
    data = read(gct, None, unlabelled="drop")
    assert data.X["g"].to_dict() == {"r": -666, "t": 3} and "-666" in repr(data)


def test_decoys_are_set_aside_unless_asked_for():
    X, y = draw()
    table = text(X.assign(REV__Q1=2, CON__P2=3, kind=y))
    data = read(table, None)
    assert data.feature_names == tuple(X) and "'REV__Q1', 'CON__P2'" in repr(data)
    assert read(table, None, features=["CON__P2"]).feature_names == ("CON__P2",)
    assert read(table, None, ignore=["REV__Q1"]).feature_names == tuple(X)
