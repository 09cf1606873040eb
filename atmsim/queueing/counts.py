"""What the bounds know of the cells that one copy of a source can put into a window."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from atmsim.kernels import Array
from atmsim.queueing.chain_moments import chain_moments
from atmsim.queueing.grid import SPANS, TILTS, TILTS_AN_OCTAVE, UNBOUNDED
from atmsim.queueing.martingale import MOST_STATES, Martingale, of_even_cells, of_poisson_cells
from atmsim.queueing.trace_moments import trace_buckets, trace_moments
from atmsim.sources.base import Source
from atmsim.sources.cbr import CBR
from atmsim.sources.envelope import Bucket, Envelope, most_cells
from atmsim.sources.pareto import Pareto
from atmsim.sources.replay import Replay
from atmsim.sources.self_similar import SelfSimilar
from atmsim.sources.three_level import ThreeLevel
from atmsim.traces.trace import Trace

_remembered = functools.lru_cache(maxsize=64)  # a table takes 2 MB


@dataclass(frozen=True, eq=False)
class Counts:
    """Upper bounds on a stationary stream. Its tables are made when they are first needed."""

    mean_rate: float
    buckets: tuple[Bucket, ...] = ()
    model: Callable[[], Array] | None = None  # makes a table of log E exp(s A(t))
    in_step: bool = False  # whether copies may fill their buckets at the same instants
    dependent: bool = False  # whether `model` holds only for the sum of several such streams
    slope: Callable[[], Array] | None = None  # makes a closer table for `before_a_cell`
    martingale: Callable[[], Martingale] | None = None  # of a stream that has all its cells

    @cached_property
    def log_moments(self) -> Array:
        """The least of the bounds on log E exp(s A(t)), with a last row for endless spans."""
        table = self.model()[: len(SPANS)] if self.model else np.array(UNBOUNDED)
        if self.buckets:  # Kelly's worst case: all that the buckets allow, or nothing
            most = most_cells(self.buckets, SPANS)[:, None]
            worst = most * TILTS
            if not self.in_step:
                chance = np.clip(self.mean_rate * SPANS[:, None] / most, 1e-300, 1 - 1e-16)
                worst = np.logaddexp(np.log1p(-chance), np.log(chance) + worst)
            table = np.minimum(table, worst)
        return _stored(table)

    @cached_property
    def before_a_cell(self) -> Array:
        """The logarithm of the rate times E exp(s A(t)), for the span before one of its cells.

        That is the slope of E exp(s A(t)) over exp(s) - 1 (Palm and Khinchin), and as the moment
        is convex and at least 1, a chord to any longer span bounds it.
        """
        table = self.slope() if self.slope else np.full((len(SPANS), len(TILTS)), UNBOUNDED)
        if self.dependent:
            return _stored(table)
        logs = np.maximum(self.log_moments[:-1].astype(float), 1e-300)
        rise = logs + np.log(-np.expm1(-logs) / np.expm1(TILTS))
        for ahead in 2 ** np.arange(10):
            chord = rise[ahead:] - np.log(SPANS[ahead:] - SPANS[:-ahead])[:, None]
            np.minimum(table[:-ahead], chord, out=table[:-ahead])
        if self.buckets:
            others = np.outer(most_cells(self.buckets, SPANS) - 1, TILTS)
            table = np.minimum(table, math.log(self.mean_rate) + others)
        return _stored(table)


def _stored(table: Array) -> Array:
    """In single precision, rounded up."""
    stored = np.full((len(SPANS) + 1, len(TILTS)), UNBOUNDED, np.float32)
    stored[:-1] = np.minimum(table + 2e-7 * np.abs(table), UNBOUNDED)
    return stored


def counts_of(source: Source) -> Counts | None:
    """None if nothing is known of the source but its mean."""
    if isinstance(source, Replay):
        return _of_trace(source.loaded, source.aligned)
    if isinstance(source, CBR | Pareto | SelfSimilar | ThreeLevel):
        return _of_parameters(source)
    return of_envelope(source.envelope) if source.envelope else None


@_remembered
def of_envelope(envelope: Envelope) -> Counts:
    """For an on-off source this is a true bound, though its bursts are geometric.

    A stationary renewal stream has E (A(t) - n)+ = rate * E (t - the sum of n gaps)+, so gaps that
    vary more, in the convex order, raise every convex moment. A gap of the source holds one silence
    or none; a gap of the envelope holds a Poisson number of them, with the same mean.
    """
    if envelope.cells == "none":
        return Counts(envelope.mean_rate, envelope.buckets)
    weigh = of_even_cells if envelope.cells == "even" else of_poisson_cells
    martingale = functools.cache(lambda: weigh(envelope))
    return Counts(
        envelope.mean_rate,
        envelope.buckets,
        lambda: chain_moments(envelope),
        martingale=martingale if len(envelope.rates) <= MOST_STATES else None,
    )


@_remembered
def _of_trace(trace: Trace, aligned: bool) -> Counts:
    buckets = trace_buckets(trace)
    model = None if aligned else lambda: trace_moments(trace, buckets)
    return Counts(trace.cells / trace.span, buckets, model, in_step=aligned)


@_remembered
def _of_parameters(source: CBR | Pareto | SelfSimilar | ThreeLevel) -> Counts | None:
    if isinstance(source, SelfSimilar):
        return Counts(source.rate, (), lambda: _gaussian_moments(source))
    if isinstance(source, ThreeLevel):
        return _of_three_level(source)
    if source.envelope:
        return of_envelope(source.envelope)
    return Counts(source.rate, (Bucket(source.peak_rate, 1),), in_step=isinstance(source, CBR))


def _of_three_level(source: ThreeLevel) -> Counts | None:
    """Its buckets are hard bounds. That its envelope is burstier than it is has not been proven."""
    buckets = [Bucket(1 / source.min_gap, 1)] if source.min_gap else []
    if source.time_unit and not source.min_gap:
        buckets = [Bucket(source.max_per_unit / source.time_unit, source.max_per_unit)]
    envelope = source.envelope
    model = (lambda: chain_moments(envelope)) if envelope else None
    if not buckets:
        return Counts(source.mean_rate, (), model) if model else None
    in_step = bool(source.start) or source.mean_rate >= buckets[0].rate
    return Counts(min(source.mean_rate, buckets[0].rate), tuple(buckets), model, in_step)


def _gaussian_moments(source: SelfSimilar) -> Array:
    """By Gaussian concentration: the positive part of the noise varies no more than the noise.

    The fluid is then rounded to cells as in `chain_moments`.
    """
    steps = SPANS / source.step
    deviation = source.noise_deviation * source.step * np.minimum(steps, steps**source.hurst)
    deviation *= 1.002  # the generator's covariance is that close to the ideal

    def fluid(tilts: Array) -> Array:
        return np.outer(source.rate * SPANS, tilts) + np.outer(deviation, tilts) ** 2 / 2

    return np.minimum(fluid(np.expm1(TILTS)), fluid(TILTS) + TILTS**2 / 8)


@_remembered
def held_to(
    counts: Counts | None, mean_rate: float, buckets: tuple[Bucket, ...], delay: float
) -> Counts:
    """What is left of a stream that is made to keep to buckets, and may wait `delay` for them.

    Buckets that are offered their rate or more never empty, and so keep for ever the phase at which
    they began. Copies that began together then stay in step.
    """
    sustained = min(bucket.rate for bucket in buckets)
    in_step = mean_rate >= sustained or counts is None or counts.in_step
    if counts is None:
        return Counts(sustained, buckets, in_step=in_step)
    own = tuple(Bucket(rate, depth + rate * delay) for rate, depth in counts.buckets)

    def model() -> Array:
        return counts.log_moments[SPANS.searchsorted(SPANS + delay)]

    martingale = None if delay else counts.martingale
    return Counts(min(mean_rate, sustained), buckets + own, model, in_step, martingale=martingale)


@_remembered
def one_of(counts: Counts, together: int) -> Counts:
    """One of so many streams that may depend on each other in any way, by Hölder's inequality."""
    shift = math.ceil(TILTS_AN_OCTAVE * math.log2(together))

    def model() -> Array:
        table = np.full(counts.log_moments.shape, UNBOUNDED)
        table[:, : len(TILTS) - shift] = counts.log_moments[:, shift:] / 2 ** (
            shift / TILTS_AN_OCTAVE
        )
        return np.where(table > 1e20, UNBOUNDED, table)

    return Counts(counts.mean_rate, counts.buckets, model, in_step=True, dependent=True)
