"""Traces with a record for each step: counts and video frames."""

import numpy as np

from atmsim import limits
from atmsim.errors import InputError, warn
from atmsim.kernels import Array
from atmsim.traces.options import ReadOptions
from atmsim.traces.records import Clock, in_order, stepped
from atmsim.traces.tables.columns import Column, Columns
from atmsim.traces.tables.layout import Layout, usual_step
from atmsim.traces.tables.measures import record_sizes, size_unit, time_unit
from atmsim.traces.trace import Trace, aal5_cells
from atmsim.units import show_time

_NO_STEP = 'nothing says how long a step lasts. Give --step, such as --step "{}".'


def _grid(ticks: Array, per_second: int) -> tuple[Array, float, Array]:
    """For sorted ticks: each one's step number, the step in seconds, and which are off the grid."""
    changes = np.diff(ticks)
    usual = usual_step(changes) or 1.0
    near = changes[np.abs(changes - usual) <= usual / 4]
    mean = float(near.mean()) if len(near) else usual  # times are rounded: 33, 34, 33 ms
    steps = np.rint(changes / mean)
    off = (np.abs(changes / mean - steps) > 0.25) | (steps == 0)
    slots = np.concatenate([[0], np.cumsum(steps)]).astype(np.int64)
    step = usual if abs(mean - usual) < 1e-4 * usual else mean
    return slots, step / per_second, np.concatenate([[False], off])


def _fill(values: Array, slots: Array, options: ReadOptions, name: str) -> tuple[Array, str]:
    """A value for every step, and the words for what was made up."""
    known = ~np.isnan(values)
    steps, empty = int(slots[-1]) + 1, int((~known).sum())
    if steps == known.sum():
        return values, ""
    what = f"missing steps ({steps - len(values):,}) and empty cells ({empty:,})"
    if not known.any() or (options.missing is None and steps > 2 * known.sum()):
        raise InputError(
            f"{what} make up most of the series. Check the times, or say what they stand for "
            "with --missing zero, interpolate or skip."
        )
    if options.missing == "skip":
        filled, done = values[known], "left out"
    else:
        limits.check(steps, limits.TRACE_RECORDS, "steps", "Look for a wrong time.")
        if options.missing == "zero":
            filled, done = np.zeros(steps), "taken as zero"
            filled[slots[known]] = values[known]
        else:
            filled, done = np.interp(np.arange(steps), slots[known], values[known]), "interpolated"
    if options.missing is None:
        warn(f"{name}: {what} were {done}; --missing zero or --missing skip does otherwise.")
    return filled, f"; {what} {done}"


def _timed_counts(
    table: Columns, time: Column, values: Array, options: ReadOptions, name: str
) -> tuple[Array, Array, float, str]:
    unit, timing = time_unit(table, time, options, name)
    stated = time.holds == "dates" or options.time_unit or time.heading.time_unit
    clock = time.clock(unit)
    if not (stated or options.step) and 25_000 < time.values.min() <= time.values.max() < 60_000:
        raise InputError(f"{time} may hold a spreadsheet's day numbers. Give --time-unit d or s.")
    ticks, values, rows = in_order(name, clock.ticks, values, np.arange(len(values)))
    slots, step, off = _grid(ticks, clock.per_second)
    if off.any():
        raise InputError(
            f"{table.place(int(rows[off.argmax()]))}, {time}: the time repeats, or falls between "
            f"steps of {show_time(step)}. Correct it (use UTC if the clocks changed), or give "
            "--kind times if each row is an arrival."
        )
    if options.step and stated and abs(options.step / step - 1) > 0.01:
        raise InputError(f"{time} has steps of {show_time(step)}. Leave out --step.")
    if unit == "d" and abs(step - round(step)) < 1e-3 * step:  # day numbers are rounded fractions
        step = round(step)
    return values, slots, options.step or step, "" if options.step else f", timed {timing}"


