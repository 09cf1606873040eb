"""One value of a plan, put to the test by the solver or by simulation."""

import math
from typing import NamedTuple

import numpy as np

from atmsim.analysis.solving import solve_ports
from atmsim.errors import InputError
from atmsim.execution.workers import Workers, no_progress
from atmsim.network.blueprint import Blueprint
from atmsim.runs.replicating import findings, replicate
from atmsim.sources.replay import Replay

_LOSSES_TO_SHOW = 100  # that a run must be long enough to lose at the target
_LOSSES_IN_A_REPLAY = 30  # fewer, as nothing in it is random
_UNSEEN = 3.7  # events that a run may miss one time in forty


class Trial(NamedTuple):
    """The worst of the ports that matter."""

    clr: float
    judged: float  # what is held against the target: for a simulation, the interval's top
    late: float
    method: str
    note: str
    warnings: tuple[str, ...] = ()
    resolution: float = 0.0  # a loss that a run could miss, if it came in bursts of the size seen


def solved(network: Blueprint, places: list[int], max_wait: float, quickly: bool = False) -> Trial:
    found = list(solve_ports(network, places, max_wait, quickly=quickly))
    worst = max(found, key=lambda each: each.clr)
    method = min(str(each.method) for each in found)  # approximation, then bound, then exact
    return Trial(worst.clr, worst.clr, max(each.late for each in found), method, worst.note)


def simulated(blueprint: Blueprint, places: list[int], max_wait: float, workers: Workers) -> Trial:
    pool = replicate(blueprint, workers, no_progress)
    run = findings(blueprint, pool)
    lossy = [row for row in (run.tables["ports"][at] for at in places) if row["lost"]]
    clr = max((row["clr"] for row in lossy), default=0.0)
    late = max(pool.waits[at].share_longer(max_wait) for at in places)
    none_seen = "" if lossy else "; no cell was lost at the answer"
    if _is_replay(blueprint):
        return Trial(clr, clr, late, "simulation", f"the trace replayed{none_seen}")
    lost, offered = (pool.samples("ports", name)[:, places] for name in ("lost", "offered"))
    burst = lost.var(axis=0, ddof=1) / np.maximum(lost.mean(axis=0), 1e-9)
    return Trial(
        clr,
        max((row["clr_high"] for row in lossy), default=0.0),
        late,
        "simulation",
        f"the same traffic at every value, judged by the top of the 95% interval{none_seen}",
        tuple(run.warnings),
        float((_UNSEEN * burst / np.maximum(offered.sum(axis=0), 1)).max()),
    )


def check_length(
    blueprint: Blueprint, places: list[int], target: float, resolution: float = 0
) -> None:
    """Refuse a run that has too few cells, or too few bursts of loss, to show the target."""
    passing, fixed = blueprint.flows_by_port(), _is_replay(blueprint)
    seconds = [
        min(blueprint.duration, flow.source.length if flow.count else math.inf)
        for flow in blueprint.flows
    ]
    sent = {
        flow.name: flow.mean_rate * time
        for flow, time in zip(blueprint.flows, seconds, strict=True)
    }
    cells = min(sum(sent[flow.name] for flow in passing[at]) for at in places)
    cells *= 1 if fixed else blueprint.replications
    needed = max(_LOSSES_IN_A_REPLAY if fixed else _LOSSES_TO_SHOW, resolution * cells) / target
    if cells < needed:
        cure = "fit a model to the trace" if fixed else "lengthen run.duration"
        raise InputError(
            f"the run is too short to show a loss of {target:g}: that takes {needed:.2g} cells, "
            f"and it has {cells:.2g}. Raise the target, or {cure}."
        )


def _is_replay(blueprint: Blueprint) -> bool:
    """Whether nothing in the run is random."""
    return not blueprint.calls and all(
        isinstance(flow.source, Replay) and (flow.count <= 1 or flow.source.aligned)
        for flow in blueprint.flows
        if flow.count
    )
