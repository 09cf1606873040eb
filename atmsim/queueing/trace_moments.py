"""What a window can hold when it is laid at random on a trace that repeats."""

import math

import numpy as np

from atmsim.kernels import Array, helper, kernel, vector_kernel
from atmsim.queueing.grid import SPANS, TILTS, between
from atmsim.sources.envelope import Bucket, most_cells
from atmsim.traces.trace import Trace

_LEVELS = 1024  # of a histogram of counts
_PIECES_AN_OCTAVE = 1_500_000  # where a span takes so many, the next is an octave shorter


def trace_buckets(trace: Trace) -> tuple[Bucket, ...]:
    """At some rates from the mean up, the least depth that passes the trace, lap after lap."""
    mean = trace.cells / trace.span
    rates = mean + np.append(0, np.geomspace(0.02 * mean, max(trace.peak_rate - mean, mean), 30))
    rates = np.append(rates, max(trace.peak_rate, mean))
    work, depths = np.zeros((2, len(rates)))
    _deepest(*trace.bursts, trace.period, rates / trace.per_second, work, depths)
    return tuple(map(Bucket, rates.tolist(), depths.tolist()))


def trace_moments(trace: Trace, buckets: tuple[Bucket, ...]) -> Array:
    """An upper bound on log E exp(s A(t)), for spans up to the trace's length.

    The window slides round the trace in pieces. For each piece the mean count is exact, and it is
    shared between the least and the most that the count can be there, which can only raise a
    convex moment. A long trace gets fewer spans, and so a looser bound between them.
    """
    bursts, spans, logs = len(trace.bursts.starts), [], []
    span = trace.span
    while True:
        least = min(span / 32, trace.span / max(50_000, bursts / 20))
        unit = math.ceil((most_cells(buckets, np.array(span + least)) + 2) / _LEVELS)
        weights = np.zeros(_LEVELS + 1)
        in_ticks = span * trace.per_second, least * trace.per_second
        pieces = _slide(*trace.bursts, trace.period, *in_ticks, unit, weights)
        counts = np.flatnonzero(weights)
        below_top = np.exp(np.outer(TILTS, unit * (counts - counts[-1])))
        shares = weights[counts] / weights.sum()
        spans.append(span)
        logs.append(TILTS * unit * counts[-1] + np.log(below_top @ shares) + 1e-14)
        # The chord from 0 is exact for one cell in the window, and close for a few.
        if unit * counts[-1] <= 1 + pieces / 5e6 or span < SPANS[32]:
            return between(np.array(spans[::-1]), np.array(logs[::-1]))
        octaves = ((pieces + bursts / 10) / _PIECES_AN_OCTAVE) ** 0.75
        span /= 2 ** min(max(octaves, 1 / 8), 5)


@vector_kernel
def _deepest(
    starts: Array, cells: Array, spacings: Array, period: int,
    speeds: Array, work: Array, depths: Array,
) -> None:  # fmt: skip
    before, lasted = starts[0], 0.0
    for _ in range(2):
        for burst in range(len(starts)):
            idle, count = max(starts[burst] - before - lasted, 0.0), cells[burst]
            before, lasted = starts[burst], (count - 1) * spacings[burst]
            for port in range(len(speeds)):
                first = max(work[port] - idle * speeds[port], 0.0) + 1
                work[port] = max(first + count - 1 - lasted * speeds[port], 1.0)
                depths[port] = max(depths[port], max(first, work[port]))
        before -= period


@helper
def _move(
    starts: Array, cells: Array, spacings: Array, period: int,
    burst: int, offset: float, ticks: float,
) -> tuple[int, float, float, float]:  # fmt: skip
    """Move one end of the window on from `offset` ticks into a burst.

    Returns its new place, the cells that it passed, and the integral of their running count.
    """
    passed, area = 0.0, 0.0
    while True:
        length = _length(starts, period, burst)
        reach = min(offset + ticks, length)
        first = np.ceil(_flowed(cells[burst], spacings[burst], offset))
        last = cells[burst] if reach == length else np.ceil(
            _flowed(cells[burst], spacings[burst], reach)
        )  # fmt: skip
        passed += last - first
        area += (last - first) * (offset + ticks - (first + last - 1) / 2 * spacings[burst])
        if offset + ticks < length:
            return burst, reach, passed, area
        ticks = max(ticks - (length - offset), 0.0)
        burst, offset = burst + 1 if burst + 1 < len(starts) else 0, 0.0


@helper
def _length(starts: Array, period: int, burst: int) -> float:
    """Ticks from the start of a burst to that of the next."""
    following = starts[burst + 1] if burst + 1 < len(starts) else starts[0] + period
    return float(following - starts[burst])


@helper
def _flowed(cells: int, spacing: float, offset: float) -> float:
    """A burst's cells before `offset`, as a fluid. Rounded up, they are the whole cells."""
    return min(offset / spacing, cells) if offset > 0 else 0.0


@helper
def _next_bend(length: float, cells: int, spacing: float, offset: float) -> tuple[float, float]:
    """Ticks until the fluid's rate changes, and that rate."""
    sending = min(cells * spacing, length)
    return (sending - offset, 1 / spacing) if offset < sending - 0.5 else (length - offset, 0.0)


@kernel
def _slide(
    starts: Array, cells: Array, spacings: Array, period: int,
    span: float, least: float, unit: int, weights: Array,
) -> int:  # fmt: skip
    """Add up the ticks for which the window holds each multiple of `unit`. Returns the pieces."""
    tail, tail_at = 0, 0.0
    head, head_at, count, _ = _move(starts, cells, spacings, period, 0, 0.0, span)
    left, pieces = float(period), 0
    while left > 0:
        to_head, gain = _next_bend(
            _length(starts, period, head), cells[head], spacings[head], head_at
        )
        to_tail, drain = _next_bend(
            _length(starts, period, tail), cells[tail], spacings[tail], tail_at
        )
        straight = min(to_head, to_tail)
        ticks = min(max(min(straight, (8 + count / 4) / abs(gain - drain)), least), left)
        ahead = _flowed(cells[head], spacings[head], head_at)
        behind = _flowed(cells[tail], spacings[tail], tail_at)
        fluid = count + (ahead - np.ceil(ahead)) - (behind - np.ceil(behind))
        head, head_at, came, gained = _move(starts, cells, spacings, period, head, head_at, ticks)
        tail, tail_at, went, lost = _move(starts, cells, spacings, period, tail, tail_at, ticks)
        low, high, mean = max(count - went, 0.0), count + came, count + (gained - lost) / ticks
        if ticks <= straight and gain + drain > 0 and spacings[head] > 0:
            # The count is the fluid's, rounded up or down.
            change = (gain - drain) * ticks
            low = max(low, np.floor(fluid + min(change, 0.0) + 1e-6))
            high = min(high, np.ceil(fluid + max(change, 0.0) - 1e-6))
        top = min(int(np.ceil(max(high, low) / unit)), len(weights) - 1)
        bottom = min(int(low / unit), top)
        share = min(max((mean / unit - bottom) / max(top - bottom, 1), 0.0), 1.0)
        weights[top] += ticks * share
        weights[bottom] += ticks * (1 - share)
        count, left, pieces = count + came - went, left - ticks, pieces + 1
    return pieces
