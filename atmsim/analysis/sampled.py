"""The loss at a port by importance sampling, and a quick guess at it."""

import math
from contextlib import suppress

from atmsim.analysis import bound
from atmsim.analysis.port_study import PortStudy, queues
from atmsim.analysis.question import Declined, Question, Solution
from atmsim.network.blueprint import Flow
from atmsim.sampling.bunching import with_bunching
from atmsim.sampling.catchment import Catchment
from atmsim.sampling.traffic import Traffic
from atmsim.sampling.ways import direct_ways
from atmsim.sources.twists.base import Untrusted

_LOSS_IN_OVERFLOW = 1 / 30  # roughly, the loss ratio over the Chernoff value


def solve(question: Question) -> Solution | Declined:
    bounded = bound.solve(question)
    if isinstance(bounded, Solution) and _settled_by_overload(bounded, question):
        return Declined()
    try:
        return PortStudy(question, bounded).solution()
    except Untrusted as doubt:
        return Declined(str(doubt))


def with_late(question: Question, found: Solution) -> Solution:
    """With the share of late cells sampled, if it has only a bound that is not low enough."""
    if found.late.method != "bound" or found.late.high <= max(question.of_interest[0], 1e-30):
        return found
    try:
        late = PortStudy(question, found).late()
    except Untrusted as doubt:
        warning = (
            f"The share of late cells at {question.port.name} cannot be sampled: {doubt}. It has "
            "the bound, so an answer that rests on it may be far too cautious."
        )
        return found._replace(warnings=(*found.warnings, warning))
    return found._replace(late=late.times(1 / max(1 - found.loss.low, 1e-9)))


def _settled_by_overload(bounded: Solution, question: Question) -> bool:
    close = bounded.loss.high < question.excess * (1 + question.precision / 2)
    return question.excess > question.of_interest[1] or close


def applies(question: Question) -> bool:
    """Whether the traffic is of a kind that can be sampled at all."""
    with suppress(Untrusted):
        return bool(not question.flows or Catchment.of(question.blueprint, question.place))
    return False


def entering_rate(flow: Flow) -> float:
    """Cells a second that get past the flow's own FIFO, shaper and policer."""
    with suppress(Untrusted):
        if flow.mean_rate and not (flow.enters_whole and flow.source.starts_stationary):
            return flow.count * Traffic.of(flow).mean_rate
    return flow.mean_rate


def guess(question: Question, *, quickly: bool = False) -> float | None:
    """The loss within a few orders of magnitude, to guide a search. `quickly` ignores bunching."""
    if not question.flows:
        return 0.0
    try:
        catchment = Catchment.of(question.blueprint, question.place)
        ways = []
        for event in queues(catchment):
            direct = direct_ways(catchment, event)
            ways += direct if quickly else with_bunching(catchment, event, direct)
    except Untrusted:
        return None
    rate = sum(catchment.groups[number].mean_rate for number in catchment.passing())
    losses = (
        _LOSS_IN_OVERFLOW * math.exp(-each.exponent) if each.spill is None else each.spill / rate
        for way in ways
        for each in way
    )
    return min(max(question.excess, *losses), 1.0)
