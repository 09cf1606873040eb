"""How many copies of a trace, or of a chain, fit on a link at a rare loss: quickly, for tuning.

By the many-sources asymptotic of Courcoubetis and Weber, n copies fit if in every span t there is a
slope s with n L(s, t) <= s (C t + B) - g. Here L is log E exp(s A(t)) for one copy, and g is about
the logarithm of one over the loss. The counts are rough, but a trace's and its model's err alike.
Time is counted in mean gaps, so a link's rate is in mean rates.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from atmsim.kernels import Array
from atmsim.queueing.diffusion import Chain
from atmsim.sources.packets import Packets
from atmsim.sources.twists.base import FLAT, SECONDS, SLOPES, rounding_moments
from atmsim.sources.twists.shifted import ShiftedTwist
from atmsim.traces.trace import Bursts, Trace
from atmsim.units import NEVER

BUFFERS, TARGETS = (100, 300, 1_000, 5_000), (1e-6, 1e-9)
_LINKS, _WEIGHT = (25, 100, 400, 1_600), 0.35  # in mean rates
_FLUID = 10_000  # cells in a step
_GAP = 2**27  # the picoseconds that a mean gap is stretched to, so that the unit cannot matter


def _octaves(least: float, most: float, steps: float) -> Array:
    return 2 ** np.arange(np.log2(least), np.log2(most), 1 / steps)


def _room(points: Array, spans: Array, slopes: Array) -> Array:
    """s (C t + B) - g, for each point (a link, a buffer and a target), span and slope."""
    links, buffers, targets = points.T[:, :, None, None]
    sent = slopes * links * spans[:, None]
    rarity = -np.log(targets) - np.log(np.maximum(0.7 * sent, 1))
    return sent + slopes * buffers - np.maximum(rarity, 1)


def _critical(room: Array, moments: Array) -> tuple[Array, Array, Array]:
    """For each point: the copies that fit, and the places of the span and the slope that decide."""
    copies, points = room / moments, np.arange(len(room))
    spans = copies.max(axis=2).argmin(axis=1)
    slopes = copies[points, spans].argmax(axis=1)
    return copies[points, spans, slopes], spans, slopes


class Estimate(NamedTuple):
    copies: Array  # at each point
    spans: Array  # that decide
    slopes: Array
    by_span: tuple[Array, Array]  # all spans, and each point's best slope in each


class Moments(NamedTuple):
    """A twist's table of log moments, and the mean rate of the traffic that it is for."""

    table: Array
    rate: float

    def estimate(self, points: Array, longest: float) -> Estimate:
        """Each point is a link, a buffer and a target. Spans past the `longest` are left out."""
        spans, slopes = SECONDS * self.rate, SLOPES[FLAT + 1 :]
        rows = np.flatnonzero((spans * points[:, 0].min() > 1) & (spans < max(longest, 2)))
        spans = spans[rows]
        moments = np.maximum(self.table[rows, FLAT + 1 :], np.outer(spans, slopes))
        copies, span, slope = _critical(room := _room(points, spans, slopes), moments)
        by_span = spans, slopes[(room / moments).argmax(axis=2)]
        return Estimate(np.clip(copies, 0, points[:, 0]), spans[span], slopes[slope], by_span)


@functools.lru_cache(maxsize=2)
def moments_of(trace: Trace) -> Moments | None:
    """None for a trace whose steps hold so many cells that such buffers mean nothing."""
    if (trace.step and trace.cells > _FLUID * trace.records) or trace.cells * _GAP > NEVER / 4:
        return None
    (starts, cells, spacings), scale = trace.bursts, trace.cells * _GAP / trace.period
    bursts = Bursts((starts * scale).astype(np.int64), np.array(cells, np.int64), spacings * scale)
    twist = ShiftedTwist(f"{trace.digest} stretched", bursts, trace.cells * _GAP, False, False)
    rounding = rounding_moments(twist.mean_rate) if trace.step else 0
    return Moments(twist.log_moments + rounding, twist.mean_rate)


def _symmetric(chain: Chain) -> Array:
    roots = np.sqrt(chain.shares)
    laplacian = np.eye(roots.shape[-1]) * chain.flows.sum(-1)[..., None] - chain.flows
    return -laplacian / roots[..., None] / roots[..., None, :]


class Shared(NamedTuple):
    """The logarithm of the trace's copies over a chain's at each point, and its derivatives."""

    errors: Array
    by_matrix: Array  # by each entry of the chain's symmetric matrix
    by_rates: Array
    by_roots: Array  # of the shares of time

    def changes(self, chains: Chain) -> Array:
        """Of each error (row), from the first of these chains to each of the others."""
        values = _symmetric(chains).reshape(len(chains.rates), -1), chains.rates, chains.shares**0.5
        slopes = self.by_matrix.reshape(len(self.errors), -1), self.by_rates, self.by_roots
        return np.hstack(slopes) @ (np.hstack(values)[1:] - np.hstack(values)[0]).T


