"""From a file to its bytes and its text: unpacking, decoding, and the limits on size."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes
from xopen import xopen

MAX_BYTES = 2 * 10**9
MAX_CELLS = 10**8
# Real tables shrink at most about 100-fold, and decompression bombs about 1,000-fold.
_MAX_EXPANSION, _ALWAYS_SAFE = 400, 5 * 10**7

_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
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


def read_bytes(path: Path, limit: Callable[..., None] = refuse_oversize) -> bytes:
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


def _read(path: Path, stream: Any, packed: Callable[[], int], limit: Callable[..., None]) -> bytes:
    """Read in chunks, to stop at the limit. ``packed`` gives the compressed bytes read so far."""
    data = io.BytesIO()
    while data.write(stream.read(2**20)):
        limit(path, size=data.tell(), packed=packed())
    return data.getvalue()


def _unpack(path: Path, data: bytes, packed: int, limit: Callable[..., None]) -> bytes:
    file = io.BytesIO(data)
    if not data.startswith(b"PK\x03\x04"):
        with damage(path, "archive: it is a damaged or truncated gzip, bz2 or xz file"):
            stream = xopen(file, "rb", threads=0)
            if stream is file:
                return data
            return _read(path, stream, lambda: min(file.tell(), packed), limit)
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
    """The text. ``fallback`` is an encoding to try before Windows-1252, if it is not Unicode."""
    try:
        text = data.decode(encoding or _encoding(data, fallback, notes))
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known encoding.") from None
    except UnicodeError as error:
        raise ValueError(f"The file is not readable text ({error}). Try --encoding.") from None
    if "\0" in text:
        raise ValueError(UNKNOWN_FORMAT)
    return text.lstrip("\ufeff").rstrip("\x1a")


def _encoding(data: bytes, fallback: str | None, notes: list[str]) -> str:
    if b"\0" in data:  # In UTF-16, half of each digit and line ending is a null byte.
        # A table is not prose, so no encoding is ruled out for giving text that looks untidy.
        match = from_bytes(data, cp_isolation=_WIDE_ENCODINGS, threshold=100).best()
        if match is None or not re.search("[\r\n0-9]", str(match)):
            raise ValueError(UNKNOWN_FORMAT)
        return match.encoding
    # charset_normalizer is not asked about these, as it can take UTF-8's −1 for Windows-1252.
    for encoding in filter(None, ["utf-8", fallback]):
        with suppress(UnicodeError, LookupError):
            data.decode(encoding)
            return encoding
    if not data.decode("utf-8", "ignore").isascii():
        return "utf-8"  # It is partly UTF-8, so decoding fails and names the place.
    notes.append("The file is not UTF-8, so it was read as Windows-1252; see --encoding.")
    return "cp1252"
