"""A deliberately plain model of a network, with SimPy events for every cell.

It shares with the engine only the checked blueprint and the random draws: the sources' times and
the calls' holding times. It knows the policies none, peak and mean.
"""

from collections import Counter, defaultdict, deque
from dataclasses import dataclass

import numpy as np
import simpy

from atmsim.randomness import stream_key
from atmsim.scenario.build import build_run
from atmsim.sources.laws import Sampler
from atmsim.units import service_ticks, to_ticks

CATEGORIES = ["cbr", "rt-vbr", "nrt-vbr", "ubr"]


@dataclass(eq=False)
class Cell:
    flow: int
    copy: int
    serial: int
    born: int
    packet: list | None  # all the cells of its packet
    last: bool
    tagged: bool = False
    hop: int = 0
    fate: str = "in_flight"
    delay: int = 0
    completes_packet: bool = False


@dataclass
class Visit:
    cell: Cell
    arrival: int
    queue: int
    start: int | None = None
    lost: bool = False


class LeakyBuckets:
    """The continuous-state form of the GCRA; the engine uses virtual scheduling."""

    def __init__(self, contract, cdvt):
        peak = service_ticks(contract.pcr)
        self.buckets = [(peak, cdvt)]
        if contract.scr:
            sustained = service_ticks(contract.scr)
            self.buckets.append((sustained, cdvt + (contract.mbs - 1) * (sustained - peak)))
        self.levels, self.last = [0] * len(self.buckets), 0

    def earliest(self, buckets=2):
        pairs = zip(self.levels[:buckets], self.buckets, strict=False)
        return self.last + max(x - limit for x, (_, limit) in pairs)

    def pour(self, time, buckets=2):
        self.levels = [max(level - (time - self.last), 0) for level in self.levels]
        for place, (step, _) in enumerate(self.buckets[:buckets]):
            self.levels[place] += step
        self.last = time


class PlainPort:
    def __init__(self, network, spec):
        self.network, self.env, self.spec, self.rules = network, network.env, spec, spec.discipline
        self.queues = [deque() for _ in CATEGORIES]
        self.sending, self.arriving, self.visits = None, [], []
        self.lengths = [(0, 0)]  # each change in the number of cells held
        weights = self.rules.weights if self.rules else [1]
        self.rota = deque(queue for queue, weight in enumerate(weights) for _ in range(weight))
        self.so_far = defaultdict(list)  # by circuit: which cells of its packet got in

    def held(self, queue=None):
        present = [*(visit for waiting in self.queues for visit in waiting), self.sending]
        return sum(visit is not None and queue in (None, visit.queue) for visit in present)

    def admits(self, cell, queue):
        fits = self.held() < self.spec.buffer
        if not self.rules:
            return fits
        fits &= self.held(queue) < self.rules.limits[queue]
        fits &= not cell.tagged or self.held(queue) < self.rules.tagged_thresholds[queue]
        if cell.packet is None or self.rules.packet_discard == "none":
            return fits
        before = self.so_far[cell.flow, cell.copy]
        if not before and self.rules.packet_discard == "early":
            fits &= self.held(queue) < self.rules.early_thresholds[queue]
        fits &= all(before) or (cell.last and any(before))
        self.so_far[cell.flow, cell.copy] = [] if cell.last else [*before, fits]
        return fits

    def settle(self):
        """All of an instant's departures have happened: take its arrivals in order."""
        self.start_sending()
        for cell in sorted(self.arriving, key=lambda c: (c.flow, c.born, c.copy, c.serial)):
            category = self.network.blueprint.flows[cell.flow].demand.category
            queue = CATEGORIES.index(category) if self.spec.has_classes else 0
            self.visits.append(visit := Visit(cell, self.env.now, queue))
            if self.admits(cell, queue):
                self.queues[queue].append(visit)
                self.start_sending()
            else:
                visit.lost, cell.fate = True, "lost"
        self.arriving = []
        self.lengths.append((self.env.now, self.held()))

    def start_sending(self):
        if self.sending is not None or not any(self.queues):
            return
        queue = next(queue for queue in self.queues if queue)
        while self.rules and self.rules.scheduler == "wrr":
            queue = self.queues[self.rota[0]]
            self.rota.rotate(-1)
            if queue:
                break
        self.sending = queue.popleft()
        self.sending.start = self.env.now
        self.env.process(self.send(self.sending.cell))

    def send(self, cell):
        yield self.env.timeout(self.spec.cell_ticks)
        self.sending = None
        self.network.unsettled.add(self)
        yield self.env.timeout(to_ticks(self.spec.delay))
        cell.hop += 1
        self.network.forward(cell)


