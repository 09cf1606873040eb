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
from collections.abc import Iterable

import numpy as np

from atmsim.kernels import Array
from atmsim.queueing.chain_moments import MOST_STATES, fluid_moments
from atmsim.queueing.counts import Counts, of_envelope
from atmsim.queueing.grid import ROWS_AN_OCTAVE, SPANS, TILTS, rows_of
from atmsim.queueing.overflow import Feeds, capped, summed
from atmsim.sources.envelope import Envelope

_TILTS = np.geomspace(1e-10, 10, 177)  # s, per cell
_FIRST_STEP, _OCTAVES = 2.0**-28, 44
_SPANS = _FIRST_STEP * np.outer(2.0 ** np.arange(_OCTAVES), [4, 5, 6, 7]).ravel()  # 15 ns to 3 days
_MOST_NUMBERS = 4_000_000  # in the matrices held at once


_STRIDE = ROWS_AN_OCTAVE // 2
_COARSE = np.arange(0, SPANS.searchsorted(3e5), _STRIDE)  # rows of spans up to three days


@functools.lru_cache(maxsize=64)
def as_modelled(envelope: Envelope) -> Counts:
    """Where the chain's moments are exact, their slope says what a cell sees, with no margin."""
    counts = of_envelope(envelope)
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


def chernoff_loss(load: Iterable[tuple[Envelope, int]], capacity: float, buffer: int) -> float:
    """The value for so many copies of each source, on a port of this rate and buffer."""
    load = [(envelope, count) for envelope, count in load if count and envelope.mean_rate]
    if not load:
        return 0.0
    if sum(envelope.mean_rate * count for envelope, count in load) > capacity * (1 + 1e-9):
        return 1.0
    exponents = np.outer(capacity * _SPANS + buffer, _TILTS)
    for envelope, count in load:
        exponents -= count * log_moments(envelope)
    return float(np.exp(-max(exponents.max(axis=1).min(), 0)))


@functools.lru_cache(maxsize=256)
def log_moments(envelope: Envelope) -> Array:
    """The least of the bounds on log E exp(s A(t)) that hold, for each span t and tilt s."""
    bounds = []
    if envelope.cells != "none":  # random spacing is worse than even spacing
        bounds.append(_modulated(envelope, np.expm1(_TILTS)))
    if envelope.cells == "even":  # a fluid, and Hoeffding's bound on its rounding to whole cells
        bounds.append(_modulated(envelope, _TILTS) + _TILTS**2 / 8)
    if envelope.buckets:  # Kelly's worst case: all that the buckets allow, or nothing
        most = np.min(
            [np.floor(depth + rate * _SPANS + 1e-9) for rate, depth in envelope.buckets], axis=0
        )
        chance = np.minimum(envelope.mean_rate * _SPANS / most, 1 - 1e-16)[:, None]
        bounds.append(np.logaddexp(np.log1p(-chance), np.log(chance) + np.outer(most, _TILTS)))
    return np.min(bounds, axis=0)


def _modulated(envelope: Envelope, tilts: Array) -> Array:
    """The logarithm of shares @ exp((Q + tilt * rates) t) @ 1, by squaring and rescaling."""
    from scipy.linalg import expm

    lasting = envelope.shares > 0
    rates, shares = envelope.rates[lasting], envelope.shares[lasting]
    generator = envelope.generator[np.ix_(lasting, lasting)]
    columns = []
    for some in np.array_split(
        tilts, min(-(-len(tilts) * generator.size // _MOST_NUMBERS), len(tilts))
    ):
        # Growth at the peak rate is taken out, and kept in the logarithm of the scale.
        shifted = generator + some[:, None, None] * np.diag(rates - rates.max())
        step, step_scale = (
            np.maximum(expm(shifted * _FIRST_STEP), 0),
            some * rates.max() * _FIRST_STEP,
        )
        vector, scale, logs = np.tile(shares, (len(some), 1, 1)), np.zeros(len(some)), []
        for index in range(-3, len(_SPANS)):
            vector = vector @ step
            total = vector.sum(axis=(1, 2))
            vector, scale = vector / total[:, None, None], scale + step_scale + np.log(total)
            logs.append(scale)
            if index > 0 and index % 4 == 0:
                step = step @ step
                top = step.max(axis=(1, 2))
                step, step_scale = step / top[:, None, None], 2 * step_scale + np.log(top)
                step[step < 1e-150] = 0  # products of these would be subnormal, and slow
        columns.append(logs[3:])
    return np.hstack(columns)
