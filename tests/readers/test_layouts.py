import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import msdacvx as mx
from msdacvx.readers import source
from tests.readers.layouts import PACKERS, WRITERS, csv

each_layout = pytest.mark.parametrize("write", WRITERS, ids=lambda write: write.__name__)
seeds, packers = st.integers(0, 2**32), st.sampled_from(PACKERS)


def random_table(seed):
    generator = np.random.default_rng(seed)
    n, p = generator.integers(3, 9), generator.integers(2, 9)
    values = generator.poisson(30, (n, p)) * (generator.random((n, p)) < 0.8)
    values = values if seed % 2 else (values * generator.standard_normal((n, p))).round(5)
    genes = generator.choice(
        ["TP53", "ID1", "BID", "7157", "1007_s_at", "NA", "A-1", "é", "PAR1"], p, False
    )
    samples = [f"GSM{number}" for number in generator.choice(999, n, False)]
    return pd.DataFrame(values, samples, genes), ["b", "a", *generator.choice(list("abc"), n - 2)]


def read(content, sheet, /, label="kind", **options):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "table").write_bytes(content)
        if sheet is not None:
            Path(folder, "sheet").write_bytes(sheet)
            options["samples"] = Path(folder, "sheet")
        return mx.read_table(Path(folder, "table"), label, **options)


def values(dataset):
    return dataset.X.toarray() if sparse.issparse(dataset.X) else dataset.X.to_numpy()


@each_layout
@given(seeds, packers)
def test_a_table_reads_back_the_same(write, seed, pack):
    X, y = random_table(seed)
    content, sheet = write(X, y)
    dataset = read(pack(content), sheet)
    assert dataset.feature_names == tuple(X) and dataset.y.tolist() == y
    assert np.array_equal(values(dataset), X)
    unlabelled = read(content, None, None, features=X.columns[::-1])  # As predict reads it.
    assert unlabelled.sample_ids == dataset.sample_ids
    assert all(name in found for name, found in zip(X.index, dataset.sample_ids, strict=True))
    assert np.array_equal(values(unlabelled), X.iloc[:, ::-1])


@each_layout
@given(
    seeds,
    packers,
    st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 40),
            st.binary(max_size=3) | st.sampled_from([b'"', b"\n", b"\t", b","]),
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_a_damaged_file_is_read_or_refused(write, seed, pack, edits):
    parts = list(write(*random_table(seed)))
    which = seed % 2 if parts[1] else 0
    data = pack(parts[which])
    for share, length, patch in edits:
        start = int(share * len(data))
        data = data[:start] + patch + (data[start + length :] if length else b"")
    parts[which] = data
    with suppress(ValueError):
        dataset = read(*parts)
        assert np.isfinite(values(dataset)).all() and len(dataset.y) == len(dataset.sample_ids)


@pytest.mark.parametrize("pack", PACKERS[1:], ids=range(4))
def test_a_truncated_archive_or_a_bomb_is_refused(pack, tmp_path):
    content = csv(*random_table(0))[0]
    with pytest.raises(ValueError, match="not a readable"):
        read(pack(content)[:-30], None)
    path, limit = tmp_path / "bomb", source.TABLE_LIMIT._replace(always_safe=10**5)
    for bomb in (pack(b"0," * 10**6), pack(pack(b"0," * 10**6))):
        path.write_bytes(bomb)
        with pytest.raises(ValueError, match="past the limit"):
            source.read_bytes(path, limit)


@each_layout
def test_the_size_limit_covers_every_format(write, monkeypatch):
    files = write(*random_table(4))
    monkeypatch.setattr("msdacvx.readers.source.MAX_CELLS", 0)
    with pytest.raises(ValueError, match="size limit"):
        read(*files)


@each_layout
def test_every_flag_acts_or_is_refused(write):
    X, y = random_table(7)
    files = write(X, y)
    whole = read(*files)
    dataset = read(*files, ignore=[whole.sample_ids[2], X.columns[0]])
    assert np.array_equal(values(dataset), np.delete(X.to_numpy(), 2, axis=0)[:, 1:])
    for option in ("sheet", "layer", "samples_sheet", "join_on", "id_column", "groups"):
        with pytest.raises(ValueError):
            read(*files, **{option: "absent"})


def test_numeric_ids_may_stand_in_the_last_column():
    table = b"s1,s2,s3,entrez_id\n5,6,9,7157\n3,1,4,672\n"
    dataset = read(table, b"sample,kind\ns1,a\ns2,a\ns3,b\n")
    assert dataset.feature_names == ("7157", "672")
    assert values(dataset).tolist() == [[5, 3], [6, 1], [9, 4]]
