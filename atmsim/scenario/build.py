"""From a scenario to a blueprint. All wiring is checked here, before anything runs."""

import dataclasses
import math

import networkx as nx

from atmsim import limits
from atmsim.errors import InputError, located
from atmsim.network.blueprint import Blueprint, Flow, PortSpec
from atmsim.scenario.routing import Edge, Router
from atmsim.scenario.scenario import Scenario


def build_network(scenario: Scenario) -> Blueprint:
    """The ports and flows, with no duration yet: enough to solve."""
    with located(file=scenario.file):
        named = len(scenario.connections)
        limits.check(named, limits.NAMED_CONNECTIONS, "connections", "Group them with 'count'.")
        router, places, flows = Router(scenario.graph), dict[Edge, int](), []
        for name, connection in scenario.connections.items():
            with located("connections", name):
                with located("source"):
                    source = scenario.source(connection.source)
                route = [places.setdefault(edge, len(places)) for edge in router.edges(connection)]
                flows.append(Flow(name, source, tuple(route), connection.count))
        if not flows:
            raise InputError("there is no traffic. Add a [connections.NAME] table.")
        with located("connections"):
            copies = sum(flow.count for flow in flows)
            limits.check(copies, limits.CONNECTIONS, "connections", "Lower 'count'.")
        ports = tuple(_port(scenario.graph, edge) for edge in places)
        run = scenario.run
        return Blueprint(ports, tuple(flows), 0.0, run.warmup, run.seed, run.train_cells)


def build_run(scenario: Scenario, *, record: bool = False) -> Blueprint:
    network, run = build_network(scenario), scenario.run
    with located(file=scenario.file):
        for flow in network.flows:
            with located("connections", flow.name, "source"):
                flow.source.check_copies(flow.count * run.replications)
        with located("run", "duration"):
            duration = run.duration or _until_traces_end(network)
            seconds = duration + run.warmup
            limits.check(seconds, limits.CELL_RUN_SECONDS, "seconds", "Use more replications.")
            events = seconds * sum(flow.count * flow.source.event_rate for flow in network.flows)
            limits.check(events, limits.RUN_EVENTS, "cells and changes of state", "Shorten it.")
            if record:
                cells = seconds * network.hop_rate * run.replications
                limits.check(cells, 2 * limits.RECORDED_CELLS, "recorded cells", "Shorten it.")
    return dataclasses.replace(network, duration=duration, record=record)


def _until_traces_end(network: Blueprint) -> float:
    lengths = [flow.source.length for flow in network.flows if flow.source.length < math.inf]
    if not lengths:
        raise InputError('this key is missing. Add it under [run]: duration = "100 s".')
    if max(lengths) <= network.warmup:
        raise InputError("the traces end within the warm-up. Shorten run.warmup.")
    return (max(lengths) - network.warmup) * (1 + 1e-9) + 1e-9  # to take in the last cell


def _port(graph: nx.DiGraph, edge: Edge) -> PortSpec:
    keys, place = graph.edges[edge]["keys"], graph.edges[edge]["place"]
    for key, example in ("rate", '"OC-3"'), ("buffer", "100"):
        if key not in keys:
            problem = f"port {'>'.join(edge)} has no {key}. Add one, such as {key} = {example}."
            raise InputError(problem, (*place, key))
    with located(*place):
        port = PortSpec(*edge, **{"delay": 0.0, **keys})
        limits.check(
            port.buffer / port.rate + port.delay,
            limits.PORT_DELAY_SECONDS,
            "seconds of delay through a full buffer",
            "Check the rate, the buffer and the delay.",
        )
    return port
