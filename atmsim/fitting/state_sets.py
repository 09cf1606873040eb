"""Bali and Frost's state sets: LAMBDA for long traces whose level changes with the time of day.

The trace is cut into windows. Those whose most visited bands are nearly the same share a set of
states, one for each band that they visit, so that a rate may have one state by day and another by
night. The chain is built as in `lambda_`. A dominant set keeps at least its first band, the bins
after the last whole window join it, and the states are kept to a number that can be used.

The paper's sets keep how long a level lasts, but cannot tell morning from evening, so the model
has no cycle. The paper also gives no window. So if none is given and the trace has a cycle, a
window is a 24th of it, and shares a set only with windows at the same point of other cycles. The
chain then goes round, in a time that varies by about a fifth from one round to the next.
"""

import numpy as np

from atmsim import limits
from atmsim.errors import InputError
from atmsim.fitting import lambda_
from atmsim.fitting.base import Fit
from atmsim.fitting.binning import binned
from atmsim.fitting.checks import mean_rate_notes
from atmsim.kernels import Array
from atmsim.traces.statistics import autocorrelation
from atmsim.traces.trace import Trace
from atmsim.units import show_time

_MOST_BANDS = 32
_WIDENED_BANDS = 16  # as in the paper's trace; with finer bands hardly any two windows match
_MOST_WINDOWS = 100_000
_DIFFERENCE = 2  # bands by which two dominant sets may differ and still match
_PHASES = 24


def fit(
    trace: Trace,
    *,
    bin: float | None = None,
    width: float = 2.0,
    window: int | None = None,
    dominance: float = 0.85,
) -> Fit:
    """Group windows of `window` bins (W) by the bands that hold `dominance` (eta) of them."""
    if not 0 < dominance <= 1:
        raise InputError("must be above 0 and at most 1. The usual value is 0.85.", "dominance")
    counts, bin = binned(trace, bin, 4)
    too_many = lambda_.least_width(counts, _MOST_BANDS) > width
    bands, notes = lambda_.usable_bands(counts, width, _WIDENED_BANDS if too_many else _MOST_BANDS)
    cycle = _cycle(counts) if window is None else None
    size = cycle / _PHASES if cycle else _window(window, len(counts))
    windows = np.minimum(np.arange(len(counts)) // size, len(counts) // size - 1).astype(np.int64)
    levels, phases = len(bands.means), np.arange(windows[-1] + 1) % (_PHASES if cycle else 1)
    visits = np.bincount(windows * levels + bands.visits, minlength=len(phases) * levels)
    visits = visits.reshape(-1, levels)
    dominant, difference = dominant_sets(visits, dominance), _DIFFERENCE
    while (sets := group(visits, dominant, phases, difference)) is None:
        difference += 1  # this ends: with one set to a phase the states are within the limit
    count = int(sets.max()) + 1
    source = lambda_.chain(sets[windows] * levels + bands.visits, np.tile(bands.means, count), bin)
    if cycle:
        notes.append(
            f"The trace has a cycle of {show_time(cycle * bin)}, so windows share a set only at "
            "the same point of it. Give a window for the paper's grouping, which has no cycle."
        )
    if difference > _DIFFERENCE:
        notes.append(
            f"To keep within {limits.STATES:,} states, windows share a set if their dominant rates "
            f"differ by up to {difference}, not {_DIFFERENCE}."
        )
    if count == 1:
        notes.append("All windows share one state set, so this is LAMBDA's model.")
    settings = {
        "bin_s": bin,
        "width": bands.width,
        "window": size,
        **({"cycle_s": cycle * bin} if cycle else {}),
        "dominance": dominance,
        "difference": difference,
        "sets": count,
        "states": len(source.rates),
    }
    return Fit(source, settings, notes + mean_rate_notes(source, trace, lambda_.MEAN_CAUSE))


def _window(window: int | None, bins: int) -> int:
    size = round(bins**0.5) if window is None else window
    least, most = max(2, -(-bins // _MOST_WINDOWS)), bins // 2
    if not least <= size <= most:
        raise InputError(f"must be from {least:,} to {most:,} bins for this trace.", "window")
    return size


def _cycle(counts: Array) -> float | None:
    """Bins in the strongest period, if it comes three times and the autocorrelation shows it."""
    merged = -(-len(counts) // 2**16)
    series = counts[: len(counts) // merged * merged].reshape(-1, merged).mean(axis=1)
    if len(series) < 3 * _PHASES:
        return None
    size = 2 ** (len(series).bit_length() + 6)  # padded, so that the phase drifts little
    periods = size / np.arange(1, size // 2 + 1)
    power = np.abs(np.fft.rfft(series - series.mean(), size))[1:]
    allowed = (periods > _PHASES - 0.5) & (periods <= len(series) / 3)
    period = max(float(periods[allowed][power[allowed].argmax()]), _PHASES)
    half, whole = autocorrelation(series, round(period))[[round(period / 2), -1]]
    return period * merged if whole > 0.3 and whole - half > 0.6 else None


def dominant_sets(visits: Array, dominance: float) -> Array:
    """For each window (row), whether each band is among its most visited: the paper's rule 1."""
    order = np.argsort(-visits, axis=1, kind="stable")
    held = np.take_along_axis(visits, order, axis=1).cumsum(axis=1)
    taken = held / held[:, -1:] < dominance
    taken[:, 0] = True
    return np.take_along_axis(taken, order.argsort(axis=1), axis=1)


def group(visits: Array, dominant: Array, phases: Array, difference: int) -> Array | None:
    """The first set that each window matches (rule 2), or None if the states are too many."""
    sets, waiting = np.zeros(len(visits), np.int64), np.arange(len(visits))
    number = states = 0
    while len(waiting):
        apart = (dominant[waiting] != dominant[waiting[0]]).sum(axis=1)
        matching = (apart <= difference) & (phases[waiting] == phases[waiting[0]])
        sets[waiting[matching]] = number
        states += int(visits[waiting[matching]].any(axis=0).sum())
        if states > limits.STATES:
            return None
        number, waiting = number + 1, waiting[~matching]
    return sets
