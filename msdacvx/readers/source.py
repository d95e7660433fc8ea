"""From a file to its bytes and its text: unpacking, decoding, and the limits on size."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

MAX_BYTES = 2 * 10**9
MAX_CELLS = 10**8
# Real tables shrink at most about 100-fold, and decompression bombs about 1,000-fold.
_MAX_EXPANSION, _ALWAYS_SAFE = 400, 5 * 10**7

_BYTE_ORDER_MARKS = {  # UTF-32 comes first, since one of its marks starts with UTF-16's.
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
}
UNKNOWN_FORMAT = (
    "The file is not a text table, nor in another format that is read: xlsx, Parquet, h5ad, GCT, "
    "CLS, ARFF, or a GEO series matrix or data set. Save it as CSV."
)
_MOST_LAYERS = 3  # Of compression. An archive can be made to contain itself.
_NOT_DATA = re.compile(r"(.*/)?(__MACOSX/.*|\..*|readme[^/]*|licen[cs]e[^/]*|)", re.IGNORECASE)


class Refusal(ValueError):  # noqa: N818
    """An error whose message is already written for the user, so `damage` lets it through."""


@contextmanager
def damage(path: Path, kind: str) -> Iterator[None]:
    """Report any error in the block as a damaged file, since libraries raise all kinds at one."""
    try:
        yield
    except (Refusal, MemoryError):
        raise
    except Exception as error:
        cause = str(error)[:200] or type(error).__name__
        raise ValueError(f"{path.name} is not a readable {kind} ({cause}).") from None


def refuse_oversize(path: Path, *, size: int = 0, cells: int = 0, packed: int = MAX_BYTES) -> None:
    """Refuse too many bytes or cells, or ``size`` bytes that came from too few ``packed`` ones."""
    if size > MAX_BYTES or cells > MAX_CELLS:
        raise Refusal(
            f"{path.name} is past the size limit of {MAX_BYTES:,} bytes or {MAX_CELLS:,} cells. "
            "Load it in Python and pass the array to MSDACV."
        )
    if size > max(_ALWAYS_SAFE, _MAX_EXPANSION * packed):
        raise Refusal(
            f"{path.name} unpacks to over {_MAX_EXPANSION} times its size, which is past "
            "the limit. If it really is a table, unpack it first."
        )


class SizeLimit(Protocol):
    def __call__(self, path: Path, *, size: int, packed: int) -> None: ...


def read_bytes(path: Path, limit: SizeLimit = refuse_oversize) -> bytes:
    """A file's bytes, decompressed. An xlsx workbook is a zip archive, but is left packed.

    ``limit`` refuses a size as soon as it is reached. By default it is that of a table.
    """
    limit(path, size=path.stat().st_size, packed=MAX_BYTES)
    with path.open("rb") as file:
        data = _read(path, file, lambda: MAX_BYTES, limit)
    packed = len(data)
    for _ in range(_MOST_LAYERS):
        data = _unpack(path, data, packed, limit)
    return data


def _read(path: Path, stream: Any, packed: Callable[[], int], limit: SizeLimit) -> bytes:
    """Read in chunks, to stop at the limit. ``packed`` gives the compressed bytes read so far."""
    chunks, size = [], 0
    while chunk := stream.read(2**20):
        chunks.append(chunk)
        limit(path, size=(size := size + len(chunk)), packed=packed())
    return b"".join(chunks)


def _unpack(path: Path, data: bytes, packed: int, limit: SizeLimit) -> bytes:
    file = io.BytesIO(data)
    for name, (magic, opener) in _COMPRESSIONS.items():
        if re.match(magic, data):
            with damage(path, f"archive: it is a damaged or truncated {name} file"):
                return _read(path, opener(file), lambda: min(file.tell(), packed), limit)
    if not data.startswith(b"PK\x03\x04"):
        return data
    with damage(path, "xlsx workbook or zip archive"):
        archive = zipfile.ZipFile(file)
        limit(path, size=sum(part.file_size for part in archive.filelist), packed=packed)
        names = archive.namelist()
        if "[Content_Types].xml" in names:
            return data
        if "content.xml" in names:
            raise Refusal(f"{path.name} is an OpenDocument file. Save it as xlsx or CSV.")
        members = [name for name in names if not _NOT_DATA.fullmatch(name)]
        if len(members) != 1:
            raise Refusal(
                f"{path.name} is a zip archive of {len(members)} files, {members[:5]}. "
                "Unpack the one to read."
            )
        return _read(path, archive.open(members[0]), lambda: packed, limit)


def decode(data: bytes, encoding: str | None, notes: list[str], fallback: str | None = None) -> str:
    """The text. ``fallback`` is an encoding to try if the bytes are unmarked and are not UTF-8."""
    encoding = encoding or _marked_encoding(data[:4096])
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known encoding.") from None
    except UnicodeError as error:
        if fallback and not encoding:
            with suppress(ValueError):
                return decode(data, fallback, notes)
        if b"\0" in data and not encoding:
            raise ValueError(UNKNOWN_FORMAT) from None
        partly_utf8 = not data.decode("utf-8", "ignore").isascii()
        if encoding or partly_utf8 or any(byte in data for byte in b"\x81\x8d\x8f\x90\x9d"):
            raise ValueError(f"The file is not readable text ({error}). Try --encoding.") from None
        text = data.decode("cp1252")
        notes.append("The file is not UTF-8, so it was read as Windows-1252; see --encoding.")
    if "\0" in text:
        raise ValueError(UNKNOWN_FORMAT)
    return text.lstrip("\ufeff").rstrip("\x1a")


def _marked_encoding(start: bytes) -> str | None:
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if start.startswith(marks):
            return encoding
    for offset, encoding in [(1, "utf-16-le"), (0, "utf-16-be")]:
        if start[offset::2].count(0) > 0.4 * len(start):  # The high bytes of Latin text.
            return encoding
    return None
