"""A port with real queues: priority or round robin among classes, and rules for discarding."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import simpy
from numpy import uint64

from atmsim.kernels import Array, Record, helper, kernel
from atmsim.network.blueprint import Flow, PortSpec
from atmsim.network.delays import bin_of
from atmsim.network.ledger import LOST, Ledger
from atmsim.network.port import Port, note_admission
from atmsim.trains import FLOW_SHIFT, PACKET_END, TAGGED, Train, call_of, circuit_of, join

_QUEUE = np.dtype(
    [
        (name, "i8")
        for name in ("limit", "weight", "tagged", "early", "base", "size", "head", "length")
    ]
)
_LINE = np.dtype(
    [
        *((name, "i8") for name in ("cell", "hop", "buffer", "opens", "round_robin", "early")),
        *((name, "i8") for name in ("free", "queued", "sending", "turn", "credit", "out")),
        ("per_cell", "f8"),
    ]
)
# Where a circuit is in its current packet, as this port sees it.
_BETWEEN, _PASSING, _DROPPING_ALL, _DROPPING_BUT_LAST = range(4)
_PACKET_STATE = np.dtype([("call", "i2"), ("state", "i2")])


class ScheduledPort(Port):
    def __init__(
        self,
        env: simpy.Environment,
        rank: int,
        spec: PortSpec,
        ledger: Ledger,
        flows: Sequence[Flow],
    ) -> None:
        rules = spec.discipline
        assert rules
        self.queues = np.zeros(len(rules.limits), _QUEUE)
        self.queues["limit"], self.queues["weight"] = rules.limits, rules.weights
        self.queues["tagged"], self.queues["early"] = (
            rules.tagged_thresholds,
            rules.early_thresholds,
        )
        self.store = np.empty((0, 3), np.int64)  # a ring for each queue
        self.line = np.zeros(1, _LINE)
        self.line[["cell", "hop", "buffer", "opens", "round_robin", "early", "credit"]] = (
            spec.cell_ticks, spec.hop_ticks, spec.buffer, ledger.opens,
            rules.scheduler == "wrr", rules.packet_discard == "early", rules.weights[0],
        )  # fmt: skip
        self.line["per_cell"] = 1 / spec.cell_ticks
        queue_of = [spec.queue_of(flow.demand) for flow in flows]
        by_packet = [flow.has_packets and rules.packet_discard != "none" for flow in flows]
        self.by_flow = np.array([queue_of, by_packet], np.uint8)
        self.packets = np.zeros(0, _PACKET_STATE)
        super().__init__(env, rank, spec, ledger)

    @property
    def queued(self) -> int:
        return int(self.line["queued"][0])

    def _contents(self) -> list[Array]:
        """The rows of each ring, from its head."""
        return [
            self.store[base + (head + np.arange(length)) % max(size, 1)]
            for *_, base, size, head, length in self.queues.tolist()
        ]

    def waiting(self) -> Train:
        return join([Train(*rows.T) for rows in self._contents() if len(rows)])

    def grow(self, cells: int) -> None:
        super().grow(cells)
        contents, sizes = self._contents(), np.minimum(self.queues["limit"], cells)
        self.queues["base"], self.queues["size"] = sizes.cumsum() - sizes, sizes
        self.queues["head"], self.store = 0, np.empty((sizes.sum(), 3), np.int64)
        for base, rows in zip(self.queues["base"], contents, strict=True):
            self.store[base : base + len(rows)] = rows

    def resume_packets(self, midway: Array) -> None:
        """Take the circuits marked in `midway` to be part-way through a packet that is passing."""
        self.packets = np.zeros(len(midway), _PACKET_STATE)
        self.packets["state"][midway] = _PASSING

    def serve(self, arrivals: Train) -> tuple[Train, Array]:
        self.packets = self.ledger.for_each_circuit(self.packets)
        out = np.empty((4, len(arrivals.time) + self.queued), np.int64)
        meters = self.meter, self.levels, self.histogram
        _serve(
            *arrivals,
            self.done,
            out,
            self.line,
            self.queues,
            self.store,
            self.by_flow,
            self.packets,
            *meters,
        )
        self.free, count = self.line[["free", "out"]].item()
        return Train(*out[:3, :count]), out[3, :count]


@helper
def _choose(line: Record, queues: Array) -> int:
    """The first queue with a cell; in round robin, from the one whose turn it is."""
    if not line.round_robin:
        line.turn = 0
    while queues[line.turn].length == 0 or (line.round_robin and line.credit == 0):
        line.turn = line.turn + 1 if line.turn + 1 < len(queues) else 0
        line.credit = queues[line.turn].weight
    line.credit -= 1
    return line.turn


@helper
def _put_out(line: Record, out: Array, arrival: int, born: int, tag: int, due: int) -> None:
    place = uint64(line.out)
    out[0, place], out[1, place], out[2, place], out[3, place] = arrival, born, tag, due
    line.out += 1


@helper
def _send_next(
    line: Record, queues: Array, store: Array, out: Array, meter: Record, histogram: Array
) -> None:
    line.sending = _choose(line, queues)
    queue = queues[uint64(line.sending)]
    row = uint64(queue.base + queue.head)
    arrival = store[row, 0]
    queue.length -= 1
    line.queued -= 1
    # An empty ring starts again at its base, so that a large one touches little memory.
    queue.head = queue.head + 1 if queue.length and queue.head + 1 < queue.size else 0
    _put_out(line, out, arrival, store[row, 1], store[row, 2], line.free + line.hop)
    if arrival >= line.opens:
        wait = line.free - arrival
        histogram[bin_of(wait, line.per_cell)] += 1
        meter.waited += float(wait)
        meter.squares += float(wait) * float(wait)
        meter.least, meter.most = min(meter.least, wait), max(meter.most, wait)
    line.free += line.cell


@helper
def _by_packet(packet: Record, tag: int, has_room: bool, congested: bool) -> bool:
    """Romanow and Floyd's early and partial packet discard. Returns whether the cell gets in.

    The last cell of a packet that has been cut is let in, to mark where the next one begins.
    """
    if packet.call != call_of(tag):
        packet.call, packet.state = call_of(tag), _BETWEEN
    if packet.state == _BETWEEN:
        packet.state = _PASSING if has_room and not congested else _DROPPING_ALL
    elif packet.state == _PASSING and not has_room:
        packet.state = _DROPPING_BUT_LAST
    if not tag & PACKET_END:
        return packet.state == _PASSING
    passes, packet.state = has_room and packet.state != _DROPPING_ALL, _BETWEEN
    return passes


@kernel
def _serve(
    times: Array, born: Array, tags: Array, until: int, out: Array,
    lines: Array, queues: Array, store: Array, by_flow: Array, packets: Array,
    meters: Array, levels: Array, histogram: Array,
) -> None:  # fmt: skip
    line, meter = lines[0], meters[0]
    line.out = 0
    for index in range(len(times) + 1):
        # A cell that is due to start at an arrival's instant starts first.
        time = times[index] if index < len(times) else until - 1
        while line.queued and line.free <= time:
            _send_next(line, queues, store, out, meter, histogram)
        if index == len(times):
            break
        tag: Any = tags[index]
        number = by_flow[0, uint64(tag >> FLOW_SHIFT)]
        queue, busy = queues[number], line.free > time
        held = queue.length + (busy and line.sending == number)
        limit = queue.tagged if tag & TAGGED else queue.limit
        admitted = held < limit and line.queued + busy < line.buffer
        if by_flow[1, uint64(tag >> FLOW_SHIFT)]:
            congested = line.early and held >= queue.early
            admitted = _by_packet(packets[uint64(circuit_of(tag))], tag, admitted, congested)
        meter.offered += 1
        if not admitted:
            meter.lost += 1
            _put_out(line, out, time, born[index], tag, LOST)
            continue
        line.free = max(line.free, time)
        note_admission(levels, line.free - time + line.queued * line.cell, line.cell, line.per_cell)
        place = queue.head + queue.length
        row = uint64(queue.base + (place - queue.size if place >= queue.size else place))
        store[row, 0], store[row, 1], store[row, 2] = time, born[index], tag
        queue.length += 1
        line.queued += 1
