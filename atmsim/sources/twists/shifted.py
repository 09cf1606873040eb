"""The twist of traffic that repeats, where all that is random is each copy's shift.

Cells are taken as a fluid within a burst, so the score of a shift is linear between the shifts at
which an edge of the tilt meets an end of a burst. One walk round the trace sums exp(score) exactly.
Only the sums of blocks of that walk are kept; a draw picks a block and walks it again.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from atmsim.kernels import Array, helper, kernel
from atmsim.randomness import Random, uniform
from atmsim.sources.twists.base import (
    SLOPES,
    SPANS,
    Paths,
    Tilt,
    Twist,
    choices,
    continued,
    draw_copies,
    draw_with,
    histogram_moments,
    kept,
    last_not_above,
    phases_matter,
    put,
)
from atmsim.traces.trace import Bursts
from atmsim.trains import PACKET_END, PACKET_START, SERIAL_MASK, SERIAL_SHIFT
from atmsim.units import PICOSECONDS

_BINS = 512
_LEAST_BLOCK, _MOST_BLOCKS = 16, 40_000
_STRETCHES = 1_000  # the shortest stretch is this part of the trace


class _Fluid(NamedTuple):
    """Segments that fill the period. Each starts with a jump, and then has a constant rate."""

    starts: Array
    lengths: Array
    jumps: Array
    rates: Array
    sent: Array  # before each


class _Walk(NamedTuple):
    """For each edge of a tilt: its factor, the segment it is in, and the ticks left of that."""

    factors: Array
    segments: Array
    left: Array


class _Blocks(NamedTuple):
    """The walk's state at the start of each block, and the log of the block's sum."""

    shifts: Array
    scores: Array
    segments: Array
    left: Array
    logs: Array


@dataclass(frozen=True)
class ShiftedTwist(Twist):
    """Bursts that repeat with a period, in picoseconds. Equal `identity` means equal traffic."""

    identity: str
    bursts: Bursts = field(compare=False)
    period: int = field(compare=False)
    has_packets: bool = field(compare=False)
    spread: bool = field(compare=False)  # whether bursts last so long that many copies' overlap

    @functools.cached_property
    def mean_rate(self) -> float:
        return int(self.bursts.cells.sum()) / self.period * PICOSECONDS

    @functools.cached_property
    def log_moments(self) -> Array:
        """For a long trace, only some spans are measured, and the others interpolated."""
        fluid, spans = _fluid(self), SPANS[: max(SPANS.searchsorted(self.period), 2)]
        stride = 1 if len(fluid.starts) < 50_000 else 2 if len(fluid.starts) < 500_000 else 4
        rows, places = [], [*range(0, len(spans) - 1, stride), len(spans) - 1]
        most = float(fluid.jumps.sum() if len(fluid.starts) < 3 else self._most_at_once(fluid))
        for place in places:
            width, weights = max(2 * most / (_BINS - 2), 1.0), np.zeros(_BINS)
            walk, count = _start(fluid, self.period, *Tilt((0, int(spans[place])), (1.0,)).steps())
            _measure_counts(fluid, walk, count, self.period, 1 / width, weights)
            rows.append(histogram_moments(width * np.arange(_BINS), weights) / spans[place])
            most = width * np.flatnonzero(weights)[-1]
        per_tick = [np.interp(spans, spans[places], column) for column in np.transpose(rows)]
        return continued(np.transpose(per_tick) * spans[:, None])

    def _most_at_once(self, fluid: _Fluid) -> float:
        """At least the most cells in the shortest span."""
        reach = fluid.starts.searchsorted(fluid.starts + SPANS[0], "right")
        jumped = np.append(0, fluid.jumps.cumsum())
        return (jumped[reach] - jumped[:-1]).max() + fluid.rates.max() * SPANS[0]

    def steers(self, tilt: Tilt, copies: int) -> bool:
        return not (self.spread and phases_matter(tilt, copies, self.mean_rate))

    def _blocks(self, tilt: Tilt) -> tuple[_Blocks, Array, float, Array, int]:
        """Also how far into the window the tilt's first edge is, which shifts are counted from."""
        times, factors = tilt.steps()
        first = int(times[0]) if len(times) else 0
        return *_blocks(self, tuple(times - first), tuple(factors)), factors, first

    def stretches(self, tilt: Tilt) -> float:
        """The effective number of stretches among which the chance that the tilt adds is shared."""
        if not tilt.pieces:
            return math.inf
        blocks, _, log_total, *_ = self._blocks(tilt)
        width = max(2 * (tilt.pieces[-1][1] - tilt.pieces[0][0]), self.period / _STRETCHES)
        by_block = np.exp(blocks.logs - log_total) - np.diff(blocks.shifts) / self.period
        added = np.bincount((blocks.shifts[:-1] / width).astype(int), np.maximum(by_block, 0))
        return float(added.sum() ** 2 / (added @ added)) if added.any() else math.inf

    def draw(self, tilt: Tilt, copies: int, key: int) -> Paths:
        blocks, shares, log_total, factors, first = self._blocks(tilt)
        walk = _Walk(factors, *np.zeros((2, len(factors)), np.int64))
        parameters = (
            (_fluid(self), walk, blocks, shares, log_total - math.log(self.period)),
            (self.bursts, self.period, first, tilt.length, self.has_packets),
        )
        return draw_with(_draw, parameters, copies, key, flags=self.has_packets)


