"""A source with `packets`, as the network meets it."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from atmsim.sources.base import Source
from atmsim.sources.emitter import Engine
from atmsim.sources.envelope import Envelope
from atmsim.sources.twists.base import Twist
from atmsim.sources.twists.packets import packet_twist


class Grouped(Source):
    """It is of no model's class, so no formula for a model's own cells can be applied to it."""

    model = "grouped"
    cells: Any  # the source without its packets

    @property
    def mean_rate(self) -> float:
        return self.cells.mean_rate

    @property
    def peak_rate(self) -> float:
        assert self.packets
        return self.cells.peak_rate if self.packets.period else self.packets.line_rate

    @property
    def event_rate(self) -> float:
        return self.cells.event_rate

    @property
    def time_scale(self) -> float:
        assert self.packets
        return max(self.cells.time_scale, self.packets.period or 0)

    @property
    def heavy_tailed(self) -> bool:
        return self.cells.heavy_tailed

    @property
    def length(self) -> float:
        return self.cells.length

    @cached_property
    def envelope(self) -> Envelope | None:
        own = self.cells.envelope
        return own and replace(own, packets=self.packets)

    @cached_property
    def twist(self) -> Twist | None:
        assert self.packets
        own = self.cells.twist
        return own and packet_twist(own, self.packets, self.mean_rate, self.cells.peak_rate)

    @property
    def keeps_step(self) -> bool:
        return self.cells.keeps_step

    @property
    def starts_stationary(self) -> bool:
        return self.cells.starts_stationary

    def engine(self, per_second: int) -> Engine:
        return self.cells.engine(per_second)

    def check_copies(self, copies: float) -> None:
        self.cells.check_copies(copies)


def as_sent(source: Source) -> Source:
    """The source itself, unless its cells are grouped as it runs. Always the same object."""
    if not source.grouping or isinstance(source, Grouped):
        return source
    if "as_sent" not in vars(source) or vars(source)["as_sent"].packets is not source.packets:
        cells = source.model_copy(update={"packets": None})
        vars(source)["as_sent"] = Grouped(cells=cells, packets=source.packets)
    return vars(source)["as_sent"]


def ungrouped(source: Source) -> Source:
    return source.cells if isinstance(source, Grouped) else source
