"""The most connections, least rate or least buffer that meets a loss target."""

import functools
import math
from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from atmsim.errors import InputError
from atmsim.network.blueprint import Blueprint
from atmsim.queueing.search import boundary
from atmsim.scenario.build import build_network, build_run
from atmsim.scenario.scenario import Scenario
from atmsim.schema import Number, PositiveTime, Table
from atmsim.sources.replay import Replay
from atmsim.study.findings import Findings
from atmsim.study.knobs import Knob
from atmsim.study.replicating import findings, replicate
from atmsim.study.solving import solve_ports
from atmsim.study.workers import Workers, no_progress
from atmsim.units import CELL_BITS

_LOSSES_TO_SHOW = 100  # that a run must be long enough to lose at the target
_LOSSES_IN_A_REPLAY = 30  # fewer, as nothing in it is random
_REGION_POINTS = 11


class Goal(Table):
    target_clr: Annotated[Number, Field(ge=1e-100, lt=1)]
    max_wait: PositiveTime | None = None
    by: Literal["solver", "simulation"] | None = None


class Trial(NamedTuple):
    """The worst of the ports that matter, at one value."""

    clr: float
    judged: float  # what is held against the target: for a simulation, the interval's top
    late: float
    method: str
    note: str
    warnings: tuple[str, ...] = ()


