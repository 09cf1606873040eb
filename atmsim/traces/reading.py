"""Reading a trace: a text file of times and optional sizes, or an array of times."""

import re
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from atmsim import limits
from atmsim.errors import InputError, located, quote, warn
from atmsim.files import decode, read_bytes
from atmsim.traces.options import ReadOptions
from atmsim.traces.trace import Trace, aal5_cells
from atmsim.units import PICOSECONDS, TIME_UNITS

_RECORD = re.compile(r"([-+]?\d*\.?\d+(?:[eE][-+]?\d{1,2})?)(?:(?:\s*[;,]\s*|\s+)(\d{1,9}))?")


def read_trace(trace: Any, **options: Any) -> Trace:
    """Read a trace from a file or an array. See `ReadOptions` for the options."""
    chosen = ReadOptions(**options)
    if isinstance(trace, Trace):
        return trace
    if not isinstance(trace, str | PathLike):
        return _parse([repr(float(time)) for time in trace], chosen, "array")
    text = decode(read_bytes(trace, limits.TRACE_BYTES), trace)
    with located(file=trace):
        return _parse(text.split("\n"), chosen, Path(trace).name)


def _parse(lines: list[str], options: ReadOptions, name: str) -> Trace:
    scale = TIME_UNITS[options.time_unit or "s"] * PICOSECONDS
    ticks: list[int] = []
    sizes: list[int] = []
    for number, line in enumerate(lines, start=1):
        if not (line := line.partition("#")[0].strip()) or (not ticks and line[0].isalpha()):
            continue
        found = _RECORD.fullmatch(line)
        if not found or (ticks and bool(found[2]) != bool(sizes)) or re.fullmatch(r"\d+,\d+", line):
            raise InputError(
                f"line {number}: cannot read {quote(line)}. Give a time with a decimal point on "
                "each line, and a size in bytes on all lines or on none."
            )
        ticks.append(round(Decimal(found[1]) * scale))
        sizes += [int(found[2])] if found[2] else []
    if not ticks:
        raise InputError("holds no records. Give one time on each line.")
    first = min(ticks)
    span = (max(ticks) - first) / PICOSECONDS
    limits.check(span, limits.CELL_RUN_SECONDS, "seconds of trace", "Check time_unit.")
    times = np.array([tick - first for tick in ticks])
    if late := int((np.diff(times) < 0).sum()):
        warn(f"{name}: {late:,} records were out of order, and have been sorted.")
    if options.cells == "aal5" and not sizes:
        raise InputError(
            "AAL5 needs sizes, and the trace has none. Add a column of bytes.", "cells"
        )
    order = np.argsort(times, kind="stable")
    segmented = bool(sizes) and options.cells != "one"
    return Trace(
        times[order],
        record_cells=aal5_cells(np.array(sizes)[order]) if segmented else None,
        sizes=np.array(sizes)[order] if sizes else None,
        line_rate=options.line_rate or Trace.line_rate,
        name=name,
        reading=f"times in {options.time_unit or 's'}, "
        + ("sizes in bytes as AAL5 cells" if segmented else "a cell for each record"),
    )
