"""The martingale bound of Kingman and Duffield, for Markov, on-off and constant-rate sources.

Looking back from a cell, each source has a weight h of its state and a growth rate g for which
h exp(s A(t) - g t) does not grow on average. If the growth rates add up to no more than s C, the
chance that A(t) ever passes C t + b is at most exp(-s b), times the mean weight at the start, over
the least weight of a state in which it can pass. That is close for a few sources in a large buffer,
and poor for many in a small one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from atmsim.kernels import Array
from atmsim.sources.envelope import Envelope

MOST_STATES = 40
_TILTS = 2.0 ** np.arange(-24, 3, 1 / 48)


class Martingale(NamedTuple):
    """For each tilt. Weights are logarithms, and count from the source's least."""

    growth: Array
    at_start: Array  # the mean weight
    at_a_cell: Array  # the mean weight at its cells, times their rate
    sending: Array  # the least weight while it sends
    peak_rate: float  # infinite for Poisson cells, any one of which can pass the level
    pauses: bool = True


def of_poisson_cells(envelope: Envelope) -> Martingale:
    """The weights are the Perron vector of the chain run backwards (Duffield)."""
    generator, d1, shares = envelope.lasting
    forwards, rates = generator + np.expm1(_TILTS)[:, None, None] * d1, d1.sum(axis=1)
    matrices = forwards.mT * shares / shares[:, None]
    values, vectors = np.linalg.eig(matrices)
    weights = np.abs(vectors[np.arange(len(_TILTS)), :, values.real.argmax(axis=1)]) + 1e-100
    weights /= weights.min(axis=1, keepdims=True)
    # The growth is that of the weights as computed, so their errors cannot break the bound.
    growth = ((matrices @ weights[:, :, None])[:, :, 0] / weights).max(axis=1)
    logs = np.log([weights @ shares, weights @ (shares * rates), weights[:, rates > 0].min(axis=1)])
    return Martingale(growth, logs[0], logs[1], logs[2], math.inf)


def of_even_cells(envelope: Envelope) -> Martingale:
    """For gaps that are one spacing, after an exponential silence or none (Kingman).

    A cell is taken to flow in over the spacing before it, which counts it early.
    """
    peak, activity = envelope.rates[0], envelope.shares[0]
    pauses = len(envelope.rates) > 1
    ending = envelope.generator[0, 1] / peak if pauses else 0.0
    silence = 1 / envelope.generator[1, 0] if pauses else 0.0

    def after_a_cell(growth: Array) -> Array:
        return np.log1p(-ending * growth * silence / (1 + growth * silence))

    low, high = _TILTS * envelope.mean_rate, _TILTS * peak
    for _ in range(50):
        middle = np.sqrt(low * high)
        enough = middle / peak - after_a_cell(middle) >= _TILTS
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    on = 1 + high * silence  # the weight as a spacing begins, over that in a silence
    at_start = np.log1p(activity * (on * np.expm1(high / peak) / (high / peak) - 1))
    sending = np.log(on) + after_a_cell(high)
    return Martingale(high, at_start, sending + math.log(envelope.mean_rate), sending, peak, pauses)


def ever_passing(
    sources: Sequence[tuple[Martingale, int]], rate: float, work: float
) -> list[float]:
    """For so many copies of each source, their cells a second that find more than `work`."""
    stable = sum(copies * source.growth for source, copies in sources) <= _TILTS * rate
    if not np.any(stable):
        return [math.inf] * len(sources)
    common = sum(copies * source.at_start for source, copies in sources) - _TILTS * work
    # Cells that are part of the way in could pass a lower level at once, in any state.
    if work >= sum(copies for source, copies in sources if source.peak_rate < math.inf):
        common = common - _weight_in_passing(sources, rate)
    return [
        copies * math.exp(min((common - source.at_start + source.at_a_cell)[stable].min(), 200))
        for source, copies in sources
    ]


def _weight_in_passing(sources: Sequence[tuple[Martingale, int]], rate: float) -> Array:
    """Either a Poisson source sends, or enough of the others do to outrun the link."""
    ways = [source.sending for source, _ in sources if source.peak_rate == math.inf]
    spare = rate - sum(copies * s.peak_rate for s, copies in sources if not s.pauses)
    bursty = [(s, copies) for s, copies in sources if s.pauses and s.peak_rate < math.inf]
    if bursty and sum(copies * s.peak_rate for s, copies in bursty) >= spare:
        needed = math.ceil(max(spare, 0) / max(s.peak_rate for s, _ in bursty) - 1e-9)
        by_number = needed * np.min([s.sending for s, _ in bursty], axis=0)
        by_rate = spare * np.min([s.sending / s.peak_rate for s, _ in bursty], axis=0)
        ways.append(np.maximum(by_number, by_rate))
    return np.min(ways, axis=0) if ways else np.zeros(len(_TILTS))
