"""How far to trust a fit: the link rate that the model asks for, beside the trace's own."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from atmsim.fitting.sampling import is_fluid, samples_like
from atmsim.kernels import Array
from atmsim.queueing.replayed import capacity, pooled_capacity
from atmsim.sources.base import Source
from atmsim.traces.trace import Trace

BUFFERS = (30, 100, 300, 1_000, 3_000)
TARGETS = (1e-2, 1e-3)
TRACE_TO_BUFFER = 30  # a larger buffer would hold much of the whole trace
_OPTIMISTIC = -0.1


def lowest_loss(trace: Trace) -> float:
    """The least loss ratio that the trace can show: 30 cells, and at least one record's worth."""
    return min(max(30 / trace.cells, 1 / trace.records), 1.0)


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

    @cached_property
    def points(self) -> tuple[Array, Array, Array]:
        """Buffers, targets and capacities. Points that no link rate can meet are left out."""
        grid = [(size, target) for size in standard_buffers(self.trace) for target in TARGETS]
        buffers, targets = np.array(grid).reshape(-1, 2).T
        needed = capacity(self.trace, buffers, targets) if grid else buffers
        met = np.isfinite(needed)
        return buffers[met], targets[met], needed[met]

    def errors(self, source: Source) -> Array:
        """Capacity error: the need of fresh traffic from a model over the trace's, less 1."""
        buffers, targets, needed = self.points
        if not len(needed):
            return needed
        return pooled_capacity(samples_like(source, self.trace), buffers, targets) / needed - 1

    def halves_difference(self) -> float:
        """The mean absolute capacity error of one half of the trace as a model of the other."""
        trace, (buffers, targets, _) = self.trace, self.points
        middle = int(trace.ticks.searchsorted(trace.period // 2))
        if not len(buffers) or not 1 < middle < trace.records - 1:
            return math.nan
        halves = trace.part(0, middle), trace.part(middle, trace.records)
        if not all(half.cells for half in halves):
            return math.nan
        first, second = (capacity(half, buffers, targets) for half in halves)
        both = np.isfinite(first + second)
        return float(np.abs(second[both] / first[both] - 1).mean()) if both.any() else math.nan

    def rows(self, errors: Array) -> list[dict[str, Any]]:
        return [
            {
                "buffer": int(buffer),
                "target_clr": target,
                "trace_capacity": needed,
                "model_capacity": needed * (1 + error),
                "capacity_error": error,
            }
            for buffer, target, needed, error in zip(*self.points, errors, strict=True)
        ]

    def cautions(self, errors: Array) -> Iterator[str]:
        if not len(errors):
            yield "The trace is too short to check the model against. Do not size a link from it."
        elif errors.min() < _OPTIMISTIC or errors.mean() < _OPTIMISTIC / 2:
            buffer, target, _ = (values[errors.argmin()] for values in self.points)
            yield (
                f"The model is optimistic: a link sized from it is up to {-errors.min():.0%} too "
                f"small (buffer {buffer:,.0f}, loss {target:g}), and would lose more than promised."
            )


def scores(errors: Array) -> dict[str, float]:
    known = len(errors) > 0
    return {
        "mean_capacity_error": float(np.abs(errors).mean()) if known else math.nan,
        "worst_capacity_error": float(errors[np.abs(errors).argmax()]) if known else math.nan,
    }
