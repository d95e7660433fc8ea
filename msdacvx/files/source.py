"""A file's bytes and text, within the size limits."""

import codecs
import gzip
import zlib
from pathlib import Path

MAX_BYTES = 2 * 10**9
MAX_CELLS = 10**8
# Real tables shrink at most about 100-fold, and bombs about 1,000-fold.
_MAX_EXPANSION, _ALWAYS_SAFE = 400, 5 * 10**7

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def refuse_oversize(path: Path, *, size: int = 0, cells: int = 0, packed: int = MAX_BYTES) -> None:
    """``size`` is in bytes, unpacked from ``packed`` bytes."""
    if size > MAX_BYTES or cells > MAX_CELLS:
        raise ValueError(
            f"{path.name} is past the size limit of {MAX_BYTES:,} bytes or {MAX_CELLS:,} cells. "
            "Load it in Python and pass the array to MSDACV."
        )
    if size > max(_ALWAYS_SAFE, _MAX_EXPANSION * packed):
        raise ValueError(
            f"{path.name} unpacks to over {_MAX_EXPANSION} times its size, which is past "
            "the limit. "
            "If it really is a table, unpack it first."
        )


def read_bytes(path: Path) -> bytes:
    refuse_oversize(path, size=path.stat().st_size)
    with path.open("rb") as file:
        stream = gzip.open(file) if file.peek(2)[:2] == b"\x1f\x8b" else file  # noqa: SIM115
        chunks, size = [], 0
        try:
            while chunk := stream.read(2**24):
                chunks.append(chunk)
                refuse_oversize(
                    path,
                    size=(size := size + len(chunk)),
                    packed=file.tell() if file.seekable() else MAX_BYTES,
                )
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(
                f"{path.name} is a damaged or truncated gzip file ({error})."
            ) from None
    return b"".join(chunks)


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _marked_encoding(data[:4096])
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known encoding.") from None
    except UnicodeError as error:
        partly_utf8 = not data.decode("utf-8", "ignore").isascii()
        if encoding or partly_utf8 or any(byte in data for byte in b"\x81\x8d\x8f\x90\x9d"):
            raise ValueError(f"The file is not readable text ({error}). Try --encoding.") from None
        text = data.decode("cp1252")
        notes.append("The file is not UTF-8, so it was read as Windows-1252; see --encoding.")
    if "\0" in text:
        raise ValueError("The file is not a text table. Save it as CSV, xlsx or h5ad.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for offset, encoding in [(1, "utf-16-le"), (0, "utf-16-be")]:
        if start[offset::2].count(0) > 0.4 * len(start):  # The high bytes of Latin text.
            return encoding
    return None
