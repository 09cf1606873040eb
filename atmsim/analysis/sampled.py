"""The loss at a port by importance sampling, and a quick guess at it."""

from contextlib import suppress

from atmsim.analysis import bound
from atmsim.analysis.port_study import PortStudy, queues
from atmsim.analysis.question import Declined, Question, Solution
from atmsim.analysis.rough import arriving, rough_cells
from atmsim.network.blueprint import Flow
from atmsim.sampling.catchment import Catchment
from atmsim.sampling.traffic import Traffic
from atmsim.sources.twists.base import Untrusted


def solve(question: Question) -> Solution | Declined:
    bounded = bound.solve(question)
    if isinstance(bounded, Solution) and _settled_by_overload(bounded, question):
        return Declined()
    try:
        return PortStudy(question, bounded).solution()
    except Untrusted as doubt:
        return Declined(str(doubt))


def _settled_by_overload(bounded: Solution, question: Question) -> bool:
    close = bounded.loss.high < question.excess * (1 + question.precision / 2)
    return question.excess > question.of_interest[1] or close


def entering_rate(flow: Flow) -> float:
    """Cells a second that get past the flow's own FIFO, shaper and policer."""
    with suppress(Untrusted):
        if flow.mean_rate and not (flow.enters_whole and flow.source.starts_stationary):
            return flow.count * Traffic.of(flow).mean_rate
    return flow.mean_rate


def guess(question: Question, *, quickly: bool = False) -> float | None:
    """The loss within a few orders of magnitude. `quickly` ignores bunching."""
    if not question.flows:
        return 0.0
    try:
        catchment = Catchment.of(question.blueprint, question.place)
        cells = max(rough_cells(catchment, event, quickly=quickly) for event in queues(catchment))
    except Untrusted:
        return None
    return min(max(question.excess, cells / arriving(catchment)), 1.0)
