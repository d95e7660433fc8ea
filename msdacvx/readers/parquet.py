"""Parquet, read by pyarrow. Its values become text, and its types say which are not numbers."""

from pathlib import Path

from msdacvx.readers.cells import SEPARATOR, Cells
from msdacvx.readers.source import TABLE_LIMIT, damage, refuse_too_many_cells
from msdacvx.readers.table import Table, plain_table


def read_parquet(path: Path, data: bytes, notes: list[str]) -> Table:
    try:
        import pyarrow as pa
        from pyarrow.compute import binary_join_element_wise
        from pyarrow.parquet import ParquetFile
    except ImportError:
        raise ValueError("Reading Parquet needs the parquet extra: pip install pyarrow.") from None

    with damage(path, "Parquet file"):
        file = ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
        about = file.metadata
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        TABLE_LIMIT.check(path, size, len(data))
        refuse_too_many_cells(path, about.num_rows * about.num_columns)
        if nested := [field.name for field in file.schema_arrow if pa.types.is_nested(field.type)]:
            raise TypeError(f"the column {nested[0]!r} holds lists or records")
        table = file.read(use_threads=False)
        if table.num_rows != about.num_rows or not table.num_rows or not table.num_columns:
            raise EOFError(f"it declares {about.num_rows} rows, and has {table.num_rows}")
        # pandas stores its index as the last columns or, if it is a range, only in the metadata.
        metadata = table.schema.pandas_metadata or {}
        indexes = metadata.get("index_columns", [])
        for index in indexes:
            if isinstance(index, dict) and index["name"] is not None:
                numbers = range(index["start"], index["stop"], index["step"])[: table.num_rows]
                indexes = [str(index["name"])]
                table = table.add_column(0, str(index["name"]), pa.array(numbers))
        names = table.column_names
        order = sorted(range(len(names)), key=lambda j: names[j] not in indexes)
        texts = (
            (column.cast(pa.float64()) if pa.types.is_floating(column.type) else column)
            .cast(pa.large_string())
            .fill_null("")
            for column in map(table.column, order)
        )
        lines = binary_join_element_wise(
            *texts, pa.scalar(SEPARATOR, pa.large_string())
        ).to_pylist()
        if any(line.count(SEPARATOR) >= len(names) for line in lines):
            raise ValueError("a cell holds a null character")
        booleans = {field.name for field in table.schema if pa.types.is_boolean(field.type)}
        numeric = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null
        text = {f.name for f in table.schema if not any(is_kind(f.type) for is_kind in numeric)}
        # Categories that are numbers are stored as numbers, and only pandas's metadata tells.
        described = metadata.get("columns", [])
        text |= {str(c["name"]) for c in described if c["pandas_type"] == "categorical"}
    notes.append("A Parquet file.")
    header = ["" if names[j].startswith("__index_level_") else names[j] for j in order]
    places = [f"row {i + 1}" for i in range(len(lines))]
    named = tuple(name for name in header if name in indexes)
    return plain_table(
        header,
        Cells.of_lines(lines, len(names)),
        places,
        decimal=".",
        index_columns=named,
        text_columns=frozenset(map(str.strip, text - booleans)),
        boolean_columns=frozenset(map(str.strip, booleans)),
    )
