"""What becomes of each flow's cells.

Only cells born after the warm-up are entered, so that every cell offered is accounted for.
"""

import numpy as np
from numpy import uint64

from atmsim import limits
from atmsim.kernels import Array, kernel
from atmsim.network.blueprint import Blueprint
from atmsim.network.delays import DELAY_FIELDS, Delays, bin_of, bins_for
from atmsim.trains import (
    CIRCUIT_MASK,
    FLOW_SHIFT,
    PACKET_END,
    PACKET_START,
    SERIAL_MASK,
    SERIAL_SHIFT,
    Train,
    call_of,
    circuit_of,
)
from atmsim.units import NEVER, to_ticks

LOST = -1  # in place of the time at which a cell reaches the next node
EXIT = -1  # in place of the next port, at the end of a route

FLOW_COUNTS = ("offered", "delivered", "lost", "discarded", "tagged", "in_flight")
PACKET_COUNTS = ("packets_offered", "packets_delivered", "packets_in_flight", "good_cells")
ADAPTATION = ("adapted", "overflow", "waited")  # counters in each copy of a three-level source
_PACKET = np.dtype([("call", "i8"), ("serial", "i8"), ("cells", "i8")])
_SPOILT = -1  # in place of a packet's cells so far
_FLOW = np.dtype(
    [
        *((name, "i8") for name in FLOW_COUNTS + PACKET_COUNTS),
        *DELAY_FIELDS,
        ("fixed", "i8"),  # the delay through empty ports
        ("unit", "i8"),
        ("per_unit", "f8"),
    ]
)
_FROM_METER = ["delivered", "lost", *(name for name, _ in DELAY_FIELDS)]


class Ledger:
    def __init__(self, blueprint: Blueprint, opens: int, closes: int) -> None:
        self.opens, self.closes = opens, closes
        self.flows = np.zeros(len(blueprint.flows), _FLOW)
        hops = [(port.hop_ticks, port.cell_ticks, port.longest_wait) for port in blueprint.ports]
        routes = [[hops[place] for place in flow.route] for flow in blueprint.flows]
        self.flows["fixed"] = [min(sum(hop[0] for hop in route), NEVER) for route in routes]
        self.flows["unit"] = [min(hop[1] for hop in route) for route in routes]
        self.flows["per_unit"], self.flows["least"] = 1 / self.flows["unit"], NEVER
        longest = [
            to_ticks(flow.entry.shape_limit or 0) + sum(hop[2] for hop in route)
            for flow, route in zip(blueprint.flows, routes, strict=True)
        ]
        bins = max(map(bins_for, longest, self.flows["unit"]), default=0)
        self.histograms = np.zeros((len(routes), bins), np.int64)
        self.adaptation = np.zeros((len(routes), len(ADAPTATION)))
        self.has_packets = np.array([flow.has_packets for flow in blueprint.flows], bool)
        self.circuits = 0
        self._packets = np.zeros(0, _PACKET)

    def new_circuits(self, count: int) -> int:
        """The first of so many new circuit numbers."""
        self.circuits += count
        limits.check(self.circuits, CIRCUIT_MASK, "circuits", "Offer fewer calls.")
        return self.circuits - count

    def for_each_circuit(self, states: Array) -> Array:
        """An array of states, grown if there are now more circuits."""
        if len(states) >= self.circuits:
            return states
        return np.concatenate([states, np.zeros(self.circuits, states.dtype)])

    def add_in_flight(self, train: Train) -> None:
        tags = train.tag[train.born >= self.opens]
        np.add.at(self.flows["in_flight"], tags >> FLOW_SHIFT, 1)
        np.add.at(self.flows["packets_in_flight"], tags >> FLOW_SHIFT, tags & PACKET_END)

    def add_adaptation(self, copies: Array, tags: Array) -> None:
        """Move the counters of three-level copies here."""
        if ADAPTATION[0] in (copies.dtype.names or ()):
            for column, name in enumerate(ADAPTATION):
                np.add.at(self.adaptation[:, column], tags >> FLOW_SHIFT, copies[name])
                copies[name] = 0

    def reassemble(self, train: Train, due: Array, ends_here: Array) -> None:
        """Count the packets that arrive whole, of the flows marked in `ends_here`."""
        self._packets = self.for_each_circuit(self._packets)
        _reassemble(
            train.born,
            train.tag,
            due,
            ends_here,
            self._packets,
            self.flows,
            self.opens,
            self.closes,
        )

    def dispatch(
        self, train: Train, due: Array, next_of: Array, ways: int
    ) -> tuple[list[Train], int]:
        """Split cells that leave a port by their next port; enter those lost or delivered.

        `due` is when each reaches the next node. Also returns how many ended here.
        """
        places = np.zeros(ways + 1, np.int64)
        if ways:
            _count_by_way(train.tag, due, next_of, places[1:])
        edges = places.cumsum(out=places).tolist()
        onward = Train.blank(edges[-1])
        ended = _dispatch(
            train.born, train.tag, due, next_of, places, *onward,
            self.flows, self.histograms, self.opens, self.closes,
        )  # fmt: skip
        return [onward.part(slice(*edges[way : way + 2])) for way in range(ways)], ended

    def copy_from(self, flow: int, meter: Array, histogram: Array) -> None:
        """Take a port's figures as those of its only flow, which has no other port."""
        offered, lost, *delays = meter.item()
        self.flows[_FROM_METER][flow] = (offered - lost, lost, *delays)
        self.histograms[flow, : len(histogram)] = histogram

    def delays(self) -> list[Delays]:
        fields = self.flows[["unit", "fixed", "waited", "squares", "least", "most"]].tolist()
        return [Delays(bins, *rest) for bins, rest in zip(self.histograms, fields, strict=True)]


