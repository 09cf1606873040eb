"""A checked network, ready to simulate or to solve. Scenarios are turned into these."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from atmsim.admission.boundary import Boundary
from atmsim.admission.contracts import CATEGORIES
from atmsim.admission.load import Demand
from atmsim.admission.policies import Admission
from atmsim.kernels import Array
from atmsim.sources.base import Source
from atmsim.sources.laws import Law
from atmsim.sources.replay import Replay
from atmsim.units import NEVER, service_ticks, to_ticks


@dataclass(frozen=True)
class Discipline:
    """How a port that is not plain FIFO queues cells. Tuples have an entry for each queue."""

    scheduler: Literal["fifo", "priority", "wrr"]
    limits: tuple[int, ...]  # one queue for FIFO, else one for each category; 0 if unused
    weights: tuple[int, ...]
    tagged_thresholds: tuple[int, ...]
    packet_discard: Literal["none", "partial", "early"]
    early_thresholds: tuple[int, ...]


@dataclass(frozen=True)
class PortSpec:
    """The output port at one end of a link."""

    tail: str
    head: str
    rate: float  # cells a second
    buffer: int  # cells, counting the one being sent
    delay: float  # seconds
    discipline: Discipline | None = None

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

    @property
    def has_classes(self) -> bool:
        return self.discipline is not None and self.discipline.scheduler != "fifo"

    @property
    def longest_wait(self) -> int:
        """In picoseconds. Other classes can starve a cell for as long as the run lasts."""
        return NEVER if self.has_classes else self.buffer * self.cell_ticks

    def drops_packets(self, flow: "Flow") -> bool:
        rules = self.discipline
        return rules is not None and rules.packet_discard != "none" and flow.has_packets

    def queue_of(self, demand: Demand) -> int:
        return CATEGORIES.index(demand.category) if self.has_classes else 0

    def assured_buffer(self, demands: Iterable[Demand]) -> int:
        """The cells that all of this traffic that has a loss target can count on."""
        if not (rules := self.discipline):
            return self.buffer
        limits = (
            list(map(min, rules.limits, rules.early_thresholds))
            if rules.packet_discard == "early"
            else rules.limits
        )
        return min(
            (limits[self.queue_of(d)] for d in demands if not d.best_effort), default=self.buffer
        )


@dataclass(frozen=True)
class Entry:
    """What is done to a flow's cells before they reach the first port."""

    police: Literal["off", "discard", "tag"] = "off"
    shape_limit: float | None = None  # the longest wait in the shaper; None for no shaper
    packet_cells: int = 0  # cells are grouped into packets of so many; 0 leaves them as they are

    @property
    def acts(self) -> bool:
        """Whether cells may be delayed, tagged or discarded."""
        return self.police != "off" or self.shape_limit is not None


@dataclass(frozen=True)
class Flow:
    """Copies of a source that follow one route: permanent, or one for each admitted call."""

    name: str
    source: Source
    route: tuple[int, ...]  # places in `Blueprint.ports`
    count: int  # of permanent copies, or of calls that are held still to be solved
    demand: Demand
    entry: Entry = Entry()
    calls: float | None = None  # roughly how many will be in progress; None if permanent
    lifetime: float = math.inf  # of a call, on average; each starts with an empty policer

    @property
    def copies(self) -> float:
        return self.count if self.calls is None else self.calls

    @property
    def mean_rate(self) -> float:
        return self.copies * self.source.mean_rate

    @property
    def enters_whole(self) -> bool:
        """Whether no cell is delayed or discarded on entering. Tagging enforces a VBR peak rate."""
        contract = self.demand.contract
        peak_enforced = self.entry.police == "tag" and contract and contract.scr
        return not (self.demand.enforced or peak_enforced)

    def before(self, place: int) -> tuple[int, ...]:
        """The ports that it passes on its way to this one."""
        return self.route[: self.route.index(place)]

    def feeder(self, place: int) -> int | None:
        """The port from which it comes to this one; None if it enters there."""
        return before[-1] if (before := self.before(place)) else None

    @property
    def has_packets(self) -> bool:
        return self.entry.packet_cells > 0 or self.source.has_packets

    @property
    def longest_packet(self) -> int:
        """In cells; 1 if the flow has no packets."""
        if isinstance(self.source, Replay) and self.has_packets and not self.entry.packet_cells:
            return int(self.source.loaded.bursts.cells.max())
        packets = self.source.grouping
        return self.entry.packet_cells or (packets.longest if packets else 1)


