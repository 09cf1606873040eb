"""`read_trace`: tell the format from the content, and hand over to its reader."""

import gzip
import re
import zlib
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

from atmsim import limits
from atmsim.errors import InputError, located
from atmsim.files import marked_encoding, read_bytes
from atmsim.traces.captures.reading import capture_format, read_capture
from atmsim.traces.options import ReadOptions
from atmsim.traces.tables import binary, objects
from atmsim.traces.tables.meaning import interpret
from atmsim.traces.trace import Trace

_PIECE = 2**23
_GZIP = b"\x1f\x8b\x08"


def read_trace(trace: Any, **options: Any) -> Trace:
    """Read a trace from a file, an array, a list or a pandas object.

    The options are the keys of `ReadOptions`. `Trace.reading` says how the input was understood;
    where it is ambiguous, the error names the option that settles it.
    """
    chosen = ReadOptions(**options)
    if isinstance(trace, Trace):
        chosen.refuse("a trace that has been read already", *ReadOptions.model_fields)
        return trace
    if not isinstance(trace, str | PathLike):
        chosen.refuse("an array or a pandas object", "sheet")
        return interpret(objects.read_object(trace, chosen), chosen, "array")
    path = Path(trace)
    with located(file=path):
        if (packed := _starts_with(path, _GZIP)) is None:
            read_bytes(path, limits.TRACE_BYTES)  # for its account of what is wrong
        if packed:  # learn whether it is too large before any of it is held
            deque(_pieces(path, packed), maxlen=0)
        found = _read_content(_pieces(path, bool(packed)), chosen, path.name)
    return replace(
        found, reading="gzipped " * bool(packed) + found.reading, files=(path.absolute(),)
    )


def _starts_with(path: Path, magic: bytes) -> bool | None:
    """None if there is no file of a fit size to read."""
    try:
        if not path.is_file() or path.stat().st_size > limits.TRACE_BYTES:
            return None
        with path.open("rb") as file:
            return file.read(len(magic)) == magic
    except (OSError, ValueError):
        return None


def _pieces(path: Path, packed: bool) -> Iterator[bytes]:
    total = 0
    try:
        with gzip.open(path) if packed else path.open("rb") as file:
            while piece := file.read(_PIECE):
                total += len(piece)
                limits.check(total, limits.TRACE_BYTES, "unpacked bytes", "Use a part of it.")
                yield piece
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"is damaged or cut short ({error}). Copy it again.") from None


def _read_content(pieces: Iterator[bytes], options: ReadOptions, name: str) -> Trace:
    head = next(pieces, b"")
    pieces = chain([head], pieces)
    reader = next((read for magic, read in binary.READERS.items() if head.startswith(magic)), None)
    if reader is None and (form := capture_format(head, binary=not _is_text(head))):
        return read_capture(form, pieces, options, name)
    if reader is None:
        if not _is_text(head):
            raise InputError(
                "is in no known format. Give text or CSV, xlsx, Parquet, .npy, .mat, pcap, pcapng "
                "or ERF, plain or gzipped."
            )
        from atmsim.traces.tables.text import read_text

        options.refuse("a text file", "sheet")
        reader = read_text
    table = reader(b"".join(pieces), options, name)
    return interpret(table, options, name)


def _is_text(head: bytes) -> bool:
    text = head[:4096].decode(marked_encoding(head) or "latin-1", errors="replace")
    return not re.search("[\x00-\x08\x0e-\x19]", text)
