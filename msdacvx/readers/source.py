"""From a file to its bytes and its text: unpacking, decoding, and the limits on size."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import chardet
from xopen import xopen

MAX_CELLS = 10**8
_UNICODE = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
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


class SizeLimit(NamedTuple):
    """How large a kind of file may be, and how far it may expand when it is unpacked."""

    kind: str
    most_bytes: int
    most_expansion: int
    always_safe: int  # Up to so many bytes, any expansion is allowed.
    advice: str = ""

    def check(self, path: Path, size: int, packed: int | None = None) -> None:
        """Refuse too many bytes, or ``size`` bytes that came from too few ``packed`` ones."""
        if size > self.most_bytes:
            limit = f"a {self.kind}'s size limit, {self.most_bytes:,} bytes"
            raise Refusal(f"{path.name} is past {limit}. {self.advice}".strip())
        if packed is not None and size > max(self.always_safe, self.most_expansion * packed):
            raise Refusal(
                f"{path.name} unpacks to over {self.most_expansion} times its size, which is past "
                f"the limit. If it really is a {self.kind}, unpack it first."
            )


# Real tables shrink at most about 100-fold, and decompression bombs about 1,000-fold.
TABLE_LIMIT = SizeLimit(
    "table", 2 * 10**9, 400, 5 * 10**7, "Load it in Python and pass the array to MSDACV."
)


def refuse_too_many_cells(path: Path, cells: int) -> None:
    if cells > MAX_CELLS:
        raise Refusal(
            f"{path.name} is past the size limit of {MAX_CELLS:,} cells. {TABLE_LIMIT.advice}"
        )


def read_bytes(path: Path, limit: SizeLimit = TABLE_LIMIT) -> bytes:
    """A file's bytes, unpacked. An xlsx workbook is a zip archive, but is left packed."""
    limit.check(path, path.stat().st_size)
    with path.open("rb") as file:
        data = _read(path, file, limit)
    packed = len(data)
    for _ in range(_MOST_LAYERS):
        data = _unpack(path, data, limit, packed)
    return data


def _read(
    path: Path, stream: IO[bytes], limit: SizeLimit, packed: Callable[[], int | None] = lambda: None
) -> bytes:
    """Read in chunks, to stop at the limit. ``packed`` gives the compressed bytes read so far."""
    data = io.BytesIO()
    while data.write(stream.read(2**20)):
        limit.check(path, data.tell(), packed())
    return data.getvalue()


def _unpack(path: Path, data: bytes, limit: SizeLimit, packed: int) -> bytes:
    file = io.BytesIO(data)
    if not data.startswith(b"PK\x03\x04"):
        with damage(path, "archive: it is a damaged or truncated gzip, bz2 or xz file"):
            stream = xopen(file, "rb", threads=0)
            if stream is file:
                return data
            return _read(path, stream, limit, lambda: min(file.tell(), packed))
    with damage(path, "xlsx workbook or zip archive"):
        archive = zipfile.ZipFile(file)
        limit.check(path, sum(part.file_size for part in archive.filelist), packed)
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
        return _read(path, archive.open(members[0]), limit, lambda: packed)


def decode(data: bytes, stated: str | None, notes: list[str], code_page: str | None = None) -> str:
    """The text, in the ``stated`` encoding. By default it is Unicode, or else in ``code_page``."""
    data = data.removesuffix(b"\x1a")  # The mark with which DOS programs end a file.
    candidates = [*_UNICODE, code_page or "cp1252"]
    try:
        encoding = (
            stated
            or chardet.detect(
                data, include_encodings=candidates, max_bytes=len(data) + 1, compat_names=False
            )["encoding"]
        )
        if encoding is None or "\0" in (text := data.decode(encoding)):
            raise Refusal(UNKNOWN_FORMAT)
    except LookupError:
        raise ValueError(f"--encoding {stated} is not a known encoding.") from None
    except UnicodeError as error:
        raise ValueError(f"The file is not readable text ({error}). Try --encoding.") from None
    if b"\0" in data and not re.search("[\r\n0-9]", text):  # Almost any bytes are valid UTF-16.
        raise Refusal(UNKNOWN_FORMAT)
    if encoding == "cp1252" and not (stated or code_page):
        if not data.decode("utf-8", "ignore").isascii():  # One label could be read as two.
            raise ValueError("The file is partly UTF-8. Save it again, or pass --encoding.")
        notes.append("The file is not UTF-8, so it was read as Windows-1252; see --encoding.")
    return text.lstrip("\ufeff").rstrip("\x1a")