class Planner:
    def __init__(self, goal: Goal, workers: Workers, tick: Callable[[], None]) -> None:
        self.goal, self.workers, self.tick = goal, workers, tick

    def plan(self, scenario: Scenario, knob: Knob) -> Findings:
        # The scenario need not give the value that is sought.
        probe = scenario.with_changes(
            knob.setting({"count": 1, "rate": 1e6, "buffer": 64}[knob.kind])
        )
        network = build_network(probe)
        places = knob.places(probe, network)
        solves, why = self._solvable(network, places)
        trials: dict[float, Trial] = {}

        def excess(value: float) -> float:
            if value not in trials:
                changed = scenario.with_changes(knob.setting(value))
                trials[value] = (self._solved if solves else self._simulated)(changed, places)
                self.tick()
            # A larger buffer only lengthens waits, so there the limit is checked afterwards.
            worst = max(trials[value].judged, 0 if knob.kind == "buffer" else trials[value].late)
            return math.log(max(worst / self.goal.target_clr, 1e-300))

        def roughly(value: float) -> float:
            changed = build_network(scenario.with_changes(knob.setting(value)))
            worst = max(found.clr for found in solve_ports(changed, places, quickly=True))
            return math.log(max(worst / self.goal.target_clr, 1e-300))

        start, safest, boldest = knob.span(network, places)
        whole = knob.kind != "rate"
        if solves:  # the bound is cheap, and its answer is a good place to start
            start = boundary(functools.cache(roughly), start, safest, boldest, whole=whole) or start
        else:
            self._check_length(
                build_run(scenario.with_changes(knob.setting(max(start, 1)))), places, knob
            )
        value = boundary(excess, start, safest, boldest, whole=whole)
        if value is None:
            raise InputError(
                f"no value meets the target: at {safest:,.0f} the loss is still "
                f"{trials[safest].judged:.2g}. Raise the link's rate, or lessen the traffic.",
                knob.key,
            )
        if (found := trials[value]).late > self.goal.target_clr:
            raise InputError(
                f"the loss target needs {value:,.0f} cells, and then {found.late:.2g} of the cells "
                "wait too long. Raise the link's rate, or relax a limit.",
                knob.key,
            )
        if not solves and value:
            self._check_length(build_run(scenario.with_changes(knob.setting(value))), places, knob)
        peak, mean = (knob.allocation(network, places, by) for by in ("peak", "mean"))
        facts: dict[str, Any] = {
            "key": knob.key,
            "value": value,
            "bit_rate": value * CELL_BITS if knob.kind == "rate" else None,
            "clr": found.clr,
            "method": found.method,
            "note": found.note + why,
            "target_clr": self.goal.target_clr,
            "max_wait_s": self.goal.max_wait,
            "peak_allocation": peak,
            "mean_allocation": mean,
            "multiplexing_gain": (value / peak if knob.kind == "count" else peak / value)
            if peak
            else None,
        }
        tried = [
            {"value": at, "clr": trials[at].clr, "method": trials[at].method}
            for at in sorted(trials)
        ]
        return Findings(facts, {"trials": tried}, list(found.warnings))

    def region(self, scenario: Scenario, first: Knob, second: Knob) -> list[dict[str, Any]]:
        """The most of the first connection, beside none of the second up to the most."""
        if first == second or {first.kind, second.kind} != {"count"}:
            raise InputError("a region needs the counts of two different connections.", "find")
        most = self.plan(scenario.with_changes(first.setting(0)), second).facts["value"]
        rows = []
        for count in np.unique(np.linspace(0, most, _REGION_POINTS).round()).astype(int).tolist():
            found = self.plan(scenario.with_changes(second.setting(count)), first).facts
            kept = ("clr", "method", "peak_allocation", "mean_allocation")
            rows.append(
                {second.key: count, first.key: found["value"]} | {k: found[k] for k in kept}
            )
        return rows

    def _solvable(self, network: Blueprint, places: list[int]) -> tuple[bool, str]:
        if self.goal.by == "simulation":
            return False, ""
        reasons = [
            found.note for found in solve_ports(network, places, quickly=True) if not found.method
        ]
        if reasons and self.goal.by == "solver":
            raise InputError(f"the solver does not apply: {reasons[0]}. Leave this out.", "by")
        return not reasons, f", as {reasons[0]}" if reasons else ""

    def _solved(self, scenario: Scenario, places: list[int]) -> Trial:
        found = list(solve_ports(build_network(scenario), places, self.goal.max_wait or math.inf))
        worst = max(found, key=lambda each: each.clr)
        method = min(str(each.method) for each in found)  # approximation, then bound, then exact
        return Trial(worst.clr, worst.clr, max(each.late for each in found), method, worst.note)

    def _simulated(self, scenario: Scenario, places: list[int]) -> Trial:
        blueprint = build_run(scenario)
        pool = replicate(blueprint, self.workers, no_progress)
        run, fixed = findings(blueprint, pool), _is_replay(blueprint)
        rows = [run.tables["ports"][at] for at in places if run.tables["ports"][at]["offered"]]
        late = max(pool.waits[at].share_longer(self.goal.max_wait or math.inf) for at in places)
        return Trial(
            max((row["clr"] for row in rows), default=0.0),
            max(
                (row["clr" if fixed or not row["lost"] else "clr_high"] for row in rows),
                default=0.0,
            ),
            late,
            "simulation",
            "the trace replayed"
            if fixed
            else "the same traffic at every value, judged by the top of the 95% interval",
            () if fixed else tuple(run.warnings),
        )

    def _check_length(self, blueprint: Blueprint, places: list[int], knob: Knob) -> None:
        passing, fixed = blueprint.flows_by_port(), _is_replay(blueprint)
        cells = min(
            sum(f.mean_rate * min(blueprint.duration, f.source.length) for f in passing[at])
            for at in places
        )
        cells *= 1 if fixed else blueprint.replications
        needed = (_LOSSES_IN_A_REPLAY if fixed else _LOSSES_TO_SHOW) / self.goal.target_clr
        if cells < needed:
            cure = "fit a model to the trace" if fixed else "lengthen run.duration"
            raise InputError(
                f"the run is too short to show a loss of {self.goal.target_clr:g}: that takes "
                f"{needed:.2g} cells, and it has {cells:.2g}. Raise the target, or {cure}.",
                knob.key,
            )


def _is_replay(blueprint: Blueprint) -> bool:
    """Whether nothing in the run is random."""
    return not blueprint.calls and all(
        isinstance(flow.source, Replay) and (flow.count <= 1 or flow.source.aligned)
        for flow in blueprint.flows
        if flow.count
    )
