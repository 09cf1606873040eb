"""Rare paths picked from a long sample: the default for traffic that has no twist.

The sample is a number of independent runs of the source, through its own policer and shaper, laid
end to end. Each task draws a new one, so that the sample's own error shows in the interval.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from atmsim import limits
from atmsim.kernels import Array
from atmsim.network.blueprint import Flow
from atmsim.network.entry import CIRCUIT, enter, rules_of
from atmsim.sources.emitter import Emitter
from atmsim.sources.replay import Replay
from atmsim.sources.twists.base import (
    FLAT,
    MOST_CELLS,
    SLOPES,
    SPANS,
    Paths,
    Tilt,
    Twist,
    Untrusted,
    choices,
    continued,
    histogram_moments,
)
from atmsim.trains import (
    CIRCUIT_MASK,
    CIRCUIT_SHIFT,
    PACKET_END,
    PACKET_START,
    SERIAL_MASK,
    SERIAL_SHIFT,
    TAGGED,
    make_tag,
)
from atmsim.units import NEVER, PICOSECONDS

_MOST_RUNS = 30_000
_FEWEST_STRETCHES = 15  # that a tilt must be able to choose among
_COUNTS = np.dtype([(name, "i8") for name in ("offered", "packets_offered", "discarded", "tagged")])


@dataclass(frozen=True, eq=False)
class LongSample(Twist):
    times: Array
    flags: Array
    runs: int
    run_ticks: int
    passed: float  # the share of the source's cells that its policer and shaper let in
    made: int  # cells, with those of the warm-up

    @classmethod
    def of(cls, flow: Flow, cells: float, least_run: int, key: int) -> "LongSample":
        """About so many cells, in runs that last at least `least_run` picoseconds."""
        ticks = min(cells / flow.source.mean_rate, limits.CELL_RUN_SECONDS / 2) * PICOSECONDS
        warmup = 0.0
        if flow.entry.acts or not flow.source.starts_stationary:
            # A bucket or a queue can take far longer to settle than its own size suggests.
            gcra = flow.demand.contract.gcra() if flow.entry.acts and flow.demand.contract else None
            memory = gcra.burst_tolerance + gcra.cdvt if gcra else 0
            warmup = max(3 * (memory + (flow.entry.shape_limit or 0) * PICOSECONDS), ticks / 64)
        run_ticks = math.ceil(max(least_run, 4 * warmup, ticks / _MOST_RUNS))
        seconds = (warmup + run_ticks) / PICOSECONDS
        if seconds * flow.source.mean_rate > MOST_CELLS or seconds > limits.CELL_RUN_SECONDS / 2:
            raise Untrusted(f"a long enough sample of {flow.name} would hold too many cells")
        runs = max(round(ticks / run_ticks), 1)
        return cls._generate(flow, runs, int(warmup), run_ticks, key)

    @classmethod
    def _generate(
        cls, flow: Flow, runs: int, warmup: int, run_ticks: int, key: int
    ) -> "LongSample":
        source = flow.source
        if isinstance(source, Replay):
            source = source.model_copy(update={"repeat": True, "aligned": False})
        emitter = Emitter(source.engine(PICOSECONDS))
        emitter.add([key], 1 + np.arange(runs))
        born, tags = emitter.emit(warmup + run_ticks)
        circuits, counts = np.zeros(runs, CIRCUIT), np.zeros(1, _COUNTS)
        circuits["tag"], circuits["stop"] = make_tag(0, np.arange(runs)), NEVER
        if size := flow.entry.packet_cells:
            circuits["in_packet"] = np.random.default_rng(key).integers(size, size=runs)
        times = np.empty_like(born)
        kept = enter(born, tags, times, circuits, rules_of([flow]), counts, 1)
        inside = np.flatnonzero((times[:kept] >= warmup) & (times[:kept] < warmup + run_ticks))
        owners = (tags[inside] >> CIRCUIT_SHIFT & CIRCUIT_MASK).astype(np.uint16)
        order = owners.argsort(kind="stable")
        times = times[inside[order]] - warmup + owners[order] * np.int64(run_ticks)
        flags = (tags[inside[order]] & (PACKET_END | TAGGED)).astype(np.uint16)
        if len(times) < 100:
            raise Untrusted(f"a long sample of {flow.name} has hardly any cells")
        if flow.has_packets:
            flags |= _packet_flags(flags & PACKET_END > 0)
        return cls(times, flags, runs, run_ticks, kept / len(born), len(born))

    @property
    def mean_rate(self) -> float:
        return len(self.times) / (self.runs * self.run_ticks) * PICOSECONDS

    @property
    def tagged_share(self) -> float:
        return float(np.mean(self.flags & TAGGED > 0))

    def _candidates(
        self, tilt: Tilt, count: int, random: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Starts of windows that lie within a run, in order; their weights; and their scores.

        Half of them are placed on a cell, so that a source that is mostly silent is seen at work.
        """
        first, last = (tilt.pieces[0][0], tilt.pieces[-1][1]) if tilt.pieces else (0, tilt.length)
        whole = self.runs * self.run_ticks
        on_cells = random.choice(self.times, count // 2) - random.integers(first, last, count // 2)
        starts = np.sort(np.append(on_cells, random.integers(whole, size=count // 2)))
        starts = starts[(starts >= 0) & (starts % self.run_ticks <= self.run_ticks - tilt.length)]
        times, factors = tilt.steps()
        sent = {
            edge: self.times.searchsorted(starts + edge) for edge in {first, last, *times.tolist()}
        }
        scores = sum(
            (factor * sent[edge] for edge, factor in zip(times.tolist(), factors, strict=True)),
            0.0 * starts,
        )
        usual = len(self.times) * (last - first) / whole
        return starts, 1 / (1 + (sent[last] - sent[first]) / usual), scores

    @functools.cached_property
    def log_moments(self) -> Array:
        """Unknown at the slopes that would pick only a few stretches of the sample."""
        random, rows = np.random.default_rng(0), []
        spans = SPANS[: max(SPANS.searchsorted(self.run_ticks / 4), 1)]
        for span in spans.tolist():
            starts, weights, counts = self._candidates(Tilt((0, span), (1.0,)), 16_000, random)
            values, which = _rounded(counts)
            row = histogram_moments(values, np.bincount(which, weights))
            mean = counts @ weights / weights.sum()
            rows.append(row + SLOPES * (self.mean_rate * span / PICOSECONDS - mean))
            stretches = starts // max(2 * span, self.runs * self.run_ticks // 4096)
            highest = np.maximum.reduceat(which, np.flatnonzero(np.diff(stretches, prepend=-1)))
            rising = np.exp(np.maximum(np.outer(SLOPES[FLAT:], values - values.max()), -300))
            often = np.bincount(highest, minlength=len(values))
            few = (rising @ often) ** 2 < _FEWEST_STRETCHES * (rising**2 @ often)
            rows[-1][FLAT + 1 :][np.logical_or.accumulate(few)[1:]] = np.inf
        return continued(np.array(rows))

    def draw(self, tilt: Tilt, copies: int, key: int) -> Paths:
        random = np.random.default_rng(key)
        starts, weights, scores = self._candidates(tilt, max(4 * copies, 16_000), random)
        shares, log_total = choices(np.log(weights / weights.sum()) + scores)
        picks = shares.searchsorted(random.random(copies), "right") - 1
        starts = starts[picks]
        firsts, lasts = (self.times.searchsorted(starts + edge) for edge in (0, tilt.length))
        ends = np.cumsum(counts := lasts - firsts)
        if ends[-1] > MOST_CELLS:
            raise Untrusted("one sample would hold too many cells")
        cells = np.arange(ends[-1]) + np.repeat(lasts - ends, counts)
        times = self.times[cells] - np.repeat(starts, counts)
        return Paths(times, self.flags[cells], ends, log_total - scores[picks])


def _rounded(counts: Array) -> tuple[Array, Array]:
    """A few hundred values, and the place of the nearest to each count."""
    width = max(math.ceil(np.ptp(counts) / 256), 1)
    places, which = np.unique(((counts - counts.min()) / width).round(), return_inverse=True)
    return counts.min() + width * places, which


def _packet_flags(is_last: Array) -> Array:
    places = np.arange(len(is_last))
    ends = np.minimum.accumulate(np.where(is_last, places, len(places) - 1)[::-1])[::-1]
    later = np.minimum(ends - places, SERIAL_MASK) << SERIAL_SHIFT
    return (later | PACKET_START * np.roll(is_last, 1)).astype(np.uint16)
