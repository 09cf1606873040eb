"""Each port's loss without simulating, by the best method that its traffic allows."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Literal, NamedTuple

from atmsim.analysis.blocking import solve_calls
from atmsim.execution.findings import Findings
from atmsim.network.blueprint import Blueprint, Flow, PortSpec
from atmsim.network.simulation import Progress
from atmsim.queueing import mmpp_queue, periodic, superposition
from atmsim.queueing.chernoff import chernoff_loss
from atmsim.runs.summary import queue_bands
from atmsim.sources.cbr import CBR
from atmsim.sources.envelope import Envelope
from atmsim.sources.markov import MarkovSource

_MOST_OPERATIONS = 1.5e11  # some seconds
_MOST_BYTES = 8e8


class Solution(NamedTuple):
    method: Literal["exact", "bound", "approximation"] | None  # None if it cannot be solved
    note: str
    clr: float = math.nan
    mean_wait: float = math.nan
    late: float = math.nan  # the share of cells that wait past a given limit, or a bound on it
    queue: mmpp_queue.Queue | None = None


def solve_ports(
    blueprint: Blueprint,
    places: Sequence[int],
    longest_wait: float = math.inf,
    *,
    quickly: bool = False,
) -> Iterator[Solution]:
    """`quickly` gives only what holds at any rate, and spares the exact chain."""
    passing = blueprint.flows_by_port()
    for place in places:
        port, flows = blueprint.ports[place], [f for f in passing[place] if f.mean_rate]
        feeders = {
            flow.route[at - 1] if (at := flow.route.index(place)) else None for flow in flows
        }
        if not flows:
            yield Solution("exact", "no traffic", 0.0, 0.0, 0.0)
        elif port.discipline:
            yield Solution(None, "it has classes or rules for discarding")
        elif (
            not quickly
            and len(feeders) == 1
            and all(f is not None and blueprint.ports[f].rate <= port.rate for f in feeders)
        ):
            yield Solution("exact", "fed by one link that is no faster", 0.0, 0.0, 0.0)
        else:
            yield _qualified(_solve(port, flows, longest_wait, quickly), flows, feeders != {None})


def _qualified(found: Solution, flows: list[Flow], downstream: bool) -> Solution:
    doubts = ["the input is approximated: taken as it left the sources"] * downstream
    if any(flow.demand.enforced and flow.source.envelope for flow in flows):
        doubts.append("policing and shaping are ignored")
    if found.method and doubts:
        return found._replace(method="approximation", note="; ".join([found.note, *doubts]))
    return found


def _solve(port: PortSpec, flows: list[Flow], longest_wait: float, quickly: bool) -> Solution:
    if switched := [flow.name for flow in flows if flow.calls is not None]:
        return Solution(None, f"the calls of {switched[0]} come and go")
    wait = min(longest_wait * port.rate, port.buffer - 1)  # in cell times
    markov, envelopes = Counter[MarkovSource](), Counter[Envelope]()
    for flow in flows:
        if not (
            envelope := flow.source.envelope or (flow.demand.enforced and flow.demand.by_contract)
        ):
            return Solution(
                None, f"there is no formula for the {flow.source.model} source of {flow.name}"
            )
        envelopes[envelope] += flow.count
        if isinstance(flow.source, MarkovSource):
            markov[flow.source] += flow.count
    all_markov = markov.total() == envelopes.total()
    if all_markov and not quickly and (exact := _markov(port, list(markov.items()), wait)):
        return exact
    if all(isinstance(flow.source, CBR) and flow.source.envelope for flow in flows):
        rates = {flow.source.mean_rate for flow in flows}
        if len(rates) == 1:
            return _periodic(port, envelopes.total(), port.rate / rates.pop(), wait)
    loss_with = partial(chernoff_loss, envelopes.items(), port.rate)
    late = loss_with(int(wait) + 1) if wait < port.buffer - 1 else 0.0
    note = "many-sources Chernoff" + ", as the exact chain is too large" * all_markov
    return Solution("bound", note, loss_with(port.buffer), late=late)


def _markov(port: PortSpec, copies: superposition.Copies, wait: float) -> Solution | None:
    states, cells, events = superposition.size(copies)
    operations, memory = mmpp_queue.cost(states, cells / port.rate, events / port.rate, port.buffer)
    load = sum(count * source.mean_rate for source, count in copies) / port.rate
    if operations > _MOST_OPERATIONS or memory > _MOST_BYTES or load > 100:
        return None
    queue = mmpp_queue.solve_queue(*superposition.superpose(copies), port.rate, port.buffer)
    late = queue.arrival_shares[int(wait) + 1 :].sum()
    note = f"MMPP/D/1/K of {states} state{'s' * (states > 1)}"
    note += "; the loss is under 1e-140" * int(queue.loss < 1e-140)
    return Solution("exact", note, float(queue.loss), float(queue.mean_wait), float(late), queue)


def _periodic(port: PortSpec, streams: int, period: float, wait: float) -> Solution:
    if streams > period * (1 + 1e-9):
        full = _periodic(port, streams, streams, wait)
        loss = min(full.clr + 1 - period / streams, 1)
        note = "overloaded: the excess, and the loss at full load"
        return Solution("approximation", note, loss, late=float(wait < port.buffer - 1))
    loss, late = (periodic.waits_longer(streams, period, x) for x in (port.buffer - 1, wait))
    method: Literal["exact", "bound"] = "exact" if streams <= port.buffer else "bound"
    mean = periodic.mean_wait(streams, period) / port.rate
    return Solution(
        method, "N*D/D/1, over all phases", loss, mean, late if wait < port.buffer - 1 else 0.0
    )


def solve_network(blueprint: Blueprint, progress: Progress) -> Findings:
    findings = solve_calls(blueprint)
    findings.tables = {"ports": [], "queues": [], **findings.tables}
    solutions = solve_ports(blueprint, range(len(blueprint.ports)))
    for port, flows, found in zip(
        blueprint.ports, blueprint.flows_by_port(), solutions, strict=False
    ):
        permanent = all(flow.calls is None for flow in flows)
        findings.tables["ports"].append(
            {
                "port": port.name,
                "rate": float(port.rate),
                "buffer": port.buffer,
                "load": sum(flow.mean_rate for flow in flows) / port.rate
                if permanent
                else math.nan,
                "clr": found.clr,
                "method": found.method,
                "mean_wait_s": found.mean_wait,
                "note": found.note,
            }
        )
        if found.queue:
            findings.tables["queues"] += queue_bands(port.name, *found.queue[2:])
        if not found.method:
            findings.warnings.append(
                f"Port {port.name} cannot be solved: {found.note}. Use `atmsim run`."
            )
        progress(len(findings.tables["ports"]) / len(blueprint.ports))
    return findings


def is_solved(findings: Findings) -> bool:
    """Whether any port or class of calls has a figure."""
    return any(row["method"] for name in ("ports", "calls") for row in findings.tables[name])
