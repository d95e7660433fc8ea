"""Formats that are not read: what each is, and how to convert it."""

import re
from pathlib import Path

_FROM_R = "In R, load it and save the matrix with write.csv."
_UNPACK = "Unpack it first."
FROM_BIOM = "Convert it with: biom convert -i table.biom -o table.tsv --to-tsv"
_FORMATS = [
    (rb"\xd0\xcf\x11\xe0", "an old or encrypted Excel file", "Save it as xlsx or CSV."),
    (rb"MATLAB \d", "a MATLAB .mat file", "Read it with scipy.io.loadmat, and save it as CSV."),
    (
        rb"%%MatrixMarket",
        "a Matrix Market (mtx) file",
        "Read it with scanpy.read_10x_mtx or scipy.io.mmread, and save it as h5ad.",
    ),
    (rb"RD[XAB][23]\n|X\n\x00{3}[\x02\x03]", "an R data (RDS or RData) file", _FROM_R),
    (
        rb"(ARROW1|FEA1)\x00",
        "a Feather file",
        "Read it with pandas, and save it as Parquet or CSV.",
    ),
    (rb"\x93NUMPY", "a NumPy array", "Pass the array to a classifier in Python."),
    (rb"\x80[\x02-\x05]", "a Python pickle", "If you trust it, load it and save it as CSV."),
    (rb"\$FL[23]", "an SPSS file", "Read it with pandas.read_spss, and save it as CSV."),
    (rb"<stata_dta>", "a Stata file", "Read it with pandas.read_stata, and save it as CSV."),
    (rb"SQLite format", "an SQLite database", "Export the table as CSV."),
    (rb"%PDF", "a PDF document", "Ask for the table as CSV or xlsx."),
    (rb"(?s).{257}ustar", "a tar archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd", _UNPACK),
    (rb"7z\xbc\xaf|Rar!", "a 7z or RAR archive", _UNPACK),
    (
        rb"\[CEL\]|@\x00{3}\x04\x00{3}|;\x01\x00\x00",
        "an Affymetrix CEL file",
        "Summarise it, as by RMA.",
    ),
    (rb"Description\tAccession\t[^\t]+\t\t", "a GenePattern RES file", "Convert it to GCT."),
    (rb"(?i)\s*<(!doctype|html|\?xml)", "an HTML or XML page", "Download the table itself."),
    (rb'(?s)\s*\{\s*".*"matrix_element_type"', "a BIOM file", FROM_BIOM),
    (rb'\s*(\[\s*)?\{\s*"', "JSON", "Read it with pandas.read_json, and save it as CSV."),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file with git lfs pull."),
]


def refuse_foreign(path: Path, data: bytes) -> None:
    for pattern, kind, advice in _FORMATS:
        if re.match(pattern, data):
            raise ValueError(f"{path.name} is {kind}, which is not read. {advice}")
