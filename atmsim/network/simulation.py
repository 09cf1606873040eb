"""One replication: the clock, the readings it takes, and the check that no cell went missing."""

from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np
import simpy

from atmsim import limits
from atmsim.kernels import Array
from atmsim.network.blueprint import Blueprint
from atmsim.network.calls import CALL_READING, TRUNK_READING, Caller, CellPlane, Trunk
from atmsim.network.delays import Delays
from atmsim.network.ledger import FLOW_COUNTS, PACKET_COUNTS, Ledger
from atmsim.network.loads import first_loads
from atmsim.network.port import READING, Occupancy
from atmsim.network.stage import CAUGHT_UP, Alarm
from atmsim.network.wiring import build_generators, build_ports, step_ticks
from atmsim.trains import Train, join
from atmsim.units import NEVER, exact_ticks, to_ticks

SLICES = 100  # of the measured time, for rates over time
BATCHES = 20  # for batch means
_FLOW_READING = [*((name, "i8") for name in FLOW_COUNTS + PACKET_COUNTS), ("waited", "f8")]

Progress = Callable[[float], None]

# Once glibc has freed a block this large, it keeps smaller ones for reuse. Until then it hands the
# memory of each train back to the system, and faults it in again for the next.
np.empty(24 * 2**20, np.uint8)


@dataclass
class Outcome:
    """What one replication measured. Readings are running totals, from the warm-up's end on."""

    readings: dict[str, Array]  # "ports", "calls" and "trunks" by slice; "flows" by batch
    occupancy: list[Occupancy]
    waits: list[Delays]
    delays: list[Delays]
    adaptation: Array  # by flow, the sums of ADAPTATION over its three-level copies
    recording: list[tuple[Train, Array]]  # by port: arrivals, and when each reached the next node


class Simulation:
    """Without `cells`, the calls are admitted as if they had them, but send none."""

    def __init__(
        self, blueprint: Blueprint, replication: int, progress: Progress, *, cells: bool = True
    ) -> None:
        loads = first_loads(blueprint) if blueprint.calls else []
        blueprint = blueprint if cells else blueprint.without_cells()
        self.blueprint, self.progress = blueprint, progress
        self.opens = exact_ticks(blueprint.warmup)
        self.closes = self.opens + exact_ticks(blueprint.duration)
        self.env = env = simpy.Environment()
        self.ledger = Ledger(blueprint, self.opens, self.closes)
        self.ports = build_ports(env, blueprint, self.ledger)
        by_flow = build_generators(env, blueprint, self.ledger, self.ports, replication)
        self.generators = list(dict.fromkeys(by_flow.values()))
        self.stages = [*self.generators, *self.ports]
        self.step = step_ticks(blueprint, len(self.stages))
        for port in self.ports:
            port.recording = [] if blueprint.record else None
        self.trunks = [Trunk(load, blueprint) for load in loads]
        policy, plane = blueprint.admission.make_policy(), CellPlane(self.ledger, by_flow)
        self.callers = [
            Caller(env, blueprint, number, replication, self.trunks, policy, plane)
            for number in range(len(blueprint.calls))
        ]
        measures = blueprint.admission.measures and self.trunks and self.ports
        self.interval = to_ticks(blueprint.admission.interval) if measures else self.closes + 1
        self._received = [0] * len(self.ports)  # by the end of the last interval

    def run(self) -> Outcome:
        outcome = self.env.run(self.env.process(self._measure()))
        assert isinstance(outcome, Outcome)
        return outcome

    def _advance(self, until: int) -> Generator[simpy.Event, None, None]:
        env = self.env
        while (now := int(env.now)) < until:
            step = min(self.step, until - now, self.interval - now % self.interval)
            yield Alarm(env).ring(CAUGHT_UP, step)
            for stage in self.stages:
                stage.wake()
            yield Alarm(env).ring(CAUGHT_UP)
            if env.now % self.interval == 0:
                self._end_interval()
            self.progress(env.now / self.closes)
            if self.blueprint.record:
                recorded = sum(port.received for port in self.ports)
                limits.check(recorded, limits.RECORDED_CELLS, "recorded cells", "Shorten the run.")

    def _end_interval(self) -> None:
        for port, trunk, before in zip(self.ports, self.trunks, self._received, strict=False):
            trunk.note_interval((port.received - before) / self.blueprint.admission.interval)
        for trunk in self.trunks[len(self.ports) :]:
            trunk.note_interval(0)
        self._received = [port.received for port in self.ports]

    def _measure(self) -> Generator[simpy.Event, None, Outcome]:
        yield from self._advance(self.opens)
        for port in self.ports:
            port.start_measuring()
        self._take_adaptation()
        span = self.closes - self.opens
        readings = {
            "ports": np.zeros((SLICES + 1, len(self.ports)), READING),
            "flows": np.zeros((BATCHES + 1, len(self.ledger.flows)), _FLOW_READING),
            "calls": np.zeros((SLICES + 1, len(self.callers)), CALL_READING),
            "trunks": np.zeros((SLICES + 1, len(self.trunks)), TRUNK_READING),
        }
        for index in range(SLICES + 1):
            yield from self._advance(self.opens + span * index // SLICES)
            if index == SLICES:
                self._close_books()
            readings["ports"][index] = [port.reading() for port in self.ports]
            readings["calls"][index] = [caller.reading() for caller in self.callers]
            readings["trunks"][index] = [(trunk.attempts, trunk.blocked) for trunk in self.trunks]
            if index * BATCHES % SLICES == 0:
                flows = self.ledger.flows[[name for name, _ in _FLOW_READING]]
                readings["flows"][index * BATCHES // SLICES] = flows
        return Outcome(
            readings,
            [port.occupancy(span) for port in self.ports],
            [port.waits() for port in self.ports],
            self.ledger.delays(),
            self._take_adaptation(),
            [
                (join([train for train, _ in log]), np.concatenate([due for _, due in log]))
                for port in self.ports
                if (log := port.recording) is not None
            ],
        )

    def _take_adaptation(self) -> Array:
        for generator in self.generators:
            generator.collect_adaptation()
        taken, self.ledger.adaptation = self.ledger.adaptation, 0 * self.ledger.adaptation
        return taken

    def _close_books(self) -> None:
        """Count the cells still on their way, and check that all others are accounted for."""
        on_their_way = [generator.held for generator in self.generators]
        for port in self.ports:
            waiting = port.waiting()
            on_their_way += [waiting, *(train for way in port.inputs for train in way.trains)]
            if port.recording is not None:
                port.recording.append((waiting, np.full(len(waiting.time), NEVER)))
            if port.done != self.closes or port.received != port.passed_on + len(waiting.time):
                raise RuntimeError(f"a fault in atmsim: port {port.spec.name} mislaid cells")
        self.ledger.add_in_flight(join(on_their_way))
        flows = self.ledger.flows
        missing = flows["offered"] - sum(
            flows[n] for n in ("delivered", "lost", "discarded", "in_flight")
        )
        if missing.any():
            name = self.blueprint.flows[np.flatnonzero(missing)[0]].name
            raise RuntimeError(f"a fault in atmsim: the cells of {name} do not add up")


def simulate(blueprint: Blueprint, replication: int, progress: Progress) -> Outcome:
    return Simulation(blueprint, replication, progress).run()
