"""A port's catchment: the ports whose cells can reach it, and all the traffic that passes them."""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import networkx as nx

from atmsim.network.blueprint import Blueprint, Flow, PortSpec
from atmsim.sampling.traffic import Traffic
from atmsim.sources.gaps import Gaps
from atmsim.sources.twists.base import Untrusted
from atmsim.units import PICOSECONDS


class Group(NamedTuple):
    """Flows that are alike as far as the catchment goes, and so lose alike.

    Each group keeps time by when its cells would reach the port through empty queues. Where they
    also act on the port by a longer or a shorter way, its window has a margin.
    """

    flow: Flow  # all their copies, on the part of their route that is in the catchment
    names: tuple[str, ...]
    traffic: Traffic
    lead: int  # picoseconds from entering the network to the port
    margin_before: int
    margin_after: int

    @property
    def mean_rate(self) -> float:
        return self.flow.count * self.traffic.mean_rate


@dataclass(frozen=True)
class Catchment:
    network: Blueprint  # its first port is the one in question, and it has a flow for each group
    groups: tuple[Group, ...]
    draining: int  # picoseconds in which it empties, once no more cells enter
    ring_steps: float  # a picosecond, that the ports of rings take even when idle

    @classmethod
    def of(cls, blueprint: Blueprint, place: int) -> "Catchment":
        flows = [flow for flow in blueprint.flows if flow.mean_rate]
        feeds = nx.DiGraph()
        feeds.add_node(place)
        for flow in flows:
            for here, there in itertools.pairwise(flow.route):
                feeds.add_edge(here, there, weight=blueprint.ports[here].hop_ticks)
        leads = nx.shortest_path_length(feeds, target=place, weight="weight")
        places = {old: new for new, old in enumerate(sorted(leads, key=lambda at: (leads[at], at)))}
        ports = tuple(blueprint.ports[old] for old in places)
        tags_count = any(
            rules and rules.tagged_thresholds != rules.limits
            for rules in (port.discipline for port in ports)
        )
        alike = defaultdict(list)
        for flow in flows:
            if flow.entry.police == "tag" and not tags_count:
                flow = replace(flow, entry=replace(flow.entry, police="off"))
            if route := tuple(places[old] for old in flow.route if old in places):
                alike[Traffic.of(flow), route, flow.demand.category].append(flow)
        _check_independent([flow for flows in alike.values() for flow in flows])
        port_leads = [leads[old] for old in places]
        groups = tuple(
            _group(same, route, ports, port_leads) for (_, route, _), same in alike.items()
        )
        network = Blueprint(ports, tuple(g.flow for g in groups), ports, (), seed=blueprint.seed)
        rings = feeds.subgraph(places)
        steps = sum(
            len(ring)
            / sum(rings.edges[edge]["weight"] for edge in nx.find_cycle(rings.subgraph(ring)))
            for ring in nx.strongly_connected_components(rings)
            if len(ring) > 1
        )
        return cls(network, groups, _draining(network), steps)

    @property
    def port(self) -> PortSpec:
        return self.network.ports[0]

    @property
    def laps(self) -> int:
        """Passes through rings that are cut open: enough for the longest route, and two more."""
        return 3 + math.ceil(max(len(group.flow.route) for group in self.groups) / 4)

    def passing(self, place: int = 0) -> list[int]:
        """The groups that pass a port."""
        return [number for number, group in enumerate(self.groups) if place in group.flow.route]

    def feeder(self, number: int, place: int) -> int | None:
        """The port from which a group comes to another; None if it enters there."""
        route = self.groups[number].flow.route
        return route[at - 1] if (at := route.index(place)) else None

    def queue_of(self, number: int, place: int = 0) -> int:
        return self.network.ports[place].queue_of(self.groups[number].flow.demand)

    @property
    def discards_packets(self) -> bool:
        rules = (port.discipline for port in self.network.ports)
        return any(each and each.packet_discard != "none" for each in rules)

    @property
    def hop_rate(self) -> float:
        """Cells times ports, a picosecond."""
        return self.network.hop_rate / PICOSECONDS


def _check_independent(flows: list[Flow]) -> None:
    for flow in flows:
        if flow.calls is not None:
            raise Untrusted(f"the calls of {flow.name} come and go")
        if isinstance(flow.source, Gaps) and not callable(flow.source.gaps):
            raise Untrusted(f"the gaps of {flow.name} are given once, and cannot be drawn again")
    in_step = [flow for flow in flows if flow.source.keeps_step]
    if sum(flow.count for flow in in_step) > 1:
        raise Untrusted(
            f"the copies of {in_step[0].name} are set to keep step, and are not independent"
        )


def _group(
    flows: list[Flow], route: tuple[int, ...], ports: tuple[PortSpec, ...], leads: list[int]
) -> Group:
    delays = itertools.accumulate((ports[at].hop_ticks for at in route), initial=0)
    ways = [delay + leads[at] for delay, at in zip(delays, route, strict=False)]
    lead = ways[route.index(0) if 0 in route else 0]
    flow = replace(flows[0], route=route, count=sum(flow.count for flow in flows))
    names = tuple(flow.name for flow in flows)
    return Group(flow, names, Traffic.of(flow), lead, ways[-1] - lead, lead - ways[0])


def _draining(network: Blueprint) -> int:
    """A cell of a low class can be overtaken by every cell that the catchment holds."""
    held = sum(port.buffer for port in network.ports)
    stays = [
        port.hop_ticks + port.cell_ticks * (held if port.has_classes else port.buffer)
        for port in network.ports
    ]
    return max(sum(stays[at] for at in flow.route) for flow in network.flows) + 1
