"""Write one table in each supported layout. A writer gives the bytes, and any sample sheet's."""

import bz2
import gzip
import io
import lzma
import tempfile
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from scipy import sparse


def csv(X, y):
    return X.assign(kind=y).to_csv().encode(), None


def sheet(X, y):
    return pd.DataFrame({"kind": y}, X.index).iloc[::-1].to_csv(index_label="sample").encode()


def genes_in_rows(X, y):
    return X.T.to_csv(sep="\t", index_label="gene").encode(), sheet(X, y)


def names_last(X, y):
    return X.T.assign(symbol=X.columns).to_csv(index=False).encode(), sheet(X, y)


def feature_counts(X, y):
    about = pd.DataFrame(
        {"Chr": "1", "Start": 5, "End": 90, "Strand": "+", "Length": 86}, X.columns
    )
    table = about.join(X.T.add_prefix("out/").add_suffix(".sorted.bam"))
    text = table.to_csv(sep="\t", index_label="Geneid")
    return f'# Program:featureCounts; Command:"featureCounts" "-a"\n{text}'.encode(), sheet(X, y)


def htseq(X, y):
    return genes_in_rows(X.assign(__no_feature=900, __ambiguous=3, N_unmapped=7, Total=1), y)


def gct_2(X, y):
    table = X.T.copy()
    table.insert(0, "Description", "na")
    body = table.to_csv(sep="\t", index_label="Name")
    codes, names = pd.factorize(pd.Series(y))
    cls = f"{len(y)} {len(names)} 1\n# {' '.join(names)}\n{' '.join(map(str, codes))}\n"
    return f"#1.2\n{X.shape[1]}\t{len(X)}\n{body}".encode(), cls.encode()


def gct_3(X, y):
    table = pd.DataFrame({"kind": y, "dose": 2.5}, X.index).join(X).T
    table.insert(0, "entrez", 17)
    body = table.to_csv(sep="\t", index_label="id")
    return f"#1.3\n{X.shape[1]}\t{len(X)}\t1\t2\n{body}".encode(), None


def series_metadata(X, y, *more):
    lines = [("geo_accession", X.index), ("characteristics_ch1", [f"kind: {k}" for k in y]), *more]
    quoted = [[f"!Sample_{name}", *(f'"{cell}"' for cell in cells)] for name, cells in lines]
    return '!Series_title\t"A study"\n' + "".join("\t".join(row) + "\n" for row in quoted)


def series_matrix(X, y, *more):
    table = X.T.to_csv(sep="\t", index_label="ID_REF")
    body = f"!series_matrix_table_begin\n{table}!series_matrix_table_end\n"
    return (series_metadata(X, y, *more) + body).encode(), None


def series_as_sheet(X, y):
    return genes_in_rows(X, y)[0], gzip.compress(series_matrix(X.iloc[::-1, :0], y[::-1])[0])


def old_gds(X, y):
    lines = ["^dataset = GDS1", f"!dataset_feature_count = {X.shape[1]}"]
    for kind in sorted(set(y)):
        lines += [f"^subset = {kind}", f"!subset_description = {kind}", "!subset_type = kind"]
        lines.append("!subset_sample_id = " + ",".join(X.index[[k == kind for k in y]]))
    table = X.T.copy()
    table.insert(0, "IDENTIFIER", X.columns.str.lower())
    return "\n".join([*lines, table.to_csv(sep="\t", index_label="ID_REF")]).encode(), None


def _arff(X, y, rows):
    lines = ["% A comment", "@RELATION 'a study'", "@attribute sample string"]
    lines += [f"@attribute '{name}' numeric" for name in X]
    return "\n".join([*lines, f"@attribute kind {{{', '.join(sorted(set(y)))}}}", "@DATA", *rows])


def arff(X, y):
    rows = X.assign(kind=y).to_csv(header=False).splitlines()
    return _arff(X, y, rows).encode(), None


def sparse_arff(X, y):
    rows = X.assign(kind=y).reset_index().to_numpy().tolist()
    pairs = [[f"{j} '{v}'" for j, v in enumerate(row) if v not in (0, min(y))] for row in rows]
    return _arff(X, y, [f"{{{', '.join(row)}}}" for row in pairs]).encode(), None


def parquet(X, y):
    return X.assign(kind=pd.Categorical(y)).to_parquet(), None


def parquet_genes_in_rows(X, y):
    return X.T.to_parquet(), sheet(X, y)


def xlsx(X, y):
    stream = io.BytesIO()
    X.assign(kind=y).to_excel(stream, engine="openpyxl")
    return stream.getvalue(), None


def h5ad_bytes(cells):
    with tempfile.TemporaryDirectory() as folder:
        cells.write_h5ad(Path(folder, "cells.h5ad"))
        return Path(folder, "cells.h5ad").read_bytes()


def h5ad(X, y):
    anndata = pytest.importorskip("anndata")
    obs, var = pd.DataFrame({"kind": y}, X.index), pd.DataFrame(index=X.columns)
    layers = {"counts": sparse.csc_matrix(X.to_numpy())}
    return h5ad_bytes(anndata.AnnData(None, obs, var, layers=layers)), None


def zipped(content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._table", "")
        archive.writestr("study/table", content)
    return stream.getvalue()


WRITERS = [
    *(csv, genes_in_rows, names_last, feature_counts, htseq, gct_2, gct_3, series_matrix),
    *(series_as_sheet, old_gds, arff, sparse_arff, parquet, parquet_genes_in_rows, xlsx, h5ad),
]
PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress, zipped]


def gds_text(table, labels, *, full: bool = False) -> str:
    """A DataFrame with samples in rows, in GEO's GDS SOFT format. A label may be None."""
    samples = [f"GSM{100 + i}" for i in range(len(table))]
    subsets = [("gender", "female", samples[::2])] + [
        (
            "disease state",
            label,
            [s for s, own in zip(samples, labels, strict=True) if own == label],
        )
        for label in sorted(set(labels) - {None})
    ]
    lines = ["^DATABASE = Geo", "^DATASET = GDS0", '!dataset_title = Simulated 3" arrays']
    for number, (kind, description, members) in enumerate(subsets, 1):
        lines += [
            f"^SUBSET = GDS0_{number}",
            f"!subset_description = {description}",
            f"!subset_sample_id = {','.join(members)}",
            f"!subset_type = {kind}",
        ]
    extra_names, extra = (["Gene title", "Gene ID"], ['"a 5 prime', "780"]) if full else ([], [])
    lines += ["^DATASET = GDS0", "#ID_REF = Platform reference identifier", "!dataset_table_begin"]
    lines.append("\t".join(["ID_REF", "IDENTIFIER", *samples, *extra_names]))
    for name, values in zip(table.columns, table.to_numpy().T.tolist(), strict=True):
        lines.append("\t".join([name, "GENE", *map(str, values), *extra]))
    lines.append("\t".join(["control", "--Control", *["null"] * len(samples)]))
    return "\n".join([*lines, "!dataset_table_end", ""])
