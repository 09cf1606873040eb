"""`read_trace`: tell the format from the content, and hand over to its reader."""

import os
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

from atmsim import limits
from atmsim.errors import InputError, located
from atmsim.files import marked_encoding, read_bytes
from atmsim.traces.captures.formats import capture_format
from atmsim.traces.captures.reading import read_capture
from atmsim.traces.options import ReadOptions
from atmsim.traces.packing import PLAIN, packing_of, pieces_of
from atmsim.traces.tables import binary, objects
from atmsim.traces.tables.meaning import interpret
from atmsim.traces.trace import Trace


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
        if not _is_fit(path):
            read_bytes(path, limits.TRACE_BYTES)  # for its account of what is wrong
        packing = packing_of(path, chosen.sheet)
        if packing is not PLAIN:  # learn whether it is too large before any of it is held
            deque(pieces_of(path, packing), maxlen=0)
        if packing.name == "zipped ":
            chosen = chosen.model_copy(update={"sheet": None})
        found = _read_content(pieces_of(path, packing), chosen, path.name)
    return replace(found, reading=packing.name + found.reading, files=(path.absolute(),))


def _is_fit(path: Path) -> bool:
    with suppress(OSError, ValueError):
        return (
            path.is_file()
            and path.stat().st_size <= limits.TRACE_BYTES
            and os.access(path, os.R_OK)
        )
    return False


def _read_content(pieces: Iterator[bytes], options: ReadOptions, name: str) -> Trace:
    head = next(pieces, b"")
    pieces = chain([head], pieces)
    reader = next((read for magic, read in binary.READERS.items() if head.startswith(magic)), None)
    if reader is None and (form := capture_format(head, binary=not _is_text(head))):
        return read_capture(form, pieces, options, name)
    if reader is None:
        if not _is_text(head):
            raise InputError(
                "is in no known format. Give text or CSV, xlsx, Parquet, .npy, .mat, pcap, pcapng, "
                "ERF or DAG, plain or compressed."
            )
        from atmsim.traces.producers.table import read_any_text

        options.refuse("a text file", "sheet")
        reader = read_any_text
    table = reader(b"".join(pieces), options, name)
    return interpret(table, options, name)


def _is_text(head: bytes) -> bool:
    text = head[:4096].decode(marked_encoding(head) or "latin-1", errors="replace")
    return not re.search("[\x00-\x08\x0e-\x19]", text)