@dataclass(frozen=True)
class CallClass:
    name: str
    arrivals: Source
    holding: Array  # the mean in seconds, for each state of the arrivals or one for all
    holding_laws: tuple[Law, ...]  # likewise
    attempt_rates: Array  # likewise: attempts a second made in that state, over all time
    route: tuple[int, ...]  # places in `Blueprint.trunks`
    offers: tuple[tuple[Demand, int | None], ...]  # in order of preference, each with its flow
    reserve: float  # cells a second that must stay free for other classes
    recorded: Array | None = None  # each attempt's own holding time, if a trace gives them

    @property
    def erlangs(self) -> float:
        """The mean calls in progress if none were refused."""
        return float(self.attempt_rates @ self.holding)


@dataclass(frozen=True)
class Blueprint:
    ports: tuple[PortSpec, ...]  # those that cells pass
    flows: tuple[Flow, ...]  # their order breaks ties between simultaneous cells
    trunks: tuple[PortSpec, ...]  # `ports`, then those that only calls without cells pass
    calls: tuple[CallClass, ...]
    admission: Admission = field(default_factory=Admission)
    duration: float = 0.0
    warmup: float = 0.0
    seed: int = 1
    replications: int = 1
    train_cells: int | None = None
    record: bool = False
    boundaries: tuple[Boundary | None, ...] = ()  # by trunk, once measured for the policy `sampled`

    @property
    def routes(self) -> dict[str, tuple[int, ...]]:
        """Of each connection and class of calls."""
        permanent = {flow.name: flow.route for flow in self.flows if flow.calls is None}
        return permanent | {calls.name: calls.route for calls in self.calls}

    @property
    def lacks_boundaries(self) -> bool:
        return self.admission.policy == "sampled" and bool(self.calls) and not self.boundaries

    def holding_still(self, counts: Iterable[Any]) -> "Blueprint":
        """With so many calls of each flow in progress for good. Fractions serve for guesses."""
        flows = tuple(
            flow if flow.calls is None else replace(flow, count=count, calls=None)
            for flow, count in zip(self.flows, counts, strict=True)
        )
        return replace(self, flows=flows, calls=())

    def without_cells(self) -> "Blueprint":
        calls = tuple(
            replace(each, offers=tuple((demand, None) for demand, _ in each.offers))
            for each in self.calls
        )
        return replace(self, ports=(), flows=(), calls=calls)

    @property
    def hop_rate(self) -> float:
        """Cells times ports, a second."""
        return sum(flow.mean_rate * len(flow.route) for flow in self.flows)

    @property
    def work(self) -> float:
        """What one replication costs, in cell-hops. A call costs as much as some hundreds."""
        attempts = sum(calls.arrivals.mean_rate for calls in self.calls)
        return (self.hop_rate + 400 * attempts) * (self.warmup + self.duration)

    def flows_by_port(self) -> list[list[Flow]]:
        passing: list[list[Flow]] = [[] for _ in self.trunks]
        for flow in self.flows:
            for place in flow.route:
                passing[place].append(flow)
        return passing

    def demands_by_port(self) -> list[dict[Demand, int]]:
        """On each trunk, the permanent connections, and none yet of each kind of call."""
        demands = [{flow.demand: flow.count for flow in flows} for flows in self.flows_by_port()]
        for calls in self.calls:
            for place in calls.route:
                demands[place].update((demand, 0) for demand, _ in calls.offers)
        return demands
