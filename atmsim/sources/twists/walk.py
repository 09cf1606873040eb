"""The walk round a trace that weighs each shift of it.

Cells are taken as a fluid within a burst, so the score of a shift is linear between the shifts at
which an edge of the tilt meets an end of a burst. One walk round the trace sums exp(score) exactly.
Only the sums of blocks of that walk are kept; a draw picks a block and walks it again.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from atmsim.kernels import Array, helper, kernel
from atmsim.randomness import Random, uniform
from atmsim.sources.twists.base import (
    last_not_above,
)
from atmsim.traces.trace import Bursts


class Fluid(NamedTuple):
    """Segments that fill the period. Each starts with a jump, and then has a constant rate."""

    starts: Array
    lengths: Array
    jumps: Array
    rates: Array
    sent: Array  # before each


class Walk(NamedTuple):
    """For each edge of a tilt: its factor, the segment it is in, and the ticks left of that."""

    factors: Array
    segments: Array
    left: Array


class Blocks(NamedTuple):
    """The walk's state at the start of each block, and the log of the block's sum."""

    shifts: Array
    scores: Array
    segments: Array
    left: Array
    logs: Array


def fluid_of(bursts: Bursts, period: int) -> Fluid:
    starts, cells, spacings = bursts
    room = np.diff(starts, append=period)
    ramps = np.minimum((cells * spacings).round().astype(np.int64), room)
    nothing = np.zeros(len(starts))

    def in_turn(first: Any, sending: Array, pauses: Array) -> Array:
        return np.append(first, np.column_stack([sending, pauses]))

    lengths = in_turn(starts[0], ramps, room - ramps)
    amounts = in_turn(0, cells, nothing)
    used = (lengths > 0) | (amounts > 0)
    lengths, amounts = lengths[used], amounts[used]
    return Fluid(
        lengths.cumsum() - lengths, lengths, np.where(lengths > 0, 0, amounts),
        np.where(lengths > 0, amounts / np.maximum(lengths, 1), 0), amounts.cumsum() - amounts,
    )  # fmt: skip


def walk_from_start(fluid: Fluid, period: int, times: Array, factors: Array) -> tuple[Walk, float]:
    """The walk at shift 0, and its score."""
    laps, times = np.divmod(times.astype(np.int64), period)
    segments = fluid.starts.searchsorted(times, "right") - 1
    into = times - fluid.starts[segments]
    whole = fluid.sent[-1] + fluid.jumps[-1] + fluid.rates[-1] * fluid.lengths[-1]
    sent = fluid.sent[segments] + fluid.jumps[segments] + fluid.rates[segments] * into
    return Walk(factors, segments, fluid.lengths[segments] - into), float(
        factors @ (sent + laps * whole)
    )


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
def measure_counts(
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
def sum_blocks(fluid: Any, walk: Any, score: float, period: int, size: int, blocks: Any) -> int:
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
def draw_shift(tables: Any, random: Random) -> tuple[int, float, Random]:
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