class PeriodicTwist(ShiftedTwist):
    """One cell in each period."""

    @classmethod
    def of(cls, period: int) -> "PeriodicTwist":
        bursts = Bursts(np.zeros(1, np.int64), np.ones(1, np.int64), np.zeros(1))
        return cls(str(period), bursts, period, has_packets=False, spread=False)

    @functools.cached_property
    def log_moments(self) -> Array:
        whole, part = np.divmod(SPANS[:, None] / self.period, 1)
        return whole * SLOPES + np.log1p(part * np.expm1(SLOPES))

    def stretches(self, tilt: Tilt) -> float:
        return math.inf


@functools.lru_cache(maxsize=4)
def _fluid(twist: ShiftedTwist) -> _Fluid:
    starts, cells, spacings = twist.bursts
    room = np.diff(starts, append=twist.period)
    ramps = np.minimum((cells * spacings).round().astype(np.int64), room)
    nothing = np.zeros(len(starts))

    def in_turn(first: Any, bursts: Array, pauses: Array) -> Array:
        return np.append(first, np.column_stack([bursts, pauses]))

    lengths = in_turn(starts[0], ramps, room - ramps)
    amounts = in_turn(0, cells, nothing)
    used = (lengths > 0) | (amounts > 0)
    lengths, amounts = lengths[used], amounts[used]
    return _Fluid(
        lengths.cumsum() - lengths, lengths, np.where(lengths > 0, 0, amounts),
        np.where(lengths > 0, amounts / np.maximum(lengths, 1), 0), amounts.cumsum() - amounts,
    )  # fmt: skip


def _start(fluid: _Fluid, period: int, times: Array, factors: Array) -> tuple[_Walk, float]:
    """The walk at shift 0, and its score."""
    laps, times = np.divmod(times.astype(np.int64), period)
    segments = fluid.starts.searchsorted(times, "right") - 1
    into = times - fluid.starts[segments]
    whole = fluid.sent[-1] + fluid.jumps[-1] + fluid.rates[-1] * fluid.lengths[-1]
    sent = fluid.sent[segments] + fluid.jumps[segments] + fluid.rates[segments] * into
    return _Walk(factors, segments, fluid.lengths[segments] - into), float(
        factors @ (sent + laps * whole)
    )


