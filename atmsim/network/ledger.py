"""What becomes of each flow's cells.

Only cells born after the warm-up are entered, so that every cell offered is accounted for.
"""

import numpy as np
from numpy import uint64

from atmsim.kernels import Array, kernel
from atmsim.network.blueprint import Blueprint
from atmsim.network.delays import DELAY_FIELDS, Delays, bin_of, bins_for
from atmsim.trains import FLOW_SHIFT, Train
from atmsim.units import NEVER

LOST = -1  # in place of the time at which a cell reaches the next node
EXIT = -1  # in place of the next port, at the end of a route

FLOW_COUNTS = ("offered", "delivered", "lost", "in_flight")
_FLOW = np.dtype(
    [
        *((name, "i8") for name in FLOW_COUNTS),
        *DELAY_FIELDS,
        ("fixed", "i8"),  # the delay through empty ports
        ("unit", "i8"),
        ("per_unit", "f8"),
    ]
)


class Ledger:
    def __init__(self, blueprint: Blueprint, opens: int, closes: int) -> None:
        self.opens, self.closes = opens, closes
        self.flows = np.zeros(len(blueprint.flows), _FLOW)
        hops = [(port.hop_ticks, port.cell_ticks, port.buffer) for port in blueprint.ports]
        routes = [[hops[place] for place in flow.route] for flow in blueprint.flows]
        self.flows["fixed"] = [min(sum(hop[0] for hop in route), NEVER) for route in routes]
        self.flows["unit"] = [min(hop[1] for hop in route) for route in routes]
        self.flows["per_unit"], self.flows["least"] = 1 / self.flows["unit"], NEVER
        longest = [sum(float(cell) * buffer for _, cell, buffer in route) for route in routes]
        bins = max(map(bins_for, longest, self.flows["unit"]), default=0)
        self.histograms = np.zeros((len(routes), bins), np.int64)

    def count(self, train: Train, what: str) -> None:
        """Enter each cell of a train as offered, or as still in flight."""
        flows = train.tag[train.born >= self.opens] >> FLOW_SHIFT
        self.flows[what] += np.bincount(flows, minlength=len(self.flows))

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
