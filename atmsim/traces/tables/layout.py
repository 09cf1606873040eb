"""Which columns hold the times and the sizes, and what kind of trace they make."""

from typing import NamedTuple

import numpy as np

from atmsim.errors import InputError, warn
from atmsim.kernels import Array
from atmsim.traces.options import ReadOptions
from atmsim.traces.tables.columns import Column, Columns

_KINDS = (
    'Give --kind times, --kind gaps, --kind counts --step "1 s" or --kind frames --step "40 ms", '
    "with your own step."
)
_SIZES = ("length", "volume", "count")
_FRAME_TYPES = {"I", "P", "B", "H", "PB", "IDR", "S", ""}


class Layout(NamedTuple):
    kind: str
    time: Column | None
    size: Column | None
    frame_types: Column | None = None
    sent: bool = False  # the times say when frames were sent, not when they are shown


def _mostly_rising(column: Column) -> bool:
    """Times may have a few records out of place; gaps and counts fall as much as they rise."""
    values = column.values[np.isfinite(column.values)].astype(float)
    changes = np.diff(values)
    falls, rises = changes[changes < 0], int((changes > 0).sum())
    if not len(falls):
        return bool(rises) or len(values) == 1 or not values.any()
    return 4 * len(falls) <= rises and -falls.sum() < np.ptp(values) / 2


def _numbers_rows(column: Column) -> bool:
    if column.heading.role == "index":
        return True
    if column.heading.role or column.holds != "numbers":
        return False
    start = column.values[:1000]
    return bool((start % 1 == 0).all() and (np.diff(start) == 1).all())


def usual_step(changes: Array) -> float:
    """The lower median of the changes in time that are not zero."""
    moving = changes[changes > 0]
    return float(np.quantile(moving, 0.5, method="lower")) if len(moving) else 0.0


def _evenly_spaced(column: Column) -> bool:
    """Whether the rows come one to a step, allowing for some jitter and some missing steps."""
    values = column.values[:100_000]
    changes = np.diff(np.sort(values[np.isfinite(values)])).astype(float)
    if not (step := usual_step(changes)):
        return False
    steps = changes / step
    on_grid = (np.abs(steps - np.rint(steps)) < 0.04) & (steps > 0.5)
    return bool(on_grid.mean() >= 0.9 and (np.abs(steps - 1) < 0.04).mean() >= 0.5)


def _only(columns: list[Column], what: str, flag: str) -> Column | None:
    if len(columns) > 1:
        listed = ", ".join(map(str, columns[:8]))
        raise InputError(f"the {what} may be in any of {listed}. Choose one with {flag}.")
    return columns[0] if columns else None


def _by_heading(columns: list[Column], kind: str | None) -> tuple[list[Column], list[Column]]:
    """The columns that say they are times, and those that say they are sizes."""

    def having(*roles: str) -> list[Column]:
        return [column for column in columns if column.heading.role in roles]

    dates = [column for column in columns if column.holds == "dates"]
    times, gaps = dates or having("time"), having("gap")
    if all(column.name.startswith("frame.time") for column in times):
        times = times[:1]  # tshark's differ only in their origin
    sizes = having(*_SIZES)
    if kind == "frames" or (having("length") and kind != "counts"):
        sizes = having("length") or having("volume") or sizes
    on_wire = [column for column in sizes if column.name.lower() in ("frame.len", "length")]
    return (gaps or times) if kind == "gaps" else (times or gaps), on_wire or sizes


def _frame_types(table: Columns) -> Column | None:
    for column in table.columns:
        if column.holds == "words" and not column.heading.role:
            types = {word.upper() for word in column.words()[1]}
            if types <= _FRAME_TYPES and types & {"I", "P", "H", "IDR"}:
                return column
    return None