class PlainNetwork:
    def __init__(self, scenario):
        self.blueprint = blueprint = build_run(scenario)
        self.env, self.cells, self.unsettled = simpy.Environment(), [], set()
        self.opens = to_ticks(blueprint.warmup)
        self.closes = self.opens + to_ticks(blueprint.duration)
        self.ports = [PlainPort(self, spec) for spec in blueprint.ports]
        self.received = defaultdict(list)  # by circuit, since the last end of a packet
        self.attempts, self.admitted = Counter(), []
        for number, flow in enumerate(blueprint.flows):
            for copy in range(flow.count):
                self.env.process(
                    self.source(number, copy, self.key("connection", flow), 0, self.closes)
                )
        self.place_calls()
        while (now := self.env.peek()) < self.closes:
            while self.env.peek() == now:
                self.env.step()
            while self.unsettled:
                self.unsettled.pop().settle()

    def key(self, purpose, owner):
        return stream_key(self.blueprint.seed, 0, purpose, owner.name)

    def place_calls(self):
        attempts = []
        for order, calls in enumerate(self.blueprint.calls):
            pieces = calls.arrivals.events(self.key("attempts", calls), self.closes // 1000, 10**9)
            times = [time * 1000 for ticks, _ in pieces for time in ticks.tolist()]
            lengths = Sampler(calls.holding_laws, self.key("holding", calls)).draw(
                np.zeros(len(times), int)
            )
            for number, (time, length) in enumerate(zip(times, lengths, strict=True)):
                attempts.append(
                    (time, order, number, time + round(length * calls.holding[0] * 1e9) * 1000)
                )
        for time, order, number, end in sorted(attempts):
            calls = self.blueprint.calls[order]
            self.attempts[calls.name] += time >= self.opens
            for choice, (demand, flow) in enumerate(calls.offers):
                if all(self.fits(place, time, demand, calls.reserve) for place in calls.route):
                    self.admitted.append((calls, choice, time, end))
                    if flow is not None:
                        self.env.process(
                            self.source(flow, number, self.key("cells", calls), time, end)
                        )
                    break

    def fits(self, place, time, demand, reserve):
        policy = self.blueprint.admission.policy
        if policy == "none" or demand.best_effort:
            return True
        demands = [
            f.demand for f in self.blueprint.flows if place in f.route for _ in range(f.count)
        ]
        demands += [
            c.offers[n][0] for c, n, _, end in self.admitted if end > time and place in c.route
        ]
        total = sum(getattr(d, f"{policy}_rate") for d in [*demands, demand] if not d.best_effort)
        return total <= self.blueprint.trunks[place].rate - reserve + 1e-9

    def source(self, number, copy, key, start, stop):
        flow = self.blueprint.flows[number]
        entry, contract, packet = flow.entry, flow.demand.contract, []
        shaper = entry.shape_limit is not None and LeakyBuckets(contract, 0)
        policer = entry.police != "off" and LeakyBuckets(contract, to_ticks(contract.cdvt))
        for ticks, _ in flow.source.events(key, stop - start, number=copy):
            for born in (start + ticks).tolist():
                yield self.env.timeout(born - self.env.now)
                last = len(packet) + 1 == entry.packet_cells
                cell = Cell(
                    number,
                    copy,
                    len(self.cells),
                    born,
                    packet if entry.packet_cells else None,
                    last,
                )
                self.cells.append(cell)
                packet.append(cell)
                packet = [] if last else packet
                time = max(born, shaper.earliest()) if shaper else born
                if shaper and (
                    time - born > to_ticks(entry.shape_limit) or (not flow.count and time >= stop)
                ):
                    cell.fate = "discarded"
                    continue
                if shaper:
                    shaper.pour(time)
                self.env.process(self.enter(cell, time, policer, entry.police))

    def enter(self, cell, time, policer, action):
        yield self.env.timeout(time - self.env.now)
        if policer and time < policer.earliest():
            two = len(policer.buckets) == 2
            if action == "discard" or (two and time < policer.earliest(1)):
                cell.fate = "discarded"
                return
            cell.tagged = True
            policer.pour(time, two)  # into the peak bucket alone, if there is another
        elif policer:
            policer.pour(time)
        self.forward(cell)

    def forward(self, cell):
        route = self.blueprint.flows[cell.flow].route
        if cell.hop < len(route):
            port = self.ports[route[cell.hop]]
            port.arriving.append(cell)
            self.unsettled.add(port)
            return
        cell.fate, cell.delay = "delivered", self.env.now - cell.born
        self.received[cell.flow, cell.copy].append(cell)
        if cell.last:
            cell.completes_packet = self.received.pop((cell.flow, cell.copy)) == cell.packet
