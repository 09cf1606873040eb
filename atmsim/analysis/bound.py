"""An upper bound on the loss at a port with permanent connections.

A cell is refused only if its queue holds as many cells as it may. The queue holds no more than a
plain queue would that had no limit, for which `queueing.overflow` has the bounds. They count cells
a second, and are divided here by a lower bound on the cells that come.

Cells that waited unusually long upstream (strays) are left out of the arrivals and counted as lost.
That is enough, because a busy period loses what it brings beyond what it can send and hold, and
each stray adds one to that.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from atmsim.analysis import periodic
from atmsim.analysis.arrivals import LEVELS, Network
from atmsim.analysis.question import Declined, Question, Share, Solution
from atmsim.analysis.queues import View, room_for
from atmsim.network.blueprint import Blueprint, Flow
from atmsim.queueing.overflow import finding_more, lost_in_blocks, most_work


class Lost(NamedTuple):
    """Upper bounds, in cells a second."""

    total: float
    by_flow: dict[str, float]


class _Bounds:
    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint, self.network = blueprint, Network(blueprint)
        self._lost: dict[tuple[int, bool], Lost] = {}

    def least_rate(self, flow: Flow) -> float:
        return flow.count * self.network.entering[flow.name].least_rate

    def most_rate(self, flow: Flow) -> float:
        counts = self.network.entering[flow.name].counts
        return flow.count * counts.mean_rate if counts and flow.calls is None else math.inf

    def lost_before(self, place: int, flows: list[Flow]) -> float:
        """The cells a second of these flows that the ports before this one lose."""
        by_port = defaultdict[int, list[str]](list)
        for flow in flows:
            for before in flow.route[: flow.route.index(place)]:
                by_port[before].append(flow.name)
        found = {before: self.lost(before, roughly=True) for before in by_port}
        return sum(
            min(lost.total, sum(lost.by_flow[name] for name in by_port[before]))
            for before, lost in found.items()
        )

    def lost(self, place: int, *, roughly: bool = False) -> Lost:
        """`roughly` does not ask what other ports lose, so that a ring comes to an end."""
        if (place, roughly) not in self._lost:
            self._lost[place, roughly] = self._find_lost(place, roughly)
        return self._lost[place, roughly]

    def _find_lost(self, place: int, roughly: bool) -> Lost:
        network, port = self.network, self.network.ports[place]
        flows = network.flows[place]
        if network.never_queues(place):
            return Lost(0.0, {flow.name: 0.0 for flow in flows})
        alike = defaultdict[tuple[int, int, int], list[Flow]](list)
        for flow in flows:
            tagged = network.entering[flow.name].tagged > 0
            rooms = room_for(port, flow), room_for(port, flow, tagged=tagged)
            alike[network.queue_of(place, flow), *rooms].append(flow)
        total, by_flow = 0.0, {}
        for (queue, room, tagged_room), group in alike.items():
            refused = self._refused(place, queue, room)
            if tagged_room < room:
                refused = self._with_tagged(
                    refused, self._refused(place, queue, tagged_room), group
                )
            costs, ends = {}, {}
            for flow in group:
                costs[flow.name] = flow.longest_packet if port.drops_packets(flow) else 1
                # A packet whose last cell went missing runs on into the next.
                joined = port.drops_packets(flow) and refused.by_flow[flow.name]
                ends[flow.name] = self._missing(place, flow, roughly) if joined else 0.0
                cells = costs[flow.name] * (refused.by_flow[flow.name] + ends[flow.name])
                by_flow[flow.name] = min(cells, self.most_rate(flow))
            together = max(costs.values()) * (refused.total + sum(ends.values()))
            total += min(together, sum(by_flow[name] for name in costs))
        if port.discipline and total:
            total = min(
                total, self._lost_in_blocks(place, min(room for *_, room in alike), roughly)
            )
        return Lost(total, {name: min(cells, total) for name, cells in by_flow.items()})

    def _missing(self, place: int, flow: Flow, roughly: bool) -> float:
        removed = flow.count * self.network.entering[flow.name].removed
        if flow.route[0] == place:
            return removed
        return math.inf if roughly else removed + self.lost_before(place, [flow])

    def _with_tagged(self, untagged: Lost, tagged: Lost, flows: list[Flow]) -> Lost:
        most = {flow.name: flow.count * self.network.entering[flow.name].tagged for flow in flows}
        return Lost(
            min(tagged.total, untagged.total + sum(most.values())),
            {n: min(tagged.by_flow[n], untagged.by_flow[n] + most[n]) for n in most},
        )

    def _lost_in_blocks(self, place: int, room: int, roughly: bool) -> float:
        """After a busy period's last refusal, each circuit drops at most the rest of one packet."""
        network, port = self.network, self.network.ports[place]
        cut = [flow for flow in network.flows[place] if port.drops_packets(flow)]
        work = room - 1 - sum(flow.count * (flow.longest_packet - 1) for flow in cut)
        whole = network.views(place, min(network.queues(place)))[0]
        joined = sum(flow.longest_packet * self._missing(place, flow, roughly) for flow in cut)
        return lost_in_blocks(network.arrivals(place, whole).feeds, port.rate, work) + joined

    def _refused(self, place: int, queue: int, room: int) -> Lost:
        """The cells of a queue that are lost as they find it holding `room`, or the buffer full."""
        network, rules = self.network, self.network.ports[place].discipline
        found = []
        for view in network.views(place, queue):
            work = min(room, view.space) - 1 - view.lag
            found.append(self._refused_in(place, view, work, untagged=False))
            if rules and any(network.entering[f.name].tagged for f in network.flows[place]):
                # Tagged cells get in only below their thresholds, so they add no more than those.
                work -= sum(rules.tagged_thresholds[other] for other in view.queues)
                found.append(self._refused_in(place, view, work, untagged=True))
        names = [f.name for f in network.flows[place] if network.queue_of(place, f) == queue]
        by_flow = {name: min(lost.by_flow[name] for lost in found) for name in names}
        return Lost(min(lost.total for lost in found), by_flow)

    def _refused_in(self, place: int, view: View, work: float, *, untagged: bool) -> Lost:
        network = self.network
        feeds, streams, _ = worst = network.arrivals(place, view, untagged=untagged)
        if work < 0 or most_work(feeds, view.rate) <= work + 1 + 1e-9:
            cells = math.inf if work < 0 else 0.0
            return Lost(cells, dict.fromkeys(streams, cells))
        total, *each = finding_more(feeds, view.rate, work, each=True)
        copies = [stream.copies for feed in feeds for stream in feed.streams]
        # Blocks need the queues to drain no faster than the view says.
        in_blocks = view.rate == network.ports[place].rate and not untagged

        def at(level: int) -> float:
            feeds, _, strays = network.arrivals(place, view, level, untagged=untagged)
            blocks = lost_in_blocks(feeds, view.rate, work) if in_blocks else math.inf
            return strays + min(
                blocks, total if level == LEVELS else finding_more(feeds, view.rate, work)[0]
            )

        total = min(sum(each), at(LEVELS))
        if worst.worst_jitter:
            total = _least(at, total, view.rate)
        by_flow = {
            name: min(total, sum(each[number] * n / copies[number] for number, n in parts))
            for name, parts in streams.items()
        }
        return Lost(total, by_flow)