def _kind(time: Column | None, size: Column | None, options: ReadOptions, name: str) -> str:
    if time is None:
        assert size is not None
        if size.heading.role == "count":
            return "counts"
        raise InputError(f"{size} holds sizes or counts, and no column holds times. {_KINDS}")
    role = time.heading.role
    if role == "gap" and not (time.name.lower() == "interval" and _mostly_rising(time)):
        return "gaps"
    if role != "time" and time.values.dtype.kind != "M" and not _mostly_rising(time):
        raise InputError(
            f"{time} does not keep rising as times do, and nothing says what it holds. {_KINDS}"
        )
    if size is None or size.heading.role == "length":
        return "times"
    unit = options.size_unit or size.heading.size_unit or ""
    if size.heading.role == "count" or "/" in unit:
        return "counts"
    if not _evenly_spaced(time):
        return "times"
    long_steps = time.holds == "dates" and np.ptp(time.values[:2]) >= np.timedelta64(1, "s")
    if long_steps or unit.startswith(("cell", "packet")):
        return "counts"
    doubt = f"{time} is evenly spaced, so {size} may hold counts, frames or packet sizes."
    constant = np.ptp(size.values) == 0
    if options.step or (len(time) >= 8 and not constant):
        raise InputError(f"{doubt} Give --kind counts, --kind frames or --kind times (packets).")
    if len(time) > 2:  # so few rows, or packets of one size, are even by nature
        warn(f"{name}: {doubt} It was read as packet sizes; --kind settles this.")
    return "times"


def find_layout(table: Columns, options: ReadOptions, name: str) -> Layout:
    types = _frame_types(table)
    kind = options.kind or table.kind or ("frames" if types is not None else None)
    in_steps = kind in ("counts", "frames")
    time = table.named(options.time_column, "--time-column") if options.time_column else None
    size = table.named(options.size_column, "--size-column") if options.size_column else None
    if time is not None and time is size:
        raise InputError("--time-column and --size-column are the same. Choose two columns.")
    free = [
        it for it in table.columns if it.holds in ("numbers", "dates") and it not in (time, size)
    ]
    times, sizes = _by_heading(free, kind)
    if options.kind and len(free) == 1 and time is None and size is None:  # whatever its heading
        times, sizes = ([], free) if in_steps else (free, [])
    if time is None:
        time = _only(times, "times", "--time-column")
    if size is None:
        size = _only([it for it in sizes if it is not time], "sizes", "--size-column")

    # What no heading explains goes by position: perhaps a row number, then time, then size.
    rest = [it for it in free if it not in (time, size, *times) and not it.heading.role]
    wanted = (time is None) + (size is None)
    if rest and wanted and _numbers_rows(rest[0]) and rest[0].number == 1:
        unnamed = not rest[0].name and any(it.name for it in table.columns)
        if len(rest) > wanted or unnamed or (len(rest) > 1 and types is not None):
            rest = rest[1:]
        elif len(rest) == 2 and not in_steps and (rest[1].values % 1 > 0).any():
            rest = rest[1:]  # fractions are no sizes
    if len(rest) == 1 and time is not None and rest[0].number < time.number:
        rest = [] if len(time) > 2 and _numbers_rows(rest[0]) else rest
    sent = False
    if types is not None and [it.number for it in rest] == [3, 4, 5] and types.number == 2:
        size, time, sent = rest[0], rest[2], True  # Evalvid: bytes, packets, time sent
    elif types is not None and len(table.columns) == 5 and time is not None and time.number == 5:
        sent = types.number == 2
        size = size if size is not None else _only(rest[:1], "sizes", "--size-column")
    else:
        if time is None and rest and not (in_steps and (size is not None or len(rest) == 1)):
            if len(rest) > wanted:
                _only(rest, "times and sizes", "--time-column and --size-column")
            time = rest.pop(0)
        elif time is None and rest and size is not None and not options.step:
            time = _only(rest, "times", "--time-column")
        if size is None and (in_steps or options.cells != "one"):
            size = _only(rest, "sizes", "--size-column")
    if time is None and size is None:
        raise InputError("has no column of times or counts. Name one with --time-column.")
    kind = kind or _kind(time, size, options, name)
    if kind in ("counts", "frames") and size is None:
        raise InputError(f"has no column of {kind} beside {time}. Name one with --size-column.")
    if kind in ("times", "gaps") and time is None:
        raise InputError(f"has no column of {kind} beside {size}. Name one with --time-column.")
    if size is not None and size.holds == "dates":
        raise InputError(f"{size} holds dates, not sizes. Choose another with --size-column.")
    if size is None and options.cells != "one":
        for column in table.columns:
            if column.holds == "nothing" and column.heading.role in _SIZES:
                raise InputError(f"{column} is empty. Fill it, or give --cells one.")
    unexplained = size is not None and size.name and not size.heading.role
    if unexplained and kind in ("times", "gaps") and not (options.size_column or options.size_unit):
        raise InputError(
            f"{size} may or may not hold packet sizes. Name it with --size-column if it does, "
            "or else give --cells one."
        )
    return Layout(kind, time, size, types, sent)
