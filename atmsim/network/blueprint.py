"""A checked network, ready to simulate or to solve. Scenarios are turned into these."""

from dataclasses import dataclass

from atmsim.sources.base import Source
from atmsim.units import service_ticks, to_ticks


@dataclass(frozen=True)
class PortSpec:
    """The output port at one end of a link."""

    tail: str
    head: str
    rate: float  # cells a second
    buffer: int  # cells, counting the one being sent
    delay: float  # seconds

    @property
    def name(self) -> str:
        return f"{self.tail}>{self.head}"

    @property
    def cell_ticks(self) -> int:
        return service_ticks(self.rate)

    @property
    def hop_ticks(self) -> int:
        """The least time from arriving at this port to arriving at the next node."""
        return self.cell_ticks + to_ticks(self.delay)


@dataclass(frozen=True)
class Flow:
    """Copies of a source that follow one route."""

    name: str
    source: Source
    route: tuple[int, ...]  # places in `Blueprint.ports`
    count: int

    @property
    def mean_rate(self) -> float:
        return self.count * self.source.mean_rate


@dataclass(frozen=True)
class Blueprint:
    ports: tuple[PortSpec, ...]  # only those that some flow uses
    flows: tuple[Flow, ...]  # their order breaks ties between simultaneous cells
    duration: float
    warmup: float
    seed: int
    train_cells: int | None = None
    record: bool = False

    @property
    def hop_rate(self) -> float:
        """Cells times ports, a second: the work that a second of the run takes."""
        return sum(flow.mean_rate * len(flow.route) for flow in self.flows)

    def flows_by_port(self) -> list[list[Flow]]:
        passing: list[list[Flow]] = [[] for _ in self.ports]
        for flow in self.flows:
            for place in flow.route:
                passing[place].append(flow)
        return passing
