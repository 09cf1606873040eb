"""What a column's own values show of its role. A guess needs one of these to bear it out."""

import numpy as np

from atmsim.kernels import Array
from atmsim.traces.tables.columns import Column

_JUDGED = 100_000  # rows


def known_values(column: Column) -> Array:
    """Its first values that are not empty, as floats; dates in nanoseconds from the first."""
    values = column.values[:_JUDGED]
    values = values[np.isfinite(values)]
    if column.holds == "dates" and len(values):
        return (values - values[0]) / np.timedelta64(1, "ns")
    return values.astype(float)


def is_whole(column: Column) -> bool:
    return column.holds == "numbers" and not (known_values(column) % 1).any()


def mostly_rising(column: Column) -> bool:
    """Times may have a few records out of place; gaps and counts fall as much as they rise."""
    values = known_values(column)
    changes = np.diff(values)
    falls, rises = changes[changes < 0], int((changes > 0).sum())
    if not len(falls):
        return bool(rises) or len(values) == 1 or not values.any()
    return 4 * len(falls) <= rises and -falls.sum() < np.ptp(values) / 2


def has_no_order(column: Column) -> bool:
    """Whether it goes up and down with no trend, as neither sorted nor merged times do."""
    values = known_values(column)
    changes = np.diff(values)
    both_ways = len(values) >= 8 and min((changes > 0).mean(), (changes < 0).mean()) > 0.25
    return bool(both_ways and abs(trend(column)) < 0.7)


def trend(column: Column) -> float:
    """Its correlation with the row's number; 0 if it is constant."""
    values = known_values(column)
    varies = len(values) > 1 and 0 < np.ptp(values) < 1e100
    return float(np.corrcoef(values - values[0], np.arange(len(values)))[0, 1]) if varies else 0.0


def numbers_rows(column: Column) -> bool:
    if column.heading.role or column.holds != "numbers":
        return column.heading.role == "index"
    start = column.values[:1000]
    return bool((start % 1 == 0).all() and (np.diff(start) == 1).all())


def usual_step(changes: Array) -> float:
    """The lower median of the changes in time that are not zero."""
    moving = changes[changes > 0]
    return float(np.quantile(moving, 0.5, method="lower")) if len(moving) else 0.0


def steps_of(column: Column) -> tuple[Array, float]:
    """The changes in its sorted values as multiples of the usual one, and that one."""
    changes = np.diff(np.sort(known_values(column)))
    return (changes / step, step) if (step := usual_step(changes)) else (np.zeros(1), 0.0)


def is_even(steps: Array) -> bool:
    """Whether rows come one to a step, allowing for some jitter and some missing steps."""
    on_grid = (np.abs(steps - np.rint(steps)) < 0.04) & (steps > 0.5)
    return bool(on_grid.mean() >= 0.9 and (np.abs(steps - 1) < 0.04).mean() >= 0.5)


def is_polled(steps: Array, share: float = 0.8) -> bool:
    """Whether so many rows come about one to a step, as from a script that sleeps in between."""
    return bool(len(steps) >= 4 and steps.all() and (np.abs(np.log(steps)) < 0.41).mean() >= share)
