"""The most connections, least rate or least buffer that meets a loss target."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from atmsim.analysis import sampled
from atmsim.analysis.methods import By, solve_port
from atmsim.analysis.question import TOO_SHORT, Declined, Question
from atmsim.errors import InputError
from atmsim.execution.findings import Findings, Rows
from atmsim.execution.workers import Workers
from atmsim.network.blueprint import Blueprint
from atmsim.planning import trials
from atmsim.planning.goal import Goal
from atmsim.planning.guided import guided_boundary
from atmsim.planning.trials import Trial
from atmsim.planning.unknowns import Unknown
from atmsim.queueing.search import boundary
from atmsim.runs.cautions import naming
from atmsim.scenario.build import build_network, build_run
from atmsim.scenario.scenario import Scenario
from atmsim.units import CELL_BITS, show_bit_rate

_REGION_POINTS = 11
_FAR_MORE = 10  # times its port's target, that a connection must lose to be pointed out
_CURVE = (1e-3, 1e3, 1e6, 1e-6)  # losses to draw besides, as multiples of the target


class Search:
    """One unknown of one scenario, and the values that have been tried for it."""

    def __init__(
        self,
        scenario: Scenario,
        unknown: Unknown,
        goal: Goal,
        workers: Workers,
        tick: Callable[[], None],
    ) -> None:
        self.scenario, self.unknown, self.goal = scenario, unknown, goal
        self.workers, self.tick = workers, tick
        self.network, self.places = unknown.probe(scenario)
        held = [goal.target_of(f) for f in self.network.flows if set(f.route) & set(self.places)]
        if not (targets := [*filter(None, [goal.target_clr, *held])]):
            raise InputError(
                "is missing. Give the loss allowed, such as --target-clr 1e-9.", "target_clr"
            )
        self.target = min(targets)
        self.start, *self.ends = unknown.span(self.network, self.places)
        self.by, self.why_simulated = self._method()
        self.trials: dict[float, Trial] = {}
        self._guess = functools.cache(self._guessed)

    def _method(self) -> tuple[By | None, str]:
        """None is simulation."""
        if self.goal.by == "simulation":
            return None, ""
        if self.goal.by:
            return self.goal.by, ""
        network = self._at(2) if self.unknown.kind == "count" else self.network
        if trials.is_replay(network):
            return None, ""
        for place in trials.ports_needed(network, self.places, self.goal):
            if not sampled.applies(question := Question(network, place)):
                found = solve_port(question, "sampling")
                if isinstance(found, Declined):
                    return None, f"{found.reason}; "
                if self.scenario.run.duration:  # a run does better than a bound
                    return None, "the traffic cannot be sampled; "
        return "solver", ""

    def _at(
        self, value: float, build: Callable[[Scenario], Blueprint] = build_network
    ) -> Blueprint:
        return build(self.scenario.with_changes(self.unknown.setting(value)))

    def _excess(self, trial: Trial) -> float:
        # A larger buffer only lengthens waits, so there the limit is checked afterwards.
        late = 0 if self.unknown.kind == "buffer" else trial.late / self.target
        return math.log(max(trial.worst.high / trial.worst.target, late, 1e-300))

    def _tested(self, value: float) -> float:
        if value not in self.trials:
            self.trials[value] = (
                trials.solved(self._at(value), self.places, self.goal, self.by, self.workers)
                if self.by
                else trials.simulated(
                    self._at(value, build_run), self.places, self.goal, self.workers
                )
            )
            self.tick()
        return self._excess(self.trials[value])

    def _guessed(self, value: float) -> float:
        network = self._at(value)
        if (loss := trials.guessed(network, self.places)) is not None:
            return math.log(max(loss / self.target, 1e-300))
        try:
            return self._excess(
                trials.solved(network, self.places, self.goal, "bound", self.workers)
            )
        except InputError:  # there is no bound either
            return 1.0

    def answer(self) -> float:
        whole, start = self.unknown.kind != "rate", self.start
        self._check_not_overloaded()
        if not self.by:
            trials.check_length(self._at(max(start, 1), build_run), self.places, self.goal)
        elif (
            self.by != "bound"
            and (rough := boundary(self._guess, start, *self.ends, whole=whole)) is not None
        ):
            start = rough
        self._tested(start)
        if self.by and self.by != "bound" and not self._solves_exactly(start):
            noise = self.goal.precision
            value = guided_boundary(
                self._tested, self._guess, start, *self.ends, whole=whole, noise=noise
            )
        else:
            value = boundary(self._tested, start, *self.ends, whole=whole)
        if value is None:
            worst = self.trials[self.ends[0]].worst
            raise InputError(
                f"no value meets the target: at {self.ends[0]:,.0f} the loss of {worst.name} is "
                f"still up to {worst.high:.2g}. Raise the link's rate, or lessen the traffic.",
                self.unknown.key,
            )
        if self.trials[value].late > self.target:
            raise InputError(
                f"the loss target needs {value:,.0f} cells, and then {self.trials[value].late:.2g} "
                "of the cells wait too long. Raise the link's rate, or relax a limit.",
                self.unknown.key,
            )
        if not self.by and value:  # the nearest value that failed shows how bursty losses are
            resolution = self._nearest_failure(value).resolution
            trials.check_length(self._at(value, build_run), self.places, self.goal, resolution)
        return value

    def _solves_exactly(self, value: float) -> bool:
        worst = self.trials[value].worst
        return worst.method == "exact" and (worst.clr > 0 or trials.is_replay(self._at(value)))

    def _check_not_overloaded(self) -> None:
        """No buffer helps a link that is too slow, and searching for one would take long."""
        for place in self.places if self.unknown.kind == "buffer" else ():
            question = Question(self.network, place)
            if question.excess > (self.goal.target_clr or 1):
                rate = question.port.rate
                raise InputError(
                    f"no value meets the target, as {question.port.name} is overloaded: "
                    f"{show_bit_rate(rate / (1 - question.excess))} comes on average, and it can "
                    f"send {show_bit_rate(rate)}. Raise the link's rate, or lessen the traffic.",
                    self.unknown.key,
                )

    def _nearest_failure(self, value: float) -> Trial:
        failed = [each for each in self.trials if self._tested(each) > 0]
        return self.trials[min(failed, key=lambda each: abs(each - value), default=value)]

    def findings(self, value: float) -> Findings:
        found, unknown = self.trials[value], self.unknown
        several = sum(1 for flow in self._at(value).flows if flow.mean_rate) > 1
        rough = found.worst.high - found.worst.low > 2 * self.goal.precision * found.worst.clr
        if self.by and (several or rough):
            final = trials.solved(
                self._at(value), self.places, self.goal, self.by, self.workers, final=True
            )
            kept = (
                final if self._excess(final) <= 0 else found._replace(connections=final.connections)
            )
            found = self.trials[value] = kept
        peak, mean = (unknown.allocation(self.network, self.places, by) for by in ("peak", "mean"))
        gain = None
        if peak and value:
            gain = value / peak if unknown.kind == "count" else peak / value
        facts: dict[str, Any] = {
            "key": unknown.key,
            "value": value,
            "bit_rate": value * CELL_BITS if unknown.kind == "rate" else None,
            **_loss_columns(found),
            "note": self.why_simulated + found.worst.note,
            "worst": found.worst.name,
            "target_clr": self.goal.target_clr or self.target,
            "per": self.goal.per,
            "max_wait_s": self.goal.max_wait,
            "peak_allocation": peak,
            "mean_allocation": mean,
            "multiplexing_gain": gain,
        }
        warnings = [*found.warnings, *self._cautions(value, mean)]
        return Findings(facts, {"trials": self.rows()}, warnings)

    def _cautions(self, value: float, mean: float | None) -> Iterator[str]:
        found, beyond = self.trials[value], self._nearest_failure(value)
        if not self.by and mean and value:
            load = value / mean if self.unknown.kind == "count" else mean / value
            if load > 1.05 + self.target:
                yield "The answer overloads the link, and holds only for so short a run."
        if (
            self.by not in (None, "bound")
            and beyond.worst.method == "bound"
            and beyond.worst.low <= beyond.worst.target < beyond.worst.high
            and beyond is not found
        ):
            yield (
                f"The next value was ruled out by a bound alone ({beyond.worst.note}), so the "
                "answer is safe but may be far too cautious."
            )
        if not any(TOO_SHORT in warning for warning in found.warnings) and self.by:
            yield from (warning for warning in beyond.warnings if TOO_SHORT in warning)
        held = {flow.name for flow in self.network.flows if self.goal.target_of(flow)}
        worse = {
            name: share
            for name, share in found.connections.items()
            if name not in held and share.high > _FAR_MORE * self.target and share.method != "bound"
        }
        yield from naming(
            "The target holds for the port as a whole, but {} loses far more of its own cells. "
            "Add --per connection to hold every connection to it.",
            (
                f"{name} ({worse[name].value:.2g})"
                for name in sorted(worse, key=lambda n: -worse[n].value)
            ),
        )

    def rows(self) -> Rows:
        return [
            {"value": value} | _loss_columns(self.trials[value]) for value in sorted(self.trials)
        ]

    def curve(self, answer: float) -> Rows:
        """The values tried, and a few more, at which the loss is decades from the target."""
        anchor = self._nearest_failure(answer).worst
        at = next(value for value, trial in self.trials.items() if trial.worst is anchor)
        if not self.by or not anchor.clr:
            return self.rows()
        offset = math.log(anchor.clr / self.target) - self._guess(at)
        rows = {row["value"]: row for row in self.rows()}
        for multiple in (each for each in _CURVE if 1e-20 < each * self.target < 0.02):
            excess = functools.partial(self._shifted_guess, offset - math.log(multiple))
            value = boundary(excess, answer or 1, *self.ends, whole=self.unknown.kind != "rate")
            if value and value not in rows and value not in self.ends:
                loose = Goal(
                    target_clr=multiple * self.target / 1e3, per=self.goal.per, precision=0.5
                )
                found = trials.solved(self._at(value), self.places, loose, self.by, self.workers)
                self.tick()
                rows[value] = {"value": value} | _loss_columns(found)
        return [rows[value] for value in sorted(rows)]

    def _shifted_guess(self, offset: float, value: float) -> float:
        return self._guess(value) + offset


def _loss_columns(trial: Trial) -> dict[str, Any]:
    worst = trial.worst
    return {"clr": worst.clr, "clr_low": worst.low, "clr_high": worst.high, "method": worst.method}


def region(
    search: Callable[[Scenario, Unknown], Search],
    scenario: Scenario,
    first: Unknown,
    second: Unknown,
) -> Rows:
    """The most of the first connection, beside none of the second up to the most."""
    if first == second or {first.kind, second.kind} != {"count"}:
        raise InputError("a region needs the counts of two different connections.", "find")
    most, rows = search(scenario.with_changes(first.setting(0)), second).answer(), []
    for count in np.unique(np.linspace(0, most, _REGION_POINTS).round()).astype(int).tolist():
        each = search(scenario.with_changes(second.setting(count)), first)
        value = each.answer()
        allocations = {
            f"{by}_allocation": first.allocation(each.network, each.places, by)
            for by in ("peak", "mean")
        }
        rows.append(
            {second.key: count, first.key: value} | _loss_columns(each.trials[value]) | allocations
        )
    return rows
