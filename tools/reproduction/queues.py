"""A trace and replicas of its models, fed to the same kind of port."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

import atmsim
from reproduction.claims import Array, Points, errors, points
from reproduction.figures import colour, curve

REPLICAS = 10
FEWEST_LOST = 100
_SHARES = np.linspace(0.01, 0.99, 99)


def seed(*words: object) -> int:
    """A seed of its own for each sample, so that no two share a random stream."""
    return zlib.crc32(repr(words).encode())


def fitted(trace: Any, method: str, **options: Any) -> atmsim.Results:
    return atmsim.fit(trace, method, evidence=False, **options)


def as_counts(counts: Any, step: float) -> atmsim.Trace:
    return atmsim.read_trace(counts, kind="counts", step=step)


@dataclass(frozen=True)
class Curves:
    """Each array has a row for each replica."""

    waits: Array  # by load, in seconds, with an unlimited buffer
    losses: dict[int, Array]  # by buffer, then load
    quantiles: Array  # of the counts in a step


class Comparison:
    """Each stream feeds a link of its own mean rate over the load, as in the papers."""

    def __init__(
        self, trace: atmsim.Trace, step: float, loads: Sequence[float], buffers: Sequence[int]
    ) -> None:
        self.trace, self.step, self.loads, self.buffers = trace, step, np.array(loads), buffers
        self.original = self._stacked([self._measure(trace)])
        self.models: dict[str, Curves] = {}

    def add(
        self, name: str, model: atmsim.Source, *, replicas: int = REPLICAS, fluid: bool = False
    ) -> None:
        """Replicas are as long as the trace. A `fluid` has its cells spread over each step."""
        found = []
        for number in range(replicas):
            key = seed(self.trace.cells, name, number)
            replica = atmsim.read_trace(atmsim.generate(model, duration=self.trace.span, seed=key))
            if fluid:
                replica = as_counts(replica.counts(self.step), self.step)
            found.append(self._measure(replica))
        self.models[name] = self._stacked(found)

    def _measure(self, trace: atmsim.Trace) -> tuple[Array, Array, Array]:
        table = atmsim.loss_curve(trace, load=self.loads, buffer=[None, *self.buffers])
        waits, losses = (
            table[column].to_numpy().reshape(-1, len(self.loads))
            for column in ("mean_wait_s", "clr")
        )
        return waits[0], losses[1:], np.quantile(trace.counts(self.step), _SHARES)

    def _stacked(self, replicas: list[tuple[Array, Array, Array]]) -> Curves:
        waits, losses, quantiles = map(np.array, zip(*replicas, strict=True))
        return Curves(waits, dict(zip(self.buffers, losses.swapaxes(0, 1), strict=True)), quantiles)

    def ratios(
        self, name: str, buffer: int | None = None, low: float = 0, high: float = 1
    ) -> tuple[list[str], Array]:
        """A model's wait over the trace's, or with a buffer its loss, at loads from low to high."""
        model, trace = (
            each.losses[buffer] if buffer else each.waits
            for each in (self.models[name], self.original)
        )
        known = trace[0] * self.trace.cells >= FEWEST_LOST if buffer else trace[0] > 0
        kept = known & (low <= self.loads) & (self.loads <= high)
        return [f"at load {load:g}" for load in self.loads[kept]], model[:, kept] / trace[:, kept]

    def ratio(
        self, name: str, buffer: int | None = None, low: float = 0, high: float = 1
    ) -> Points:
        return points(*self.ratios(name, buffer, low, high))

    def errors(self, name: str, buffer: int | None = None) -> Array:
        """One for each replica."""
        return errors(self.ratios(name, buffer)[1])

    def quantile_errors(self, name: str) -> Array:
        """For each replica, the mean distance from the Q-Q diagonal, in the trace's deviations."""
        apart = np.abs(self.models[name].quantiles - self.original.quantiles)
        return apart.mean(axis=1) / self.trace.counts(self.step).std()

    def draw_quantiles(self, axes: Axes) -> None:
        own = self.original.quantiles[0]
        axes.plot(own[[0, -1]], own[[0, -1]], "--", color=colour("trace", 0))
        for place, (name, model) in enumerate(self.models.items()):
            curve(axes, own, model.quantiles, name, colour(name, place))
        axes.set(xlabel="trace", ylabel="model", title="Q-Q of the cells in a step")

    def draw(self, axes: Axes, buffer: int | None = None, unit: str = "s") -> None:
        """Wait against load, or with a buffer, loss."""
        scale = {"s": 1, "ms": 1e-3, "steps": self.step}[unit]
        for place, (name, each) in enumerate([*self.models.items(), ("trace", self.original)]):
            values = each.losses[buffer] if buffer else each.waits / scale
            curve(axes, self.loads, values, name, colour(name, place))
        title = f"Loss, buffer of {buffer:,}" if buffer else f"Mean wait ({unit})"
        axes.set(xlabel="load", yscale="log", title=title, xlim=(self.loads[0] - 0.02, 1.01))
