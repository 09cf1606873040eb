"""Upper bounds on the cells in a window, after a source has grouped them into packets or frames.

Below, M(t) is E exp(s A(t)) for the stream before each stage.
"""

import functools
import math

import numpy as np

from atmsim.kernels import Array
from atmsim.queueing.counts import Counts, counts_of
from atmsim.queueing.grid import SPANS, TILTS, UNBOUNDED, between, rows_of
from atmsim.queueing.overflow import Feed, Stream, finding_more
from atmsim.sources.base import Source
from atmsim.sources.envelope import Bucket
from atmsim.sources.grouped import Grouped
from atmsim.sources.packets import Packets

_ROWS = np.arange(4, len(SPANS), 4)  # that are worked out; the rest lie under their chords


def sent_counts(source: Source) -> Counts | None:
    if isinstance(source, Grouped):
        return in_packets(counts_of(source.cells), source.packets, source.mean_rate)
    return counts_of(source)


@functools.lru_cache(maxsize=64)
def in_packets(counts: Counts | None, packets: Packets, mean_rate: float) -> Counts | None:
    modelled = counts if counts and not counts.in_step else None
    if period := packets.period:
        if not counts:
            return None
        # A window holds parts of frames that were gathered in two periods more, rounded up.
        buckets = tuple(Bucket(r, depth + 2 * r * period + 1) for r, depth in counts.buckets)
        model = functools.partial(_in_frames, modelled, period) if modelled else None
    else:
        buckets = Bucket(packets.line_rate, 1), Bucket(packets.lasting_rate, 2 * packets.longest)
        model = functools.partial(_in_sizes, modelled, packets) if modelled else None
    return Counts(counts.mean_rate if counts else mean_rate, buckets, model, in_step=not modelled)


def _less_one(logs: Array) -> Array:
    """log (exp(x) - 1)."""
    logs = np.maximum(logs, 1e-300)
    return logs + np.log(-np.expm1(-logs))


def _spaced(counts: Counts, rate: float, spans: Array) -> Array:
    """log (M - 1) of cells that have waited to be 1 / rate apart.

    By Palm and Khinchin, M - 1 is the integral over spans of the mean rate, times exp(s) - 1, times
    the same moment of what follows a cell. A cell that waited no longer than w is followed by no
    more than came in a span longer by w; any other, by no more than the rate allows. Each w gives a
    bound.
    """
    table, alone = counts.log_moments, (Feed(math.inf, (Stream(counts, 1),)),)
    at_full_rate = _less_one(np.outer(rate * spans, TILTS)) + np.log(np.expm1(TILTS) / TILTS / rate)
    least = at_full_rate + math.log(counts.mean_rate)
    for work in 2.0 ** np.arange(24):
        (late,), rows = finding_more(alone, rate, work), rows_of(spans + work / rate)
        at_last_slope = counts.before_a_cell[rows] + np.log(np.outer(spans, np.expm1(TILTS)))
        early = np.minimum(_less_one(table[rows].astype(float)), at_last_slope)
        least = np.minimum(least, np.logaddexp(early, at_full_rate + math.log(late)))
    return least


def _in_sizes(counts: Counts, packets: Packets) -> Array:
    """Packets that start among n cells have a moment of at most 1 + k (exp(s n) - 1).

    Here k is `Packets.gain` over exp(s) - 1. For one more cell begins a packet with a chance of one
    over the mean size, and packets that follow it among the others hold, but for their last, no
    more than those. A cell leaves within the sending time of the longest packet after its start.
    """
    spans = SPANS[_ROWS] + packets.longest / packets.line_rate
    gain = np.log(packets.gain(TILTS) / np.expm1(TILTS))
    logs = np.logaddexp(0, gain + _spaced(counts, packets.lasting_rate, spans))
    return between(SPANS[_ROWS], np.minimum(logs, UNBOUNDED))


def _at_tilts(rows: Array, tilts: Array) -> Array:
    """Each row at its own tilts. A row is convex in the tilt, so lies under its chords."""
    known = np.append(0, TILTS)
    pairs = zip(rows, np.broadcast_to(tilts, rows.shape), strict=True)
    return np.array([np.interp(at, known, np.append(0, row), right=UNBOUNDED) for row, at in pairs])


def _in_frames(counts: Counts, period: float) -> Array:
    """As a fluid, a window holds whole frames and a part of one more at each end.

    That is a mean of runs of whole frames, so by Hölder's inequality its log moment is at most the
    mean of theirs. The mean is linear in the parts, so only three cases can be the worst. The fluid
    is then rounded to cells at a random offset, as in `chain_moments`.
    """
    whole, part = np.divmod(SPANS[_ROWS, None] / period, 1)

    def of(frames: Array) -> Array:
        return counts.log_moments[rows_of(np.maximum(frames[:, 0], 0) * period)] * (frames > 0)

    fewer, same, more, most = (of(whole + extra) for extra in (-1, 0, 1, 2))
    cases = [
        (1 - part) * same + part * more,
        (1 - part / 2) * same + part / 2 * most,
        (1 - part) / 2 * fewer + (1 + part) / 2 * more,
    ]
    # Within a period, the window is a share of a frame, or a mean of two such shares.
    fluid = np.where(whole > 0, np.max(cases, axis=0), _at_tilts(more, part * TILTS))
    logs = np.minimum(_at_tilts(fluid, np.expm1(TILTS)), fluid + TILTS**2 / 8)
    return between(SPANS[_ROWS], np.minimum(logs, UNBOUNDED))
