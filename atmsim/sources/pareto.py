"""Independent heavy-tailed gaps."""

from typing import Annotated, Any

from pydantic import Field

from atmsim.kernels import Array, Record, helper, kernel
from atmsim.randomness import Random
from atmsim.schema import Number, PositiveRate
from atmsim.sources.base import Source
from atmsim.sources.emitter import CELL, Cursor, Engine, Event, Window, advance_copies, later
from atmsim.sources.laws import PARETO, draw, draw_residual


class Pareto(Source):
    """Pareto gaps with mean `1 / rate`. Their variance is infinite for a shape of 2 or less."""

    model = "pareto"
    rate: PositiveRate
    shape: Annotated[Number, Field(ge=1.001)]

    @property
    def mean_rate(self) -> float:
        return self.rate

    @property
    def peak_rate(self) -> float:
        return self.rate * self.shape / (self.shape - 1)

    @property
    def heavy_tailed(self) -> bool:
        return self.shape <= 2

    def details(self) -> dict[str, Any]:
        return {"least_gap_s": 1 / self.peak_rate}

    def engine(self, per_second: int) -> Engine:
        return Engine(_advance, (per_second / self.rate, float(self.shape)))


@helper
def _begin(copy: Record, parameters: Any, time: int, random: Random) -> Event:
    gap, random = draw_residual(PARETO, parameters[1], random)
    return later(time, gap * parameters[0]), CELL, random


@helper
def _step(copy: Record, parameters: Any, time: int, random: Random) -> Event:
    gap, random = draw(PARETO, parameters[1], random)
    return later(time, gap * parameters[0]), CELL, random


@kernel
def _advance(copies: Array, parameters: Any, window: Window) -> Cursor:
    return advance_copies(_begin, _step, copies, parameters, window)
