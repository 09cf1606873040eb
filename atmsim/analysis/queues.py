"""Each queue of a port, seen as plain FIFO queues that hold at least as much."""

from collections.abc import Collection
from typing import NamedTuple

from atmsim.network.blueprint import Flow, PortSpec


class View(NamedTuple):
    """Some of a port's queues, which are served at `rate` or more while any of them has cells."""

    queues: frozenset[int]
    rate: float
    lag: float  # cells by which their service may fall behind that rate
    space: float  # cells of the shared buffer that the other queues cannot take


def views_of(port: PortSpec, queue: int, used: Collection[int]) -> list[View]:
    """The whole port; and the queue with those ahead of it, or with its share of each round."""
    whole = View(frozenset(used), port.rate, 0, port.buffer)
    rules = port.discipline
    if not rules or len(used) == 1:
        return [whole]
    if rules.scheduler == "priority":
        kept = frozenset(other for other in used if other <= queue)
        rate, lag = port.rate, 1.0  # the cell being sent is not interrupted
    else:
        kept, turns = frozenset([queue]), sum(rules.weights[other] for other in used)
        share = rules.weights[queue] / turns
        rate, lag = share * port.rate, share * (turns - rules.weights[queue]) + 1
    space = port.buffer - sum(rules.limits[other] for other in used if other not in kept)
    return [whole] if kept == whole.queues else [whole, View(kept, rate, lag, space)]


def room_for(port: PortSpec, flow: Flow, *, tagged: bool = False) -> int:
    """The fewest cells in its queue at which the port may refuse a cell of the flow."""
    if not (rules := port.discipline):
        return port.buffer
    queue = port.queue_of(flow.demand)
    room = (rules.tagged_thresholds if tagged else rules.limits)[queue]
    early = rules.packet_discard == "early" and flow.has_packets
    return min(room, rules.early_thresholds[queue]) if early else room
