"""How far to trust a fit: the link rate that the model asks for, beside the trace's own."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from atmsim.errors import InputError
from atmsim.fitting.packets import packet_factors
from atmsim.fitting.sampling import copies_of, is_fluid, samples_like, stretches_of
from atmsim.fitting.verdict import OPTIMISTIC, PESSIMISTIC
from atmsim.kernels import Array
from atmsim.queueing import superposition
from atmsim.queueing.mmpp_queue import cost, least_capacity
from atmsim.queueing.replayed import capacity, pooled_capacity
from atmsim.sources.base import Source
from atmsim.sources.markov import MarkovSource
from atmsim.sources.replay import Replay
from atmsim.traces.trace import Trace

BUFFERS = (30, 100, 300, 1_000, 3_000)
TARGETS = (1e-2, 1e-3)
TRACE_TO_BUFFER = 30  # a larger buffer would hold much of the whole trace
_CHEAP = 3e9  # operations, for one solution at the largest buffer
COPIES = 20
_CELLS_OF_COPIES = 3_000_000


def standard_buffers(trace: Trace) -> list[float]:
    """For a short trace, smaller ones; for a fluid, from next to nothing up to 100 steps' worth."""
    largest = trace.cells / TRACE_TO_BUFFER
    if is_fluid(trace):
        step = 10 ** round(math.log10(trace.cells / trace.records))
        sizes = sorted({1_000, *(max(step * 10**power // 10, 1_000) for power in range(4))})
        return [size for size in sizes if size <= largest]
    return [size for size in BUFFERS if size <= largest] or [s for s in (3, 10) if s <= largest]


@dataclass(frozen=True)
class Yardstick:
    """What a trace needs at each point of the standard grid."""

    trace: Trace
    whole: Trace | None = None  # of which it is a part, and whose grid it then takes

    @cached_property
    def points(self) -> tuple[Array, Array, Array]:
        """Buffers, targets and capacities. Points that no link rate can meet are left out."""
        grid = [
            (size, target)
            for size in standard_buffers(self.whole or self.trace)
            for target in TARGETS
        ]
        buffers, targets = np.array(grid).reshape(-1, 2).T
        needed = capacity(self.trace, buffers, targets) if grid else buffers
        met = np.isfinite(needed)
        return buffers[met], targets[met], needed[met]

    def errors(self, source: Source) -> Array:
        """Capacity error: what a model needs over what the trace does, less one.

        A small Markov model is solved exactly, which spares the noise of a sample. What packets
        change is measured on the same cells with and without them, which spares most of it.
        """
        buffers, targets, needed = self.points
        if source.packets and len(needed):
            factors = packet_factors(source, buffers, targets, range(100, 103))
            return (1 + self.errors(source.model_copy(update={"packets": None}))) * factors - 1
        if isinstance(source, MarkovSource) and len(needed):
            states, cells, events = superposition.size([(source, 1)])
            slowest = needed.min()
            if cost(states, cells / slowest, events / slowest, buffers.max())[0] < _CHEAP:
                ratios = [1.0]  # each is the next one's first guess
                for size, target, own in zip(*self.points, strict=True):
                    guess = own * ratios[-1]
                    ratios.append(
                        least_capacity(*source.matrices(), int(size), target, guess) / own
                    )
                return np.array(ratios[1:]) - 1
        return self.sampled_errors(source, min(2 + self.trace.records // 1000, 6))

    def sampled_errors(self, source: Source, most_samples: int) -> Array:
        """Capacity error by fresh traffic from the model, in samples of four million cells."""
        buffers, targets, needed = self.points
        samples = itertools.islice(samples_like(source, self.trace), most_samples)
        return pooled_capacity(samples, buffers, targets) / needed - 1 if len(needed) else needed

    def copies_errors(self, source: Source) -> Array:
        """Capacity error for several copies of the model, against shifted copies of the trace."""
        buffers, targets, needed = self.points
        if is_fluid(self.trace) or not len(needed):
            return np.full(len(needed), math.nan)
        seconds = min(self.trace.span, _CELLS_OF_COPIES / COPIES / self.trace.mean_rate)
        pair = (
            copies_of(each, COPIES, seconds) for each in (source, Replay(self.trace, repeat=True))
        )
        model, measured = (
            capacity(each, buffers, targets) / each.mean_rate
            if each.records > 1
            else math.nan * needed
            for each in pair
        )
        # Each is taken relative to its own mean, which in so short a sample is mostly chance.
        return model / measured * source.mean_rate / self.trace.mean_rate - 1

    def halves_difference(self) -> float:
        """The mean absolute capacity error of one half of the trace as a model of the other."""
        (buffers, targets, _), halves = self.points, self.trace.halves()
        if not len(buffers) or not halves:
            return math.nan
        first, second = (capacity(half, buffers, targets) for half in halves)
        both = np.isfinite(first + second)
        return float(np.abs(second[both] / first[both] - 1).mean()) if both.any() else math.nan

    def unseen_error(self, fit: Callable[[Trace], Source]) -> float:
        """The mean absolute capacity error, on the second half, of a model fitted to the first."""
        if not len(self.points[0]) or not (halves := self.trace.halves()):
            return math.nan
        try:
            source = fit(halves[0])
        except InputError:
            return math.nan
        buffers, targets, needed = Yardstick(halves[1], self.trace).points
        if not len(needed):
            return math.nan
        own = source.model_copy(update={"packets": None})
        fluid = is_fluid(self.trace)
        sample = next(samples_like(own, self.trace)) if fluid else stretches_of(own, 200)
        sample = source.packets.applied_to(sample) if source.packets else sample
        found = capacity(sample, buffers, targets) * source.mean_rate / sample.mean_rate
        return float(np.abs(found / needed - 1).mean())

    def rows(self, errors: Array, of_copies: Array) -> list[dict[str, Any]]:
        return [
            {
                "buffer": int(buffer),
                "target_clr": target,
                "trace_capacity": needed,
                "model_capacity": needed * (1 + error),
                "capacity_error": error,
                "copies_capacity_error": many,
            }
            for buffer, target, needed, error, many in zip(
                *self.points, errors, of_copies, strict=True
            )
        ]

    def cautions(self, errors: Array, of_copies: Array) -> Iterator[str]:
        def at(point: Any) -> str:
            return f"(buffer {self.points[0][point]:,.0f}, loss {self.points[1][point]:g})"

        if not len(errors):
            yield "The trace is too short to check the model against. Do not size a link from it."
            return
        if errors.min() < OPTIMISTIC or errors.mean() < OPTIMISTIC / 2:
            yield (
                f"The model is optimistic: a link sized from it is up to {-errors.min():.0%} too "
                f"small {at(errors.argmin())}, and would lose more than promised."
            )
        elif (short := of_copies < 1.5 * OPTIMISTIC).any():
            yield (
                f"For {COPIES} copies in a buffer of {self.points[0][short].max():,.0f} cells or "
                f"less the model is optimistic, by up to {-of_copies[short].min():.0%} of "
                "capacity. There, plan with the trace itself."
            )
        if errors.max() > PESSIMISTIC:
            yield f"The model asks for up to {errors.max():.0%} too much {at(errors.argmax())}."


def scores(errors: Array) -> dict[str, float]:
    known = len(errors) > 0
    return {
        "mean_capacity_error": float(np.abs(errors).mean()) if known else math.nan,
        "worst_capacity_error": float(errors[np.abs(errors).argmax()]) if known else math.nan,
    }
