"""The keys that a plan can vary, and what simple allocation would make of them."""

import math
from dataclasses import dataclass

from atmsim import limits
from atmsim.errors import InputError, quote, suggest
from atmsim.network.blueprint import Blueprint
from atmsim.scenario.build import build_network
from atmsim.scenario.scenario import Scenario
from atmsim.units import LinkRate


@dataclass(frozen=True)
class Unknown:
    key: str
    table: str
    name: str
    kind: str  # count, rate or buffer

    @classmethod
    def of(cls, scenario: Scenario, key: str) -> "Unknown":
        places = [("connections", name, "count") for name in scenario.connections]
        links = [("links", name) for name in scenario.links]
        links += [("topology", "")] if scenario.topology else []
        places += [(*link, kind) for link in links for kind in ("rate", "buffer")]
        by_key = {".".join(filter(None, place)): place for place in places}
        if key.startswith("topology.") and not scenario.topology:
            raise InputError(
                "the scenario has no [topology]. Name a link: links.NAME.buffer.", "find"
            )
        if key not in by_key:
            raise InputError(
                f"{quote(key)} is not a count, a rate or a buffer. {suggest(key, by_key)}", "find"
            )
        return cls(key, *by_key[key])

    def setting(self, value: float) -> dict[str, float]:
        return {self.key: LinkRate(value) if self.kind == "rate" else int(value)}

    def probe(self, scenario: Scenario) -> tuple[Blueprint, list[int]]:
        """The network at a stand-in value, and the ports whose loss counts."""
        stand_in = {"count": 1, "rate": 1e6, "buffer": 64}[self.kind]
        if self.kind == "buffer":
            table = scenario.links[self.name] if self.name else scenario.topology
            for key in "tagged_threshold", "early_threshold", "class_buffers":
                if getattr(table, key) is not None or getattr(scenario.topology, key, None):
                    problem = f"{key} is in cells, and would not grow with the buffer."
                    raise InputError(f"{problem} Use `atmsim sweep`.", self.key)
        changed = scenario.with_changes(self.setting(stand_in))
        network = build_network(changed)
        places = self._places(changed, network)
        admits = any(set(calls.route) & set(places) for calls in network.calls)
        if admits and network.admission.policy != "none":
            raise InputError(
                "admission control would meet any target by refusing calls. Set admission.policy "
                "to none, or weigh blocking against loss with `atmsim sweep`.",
                self.key,
            )
        return network, places

    def _places(self, scenario: Scenario, blueprint: Blueprint) -> list[int]:
        if self.table == "connections":
            return list(next(flow.route for flow in blueprint.flows if flow.name == self.name))
        places = []
        for place, port in enumerate(blueprint.ports):
            edge = scenario.graph.edges[port.tail, port.head]
            own = edge["place"] == ("links", self.name)
            if own or (self.table == "topology" and self.kind not in edge["own"]):
                places.append(place)
        if not places:
            raise InputError("no cells pass a port that takes its value from this key.", self.key)
        return places

    def allocation(self, blueprint: Blueprint, places: list[int], by: str) -> float | None:
        """The answer if each connection were given its peak or its mean rate."""
        passing = blueprint.flows_by_port()
        if self.kind == "buffer" or any(f.calls is not None for at in places for f in passing[at]):
            return None
        rates = [
            {
                f.name: (f.count, getattr(f.demand if by == "peak" else f.source, f"{by}_rate"))
                for f in passing[at]
            }
            for at in places
        ]
        if self.kind == "rate":
            return max(sum(count * rate for count, rate in on.values()) for on in rates)
        fits = []
        for place, on in zip(places, rates, strict=True):
            _, own = on.pop(self.name)
            left = blueprint.ports[place].rate - sum(count * rate for count, rate in on.values())
            fits.append(left / own * (1 + 1e-9) if own else limits.CONNECTIONS)
        return max(math.floor(min(*fits, limits.CONNECTIONS)), 0)

    def span(self, blueprint: Blueprint, places: list[int]) -> tuple[float, float, float]:
        """Where to start, the value that is safest, and the boldest."""
        ports, mean = (
            [blueprint.ports[at] for at in places],
            self.allocation(blueprint, places, "mean"),
        )
        if self.kind == "count":
            others = sum(flow.count for flow in blueprint.flows if flow.name != self.name)
            return (
                min(int(0.8 * (mean or 1)), limits.CONNECTIONS - others),
                0,
                limits.CONNECTIONS - others,
            )
        room = limits.PORT_DELAY_SECONDS - max(port.delay for port in ports) - 1
        if self.kind == "buffer":
            largest = max(int(min(limits.BUFFER, room * min(port.rate for port in ports))), 1)
            return min(64, largest), largest, 1
        slowest = max(port.buffer for port in ports) / room
        return min(max(1.25 * (mean or ports[0].rate), slowest), limits.RATE), limits.RATE, slowest
