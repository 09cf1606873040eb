"""The kinds of question that a plan answers, each from its searches to its findings."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from atmsim.execution.findings import Findings, Rows
from atmsim.execution.workers import Workers
from atmsim.planning import answers, one_link
from atmsim.planning import failures as failing
from atmsim.planning.goal import Goal
from atmsim.planning.needs import EVERY_RATE, Needs
from atmsim.planning.search import Search, hardest
from atmsim.planning.unknowns import Unaffected, Unknown
from atmsim.scenario.scenario import Scenario, with_rates

_FOR_A_LIST = 0.5  # the precision of the loss under each failure, once the answer is known


@dataclass
class Planning:
    """Each method also returns the scenario with the answer in it."""

    goal: Goal
    workers: Workers
    tick: Callable[[], None]

    def search(self, scenario: Scenario, unknown: Unknown) -> Search:
        return Search(scenario, unknown, self.goal, self.workers, self.tick)

    def one_key(
        self, scenario: Scenario, keys: list[str], *, failures: bool, drawn: bool
    ) -> tuple[Findings, Scenario]:
        """A second key is the other side of a region. `drawn` adds the points for a figure."""
        unknown, *other = (Unknown.of(scenario, key) for key in keys)
        region = answers.region(self.search, scenario, unknown, *other) if other else []
        searches = {self.search(scenario, unknown): ""}
        if failures:
            probed = scenario.with_changes(unknown.stand_in)
            cases = failing.distinct(list(failing.link_failures(probed)), probed)
            for link, case in list(cases.items())[1:]:
                with suppress(Unaffected):
                    searches[self.search(case, unknown)] = link
        main, value = hardest(list(searches))
        found = answers.findings(main, value)
        found.tables |= {"region": region, "curve": answers.curve(main, value) if drawn else []}
        if main.blocking and drawn:
            found.tables["blocking_curve"] = answers.blocking_curve(main, value)
        sized = scenario.with_changes(unknown.setting(value or 1))
        if drawn and len(main.network.trunks) > 1:
            found.tables["loads"] = answers.loads(main, value)
        if failures:
            found.facts["failure"] = searches[main] or None
            self._add_failures(found, scenario.with_changes(unknown.setting(value)))
        return found, sized

    def every_rate(self, scenario: Scenario, *, failures: bool) -> tuple[Findings, Scenario]:
        probed = with_rates(scenario, 1e6)
        broken = list(failing.link_failures(probed)) if failures else []
        needs = Needs(
            scenario, failing.distinct(broken, probed), self.goal, self.workers, self.tick
        )
        found, goal = needs.findings(), self.goal
        most = found.tables["needs"][0]
        found.facts = {
            "key": EVERY_RATE, "worst": most["port"], "per": goal.per,
            **{key: most[key] for key in ("value", "bit_rate", "line")},
            "target_clr": goal.target_clr, "target_blocking": goal.target_blocking,
            "max_wait_s": goal.max_wait, "max_cdv_s": goal.max_cdv,
        }  # fmt: skip
        if failures:
            found.tables["failures"] = failing.in_order([needs.under(each) for each in broken])
            found.warnings += failing.failure_cautions(found.tables["failures"])
        return found, with_rates(probed, needs.rates)

    def _add_failures(self, found: Findings, sized: Scenario) -> None:
        by = self.goal.by or "solver"
        worst = (
            partial(failing.worst_simulated, self.workers)
            if by == "simulation"
            else partial(
                failing.worst_solved, by, max(self.goal.precision, _FOR_A_LIST), self.workers
            )
        )
        failing.add_failures(found, sized, worst, lambda _: self.tick())

    def halves(self, scenario: Scenario, key: str) -> Rows:
        goal = self.goal.model_copy(update={"precision": max(self.goal.precision, 0.3)})
        rougher = Planning(goal, self.workers, self.tick)
        return one_link.halves(scenario, partial(rougher.search, unknown=Unknown.of(scenario, key)))
