"""Upper bounds on how many cells a second find more than so much work at a port.

Work is in cell times, and A(t) is the count of cells that come in a span of t seconds. Streams are
stationary, and independent where they enter the network. The port must never idle while it has
work; it may drop what it likes, as that only lowers the work.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from atmsim.kernels import Array
from atmsim.queueing.counts import Counts
from atmsim.queueing.grid import OCTAVES, ROWS_AN_OCTAVE, SPANS, TILTS, UNBOUNDED, rows_of
from atmsim.queueing.martingale import ever_passing
from atmsim.sources.envelope import Bucket

# The least c for which k <= c exp(s k) at every whole k, as a logarithm.
_LOG_EXCESS = np.where(TILTS < 1, -1 - np.log(TILTS), -TILTS)
_NEGLIGIBLE = 1e-45  # of the port's rate
_NOT_NONE = 1e-300  # in place of an underflow: only `most_work` can show that no cell is lost


class Stream(NamedTuple):
    """Copies whose cells in a span of t here entered the network within a span of t + `jitter`."""

    counts: Counts
    copies: int
    jitter: float = 0.0
    worst_jitter: float = 0.0  # used in its place for spans past a horizon


class Feed(NamedTuple):
    """The streams that come over one link, or with an infinite rate straight from their sources."""

    rate: float
    streams: tuple[Stream, ...]


Feeds = tuple[Feed, ...]


@functools.lru_cache(maxsize=4096)
def most_work(feeds: Feeds, rate: float) -> float:
    """The most work that the port can ever hold, by Cruz's calculus of buckets and links.

    What can come in a span, less what is sent, is concave, and so lies under its tangents.
    """
    spans = SPANS
    work, slope = -rate * spans, np.full(len(spans), -rate * (1 + 1e-12))
    for feed in feeds:
        lines: list[Any] = []
        if feed.rate < math.inf:
            lines.append((1 + feed.rate * spans, np.full(len(spans), feed.rate)))
        if all(stream.counts.buckets and stream.jitter < math.inf for stream in feed.streams):
            lines.append(sum(s.copies * _tangents(s.counts, s.jitter) for s in feed.streams))
        if not lines:
            return math.inf
        cells, rates = np.where(lines[0][0] < lines[-1][0], lines[0], lines[-1])
        work, slope = work + cells, slope + rates
    if slope[-1] > 0:
        return math.inf
    top = int(np.argmax(slope <= 0))
    if not top:
        return float(work[0])
    step = spans[top] - spans[top - 1]
    return float(min(work[top - 1] + slope[top - 1] * step, work[top] - slope[top] * step))


def conforms(counts: Counts, buckets: tuple[Bucket, ...]) -> bool:
    """Whether one copy of a stream is sure to keep to these buckets."""
    alone = (Feed(math.inf, (Stream(counts, 1),)),)
    return all(most_work(alone, rate) <= depth + 1e-9 for rate, depth in buckets)


@functools.lru_cache(maxsize=256)
def _tangents(counts: Counts, jitter: float) -> Array:
    """For each span, the cells that the tightest bucket passes, and its rate."""
    rates, depths = np.array(counts.buckets).T
    cells = depths + np.outer(SPANS + jitter, rates)
    return np.array([cells.min(axis=1), rates[cells.argmin(axis=1)]])


def lost_in_blocks(feeds: Feeds, rate: float, work: float) -> float:
    """A bound on the cells lost a second, if each loss finds more than `work`: E (A(T) - C T)+ / T.

    T is the time to send `work`. From the start of a busy period to its last loss, the port takes
    in more than it can send in that time and T more. The windows of T that overlap the stretch
    hold each of its cells for T, so their excess over C T covers its losses; and as the next busy
    period is over T away, no window counts twice. Jensen's inequality bounds the mean excess by a
    concave function of E exp(s A(T)). This is close in overload, and for many sources in a small
    buffer.
    """
    jitter = max(stream.jitter for feed in feeds for stream in feed.streams)
    least = _excess(feeds, rate, work / rate)
    if jitter:  # or take the cells as they entered the network, and the jitter out of T
        entering = tuple(Stream(s.counts, s.copies) for feed in feeds for s in feed.streams)
        least = min(least, _excess((Feed(math.inf, entering),), rate, work / rate - jitter))
    return least


def _excess(feeds: Feeds, rate: float, longest: float) -> float:
    row = int(SPANS.searchsorted(longest, "right")) - 1
    if row < 1:
        return math.inf
    spans = SPANS[row : row + 1]
    total = sum(capped(feed, summed(feed, spans), spans) for feed in feeds)
    exponent = total - rate * spans * TILTS
    excess = np.where(exponent > 1, exponent, np.exp(np.minimum(exponent, 1) - 1)) / TILTS
    return float(excess.min() / spans[0]) + _NOT_NONE


@functools.lru_cache(maxsize=4096)
def finding_more(
    feeds: Feeds, rate: float, work: float, *,
    each: bool = False, overtaken: float = 0.0, horizon: float = math.inf,
) -> tuple[float, ...]:  # fmt: skip
    """A bound on the cells a second that find more than `work`; with `each`, then by stream.

    Cells that come up to `overtaken` seconds later count too.
    """
    found = _over_spans(feeds, rate, work, each, overtaken, horizon)
    streams = [stream for feed in feeds for stream in feed.streams]
    if not overtaken and all(s.counts.martingale and not s.worst_jitter for s in streams):
        sources = [(s.counts.martingale(), s.copies) for s in streams if s.counts.martingale]
        by_stream = ever_passing(sources, rate, work)
        found = np.minimum(found, [sum(by_stream), *by_stream][: len(found)])
    return tuple((found + _NOT_NONE).tolist())


def _over_spans(
    feeds: Feeds, rate: float, work: float, each: bool, overtaken: float, horizon: float
) -> Array:
    """The sum, over bands of spans, of Chernoff's bound.

    A cell that finds more has over C t + work in some span t before it. If t lies in the band from
    t1 to t2, it has at least n = floor(C t1 + work) + 1 in the span t2. Of the cells of a stretch
    h, at most (A(t2 + h) - n)+ can be such, and Chernoff's method bounds the mean of that. For one
    stream, its own copy is taken as its cells see it. The bands are summed, and each is halved for
    as long as that lowers the sum. Busy periods of over 194 days are left out: no run is so long.
    """
    first, width = np.arange(OCTAVES - 1) * ROWS_AN_OCTAVE, ROWS_AN_OCTAVE
    levels, floor = [], _NEGLIGIBLE * rate
    while True:
        end, stretch = SPANS[first + width], SPANS[first + 2 * width] - SPANS[first + width]
        spans = end + stretch + overtaken
        sums = [summed(feed, spans, horizon) for feed in feeds]
        parts = [capped(feed, logs, spans) for feed, logs in zip(feeds, sums, strict=True)]
        total, needed = sum(parts), np.floor(rate * SPANS[first] + work) + 1
        exponents = [total - np.outer(needed, TILTS) + _LOG_EXCESS - np.log(stretch)[:, None]]
        for place, feed in enumerate(feeds if each else ()):
            rest = sum(parts[:place] + parts[place + 1 :]) - np.outer(needed, TILTS)
            for stream in feed.streams:
                exponents.append(rest + _as_seen_by(stream, feed, sums[place], end, stretch))
        terms = np.exp(np.minimum([logs.min(axis=1) for logs in exponents], 200))
        # A band cannot fall far below what it would give if it had no width.
        sharp = (total - np.outer(rate * spans + work + 1, TILTS)).min(axis=1)
        floor = max(floor, 1e-3 * rate * math.exp(min(sharp.max(), 0)))
        halved = (terms[0] > floor) & (width > 1) & (sharp.max() < -1e-3)
        levels.append((terms, halved))
        if not halved.any():
            break
        width //= 2
        first = np.add.outer(first[halved], [0, width]).ravel()
    finer = levels.pop()[0]
    for terms, halved in reversed(levels):
        terms[:, halved] = np.minimum(terms[:, halved], finer[:, ::2] + finer[:, 1::2])
        finer = terms
    return finer.sum(axis=1)


def summed(feed: Feed, spans: Array, horizon: float = math.inf) -> Array:
    """Rows of log E exp(s A(t)) for all the streams of a feed."""
    total = np.zeros((len(spans), len(TILTS)))
    for stream in feed.streams:
        jitter = np.where(spans > horizon, stream.worst_jitter, stream.jitter)
        total += stream.counts.log_moments[rows_of(spans + jitter)] * np.float64(stream.copies)
    return total


def capped(feed: Feed, logs: Array, spans: Array) -> Array:
    """A link brings at most so many cells, so a rise in the tilt adds at most so much."""
    if feed.rate == math.inf:
        return logs
    full = np.outer(np.floor(feed.rate * spans * (1 + 1e-5) + 1), TILTS)
    return full + np.minimum.accumulate(np.minimum(logs - full, 0), axis=1)


def _as_seen_by(stream: Stream, feed: Feed, logs: Array, end: Array, stretch: Array) -> Array:
    """The feed's part of the exponent for the cells of one stream, with their rate.

    The cells that reach the port in the stretch entered the network in one longer by the jitter.
    """
    counts, spans = stream.counts, end + stretch
    if stream.jitter == math.inf:
        return np.full(logs.shape, UNBOUNDED)
    own = counts.log_moments[rows_of(spans + stream.jitter)]
    seen = counts.before_a_cell[rows_of(end + stream.jitter)] - math.log(counts.mean_rate)
    # Where its own term is huge, the difference would have no digits left.
    others = np.where(own > 1e9, UNBOUNDED, logs - own + seen)
    sent = stream.copies * counts.mean_rate * (1 + stream.jitter / stretch)
    return capped(feed, others, spans) + np.log(sent)[:, None]
