"""A deliberately plain model of a network, with SimPy events for every cell.

It shares only the sources' cell times and the routes with the engine.
"""

from collections import deque
from dataclasses import dataclass

import simpy

from atmsim.randomness import stream_key
from atmsim.scenario.build import build_run
from atmsim.units import to_ticks


@dataclass
class Cell:
    flow: int
    copy: int
    serial: int
    born: int
    hop: int = 0
    fate: str = "in_flight"
    delay: int = 0


@dataclass
class Visit:
    cell: Cell
    arrival: int
    departure: int | None = None
    lost: bool = False


class PlainPort:
    def __init__(self, network, spec):
        self.network, self.env, self.spec = network, network.env, spec
        self.queue, self.sending, self.arriving, self.visits = deque(), None, [], []
        self.lengths = [(0, 0)]  # each change in the number of cells held

    def held(self):
        return len(self.queue) + (self.sending is not None)

    def settle(self):
        """All of an instant's departures have happened: take its arrivals in order."""
        self.start_sending()
        for cell in sorted(self.arriving, key=lambda cell: (cell.flow, cell.copy, cell.serial)):
            self.visits.append(visit := Visit(cell, self.env.now))
            if self.held() < self.spec.buffer:
                self.queue.append(visit)
                self.start_sending()
            else:
                visit.lost, cell.fate = True, "lost"
        self.arriving = []
        self.lengths.append((self.env.now, self.held()))

    def start_sending(self):
        if self.sending is None and self.queue:
            self.sending = self.queue.popleft()
            self.env.process(self.send(self.sending))

    def send(self, visit):
        yield self.env.timeout(self.spec.cell_ticks)
        visit.departure, self.sending = self.env.now, None
        self.network.unsettled.add(self)
        yield self.env.timeout(to_ticks(self.spec.delay))
        visit.cell.hop += 1
        self.network.forward(visit.cell)


class PlainNetwork:
    def __init__(self, scenario):
        self.blueprint = blueprint = build_run(scenario)
        self.env, self.cells, self.unsettled = simpy.Environment(), [], set()
        self.opens = to_ticks(blueprint.warmup)
        self.closes = self.opens + to_ticks(blueprint.duration)
        self.ports = [PlainPort(self, spec) for spec in blueprint.ports]
        for number, flow in enumerate(blueprint.flows):
            key = stream_key(blueprint.seed, 0, "connection", flow.name)
            for copy in range(flow.count):
                self.env.process(self.source(number, copy, key))
        while (now := self.env.peek()) < self.closes:
            while self.env.peek() == now:
                self.env.step()
            while self.unsettled:
                self.unsettled.pop().settle()

    def source(self, flow, copy, key):
        source = self.blueprint.flows[flow].source
        for ticks, _ in source.events(key, self.closes, number=copy):
            for tick in ticks.tolist():
                yield self.env.timeout(tick - self.env.now)
                self.cells.append(cell := Cell(flow, copy, len(self.cells), tick))
                self.forward(cell)

    def forward(self, cell):
        route = self.blueprint.flows[cell.flow].route
        if cell.hop == len(route):
            cell.fate, cell.delay = "delivered", self.env.now - cell.born
        else:
            port = self.ports[route[cell.hop]]
            port.arriving.append(cell)
            self.unsettled.add(port)
