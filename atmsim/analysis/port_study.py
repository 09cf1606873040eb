"""The samples of one port: for each of its queues, for late cells, and for small connections."""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator

from atmsim.analysis.question import TOO_SHORT, Declined, Question, Share, Solution, total
from atmsim.sampling.bunching import with_bunching
from atmsim.sampling.catchment import Catchment
from atmsim.sampling.design import Design
from atmsim.sampling.sampler import BUDGET, Goal, Sampler
from atmsim.sampling.tally import Estimate
from atmsim.sampling.upstream import survey_upstream
from atmsim.sampling.ways import Event, direct_ways, least_exponent
from atmsim.sources.replay import Replay
from atmsim.sources.twists.base import Untrusted
from atmsim.units import to_ticks

_FEWEST_STRETCHES = 10
_MOST_OWN_STUDIES = 12  # connections at one port that get samples of their own
_FEW_GROUPS = 5  # among more, a connection's loss may be less precise than the port's
_FAR_RARER, _OUT_OF_RANGE = 20, 55  # exponents: beside the worst queue's, and at all
_UNSEEN = 0.3  # about twice what was missed in the cases that a design sees poorly
_APART = 2.5  # in the exponent: a group's own cells meet an overflow far more often than time does


def queues(catchment: Catchment) -> list[Event]:
    """The cells of each of the port's queues, from the lowest class up."""
    groups = defaultdict(list)
    for number in catchment.passing():
        groups[catchment.queue_of(number)].append(number)
    return [Event(tuple(groups[queue])) for queue in sorted(groups, reverse=True)]