@kept
def _blocks(
    twist: ShiftedTwist, times: tuple[int, ...], factors: tuple[float, ...]
) -> tuple[_Blocks, Array, float]:
    fluid = _fluid(twist)
    walk, score = _start(fluid, twist.period, np.array(times), np.array(factors, float))
    steps = len(times) * len(fluid.starts) + 1
    size = max(_LEAST_BLOCK, steps // _MOST_BLOCKS)
    room = steps // size + 2
    blocks = _Blocks(
        np.zeros(room, np.int64),
        np.zeros(room),
        np.zeros((room, len(times)), np.int64),
        np.zeros((room, len(times)), np.int64),
        np.zeros(room),
    )
    used = _sum_blocks(fluid, walk, score, twist.period, size, blocks)
    blocks = _Blocks(blocks.shifts[: used + 1], *(column[:used] for column in blocks[1:]))
    return blocks, *choices(blocks.logs)


@helper
def _stride(fluid: Any, walk: Any, most: int) -> tuple[int, float, float]:
    """Walk to where an edge next changes segment: the ticks, the score's rise, and its jump."""
    ticks, gradient, jump = most, 0.0, 0.0
    for edge in range(len(walk.factors)):
        ticks = min(ticks, walk.left[edge])
        gradient += walk.factors[edge] * fluid.rates[uint64(walk.segments[edge])]
    for edge in range(len(walk.factors)):
        walk.left[edge] -= ticks
        while walk.left[edge] == 0:
            segment = walk.segments[edge] + 1
            segment = 0 if segment == len(fluid.lengths) else segment
            walk.segments[edge], walk.left[edge] = segment, fluid.lengths[uint64(segment)]
            jump += walk.factors[edge] * fluid.jumps[uint64(segment)]
    return ticks, gradient * ticks, jump


@helper
def _area(ticks: int, score: float, rise: float) -> float:
    """The integral of exp over a stride."""
    if abs(rise) < 1e-9:
        return ticks * math.exp(score)
    return ticks * math.exp(score + max(rise, 0.0)) * -math.expm1(-abs(rise)) / abs(rise)


@kernel
def _measure_counts(
    fluid: Any, walk: Any, count: float, period: int, per_bin: float, weights: Array
) -> None:
    """The time at each count, by Simpson's rule, shared between the two nearest bins."""
    while period > 0:
        ticks, rise, jump = _stride(fluid, walk, period)
        for point in range(3 if rise else 1):
            place = min(max((count + rise * point / 2) * per_bin, 0.0), len(weights) - 1.001)
            weight = ticks * (6.0 if not rise else 4.0 if point == 1 else 1.0)
            above = place - int(place) if place - int(place) > 1e-6 else 0.0
            weights[uint64(place)] += weight * (1 - above)
            weights[uint64(place + 1)] += weight * above
        period, count = period - ticks, count + rise + jump


@kernel
def _sum_blocks(fluid: Any, walk: Any, score: float, period: int, size: int, blocks: Any) -> int:
    shift = block = 0
    while shift < period:
        blocks.shifts[block], blocks.scores[block] = shift, score
        for edge in range(len(walk.factors)):
            blocks.segments[block, edge] = walk.segments[edge]
            blocks.left[block, edge] = walk.left[edge]
        total, scale = 0.0, score
        for _ in range(size):
            if shift < period:
                ticks, rise, jump = _stride(fluid, walk, period - shift)
                top = score + max(rise, 0.0)
                if top > scale + 100:
                    total, scale = total * math.exp(scale - top), top
                total += _area(ticks, score - scale, rise)
                shift, score = shift + ticks, score + rise + jump
        blocks.logs[block] = scale + math.log(total)
        block += 1
    blocks.shifts[block] = period
    return block


@helper
def _draw_shift(tables: Any, random: Random) -> tuple[int, float, Random]:
    fluid, walk, blocks, shares, log_mean = tables
    share, random = uniform(random)
    block = last_not_above(shares, share, 0)
    for edge in range(len(walk.factors)):
        walk.segments[edge], walk.left[edge] = (
            blocks.segments[block, edge],
            blocks.left[block, edge],
        )
    shift, score, end = blocks.shifts[block], blocks.scores[block], blocks.shifts[block + 1]
    left, random = uniform(random)
    while True:
        ticks, rise, jump = _stride(fluid, walk, end - shift)
        left -= _area(ticks, score - blocks.logs[block], rise)
        if left < 0 or shift + ticks == end:
            break
        shift, score = shift + ticks, score + rise + jump
    share, random = uniform(random)
    if abs(rise) > 1e-9:
        share = math.log1p(share * math.expm1(-abs(rise))) / -abs(rise)
        share = 1 - share if rise > 0 else share
    return shift + int(share * ticks), log_mean - score - share * rise, random


@helper
def _draw_one(
    parameters: Any, times: Array, flags: Array, count: int, random: Random
) -> tuple[int, float, Random]:
    tables, (bursts, period, first_edge, length, has_packets) = parameters
    shift, log_weight, random = _draw_shift(tables, random)
    origin = -((shift - first_edge) % period)
    burst = last_not_above(bursts.starts, -origin, 0)
    while burst > 0 and bursts.starts[burst - 1] == -origin:
        burst -= 1
    while origin + bursts.starts[burst] < length:
        start = origin + bursts.starts[burst]
        cells, spacing = bursts.cells[burst], bursts.spacings[burst]
        first = 0 if start >= 0 else int(min(-start / (spacing + 1e-9), cells))
        for cell in range(first, cells):
            time = start + int(cell * spacing)
            if time >= length:
                break
            if time >= 0:
                if has_packets:
                    later = min(cells - 1 - cell, SERIAL_MASK)
                    ends = PACKET_END * (later == 0) | PACKET_START * (cell == 0)
                    put(flags, count, later << SERIAL_SHIFT | ends)
                count = put(times, count, time)
        burst += 1
        if burst == len(bursts.starts):
            burst, origin = 0, origin + period
    return count, log_weight, random


@kernel
def _draw(
    parameters: Any, state: Array, times: Array, flags: Array, ends: Array, logs: Array
) -> None:
    draw_copies(_draw_one, parameters, state, times, flags, ends, logs)
