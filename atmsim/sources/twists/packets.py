"""The twists of a source whose cells are grouped into packets or frames.

Each tilts the source's own cells, and then groups them as a run would. The grouping is not tilted,
so the likelihood ratio is that of the source's own twist.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from atmsim.kernels import Array
from atmsim.randomness import seeded_states, stream_key
from atmsim.sources.packets import Packets
from atmsim.sources.packing import PACKING, Rules, Stretch, pack
from atmsim.sources.twists.base import (
    FLAT,
    SECONDS,
    SLOPES,
    SPANS,
    Paths,
    Tilt,
    Twist,
    phases_matter,
    rounding_moments,
)
from atmsim.units import NEVER, PICOSECONDS

_PHASES = 4  # of frames, each of which has its own tilt
_SETTLING = 100  # spacings before a window, over which the cells that wait for theirs build up


def packet_twist(own: Twist, packets: Packets, mean_rate: float, peak_rate: float) -> Twist | None:
    """None where cells can wait for their spacing for longer than a window would show."""
    if packets.period:
        return FrameTwist(own, packets, mean_rate)
    return SizeTwist(own, packets, mean_rate) if peak_rate <= packets.lasting_rate else None


@dataclass(frozen=True)
class _Grouping(Twist):
    own: Twist
    packets: Packets
    mean_rate: float

    @functools.cached_property
    def rules(self) -> Rules:
        return Rules.of(self.packets, PICOSECONDS)

    def _at_slopes(self, row: int, slopes: Array) -> Array:
        """The source's own log moments over one span, between the slopes of its table."""
        per_slope = self.own.log_moments[row] / np.where(SLOPES, SLOPES, 1)
        per_slope[FLAT] = self.mean_rate * SECONDS[row]
        return np.interp(slopes, SLOPES, per_slope) * slopes

    def _grouped(self, paths: Paths, copies: Array, starts: Array, length: int) -> Paths:
        """Each copy's cells that leave in the `length` from its start."""
        copies["stop"] = starts + length
        keys, flags, ends = pack(
            paths.times << 1, paths.ends, copies, self.rules, Stretch(0, NEVER, 1, 0)
        )
        times = (keys >> 1) - np.repeat(starts, np.diff(ends, prepend=0))
        kept = np.flatnonzero(times >= 0)
        return Paths(times[kept], flags[kept], kept.searchsorted(ends), paths.log_weights)


@dataclass(frozen=True)
class SizeTwist(_Grouping):
    """For slopes so gentle that it hardly matters where packets begin and end."""

    @functools.cached_property
    def _variance(self) -> float:
        """Of the cells that have left ahead of their time."""
        ahead = self.packets.ahead
        return float(np.cov(np.arange(len(ahead)), aweights=ahead, ddof=0))

    @functools.cached_property
    def log_moments(self) -> Array:
        """Unknown at steep slopes."""
        known = np.abs(SLOPES) < self.packets.steepest
        (_, lower), (limit, rest) = self.packets.moment_terms(SLOPES[known])
        own, moments = self.own.log_moments, np.full(self.own.log_moments.shape, np.inf)
        others = np.array([self._at_slopes(row, lower) for row in range(len(SPANS))])
        less = np.exp(np.minimum(others - own[:, known], 0))
        moments[:, known] = own[:, known] + np.log(limit + rest * less)
        return moments

    def steers(self, tilt: Tilt, copies: int) -> bool:
        missed = copies * self._variance * (tilt.steps()[1] ** 2).sum()
        return missed < 1.5 and self.own.steers(self._with_lead(tilt), copies)

    def _with_lead(self, tilt: Tilt) -> Tilt:
        lead = _SETTLING * self.rules.spacing + self.packets.longest * self.rules.line_gap
        return Tilt((0, *(lead + edge for edge in tilt.edges)), (0.0, *tilt.slopes))

    def draw(self, tilt: Tilt, copies: int, key: int) -> Paths:
        longer, states = self._with_lead(tilt), np.zeros(copies, PACKING)
        own_key = np.array([stream_key(key, "packets")], np.uint64)
        states["random"] = seeded_states(own_key, np.arange(copies))
        starts = np.full(copies, longer.edges[1])
        return self._grouped(self.own.draw(longer, copies, key), states, starts, tilt.length)


@dataclass(frozen=True)
class FrameTwist(_Grouping):
    """The cells of each period are tilted by the mean slope over the period in which they leave."""

    @functools.cached_property
    def log_moments(self) -> Array:
        places = SECONDS[:-1].searchsorted(0.92 * self.packets.spread(SECONDS))
        rows = [
            self._at_slopes(row, SLOPES * span / SECONDS[row])
            for span, row in zip(SECONDS, places, strict=True)
        ]
        return np.array(rows) + rounding_moments(self.mean_rate)

    def steers(self, tilt: Tilt, copies: int) -> bool:
        even = not phases_matter(tilt, copies, self.mean_rate)
        return even and self.own.steers(self._of_periods(tilt, 0), copies)

    def _of_periods(self, tilt: Tilt, phase: int) -> Tilt:
        """For a window that opens in the middle of this part of a frame."""
        period = self.rules.period
        opens, count = int((phase + 0.5) / _PHASES * period), math.ceil(tilt.length / period) + 1
        touched = (np.array(tilt.edges) + opens) // period
        edges = np.unique(np.clip([0, count, *touched, *(touched + 1)], 0, count)) * period
        sums = tilt.integral(np.array(tilt.slopes), edges - opens)
        return Tilt(tuple(edges.tolist()), tuple((np.diff(sums) / np.diff(edges)).tolist()))

    def draw(self, tilt: Tilt, copies: int, key: int) -> Paths:
        period, random = self.rules.period, np.random.default_rng(key)
        opens = random.integers(period, size=copies)
        phases = (opens / period * _PHASES).astype(int)
        parts = [
            self.own.draw(self._of_periods(tilt, phase), count, stream_key(key, phase))
            for phase, count in enumerate(np.bincount(phases).tolist())
            if count
        ]
        order = phases.argsort(kind="stable")
        states = np.zeros(copies, PACKING)
        states["begun"], states["opens_at"] = True, period
        states["offset"] = random.random(copies)
        paths = self._grouped(_joined(parts), states, period + opens[order], tilt.length)
        return _reordered(paths, order.argsort())


def _joined(parts: list[Paths]) -> Paths:
    times, flags, _, log_weights = map(np.concatenate, zip(*parts, strict=True))
    counts = np.concatenate([np.diff(part.ends, prepend=0) for part in parts])
    return Paths(times, flags, counts.cumsum(), log_weights)


def _reordered(paths: Paths, order: Array) -> Paths:
    counts = np.diff(paths.ends, prepend=0)[order]
    ends = counts.cumsum()
    cells = np.arange(ends[-1]) + np.repeat(paths.ends[order] - ends, counts)
    return Paths(paths.times[cells], paths.flags[cells], ends, paths.log_weights[order])
