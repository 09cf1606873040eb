"""The most connections, least rate or least buffer that meets a loss target."""

import functools
import math
from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from atmsim.analysis.solving import solve_ports
from atmsim.errors import InputError
from atmsim.execution.findings import Findings
from atmsim.execution.workers import Workers
from atmsim.network.blueprint import Blueprint
from atmsim.planning.trials import Trial, check_length, simulated, solved
from atmsim.planning.unknowns import Unknown
from atmsim.queueing.search import boundary
from atmsim.scenario.build import build_network, build_run
from atmsim.scenario.scenario import Scenario
from atmsim.schema import Number, PositiveTime, Table
from atmsim.units import CELL_BITS

_REGION_POINTS = 11


class Goal(Table):
    target_clr: Annotated[Number, Field(ge=1e-100, lt=1)]
    max_wait: PositiveTime | None = None
    by: Literal["solver", "simulation"] | None = None


class Planner:
    def __init__(self, goal: Goal, workers: Workers, tick: Callable[[], None]) -> None:
        self.goal, self.workers, self.tick = goal, workers, tick

    def plan(self, scenario: Scenario, unknown: Unknown) -> Findings:
        network, places = unknown.probe(scenario)
        solves, why = self._solvable(network, places)
        value, trials = self._search(
            scenario, unknown, places, unknown.span(network, places), solves
        )
        found, warnings = trials[value], list(trials[value].warnings)
        peak, mean = (unknown.allocation(network, places, by) for by in ("peak", "mean"))
        gain = None
        if peak and value:
            gain = value / peak if unknown.kind == "count" else peak / value
        if (
            mean
            and value
            and (value / mean if unknown.kind == "count" else mean / value)
            > 1.05 + self.goal.target_clr
        ):
            warnings.append("The answer overloads the link, and holds only for so short a run.")
        facts: dict[str, Any] = {
            "key": unknown.key,
            "value": value,
            "bit_rate": value * CELL_BITS if unknown.kind == "rate" else None,
            "clr": found.clr,
            "method": found.method,
            "note": why + found.note,
            "target_clr": self.goal.target_clr,
            "max_wait_s": self.goal.max_wait,
            "peak_allocation": peak,
            "mean_allocation": mean,
            "multiplexing_gain": gain,
        }
        tried = [
            {"value": at, "clr": each.clr, "method": each.method} for at, each in trials.items()
        ]
        return Findings(facts, {"trials": tried}, warnings)

    def _search(
        self,
        scenario: Scenario,
        unknown: Unknown,
        places: list[int],
        span: tuple[float, float, float],
        solves: bool,
    ) -> tuple[float, dict[float, Trial]]:
        """The answer, and all values tried, in order."""
        target, max_wait = self.goal.target_clr, self.goal.max_wait or math.inf
        (start, *ends), whole = span, unknown.kind != "rate"
        trials: dict[float, Trial] = {}

        def at(value: float) -> Blueprint:
            return (build_network if solves else build_run)(
                scenario.with_changes(unknown.setting(value))
            )

        def excess(trial: Trial) -> float:
            # A larger buffer only lengthens waits, so there the limit is checked afterwards.
            worst = max(trial.judged, 0 if unknown.kind == "buffer" else trial.late)
            return math.log(max(worst / target, 1e-300))

        def tested(value: float) -> float:
            if value not in trials:
                test = solved if solves else functools.partial(simulated, workers=self.workers)
                trials[value] = test(at(value), places, max_wait)
                self.tick()
            return excess(trials[value])

        if solves:  # the bound is cheap, and its answer is a good place to start
            roughly = functools.cache(
                lambda value: excess(solved(at(value), places, max_wait, True))
            )
            start = boundary(roughly, start, *ends, whole=whole) or start
        else:
            check_length(at(max(start, 1)), places, target)
        if (answer := boundary(tested, start, *ends, whole=whole)) is None:
            raise InputError(
                f"no value meets the target: at {ends[0]:,.0f} the loss is still "
                f"{trials[ends[0]].judged:.2g}. Raise the link's rate, or lessen the traffic.",
                unknown.key,
            )
        if trials[answer].late > target:
            raise InputError(
                f"the loss target needs {answer:,.0f} cells, and then {trials[answer].late:.2g} of "
                "the cells wait too long. Raise the link's rate, or relax a limit.",
                unknown.key,
            )
        if not solves and answer:  # the nearest value that failed shows how bursty losses are
            failed = [value for value in trials if tested(value) > 0]
            nearest = min(failed, key=lambda value: abs(value - answer), default=answer)
            check_length(at(answer), places, target, trials[nearest].resolution)
        return answer, dict(sorted(trials.items()))

    def region(self, scenario: Scenario, first: Unknown, second: Unknown) -> list[dict[str, Any]]:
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
        return not reasons, f"{reasons[0]}; " if reasons else ""