class PortStudy:
    def __init__(self, question: Question, bounded: Solution | Declined) -> None:
        self.question, self.catchment = question, Catchment.of(question.blueprint, question.place)
        self.groups, self.upstream = self.catchment.groups, survey_upstream(self.catchment)
        waits = question.longest_wait < math.inf
        unknown = dict.fromkeys((flow.name for flow in question.flows), Share.bound(1.0))
        self.bounded = (
            bounded
            if isinstance(bounded, Solution)
            else Solution(
                Share.bound(1.0), "", unknown, Share.bound(1.0) if waits else Share.exact(0.0)
            )
        )
        self.arriving = sum(
            self.groups[number].mean_rate * self.upstream.surviving[number]
            for number in self.catchment.passing()
        )
        self._direct = functools.cache(functools.partial(direct_ways, self.catchment))
        self._ways = functools.cache(lambda e: with_bunching(self.catchment, e, self._direct(e)))
        self.samplers: list[Sampler] = []
        self.doubts: list[str] = []
        self.warnings: dict[str, None] = dict.fromkeys(self._in_step())

    def solution(self) -> Solution:
        events, flows = queues(self.catchment), dict(self.bounded.flows)
        parts: list[Share] = []
        for event in self._likely(events):
            part = total(self._bound_of(n).times(self._part(n)) for n in event.groups)
            so_far = sum(each.value for each in parts if each.method == "sampled")
            negligible = 0 if self.question.each_flow else so_far / 20
            budget = BUDGET / 4 if so_far else BUDGET
            if part.high > negligible / 2 and (found := self._measure(event, negligible, budget)):
                part = self._share(*found, self.arriving)
                flows |= self._flows(*found)
            parts.append(part)
        loss = total(parts)
        if loss.high < 0.98 * (excess := 1 - self.question.port.rate / self.arriving):
            raise Untrusted(f"an overload of {excess:.2g} fills the buffer too slowly to be seen")
        if loss.method == "bound" and self.bounded.loss.high <= loss.high:
            loss = self.bounded.loss
        if not self.samplers:
            raise Untrusted(self.doubts[0] if self.doubts else "")
        if loss.method == "bound" and self.doubts:
            self.warnings[
                f"Sampling cannot be trusted for some cells at {self.question.port.name}: "
                f"{self.doubts[0]}. They have the bound."
            ] = None
        note = f"importance sampling, {sum(each.samples for each in self.samplers):,} samples"
        if loss.method == "bound":
            note += ", and the bound for some classes"
        if any(isinstance(group.flow.source, Replay) for group in self.groups):
            note += ", with each copy of a trace shifted at random"
        return Solution(
            loss, note, flows, self.bounded.late, self.bounded.mean_wait, None, tuple(self.warnings)
        )

    def _likely(self, events: list[Event]) -> list[Event]:
        """The likeliest first, and without the queues that add nothing beside it."""
        if len(events) == 1:
            return events
        rarities = {
            event: least_exponent(self._ways(event)) if self._exponent(event) else 0
            for event in events
        }
        most = max(min(rarities.values()) + _FAR_RARER, _OUT_OF_RANGE)
        return sorted((e for e in events if rarities[e] < most), key=rarities.__getitem__)

    def _share(self, sampler: Sampler, cells: Estimate, rate: float) -> Share:
        """Of so many cells a second, with a higher top if the sampler's design errs low."""
        low, high = cells.interval
        if cause := sampler.design.seen_poorly:
            high *= 1 + _UNSEEN
            self.warnings[
                f"A figure at {self.question.port.name} comes from {cause}. Sampling sees that "
                f"poorly and errs low, so the top of its interval is raised by {_UNSEEN:.0%}."
            ] = None
        return Share("sampled", cells.value, low, high).times(1 / float(rate))

    def _part(self, number: int) -> float:
        return self.groups[number].mean_rate / self.arriving

    def _bound_of(self, number: int) -> Share:
        return min(
            (self.bounded.flows[name] for name in self.groups[number].names), key=lambda s: s.high
        )

    def _measure(
        self, event: Event, negligible: float = 0.0, budget: float = BUDGET
    ) -> tuple[Sampler, Estimate] | None:
        question = self.question
        rate = self.arriving if event.focus is None else self.groups[event.focus].mean_rate
        least, most = question.of_interest
        least = max(least, negligible)
        budget /= 3 if most < math.inf else 1  # a search has many values to try
        done = len(self.samplers)
        try:
            design = Design(self.catchment, event, self._ways(event), self.upstream.lags)
            sampler = Sampler(design, question.workers)
            budget /= 4 if least > math.exp(-design.exponent) else 1  # it hardly matters
            found = sampler.measure(
                Goal(question.precision, (least * rate, most * rate), budget),
                lambda share: question.progress(1 - 0.3 ** (done + share)),
            )
        except Untrusted as doubt:
            self.doubts.append(str(doubt))
            return None
        self.samplers.append(sampler)
        low, high = found.interval
        if event.focus is None:
            self.warnings |= dict.fromkeys(self._few_stretches(sampler))
            if found.half_width > question.precision and high > least * rate and low < most * rate:
                self.warnings[
                    f"Sampling at {question.port.name} reached its limit of work at "
                    f"±{found.half_width:.0%}, short of ±{100 * question.precision:g}%."
                ] = None
        return sampler, found

    def _flows(self, sampler: Sampler, whole: Estimate) -> dict[str, Share]:
        """From the queue's samples; and from its own, for a group that those see too little of."""
        question, event, shares, wanting = self.question, sampler.event, {}, {}
        common = self._exponent(event) if len(event.groups) > 1 else 0
        minor = whole.interval[1] < question.of_interest[0] * self.arriving
        for number in event.groups:
            group, found = self.groups[number], sampler.estimate(number)
            if len(event.groups) == 1:
                shares[number] = self._share(sampler, whole, group.mean_rate)
                continue
            # A small bursty group may lose cells in a way that hardly shows in the queue's loss.
            rarity = self._exponent(event._replace(focus=number))
            apart = rarity < common - _APART and found.value < whole.value / 5
            if found.usable and not apart:
                shares[number] = self._share(sampler, found, group.mean_rate)
            else:
                all_of_it = whole.interval[1] ** 2 / whole.value / group.mean_rate
                shares[number] = Share.bound(min(self._bound_of(number).high, all_of_it))
            low = shares[number].low
            width = 2 * found.half_width * shares[number].value if low else shares[number].high
            elsewhere = sum(
                s.flows[group.names[0]].low
                for s in question.solved.values()
                if group.names[0] in s.flows
            )
            wide = width > 3 * question.precision * (low + elsewhere / 5)
            if wide and (apart or (not minor and (not low or len(event.groups) <= _FEW_GROUPS))):
                wanting[number] = rarity
        chosen = sorted(wanting, key=wanting.__getitem__)[:_MOST_OWN_STUDIES]
        for number in chosen if question.each_flow else ():
            budget = BUDGET / (1 + len(chosen))
            if own := self._measure(event._replace(focus=number), budget=budget):
                shares[number] = self._share(*own, self.groups[number].mean_rate)
        return {name: share for n, share in shares.items() for name in self.groups[n].names}

    def _exponent(self, event: Event) -> float:
        try:
            return least_exponent(self._direct(event))
        except Untrusted:
            return 0.0

    def late(self) -> Share:
        parts, wait = list[Share](), to_ticks(self.question.longest_wait)
        events = [
            e._replace(wait=wait) for e in queues(self.catchment) if not self._never_late(e, wait)
        ]
        for event in self._likely(events) if events else ():
            if not (found := self._measure(event, sum(part.value for part in parts) / 5)):
                raise Untrusted(self.doubts[-1])
            parts.append(self._share(*found, self.arriving))
        return total(parts)

    def _never_late(self, event: Event, wait: int) -> bool:
        """Whether the queue is served ahead of all others, and is too short to wait so long in."""
        port, queue = self.catchment.port, self.catchment.queue_of(event.groups[0])
        rules = port.discipline
        first = queue == min(map(self.catchment.queue_of, self.catchment.passing()))
        return bool(
            rules
            and rules.scheduler == "priority"
            and first
            and rules.limits[queue] * port.cell_ticks <= wait
        )

    def _few_stretches(self, sampler: Sampler) -> Iterator[str]:
        for name, stretches in sampler.fewest_stretches().items():
            if stretches < _FEWEST_STRETCHES:
                yield (
                    f"{name} {TOO_SHORT}: the loss at "
                    f"{self.question.port.name} rests on a few of its stretches. Copies can be no "
                    "burstier than their trace, so real traffic may lose far more. Measure for "
                    "longer."
                )

    def _in_step(self) -> Iterator[str]:
        names = {name for group in self.groups for name in group.names}
        flows = [flow for flow in self.question.blueprint.flows if flow.name in names]
        uses = Counter(
            flow.source.loaded.digest for flow in flows if isinstance(flow.source, Replay)
        )
        if max(uses.values(), default=0) > 1:
            yield (
                "Connections that replay one trace are taken as shifted at random here, whereas a "
                "run starts the first copy of each at the same instant."
            )