def _least(at: Callable[[int], float], at_worst: float, rate: float) -> float:
    """Try rarer and rarer waits upstream, for as long as that helps."""
    least = math.inf
    for level in range(1, 5):
        if at_worst < 1e-20 * rate or (found := at(level)) >= least:
            break
        least = found
    return min(least, at_worst)


_last: list[_Bounds] = []  # the ports of one network are asked about one after another


def solve(question: Question) -> Solution | Declined:
    flows, place = question.flows, question.place
    if not flows:
        return Solution(Share.exact(0.0), "no traffic", {}, mean_wait=0.0)
    if not _last or _last[0].blueprint is not question.blueprint:
        _last[:] = [_Bounds(question.blueprint)]
    bounds = _last[0]
    network, nothing = bounds.network, {flow.name: Share.exact(0.0) for flow in flows}
    if network.never_queues(place):
        return Solution(
            Share.exact(0.0), "fed by one link that is no faster", nothing, mean_wait=0.0
        )
    if switched := [flow.name for flow in flows if flow.calls is not None]:
        return Declined(f"the calls of {switched[0]} come and go")
    if isinstance(found := periodic.solve(question), Solution):
        return found
    lost = bounds.lost(place)
    unknown = [flow for flow in flows if network.entering[flow.name].counts is None]
    if unknown and lost.total:
        flow = unknown[0]
        return Declined(f"there is no formula for the {flow.source.model} source of {flow.name}")
    late = sum(
        _late(network, place, queue, question.longest_wait) for queue in network.queues(place)
    )
    arriving = math.inf
    if lost.total or late:
        arriving = sum(map(bounds.least_rate, flows)) - bounds.lost_before(place, flows)
    by_flow = {
        flow.name: _share(lost.by_flow[flow.name], bounds.least_rate(flow)) for flow in flows
    }
    note = (
        "Chernoff bound over all spans"
        if lost.total
        else "the buffer holds the worst that can come"
    )
    return Solution(_share(lost.total, arriving), note, by_flow, _share(late, arriving))


def _late(network: Network, place: int, queue: int, wait: float) -> float:
    at_worst = network.late(place, queue, wait, LEVELS)
    return _least(
        lambda k: network.late(place, queue, wait, k + 1), at_worst, network.ports[place].rate
    )


def _share(cells: float, of: float) -> Share:
    if not cells:
        return Share.exact(0.0)
    return Share.bound(float(cells / of) if cells < of else 1.0)
