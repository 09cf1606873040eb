"""The many-sources Chernoff value of Courcoubetis and Weber, and Botvich and Duffield, for cells.

A cell finds more than b cells of work if some span of t seconds before it brings more than C t + b.
This is Chernoff's bound on that chance at the worst t, with the cell's own source as that cell sees
it: a bursty source is busy whenever it sends. It looks at one span only, so it is not a proven
bound; `overflow` has one, which sums over spans. The Bahadur-Rao factor is left out, as it errs on
the low side, and so the value lies above the loss: a few times for one source, and some tens of
times for many.
"""

import functools
import math

import numpy as np

from atmsim.kernels import Array
from atmsim.queueing.chain_moments import MOST_STATES, fluid_moments
from atmsim.queueing.counts import Counts, of_envelope
from atmsim.queueing.grid import ROWS_AN_OCTAVE, SPANS, TILTS, rows_of
from atmsim.queueing.overflow import Feeds, capped, summed
from atmsim.queueing.packet_counts import in_packets
from atmsim.sources.envelope import Envelope

_STRIDE = ROWS_AN_OCTAVE // 2
_COARSE = np.arange(0, SPANS.searchsorted(3e5), _STRIDE)  # rows of spans up to three days


@functools.lru_cache(maxsize=64)
def as_modelled(envelope: Envelope) -> Counts:
    """Where the chain's moments are exact, their slope says what a cell sees, with no margin."""
    counts = of_envelope(envelope)
    if envelope.packets:
        return in_packets(counts, envelope.packets, counts.mean_rate) or counts
    if envelope.cells == "none" or len(envelope.rates) > MOST_STATES:
        return counts

    def slope() -> Array:
        tilts = np.expm1(TILTS) if envelope.cells == "poisson" else TILTS
        logs = fluid_moments(envelope, tilts)
        growth = np.gradient(logs, SPANS, axis=0) / tilts
        return logs + np.log(np.maximum(growth, envelope.mean_rate))

    return Counts(counts.mean_rate, counts.buckets, lambda: counts.log_moments, slope=slope)


def at_worst_span(feeds: Feeds, rate: float, work: float) -> list[float]:
    """For each stream, the value for the share of its cells that find more than `work`."""
    if not feeds:
        return []
    rate *= 1 + 1e-6  # the tables are rounded up, yet constant rates may fill the link
    peaks = set(_COARSE[_exponents(feeds, rate, work, _COARSE).argmax(axis=1)].tolist())
    near = np.maximum(np.add.outer(list(peaks), np.arange(-_STRIDE, _STRIDE, 2)).ravel(), 0)
    return np.exp(np.minimum(_exponents(feeds, rate, work, near).max(axis=1), 0)).tolist()


def _exponents(feeds: Feeds, rate: float, work: float, rows: Array) -> Array:
    """For each stream and span, with one of the stream's copies as its own cells see it."""
    spans, found = SPANS[rows], []
    sums = [summed(feed, spans) for feed in feeds]
    parts = [capped(feed, logs, spans) for feed, logs in zip(feeds, sums, strict=True)]
    for place, feed in enumerate(feeds):
        rest = sum(parts[:place] + parts[place + 1 :], np.outer(-rate * spans - work, TILTS))
        for counts, _, jitter, _ in feed.streams:
            own = rows_of(spans + jitter)
            logs = sums[place] - counts.log_moments[own]
            logs += counts.before_a_cell[own] - math.log(counts.mean_rate)
            found.append((rest + capped(feed, logs, spans)).min(axis=1))
    return np.array(found)
