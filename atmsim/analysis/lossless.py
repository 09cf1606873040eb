"""A port that provably loses nothing, which no number of samples could show."""

from atmsim.analysis import bound
from atmsim.analysis.question import Declined, Question, Solution
from atmsim.sources.replay import Replay


def solve(question: Question) -> Solution | Declined:
    found = bound.solve(question)
    if isinstance(found, Declined) or found.loss.method != "exact":
        return Declined()
    traces = {
        flow.source.loaded.name: None
        for flow in question.flows
        if isinstance(flow.source, Replay) and not flow.demand.enforced
    }
    if not traces or found.mean_wait == 0:
        return found
    warning = (
        f"Copies of {', '.join(traces)} cannot overflow {question.port.name} even at their worst. "
        "That says little of the traffic that was measured: the trace may be too short to hold "
        "its worst burst."
    )
    return found._replace(warnings=(warning,))
