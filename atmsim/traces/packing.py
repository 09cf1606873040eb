"""A file's content in pieces, unpacked if it is compressed."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from atmsim import limits
from atmsim.errors import InputError
from atmsim.traces.options import pick

_PIECE = 2**23
_DAMAGE = OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile


class Packing(NamedTuple):
    name: str  # as `Trace.reading` begins
    open: Callable[[Path], Any]


def _open_zstd(path: Path) -> Any:
    import pyarrow as pa

    return pa.input_stream(path, compression="zstd")


PLAIN = Packing("", lambda path: path.open("rb"))
_BY_MAGIC = {
    b"\x1f\x8b\x08": Packing("gzipped ", gzip.open),
    b"\xfd7zXZ\x00": Packing("xz-compressed ", lzma.open),
    b"\x28\xb5\x2f\xfd": Packing("zstd-compressed ", _open_zstd),
    **{b"BZh%d1AY" % level: Packing("bzip2-compressed ", bz2.open) for level in range(1, 10)},
}


@contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(f"is damaged or cut short ({error}). Copy it again.") from None


def packing_of(path: Path, member: str | None) -> Packing:
    """`member` chooses among the files in a zip archive."""
    with _unpacking(), path.open("rb") as file:
        magic = file.read(8)
        if magic.startswith(b"PK\x03\x04") and zipfile.is_zipfile(file):
            names = zipfile.ZipFile(file).namelist()
            if "[Content_Types].xml" not in names:  # a workbook is a zip archive too
                files = [it for it in names if not (it.endswith("/") or it.startswith("__MACOSX"))]
                chosen = pick(files, member, "file")
                return Packing("zipped ", lambda path: zipfile.ZipFile(path).open(chosen))
    return next((each for start, each in _BY_MAGIC.items() if magic.startswith(start)), PLAIN)


def pieces_of(path: Path, packing: Packing) -> Iterator[bytes]:
    total = 0
    with _unpacking(), packing.open(path) as file:
        while piece := file.read(_PIECE):
            total += len(piece)
            limits.check(total, limits.TRACE_BYTES, "unpacked bytes", "Use a part of it.")
            yield piece