def read_counts(table: Columns, layout: Layout, options: ReadOptions, name: str) -> Trace:
    column = layout.size
    assert column is not None
    unit, measured = size_unit(column, options, "cells")
    if options.cells == "one" or unit.is_cells:
        options.refuse(f"counts of {unit.base}", "cells")
    values = column.values.astype(float)
    column.forbid((values < 0) | (values > 1e30), "is not a count. Correct it, or empty the cell.")
    if layout.time is not None and len(values) > 1:
        values, slots, step, timing = _timed_counts(table, layout.time, values, options, name)
    elif options.step:
        slots, step, timing = np.arange(len(values)), options.step, ""
        if table.empty_rows:
            warn(
                f"{name}: {table.empty_rows:,} empty rows or comments among the counts were left "
                "out. Write NA for a step that was not measured."
            )
    else:
        raise InputError(_NO_STEP.format("1 s"))
    if len(values) >= 20 and (np.diff(values) > 0).all():
        warn(f"{name}: {column} only rises. If it is a running total, give its differences.")
    mean = values[~np.isnan(values)].mean() if not np.isnan(values).all() else 0
    values, filled = _fill(values, slots, options, name)
    cell_bytes = 48 if options.cells == "aal5" else 53
    per_cell = {"bits": 8 * cell_bytes, "bytes": cell_bytes}.get(unit.base, 1)
    cells = values * (unit.factor * (step / unit.per if unit.per else 1)) / per_cell
    reading = f"{table.form}: counts {measured}, mean {mean:.6g}, every {show_time(step)}{timing}"
    if per_cell > 1:
        reading += f"; {per_cell} {unit.base} to a cell"
    return stepped(cells, step, name=name, reading=reading + filled)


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
    unit, timing = time_unit(table, time, options, name)
    if time.holds == "numbers" and not (
        options.time_unit or time.heading.time_unit or options.step
    ):
        step = np.ptp(time.values) / (len(time) - 1)
        if step >= 5 and layout.frame_types is not None:  # the verbose format
            unit, timing = "ms", f"in {time}, taken as ms"
        elif step >= 1:
            raise InputError(
                f"{time} would put frames {step:.4g} s apart. "
                'Give --time-unit, or the frame time, such as --step "40 ms".'
            )
    return time.clock(unit), timing


def read_frames(table: Columns, layout: Layout, options: ReadOptions, name: str) -> Trace:
    assert layout.size is not None
    options.refuse("video frames", "missing")
    unit, measured = size_unit(layout.size, options, "bytes")
    sizes = record_sizes(layout.size, unit)
    order, step, timing = np.arange(len(sizes)), options.step, ""
    slots = order
    if layout.time is not None and len(sizes) > 1:
        clock, timing = _frame_clock(table, layout, options, name)
        order = np.argsort(clock.ticks, kind="stable")
        if layout.sent and layout.frame_types is not None:
            order = _display_order(layout.frame_types)
        ticks = np.sort(clock.ticks)
        grid, even_step, off = _grid(ticks, clock.per_second)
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
    elif layout.frame_types is not None:
        # Displayed, a film opens with I then B; coded, with I, P and then B.
        coded = _display_order(layout.frame_types)
        if len(coded) > 2 and coded[1] == 2 and coded[0] == 0:
            order = coded
            warn(
                f"{name}: the frame types suggest coding order, so the frames were reordered. "
                "To keep an order, name a column of frame numbers with --time-column."
            )
    if not step:
        raise InputError(_NO_STEP.format("40 ms"))
    limits.check(slots[-1], limits.TRACE_RECORDS, "steps", "Look for a wrong time.")
    shown = np.zeros(slots[-1] + 1, np.int64)
    shown[slots] = sizes[order]
    if options.cells == "one":
        cells, how = np.minimum(shown, 1), ", a cell for each"
    elif unit.is_cells:
        cells, how = shown, ""
    else:
        cells, how = aal5_cells(shown) * (shown > 0), ", as AAL5 cells"
    reading = f"{table.form}: frame sizes {measured}{how}, every {show_time(step)}"
    reading += f", timed {timing}" if timing and not options.step else ""
    reading += ", put in display order" if (np.diff(order) < 0).any() else ""
    in_bytes = None if unit.is_cells else shown
    return stepped(cells, step, kind="frames", sizes=in_bytes, name=name, reading=reading)
