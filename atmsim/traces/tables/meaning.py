"""A table's columns as a trace."""

from typing import Any

import numpy as np

from atmsim.errors import InputError
from atmsim.kernels import Array
from atmsim.traces import flows
from atmsim.traces.options import ReadOptions
from atmsim.traces.records import Clock, arrivals
from atmsim.traces.tables.columns import Columns
from atmsim.traces.tables.layout import Layout, find_layout
from atmsim.traces.tables.measures import record_sizes, size_unit, time_unit
from atmsim.traces.tables.steps import read_counts, read_frames
from atmsim.traces.trace import Trace, aal5_cells


def interpret(table: Columns, options: ReadOptions, name: str) -> Trace:
    with np.errstate(invalid="ignore", over="ignore"):  # empty cells are reported by their row
        layout = find_layout(table, options, name)
        if layout.kind in ("times", "gaps"):
            return _read_arrivals(table, layout, options, name)
        options.refuse(layout.kind, "flow", "line_rate")
        reader = read_counts if layout.kind == "counts" else read_frames
        return reader(table, layout, options, name)


def _choose_flows(
    table: Columns, flow: str | None, sizes: Array | None
) -> tuple[Any, tuple[dict[str, Any], ...]]:
    columns = [column for column in table.columns if column.heading.role in flows.FIELDS]
    if not columns:
        if flow is not None:
            raise InputError(
                "--flow needs columns headed source, destination, src port, dst port, VPI or VCI, "
                "and there are none. Add them, or leave it out."
            )
        return slice(None), ()
    codes = np.zeros(len(columns[0]), np.int64)
    coded = [column.words() for column in columns]
    for column_codes, words in coded:
        codes = np.unique(codes * len(words) + column_codes, return_inverse=True)[1]
    example = np.empty(codes.max() + 1, np.int64)
    example[codes] = np.arange(len(codes))
    # tshark has a column for TCP's port and one for UDP's; each row fills one of them.
    fields: dict[str, Array] = {}
    for column, (column_codes, words) in zip(columns, coded, strict=True):
        values = np.array([word.lower() for word in words], object)[column_codes[example]]
        earlier = fields.get(column.heading.role, values)
        fields[column.heading.role] = np.where(earlier == "", values, earlier)
    if "vci" in fields:
        fields.setdefault("vpi", np.full(len(example), "0", object))
    names = [
        flows.label(dict(zip(fields, row, strict=True)))
        for row in zip(*fields.values(), strict=True)
    ]
    labels, merged = np.unique(np.array(names, object), return_inverse=True)
    absent = np.full(len(example), "", object)
    matched = flows.matching(flow or "", lambda field, value: fields.get(field, absent) == value)
    matched = np.broadcast_to(matched, len(example))[codes]
    return flows.choose(flow, merged[codes], labels.tolist(), matched, sizes)


def _read_arrivals(table: Columns, layout: Layout, options: ReadOptions, name: str) -> Trace:
    time, size = layout.time, layout.size
    assert time is not None
    options.refuse(f"arrival {layout.kind} (for counts or frames, give --kind)", "step", "missing")
    unit, timing = time_unit(table, time, options, name)
    ticks, per_second = time.clock(unit) if layout.kind == "times" else time.gap_clock(unit)
    if layout.kind == "gaps":
        # A row that stands for a record holds the gap since the one before, which the first lacks.
        lone = len(table.columns) == 1 and "delta" not in time.name.lower()
        if not lone or np.isnan(time.values[0]):
            ticks, timing = ticks[1:], f"{timing}, each before its record"
    sizes, cells, how = None, None, "a cell for each record"
    if size is None:
        options.refuse("a trace with no sizes", "size_unit")
        if options.cells == "aal5":
            raise InputError("--cells aal5 needs sizes, and there are none. Add a column of bytes.")
    else:
        measure, measured = size_unit(size, options, "bytes")
        amounts = record_sizes(size, measure)
        sizes = None if measure.is_cells else amounts
        if options.cells != "one":
            cells = amounts if measure.is_cells else aal5_cells(amounts)
            how = f"sizes {measured}" + ("" if measure.is_cells else ", as AAL5 cells")
    kept, listed = _choose_flows(table, options.flow, sizes)
    sizes, cells = (None if array is None else array[kept] for array in (sizes, cells))
    reading = f"{table.form}{flows.account(options.flow, listed)}: {layout.kind} {timing}; {how}"
    clock = Clock(ticks[kept], per_second)
    return arrivals(clock, sizes, cells, options, name, reading, kind=layout.kind, flows=listed)