@dataclass(frozen=True)
class Sharing:
    """A model's moment at each span and slope is a sum of terms E (1 + factor)^A(span)."""

    copies: Array  # of the trace, at each point
    weights: Array
    decisive: Array  # the span, for the trace
    room: Array
    spans: Array  # of the chain's own cells
    factors: Array  # by term and slope
    shares: Array  # likewise; they sum to 1 over the terms
    added: Array  # to the log moments, by span and slope

    @classmethod
    def of(cls, trace: Trace, packets: Packets | None) -> "Sharing | None":
        if (moments := moments_of(trace)) is None:
            return None
        mean, points = trace.mean_rate, np.array(list(itertools.product(_LINKS, BUFFERS, TARGETS)))
        found = moments.estimate(points, trace.cells / 4)
        steepest, shortest = 1.0, 0.0
        if packets and packets.sizes:  # the terms take a packet to come all at once
            steepest, shortest = packets.steepest, 2 * packets.longest / packets.line_rate * mean
        used = (found.copies >= 3) & (found.slopes < 0.8 * steepest) & (found.spans > shortest)
        if not used.any():
            return None
        points, (copies, decisive, slopes) = points[used], (part[used] for part in found[:3])

        def own(spans: Array) -> Array:
            return packets.spread(spans / mean) * mean if packets and packets.period else spans

        # The model is tried at spans and slopes round those that decide for the trace.
        spans = _octaves(decisive.min() / 4, 16 * decisive.max(), 2)
        slopes = slopes * decisive / own(decisive)
        own_slopes = _octaves(slopes.min() / 20, min(3 * slopes.max(), 2 * steepest), 2.5)
        slopes = np.minimum(np.outer(own(spans) / spans, own_slopes), 50)
        terms, shares = own_slopes[None], np.ones((1, len(own_slopes)))
        added = np.zeros_like(slopes)
        if packets and packets.period:
            added = rounding_moments(mean, spans / mean, slopes)
        elif packets:
            terms, shares = packets.moment_terms(own_slopes)
        room = _room(points, spans, slopes)
        for own_room, best in zip(room, found.by_span[1][used], strict=True):
            wanted = np.interp(spans, found.by_span[0], best)
            own_room[(wanted > slopes[:, -1]) | (spans < shortest / 2)] = 1e30  # cannot be judged
        return cls(
            copies,
            np.full(len(points), _WEIGHT),
            decisive,
            room,
            own(spans),
            np.expm1(terms),
            shares,
            added,
        )

    def errors(self, chain: Chain) -> Shared:
        roots = np.sqrt(chain.shares)
        matrices = _symmetric(chain) + self.factors[..., None, None] * np.diag(chain.rates)
        growths, modes = np.linalg.eigh(matrices)  # by term, slope and mode
        tops, loads = growths[0, :, -1], roots @ modes
        exponents = (growths - tops[:, None]) * self.spans[:, None, None, None]
        sums = (self.shares * (loads**2 * np.exp(exponents)).sum(axis=-1)).sum(axis=1)
        sums = np.maximum(sums, 1e-300)
        moments = np.maximum(np.log(sums) + np.outer(self.spans, tops) + self.added, 1e-12)
        copies, at, slope = _critical(self.room, moments)

        # The derivative of a matrix exponential, by Daleckii and Krein. By point and term.
        exponents, spans = exponents[at, :, slope], self.spans[at, None, None, None]
        modes, loads = modes[:, slope].swapaxes(0, 1), loads[:, slope].swapaxes(0, 1)
        scales = self.shares.T[slope] / (sums * moments)[at, slope, None]
        larger = np.maximum(exponents[..., None], exponents[..., None, :])
        apart = np.abs(exponents[..., None] - exponents[..., None, :])
        inner = loads[..., None] * loads[..., None, :] * spans * np.exp(larger) * exprel(-apart)
        by_matrix = scales[..., None, None] * (modes @ inner @ modes.mT)
        by_roots = 2 * scales[..., None] * (modes @ (loads * np.exp(exponents))[..., None])[..., 0]
        by_rates = self.factors.T[slope, :, None] * by_matrix.diagonal(axis1=2, axis2=3)
        errors = np.log(self.copies / np.clip(copies, 0.1, 1e9))
        return Shared(errors, *(by.sum(axis=1) for by in (by_matrix, by_rates, by_roots)))
