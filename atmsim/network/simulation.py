"""One replication: the clock, the readings it takes, and the check that no cell went missing."""

from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np
import simpy

from atmsim import limits
from atmsim.kernels import Array
from atmsim.network.blueprint import Blueprint
from atmsim.network.delays import Delays
from atmsim.network.ledger import FLOW_COUNTS, Ledger
from atmsim.network.port import READING, Occupancy
from atmsim.network.stage import CAUGHT_UP, Alarm
from atmsim.network.wiring import build_generators, build_ports, step_ticks
from atmsim.trains import FLOW_SHIFT, Train, join
from atmsim.units import to_ticks

SLICES = 100  # of the measured time, for rates over time
BATCHES = 20  # for batch means
ADAPTATION = ("adapted", "overflow", "waited")

Progress = Callable[[float], None]


@dataclass
class Outcome:
    """What one replication measured. Readings are running totals, and the first is zero."""

    readings: dict[str, Array]  # "ports" by slice and port, "flows" by batch and flow
    occupancy: list[Occupancy]
    waits: list[Delays]
    delays: list[Delays]
    adaptation: Array  # by flow, the sums of ADAPTATION over its three-level copies
    recording: list[tuple[Train, Array]]  # by port: arrivals, and when each reached the next node


class Simulation:
    def __init__(self, blueprint: Blueprint, replication: int, progress: Progress) -> None:
        self.blueprint, self.progress = blueprint, progress
        self.opens = to_ticks(blueprint.warmup)
        self.closes = self.opens + to_ticks(blueprint.duration)
        self.env = simpy.Environment()
        self.ledger = Ledger(blueprint, self.opens, self.closes)
        self.ports = build_ports(self.env, blueprint, self.ledger)
        self.generators = build_generators(
            self.env, blueprint, self.ledger, self.ports, replication
        )
        self.stages = [*self.generators, *self.ports]
        self.step = step_ticks(blueprint, len(self.stages))
        for port in self.ports:
            port.recording = [] if blueprint.record else None

    def run(self) -> Outcome:
        outcome = self.env.run(self.env.process(self._measure()))
        assert isinstance(outcome, Outcome)
        return outcome

    def _advance(self, until: int) -> Generator[simpy.Event, None, None]:
        env = self.env
        while env.now < until:
            yield Alarm(env).ring(CAUGHT_UP, min(self.step, until - int(env.now)))
            for stage in self.stages:
                stage.wake()
            yield Alarm(env).ring(CAUGHT_UP)
            self.progress(env.now / self.closes)
            if self.blueprint.record:
                recorded = sum(port.received for port in self.ports)
                limits.check(recorded, limits.RECORDED_CELLS, "recorded cells", "Shorten the run.")

    def _measure(self) -> Generator[simpy.Event, None, Outcome]:
        yield from self._advance(self.opens)
        for port in self.ports:
            port.start_measuring()
        adaptation_before = self._adaptation()
        span = self.closes - self.opens
        port_readings = np.zeros((SLICES + 1, len(self.ports)), READING)
        kept = [*FLOW_COUNTS, "waited"]
        flow_readings = np.zeros(
            (BATCHES + 1, len(self.ledger.flows)),
            [(name, self.ledger.flows.dtype[name]) for name in kept],
        )
        for index in range(1, SLICES + 1):
            yield from self._advance(self.opens + span * index // SLICES)
            port_readings[index] = [port.reading() for port in self.ports]
            if index == SLICES:
                self._close_books()
            if index * BATCHES % SLICES == 0:
                flow_readings[index * BATCHES // SLICES] = self.ledger.flows[kept]
        return Outcome(
            {"ports": port_readings, "flows": flow_readings},
            [port.occupancy(span) for port in self.ports],
            [port.waits() for port in self.ports],
            self.ledger.delays(),
            self._adaptation() - adaptation_before,
            [
                (join([train for train, _ in log]), np.concatenate([due for _, due in log]))
                for port in self.ports
                if (log := port.recording) is not None
            ],
        )

    def _adaptation(self) -> Array:
        sums = np.zeros((len(self.blueprint.flows), len(ADAPTATION)))
        for generator in self.generators:
            copies = generator.emitter.copies
            if ADAPTATION[0] in (copies.dtype.names or ()):
                values = np.column_stack([copies[name] for name in ADAPTATION])
                np.add.at(sums, generator.tags >> FLOW_SHIFT, values)
        return sums

    def _close_books(self) -> None:
        """Count the cells still on their way, and check that all others are accounted for."""
        for port in self.ports:
            for channel in port.inputs:
                self.ledger.count(join(list(channel.trains)), "in_flight")
            if port.done != self.closes or port.received != port.passed_on:
                raise RuntimeError(f"a fault in atmsim: port {port.spec.name} mislaid cells")
        flows = self.ledger.flows
        missing = flows["offered"] - flows["delivered"] - flows["lost"] - flows["in_flight"]
        if missing.any():
            name = self.blueprint.flows[np.flatnonzero(missing)[0]].name
            raise RuntimeError(f"a fault in atmsim: the cells of {name} do not add up")


def simulate(blueprint: Blueprint, replication: int, progress: Progress) -> Outcome:
    return Simulation(blueprint, replication, progress).run()
