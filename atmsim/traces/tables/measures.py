"""The units of a table's times and sizes: from an option, else the heading, else the usual one."""

import re

import numpy as np

from atmsim.errors import InputError, quote, warn
from atmsim.kernels import Array
from atmsim.traces.options import ReadOptions, SizeUnit
from atmsim.traces.tables.columns import Column, Columns


def time_unit(table: Columns, column: Column, options: ReadOptions, name: str) -> tuple[str, str]:
    """The unit, and the words for it in `Trace.reading`."""
    if column.holds == "dates":
        options.refuse(f"the dates or times of day in {column}", "time_unit")
        return "s", f"by the dates or times in {column}"
    if unit := options.time_unit or column.heading.time_unit:
        return unit, f"in {unit} in {column}"
    if (np.abs(column.values[:100]) >= 1e11).any():
        raise InputError(f"{column} is too large for seconds. Give --time-unit ms, us or ns.")
    if said := re.search(r"(?i)\b([mnuµ]s(ec)?|(milli|micro|nano)sec\w*)\b", table.titles):
        warn(
            f"{name}: the text at the top mentions {quote(said[0])}, but {column} was read as "
            "seconds; --time-unit settles this."
        )
    return "s", f"in {column}, taken as seconds"


def size_unit(column: Column, options: ReadOptions, usual: str) -> tuple[SizeUnit, str]:
    """The unit, and the words for it in `Trace.reading`."""
    stated = options.size_unit or column.heading.size_unit
    usual = {"length": "bytes", "count": "cells"}.get(column.heading.role, usual)
    try:
        unit = SizeUnit.parse(stated or usual)
    except InputError:
        unit = None
    if unit is None or (column.heading.is_rate and not unit.per and not options.size_unit):
        raise InputError(
            f"the heading of {column} leaves its unit in doubt. "
            "Give --size-unit, such as kB, kbit or Mbit/s."
        )
    return unit, f"in {unit.name} in {column}" if stated else f"in {column}, taken as {usual}"


def record_sizes(column: Column, unit: SizeUnit) -> Array:
    """Whole bytes, or whole cells, in each packet or frame."""
    if unit.per:
        raise InputError(f"{column} is a rate, not a size. Give --kind counts.")
    values = column.values
    column.forbid(~((values >= 0) & (values < 1e12)), "is not a size. Correct or remove the row.")
    if unit.factor == 1:
        column.forbid(
            values != np.rint(values),
            f"is not a whole number of {unit.base}. Check --size-column and --size-unit.",
        )
    sizes = (values if unit.factor == 1 else np.rint(values * unit.factor)).astype(np.int64)
    return (sizes + 7) // 8 if unit.base == "bits" else sizes