@kernel
def _count_by_way(tag: Array, due: Array, next_of: Array, counts: Array) -> None:
    for index in range(len(tag)):
        way = next_of[uint64(tag[index] >> FLOW_SHIFT)]
        counts[uint64(max(way, 0))] += (way != EXIT) & (due[index] != LOST)


@kernel
def _dispatch(
    born: Array, tag: Array, due: Array, next_of: Array, places: Array,
    onward_time: Array, onward_born: Array, onward_tag: Array,
    flows: Array, histograms: Array, opens: int, closes: int,
) -> int:  # fmt: skip
    ended = 0
    for index in range(len(tag)):
        time, birth = due[index], born[index]
        number = uint64(tag[index] >> FLOW_SHIFT)
        way = next_of[number]
        if way != EXIT and time != LOST:
            place = uint64(places[uint64(way)])
            places[uint64(way)] += 1
            onward_time[place], onward_born[place], onward_tag[place] = time, birth, tag[index]
            continue
        ended += 1
        flow = flows[number]
        if birth < opens:
            continue
        if time == LOST:
            flow.lost += 1
        elif time >= closes:
            flow.in_flight += 1
        else:
            wait = time - birth - flow.fixed
            flow.delivered += 1
            flow.waited += float(wait)
            flow.squares += float(wait) * float(wait)
            if wait < flow.least:
                flow.least = wait
            if wait > flow.most:
                flow.most = wait
            histograms[number, bin_of(wait, flow.per_unit)] += 1
    return ended


@kernel
def _reassemble(
    born: Array, tags: Array, due: Array, ends_here: Array, packets: Array,
    flows: Array, opens: int, closes: int,
) -> None:  # fmt: skip
    """As AAL5 does: all since the last end of a packet must be one packet, with nothing missing."""
    for index, tag in enumerate(tags):
        if due[index] == LOST or not ends_here[uint64(tag >> FLOW_SHIFT)]:
            continue
        packet, serial = packets[uint64(circuit_of(tag))], tag >> SERIAL_SHIFT & SERIAL_MASK
        if packet.call != call_of(tag):
            packet.call, packet.cells = call_of(tag), 0
        starts = (tag & PACKET_START) != 0
        follows = starts if packet.cells == 0 else not starts and serial == packet.serial
        packet.cells = packet.cells + 1 if follows and packet.cells != _SPOILT else _SPOILT
        packet.serial = (serial + 1) & SERIAL_MASK
        if tag & PACKET_END:
            flow = flows[uint64(tag >> FLOW_SHIFT)]
            if born[index] >= opens and due[index] >= closes:
                flow.packets_in_flight += 1
            elif born[index] >= opens and packet.cells != _SPOILT:
                flow.packets_delivered += 1
                flow.good_cells += packet.cells
            packet.cells = 0
