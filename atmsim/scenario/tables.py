"""The tables of a scenario file."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from atmsim import limits
from atmsim.errors import InputError
from atmsim.schema import Count, Name, PositiveTime, RateWithUnit, Table, Time, Whole

Buffer = Annotated[Count, Field(le=limits.BUFFER)]


class Run(Table):
    duration: PositiveTime | None = None  # by default, until the longest trace ends
    warmup: Time = 0.0
    replications: Annotated[Count, Field(le=limits.REPLICATIONS)] = 1
    seed: Whole = 1
    train_cells: Count | None = None


class LinkKeys(Table):
    """What a link's two ports are like. `[topology]` gives these for all its links at once."""

    rate: RateWithUnit | None = None
    buffer: Buffer | None = None
    delay: Time | None = None


class Link(LinkKeys):
    tail: Name = Field(alias="from")
    head: Name = Field(alias="to")


class Topology(LinkKeys):
    file: Path | None = None
    graph: Any = None
    payload_rates: bool | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.file is None) == (self.graph is None):
            raise InputError("name a GML or GraphML file, or from Python pass a graph.", "file")
        return self


class Routed(Table):
    """Traffic between two nodes, by the shortest path or by a given route."""

    origin: Name | None = Field(None, alias="from")
    destination: Name | None = Field(None, alias="to")
    route: tuple[Name, ...] | None = None


class Connection(Routed):
    source: Name
    count: Whole = 1
