"""The search for the most connections, least rate or least buffer that meets a loss target."""

import functools
import math
from collections.abc import Callable

from atmsim.analysis.methods import By, can_be_sampled, solve_port
from atmsim.analysis.question import Declined, Question
from atmsim.errors import InputError
from atmsim.execution.workers import Workers
from atmsim.network.blueprint import Blueprint
from atmsim.planning import trials
from atmsim.planning.goal import Goal
from atmsim.planning.trials import Trial
from atmsim.planning.unknowns import Unknown
from atmsim.queueing.guided import guided_boundary
from atmsim.queueing.search import boundary
from atmsim.scenario.build import build_network, build_run
from atmsim.scenario.scenario import Scenario
from atmsim.units import show_bit_rate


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
        self.guess = functools.cache(self._guessed)

    def _method(self) -> tuple[By | None, str]:
        """None is simulation."""
        if self.goal.by == "simulation":
            return None, ""
        if self.goal.by:
            return self.goal.by, ""
        network = self.at(2) if self.unknown.kind == "count" else self.network
        if trials.is_replay(network):
            return None, ""
        for place in trials.ports_needed(network, self.places, self.goal):
            if not can_be_sampled(question := Question(network, place)):
                found = solve_port(question, "sampling")
                if isinstance(found, Declined):
                    return None, f"{found.reason}; "
                if self.scenario.run.duration:  # a run does better than a bound
                    return None, "the traffic cannot be sampled; "
        return "solver", ""

    def at(self, value: float, build: Callable[[Scenario], Blueprint] = build_network) -> Blueprint:
        return build(self.scenario.with_changes(self.unknown.setting(value)))

    def _excess(self, trial: Trial) -> float:
        # A larger buffer only lengthens waits, so there the limit is checked afterwards.
        late = 0 if self.unknown.kind == "buffer" else trial.late / self.target
        return math.log(max(trial.worst.high / trial.worst.target, late, 1e-300))

    def _tested(self, value: float) -> float:
        if value not in self.trials:
            self.trials[value] = (
                trials.solved(self.at(value), self.places, self.goal, self.by, self.workers)
                if self.by
                else trials.simulated(
                    self.at(value, build_run), self.places, self.goal, self.workers
                )
            )
            self.tick()
        return self._excess(self.trials[value])

    def _guessed(self, value: float) -> float:
        network = self.at(value)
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
            trials.check_length(self.at(max(start, 1), build_run), self.places, self.goal)
        elif (
            self.by != "bound"
            and (rough := boundary(self.guess, start, *self.ends, whole=whole)) is not None
        ):
            start = rough
        self._tested(start)
        if self.by and self.by != "bound" and not self._solves_exactly(start):
            noise = self.goal.precision
            value = guided_boundary(
                self._tested, self.guess, start, *self.ends, whole=whole, noise=noise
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
            resolution = self.trials[self.nearest_failure(value)].resolution
            trials.check_length(self.at(value, build_run), self.places, self.goal, resolution)
        return value

    def confirmed_answer(self) -> float:
        """The answer, tried once more to the full precision and for each connection's loss."""
        while True:
            value = self.answer()
            found, network = self.trials[value], self.at(value)
            several = sum(1 for flow in network.flows if flow.mean_rate) > 1
            rough = found.worst.high - found.worst.low > 2 * self.goal.precision * found.worst.clr
            if not self.by or not (several or rough):
                return value
            final = trials.solved(
                network, self.places, self.goal, self.by, self.workers, final=True
            )
            if self._excess(final) > 0 and final.worst.method == "bound":  # it shows nothing new
                final = found._replace(connections=final.connections)
            self.trials[value] = final
            if self._excess(final) <= 0:
                return value

    def _solves_exactly(self, value: float) -> bool:
        worst = self.trials[value].worst
        return worst.method == "exact" and (worst.clr > 0 or trials.is_replay(self.at(value)))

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

    def nearest_failure(self, value: float) -> float:
        failed = [each for each in self.trials if self._tested(each) > 0]
        return min(failed, key=lambda each: abs(each - value), default=value)
