"""Constant bit rate."""

from functools import cached_property
from typing import Any

import numpy as np

from atmsim.kernels import Array, Record, helper, kernel
from atmsim.randomness import Random, uniform
from atmsim.schema import PositiveRate, Time
from atmsim.sources.base import Source
from atmsim.sources.emitter import CELL, Cursor, Engine, Event, Window, advance_copies, after
from atmsim.sources.envelope import Bucket, Envelope
from atmsim.sources.twists.shifted import PeriodicTwist
from atmsim.units import spacing_ticks, to_ticks


class CBR(Source):
    """Evenly spaced cells. The first comes at `phase`, by default a random one for each copy."""

    model = "cbr"
    rate: PositiveRate
    phase: Time | None = None

    @property
    def mean_rate(self) -> float:
        return self.rate

    @property
    def peak_rate(self) -> float:
        return self.rate

    @cached_property
    def envelope(self) -> Envelope | None:
        """Copies with one given phase are not independent, as bounds take them to be."""
        steady = Envelope(np.zeros((1, 1)), np.array([self.rate]), "even", (Bucket(self.rate, 1),))
        return steady if self.phase is None else None

    @cached_property
    def twist(self) -> PeriodicTwist:
        return PeriodicTwist.of(spacing_ticks(self.rate))

    @property
    def keeps_step(self) -> bool:
        return self.phase is not None

    def engine(self, per_second: int) -> Engine:
        phase = -1 if self.phase is None else to_ticks(self.phase, per_second)
        return Engine(_advance, (spacing_ticks(self.rate, per_second), phase))


@helper
def _begin(copy: Record, parameters: Any, time: int, random: Random) -> Event:
    gap, phase = parameters
    share, random = uniform(random)
    return after(time, int(share * gap) if phase < 0 else phase), CELL, random


@helper
def _step(copy: Record, parameters: Any, time: int, random: Random) -> Event:
    return after(time, parameters[0]), CELL, random


@kernel
def _advance(copies: Array, parameters: Any, window: Window) -> Cursor:
    return advance_copies(_begin, _step, copies, parameters, window)
