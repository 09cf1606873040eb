"""Traces of video frames."""

import numpy as np

from atmsim import limits
from atmsim.errors import InputError, warn
from atmsim.kernels import Array
from atmsim.traces.options import ReadOptions
from atmsim.traces.records import Clock, stepped
from atmsim.traces.tables.columns import Column, Columns
from atmsim.traces.tables.grid import NO_STEP, grid_of
from atmsim.traces.tables.layout import Layout
from atmsim.traces.tables.measures import record_sizes, size_unit, time_unit, unit_doubts
from atmsim.traces.trace import Trace, aal5_cells
from atmsim.units import show_time


def _display_order(types: Column) -> Array:
    """A coder sends each I or P frame ahead of the B frames that are shown before it."""
    codes, words = types.words()
    is_b = np.array([word.upper() == "B" for word in words])[codes]
    return np.lexsort((~is_b, np.cumsum(~is_b)))


def _frame_clock(
    table: Columns, layout: Layout, options: ReadOptions, name: str
) -> tuple[Clock, str]:
    time = layout.time
    assert time is not None
    unstated = not (options.time_unit or time.heading.time_unit or options.step)
    if (
        time.holds == "numbers"
        and unstated
        and (step := np.ptp(time.values) / (len(time) - 1)) >= 1
    ):
        if step < 5 or layout.frame_types is None or table.is_known:
            raise InputError(
                f"{time} would put frames {step:.4g} s apart. "
                'Give --time-unit, or the frame time, such as --step "40 ms".'
            )
        if step > 200:
            warn(f"{name}: {time} was read as ms, which is slow for video; see --time-unit.")
        return time.clock("ms"), f"in {time}, taken as ms"  # as verbose video traces have it
    unit, timing = time_unit(table, time, options, name)
    return time.clock(unit), timing


def read_frames(table: Columns, layout: Layout, options: ReadOptions, name: str) -> Trace:
    assert layout.size is not None
    options.refuse("video frames", "missing")
    unit, measured = size_unit(layout.size, options, "bytes")
    sizes = record_sizes(layout.size, unit)
    for doubt in unit_doubts(table, layout.size, unit, options):
        warn(f"{name}: {doubt}")
    order, step, timing = np.arange(len(sizes)), options.step, ""
    slots = order
    if layout.time is not None and len(sizes) > 1:
        clock, timing = _frame_clock(table, layout, options, name)
        order = np.argsort(clock.ticks, kind="stable")
        if layout.sent and layout.frame_types is not None:
            order = _display_order(layout.frame_types)
        ticks = np.sort(clock.ticks)
        grid, even_step, off = grid_of(ticks, clock.per_second)
        if not (layout.sent or off.any()) and grid[-1] < 10 * len(sizes):
            slots, step = grid, step or even_step
            if skipped := int(grid[-1]) + 1 - len(sizes):
                warn(f"{name}: {skipped:,} frame times have no frame, and were left empty.")
        elif not step and ticks[-1]:
            step = int(ticks[-1]) / clock.per_second / (len(sizes) - 1)
            warn(
                f"{name}: the frames' times are uneven, so their mean spacing, {show_time(step)}, "
                "was taken as the frame time; --step sets the true one."
            )
    elif layout.frame_types is not None and not table.as_shown:
        # Displayed, a film opens with I then B; coded, with I, P and then B.
        coded = _display_order(layout.frame_types)
        if len(coded) > 2 and coded[1] == 2 and coded[0] == 0:
            order = coded
            warn(
                f"{name}: the frame types suggest coding order, so the frames were reordered. "
                "To keep an order, name a column of frame numbers with --time-column."
            )
    if not step:
        raise InputError(NO_STEP.format("40 ms"))
    limits.check(slots[-1], limits.TRACE_RECORDS, "steps", "Look for a wrong time.")
    shown = np.zeros(slots[-1] + 1, np.int64)
    shown[slots] = sizes[order]
    if options.cells == "one":
        cells, how = np.minimum(shown, 1), ", a cell for each"
    elif unit.is_cells:
        cells, how = shown, ""
    else:
        cells, how = aal5_cells(shown + options.added_bytes) * (shown > 0), ", as AAL5 cells"
    reading = f"{table.form}: frame sizes {measured}{how}, every {show_time(step)}"
    reading += f", timed {timing}" if timing and not options.step else ""
    reading += ", put in display order" if (np.diff(order) < 0).any() else ""
    in_bytes = None if unit.is_cells else shown
    return stepped(cells, step, kind="frames", sizes=in_bytes, name=name, reading=reading)
