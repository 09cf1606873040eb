"""Building the processes of a blueprint, and the order and the step in which they run."""

import itertools
import math
from collections import defaultdict

import networkx as nx
import numpy as np
import simpy

from atmsim.network.blueprint import Blueprint
from atmsim.network.generator import Generator
from atmsim.network.ledger import EXIT, Ledger
from atmsim.network.port import Port
from atmsim.network.stage import CAUGHT_UP, Channel
from atmsim.randomness import stream_key
from atmsim.sources.base import MOST_EVENTS_IN_A_STEP
from atmsim.sources.emitter import Emitter
from atmsim.units import PICOSECONDS

_TRAIN_CELLS = 16_000  # long enough to hide Python's share, short enough to stay in the cache
_CELLS_A_COPY = 16  # in one step, to pay for fetching the copy's state
_MOST_CELLS_IN_A_STEP = 1_000_000


def _upstream_first(feeds: nx.DiGraph) -> list[int]:
    """Ports in an order in which each follows those that feed it, but for one step of a ring."""
    groups = nx.condensation(feeds)
    order: list[int] = []
    for group in nx.topological_sort(groups):
        ring = feeds.subgraph(groups.nodes[group]["members"])
        order += reversed(list(nx.dfs_postorder_nodes(ring, min(ring))))
    return order


def build_ports(env: simpy.Environment, blueprint: Blueprint, ledger: Ledger) -> list[Port]:
    feeds = nx.DiGraph()
    feeds.add_nodes_from(range(len(blueprint.ports)))
    for flow in blueprint.flows:
        nx.add_path(feeds, flow.route)
    ranks = {
        place: rank for rank, place in enumerate(_upstream_first(feeds), CAUGHT_UP - len(feeds))
    }
    ports = [Port(env, ranks[place], spec, ledger) for place, spec in enumerate(blueprint.ports)]
    ways = {}
    for here, there in feeds.edges:
        ways[here, there] = len(ports[here].outputs)
        channel = Channel(ports[there], known=ports[here].hop)
        ports[here].outputs.append(channel)
        ports[there].inputs.append(channel)
    for number, flow in enumerate(blueprint.flows):
        for here, there in itertools.pairwise(flow.route):
            ports[here].next_of[number] = ways[here, there]
        ports[flow.route[-1]].next_of[number] = EXIT
    return ports


def build_generators(
    env: simpy.Environment,
    blueprint: Blueprint,
    ledger: Ledger,
    ports: list[Port],
    replication: int,
) -> list[Generator]:
    sharing = defaultdict(list)
    for number, flow in enumerate(blueprint.flows):
        sharing[id(flow.source), flow.route[0]].append(number)
    generators = []
    for (_, first), numbers in sharing.items():
        flows = [blueprint.flows[number] for number in numbers]
        ports[first].inputs.append(channel := Channel(ports[first]))
        generator = Generator(env, CAUGHT_UP - len(ports) - 1, flows[0].source, channel, ledger)
        keys = [stream_key(blueprint.seed, replication, "connection", flow.name) for flow in flows]
        counts = [flow.count for flow in flows]
        generator.add(
            np.repeat(numbers, counts),
            np.repeat(np.array(keys, np.uint64), counts),
            np.concatenate([np.arange(count) for count in counts]),
        )
        generators.append(generator)
    return generators


def step_ticks(blueprint: Blueprint, stages: int) -> int:
    """How far the clock moves at a time. It changes speed and memory, never a result."""
    copies = sum(flow.count for flow in blueprint.flows)
    rate = sum(flow.mean_rate for flow in blueprint.flows) + 1e-12
    busiest = sum(flow.count * flow.source.event_rate for flow in blueprint.flows) + 1e-12
    cells = max(_TRAIN_CELLS * stages * rate / (rate + blueprint.hop_rate), _CELLS_A_COPY * copies)
    cells = blueprint.train_cells or min(cells, _MOST_CELLS_IN_A_STEP)
    seconds = min(cells / rate, MOST_EVENTS_IN_A_STEP / busiest)
    return min(math.ceil(seconds * PICOSECONDS), Emitter.longest_step(copies))
