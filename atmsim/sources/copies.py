"""Independent copies of a source, merged into one stream."""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from atmsim import limits
from atmsim.errors import located
from atmsim.kernels import Array
from atmsim.schema import Count
from atmsim.sources.base import MOST_EVENTS_IN_A_STEP, Source
from atmsim.sources.emitter import ALONE, STATE_MARK_BITS, Engine
from atmsim.units import NEVER, PICOSECONDS


class Copies(Source):
    """For `generate` alone: in a network, a connection's `count` makes the copies."""

    model = "copies"
    source: Any
    copies: Count

    @model_validator(mode="after")
    def _check(self) -> Self:
        with located("copies"):
            limits.check(self.copies, limits.CONNECTIONS, "copies", "Ask for fewer.")
            self.source.check_copies(self.copies)
        return self

    @property
    def mean_rate(self) -> float:
        return self.copies * self.source.mean_rate

    @property
    def peak_rate(self) -> float:
        return self.copies * self.source.peak_rate

    @property
    def event_rate(self) -> float:
        return self.copies * self.source.event_rate

    @property
    def length(self) -> float:
        return self.source.length

    def engine(self, per_second: int) -> Engine:
        return self.source.engine(per_second)

    def events(
        self, key: int, until: int, per_second: int = PICOSECONDS, number: int = ALONE
    ) -> Iterator[tuple[Array, Array]]:
        emitter = self.source.emitter(per_second, STATE_MARK_BITS)
        emitter.add([key], np.arange(self.copies))
        events = min(max(2**16, self.copies), MOST_EVENTS_IN_A_STEP)
        step = math.ceil(min(events / max(self.event_rate, 1e-12) * per_second, NEVER))
        while (following := int(emitter.next_events().min())) < until:
            emitter.now = following
            ticks, marks = emitter.emit(min(following + step, until))
            yield ticks, (marks % 2**STATE_MARK_BITS) >> 1
