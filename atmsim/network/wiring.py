"""Building the processes of a blueprint, and the order and the step in which they run."""

import itertools
import math
from collections import defaultdict

import networkx as nx
import numpy as np
import simpy

from atmsim.network.blueprint import Blueprint, Entry
from atmsim.network.entry import needs_rules, rules_of
from atmsim.network.generator import Generator
from atmsim.network.ledger import EXIT, Ledger
from atmsim.network.port import Port
from atmsim.network.scheduled_port import ScheduledPort
from atmsim.network.stage import CAUGHT_UP, Channel
from atmsim.randomness import stream_key
from atmsim.sources.base import MOST_EVENTS_IN_A_STEP
from atmsim.trains import make_tag
from atmsim.units import PICOSECONDS

_TRAIN_CELLS = 24_000  # long enough to hide Python's share, short enough to stay in the cache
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
    ports = [
        ScheduledPort(env, ranks[place], spec, ledger, blueprint.flows)
        if spec.discipline
        else Port(env, ranks[place], spec, ledger)
        for place, spec in enumerate(blueprint.ports)
    ]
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
    for port, flows in zip(ports, blueprint.flows_by_port(), strict=False):
        direct = all(len(f.route) == 1 and f.entry.shape_limit is None for f in flows)
        if len(flows) == 1 and direct and not port.spec.discipline:
            port.only_flow = int(np.flatnonzero(port.next_of == EXIT)[0])
        if (ends_here := ledger.has_packets & (port.next_of == EXIT)).any():
            port.packets_end = ends_here
    return ports


def build_generators(
    env: simpy.Environment,
    blueprint: Blueprint,
    ledger: Ledger,
    ports: list[Port],
    replication: int,
) -> dict[int, Generator]:
    """The generator of each flow. Permanent flows share one where they can."""
    sharing = defaultdict(list)
    for number, flow in enumerate(blueprint.flows):
        alone = None if flow.calls is None else number
        sharing[id(flow.source), flow.route[0], flow.entry.shape_limit is None, alone].append(
            number
        )
    counts = np.array([flow.count for flow in blueprint.flows], np.int64)
    first_circuits = ledger.new_circuits(int(counts.sum())) + counts.cumsum() - counts
    rules = rules_of(blueprint.flows) if any(map(needs_rules, blueprint.flows)) else None
    generators: dict[int, Generator] = {}
    for (_, first, unshaped, _), numbers in sharing.items():
        flows = [blueprint.flows[number] for number in numbers]
        ports[first].inputs.append(channel := Channel(ports[first]))
        own_rules = rules if any(map(needs_rules, flows)) else None
        generator = Generator(
            env,
            CAUGHT_UP - len(ports) - 1,
            flows[0].source,
            channel,
            ledger,
            own_rules,
            as_packed=all(flow.entry == Entry() for flow in flows),
        )
        generator.shapes = not unshaped
        keys = [stream_key(blueprint.seed, replication, "connection", flow.name) for flow in flows]
        owners = np.repeat(numbers, counts[numbers])
        copies = np.concatenate([np.arange(flow.count) for flow in flows])
        tags = make_tag(owners, first_circuits[owners] + copies)
        generator.add(np.repeat(np.array(keys, np.uint64), counts[numbers]), tags, copies)
        generators |= dict.fromkeys(numbers, generator)
    return generators


def step_ticks(blueprint: Blueprint, stages: int) -> int:
    """How far the clock moves at a time. It changes speed and memory, never a result."""
    copies = sum(flow.copies for flow in blueprint.flows)
    rate = sum(flow.mean_rate for flow in blueprint.flows) + 1e-12
    busiest = sum(max(flow.copies, 1) * flow.source.event_rate for flow in blueprint.flows) + 1e-12
    cells = max(
        _TRAIN_CELLS * stages * rate / (rate + blueprint.hop_rate), _CELLS_A_COPY * copies, 1
    )
    cells = blueprint.train_cells or min(cells, _MOST_CELLS_IN_A_STEP)
    attempts = sum(c.arrivals.mean_rate for c in blueprint.calls if c.offers[0][1] is not None)
    seconds = min(cells / rate, MOST_EVENTS_IN_A_STEP / busiest, _TRAIN_CELLS / (attempts + 1e-12))
    return math.ceil(seconds * PICOSECONDS)
