"""Each link taken out in turn: what is cut off, and the worst port once the rest is rerouted."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import networkx as nx

from atmsim.analysis.blocking import solve_calls
from atmsim.analysis.boundaries import with_boundaries
from atmsim.analysis.methods import By
from atmsim.analysis.question import Declined, Question
from atmsim.analysis.solving import loss_columns, worst_port
from atmsim.errors import InputError, quote
from atmsim.execution.findings import Findings, Rows
from atmsim.execution.workers import Workers, no_progress
from atmsim.network.simulation import Progress
from atmsim.runs.cautions import naming
from atmsim.runs.replicating import findings, replicate
from atmsim.scenario.build import build_network, build_run
from atmsim.scenario.scenario import Scenario

Worst = dict[str, Any]  # the columns about a network's worst port and class of calls
NO_PORT: Worst = {"port": None, **loss_columns(None)}


class Failure(NamedTuple):
    link: str
    scenario: Scenario  # without the link, and without the traffic that has no other way
    disconnected: int  # copies; a class of calls counts as its erlangs, rounded up
    cut_off: tuple[str, ...]  # the nodes on the smaller side

    @property
    def has_traffic(self) -> bool:
        return bool(self.scenario.all_connections or self.scenario.all_calls)

    def row(self, worst: Worst) -> dict[str, Any]:
        cut = {"disconnected": self.disconnected, "cut_off": ", ".join(self.cut_off)}
        return {"link": self.link, **worst, **cut}


def wanted(failures: object) -> bool:
    if failures not in (None, "links"):
        raise InputError(f"{quote(failures)} is not a kind of failure. Choose links.", "failures")
    return failures is not None


def link_failures(scenario: Scenario) -> Iterator[Failure]:
    whole, graph = build_network(scenario), scenario.graph
    sizes = {flow.name: flow.count for flow in whole.flows}
    sizes |= {calls.name: math.ceil(calls.erlangs - 1e-9) for calls in whole.calls}
    for ends in nx.Graph(graph.edges).edges:
        left = scenario.without_link(ends)
        gone = {*scenario.all_connections, *scenario.all_calls}
        gone -= {*left.all_connections, *left.all_calls}
        sides = [nx.node_connected_component(nx.Graph(left.graph), it) for it in ends]
        cut_off = sorted(min(sides, key=len)) if gone and sides[0] != sides[1] else []
        yield Failure(" - ".join(ends), left, sum(sizes[name] for name in gone), tuple(cut_off))


def distinct(failures: list[Failure], whole: Scenario) -> dict[str, Scenario]:
    """The whole network, by the name "", and each failure that gives other routes than those."""
    found = {_routes(whole): ("", whole)}
    for failure in failures:
        if failure.has_traffic:
            found.setdefault(_routes(failure.scenario), (failure.link, failure.scenario))
    return dict(found.values())


def add_failures(
    found: Findings, scenario: Scenario, worst_of: Callable[[Scenario], Worst], progress: Progress
) -> None:
    """The worst first. Failures that leave the same routes share one answer."""
    failures, rows, known = list(link_failures(scenario)), [], dict[object, Worst]()
    for done, failure in enumerate(failures):
        routes = _routes(failure.scenario) if failure.has_traffic else None
        if routes not in known:
            known[routes] = worst_of(failure.scenario) if routes else NO_PORT
        rows.append(failure.row(known[routes]))
        progress((done + 1) / len(failures))
    found.tables["failures"] = in_order(rows)
    found.warnings += failure_cautions(rows)


def in_order(rows: Rows) -> Rows:
    def severity(row: dict[str, Any]) -> list[float]:
        figures = row["clr"], row.get("blocking", 0), row["disconnected"]
        return [0 if math.isnan(figure) else -figure for figure in figures]

    return sorted(rows, key=severity)


def _routes(scenario: Scenario) -> tuple[Any, ...]:
    network = build_network(scenario)
    names = [trunk.name for trunk in network.trunks]
    return tuple((name, *(names[at] for at in route)) for name, route in network.routes.items())


def _worst_class(calls: Rows) -> Worst:
    if not (known := [row for row in calls if not math.isnan(row["blocking"])]):
        return {}
    row = max(known, key=lambda row: row["blocking"])
    return {"calls": row["name"], "blocking": row["blocking"]}


def worst_solved(by: By, precision: float, workers: Workers, scenario: Scenario) -> Worst:
    network, worst = with_boundaries(build_network(scenario), workers), NO_PORT
    if network.ports:
        asked = Question(network, 0, precision=precision, each_flow=False, workers=workers)
        place, found = worst_port(asked, by)
        worst = {"port": network.ports[place].name}
        worst |= loss_columns(None if isinstance(found, Declined) else found.loss)
    return worst | _worst_class(solve_calls(network).tables["calls"])


def worst_simulated(workers: Workers, scenario: Scenario) -> Worst:
    network = with_boundaries(build_run(scenario), workers)
    tables, worst = findings(network, replicate(network, workers, no_progress)).tables, NO_PORT
    if ports := tables["ports"]:
        row = max(ports, key=lambda row: (row["lost"] and row["clr"], row["utilization"]))
        worst = {key: row[key] for key in ("port", "clr", "clr_low", "clr_high")}
        worst |= {"method": "simulation", "offered": row["offered"], "lost": row["lost"]}
    return worst | _worst_class(tables["calls"])


def failure_cautions(rows: Rows) -> Iterator[str]:
    yield from naming(
        "Some traffic has no other way if a link fails, and no size of link mends that: {}.",
        (
            f"{row['link']}" + f" cuts off {row['cut_off'][:80]}" * bool(row["cut_off"])
            for row in rows
            if row["disconnected"]
        ),
    )
