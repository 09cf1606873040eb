"""What a plan hands back: the answer and its cautions, the curve round it, and a region."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from atmsim.analysis.blocking import solve_calls
from atmsim.analysis.question import TOO_SHORT
from atmsim.errors import InputError
from atmsim.execution.findings import Findings, Rows
from atmsim.planning import trials
from atmsim.planning.goal import Goal
from atmsim.planning.search import Search
from atmsim.planning.trials import Trial
from atmsim.planning.unknowns import Unknown, offered_loads
from atmsim.queueing.search import boundary
from atmsim.runs.cautions import naming
from atmsim.scenario.scenario import Scenario, key_of
from atmsim.units import CELL_BITS, next_line

_REGION_POINTS = 11
_FAR_MORE = 3  # times the target at each of its ports, that a connection must lose to be named
_CURVE = (1e-3, 1e3, 1e6, 1e-6)  # losses to draw besides, as multiples of the target


def findings(search: Search, value: float) -> Findings:
    unknown, goal, allocations = search.unknown, search.goal, _allocations(search)
    peak, gain = allocations["peak_allocation"], None
    if peak and value:
        gain = value / peak if unknown.kind == "count" else peak / value
    facts: dict[str, Any] = {
        "key": unknown.key,
        "value": value,
        "bit_rate": value * CELL_BITS if unknown.kind == "rate" else None,
        "line": next_line(value) if unknown.kind == "rate" else None,
        **at_answer(search, value),
        "target_clr": goal.target_clr or (search.target if search.holds_loss else None),
        "target_blocking": goal.target_blocking,
        "per": goal.per,
        "max_wait_s": goal.max_wait,
        **allocations,
        "multiplexing_gain": gain,
    }
    tables = {"trials": _rows(search, search.trials)}
    if search.blocking:
        tables |= solve_calls(search.at(value)).tables
    if unknown.kind in ("arrivals", "scale"):
        key, scenario = (unknown.table, unknown.name), search.scenario
        own = [
            each.erlangs for each in search.plain(value).calls if key_of(scenario, each.name) == key
        ]
        facts["offered_erlangs"] = sum(own) if own else None
    return Findings(facts, tables, list(cautions(search, value, allocations["mean_allocation"])))


def at_answer(search: Search, value: float) -> dict[str, Any]:
    """The figures that were held to a target."""
    found = search.trials.get(value) if search.holds_loss else None
    facts = _loss_columns(found) | {
        "note": search.why_simulated + found.worst.note if found else "",
        "worst": found.worst.name if found else "",
        "late_high": found.late if found and search.goal.max_wait else None,
    }
    if found and (late := found.cdv):
        facts |= {"max_cdv_s": late.limit, "latest": late.name, "past_cdv_high": late.share.high}
    return facts | (search.blocking.trials[value].columns() if search.blocking else {})


def cautions(search: Search, value: float, mean: float | None = None) -> Iterator[str]:
    if search.holds_loss:
        yield from search.trials[value].warnings
        yield from _about_search(search, value, mean)
        yield from _about_connections(search, search.trials[value])
    if value == search.unknown.span(search.network, search.places)[2] and search.unknown.is_traffic:
        yield "The answer is the most that was tried; even that meets the target."


def _allocations(search: Search) -> dict[str, float | None]:
    return {
        f"{by}_allocation": search.unknown.allocation(search.network, search.places, by)
        for by in ("peak", "mean")
    }


def _loss_columns(trial: Trial | None) -> dict[str, Any]:
    values = trial.worst[1:5] if trial else (math.nan, math.nan, math.nan, None)
    return dict(zip(("clr", "clr_low", "clr_high", "method"), values, strict=True))


def _rows(search: Search, tried: dict[float, Trial]) -> Rows:
    blocked = search.blocking.trials if search.blocking else {}
    rows = [
        {"value": value} | _loss_columns(tried.get(value)) for value in sorted({*tried, *blocked})
    ]
    for row in rows:
        if search.holds_cdv:
            late = trial.cdv if (trial := tried.get(row["value"])) else None
            row["past_cdv_high"] = late.share.high if late else math.nan
        if search.blocking:
            row["blocking"] = blocked[row["value"]].value if row["value"] in blocked else math.nan
    return rows


def blocking_curve(search: Search, answer: float) -> Rows:
    """Each class's blocking by formula, round the answer; if that is how it was found."""
    rows: Rows = []
    if not search.blocking or search.blocking.excess(answer) != search.blocking.guess(answer):
        return rows
    for value in dict.fromkeys((answer * np.geomspace(0.75, 1.33, 11)).tolist()):
        value = max(int(value), 1) if search.unknown.is_whole else value
        if not (network := search.plain(value)).lacks_boundaries:
            calls = solve_calls(network).tables["calls"]
            rows += [
                {"value": value, "name": it["name"], "blocking": it["blocking"]} for it in calls
            ]
    return rows


def loads(search: Search, answer: float) -> Rows:
    """Each port's offered load at the answer, the highest first."""
    network = search.plain(answer)
    offered = offered_loads(network)
    rows = [
        {"port": it.name, "rate": float(it.rate), "load": offered[it.name] / it.rate}
        for it in network.trunks
    ]
    return sorted(rows, key=lambda row: -row["load"])  # type: ignore[operator]


def _about_search(search: Search, value: float, mean: float | None) -> Iterator[str]:
    found, beyond = search.trials[value], search.trials[search.nearest_failure(value)]
    if not search.by:
        if mean and value:
            load = value / mean if search.unknown.kind == "count" else mean / value
            if load > 1.05 + search.target:
                yield "The answer overloads the link, and holds only for so short a run."
        return
    worst = beyond.worst
    if search.by != "bound" and worst.method == "bound" and worst.low <= worst.target < worst.high:
        yield (
            f"The next value was ruled out by a bound alone ({worst.note}), so the answer is safe "
            "but may be far too cautious."
        )
    if not any(TOO_SHORT in warning for warning in found.warnings):
        yield from (warning for warning in beyond.warnings if TOO_SHORT in warning)


def _about_connections(search: Search, found: Trial) -> Iterator[str]:
    worse = sorted(
        (-share.value, flow.name)
        for flow in search.network.flows
        if (share := found.connections.get(flow.name)) and not search.goal.target_of(flow)
        if share.method != "bound" and share.value > _FAR_MORE * search.target * len(flow.route)
    )
    yield from naming(
        "The target holds for the port as a whole, but {} loses far more of its own cells. "
        "Add --per connection to hold every connection to it.",
        (f"{name} ({-loss:.2g})" for loss, name in worse if search.goal.target_clr),
    )


def curve(search: Search, answer: float) -> Rows:
    """The values tried, and a few more, at which the loss is decades from the target."""
    tried, target = dict(search.trials), search.target
    anchor = search.nearest_failure(answer)
    if search.blocking or not search.by or not (loss := tried[anchor].worst.clr):
        return _rows(search, tried)

    def excess(wanted: float, value: float) -> float:
        return search.guess(value) - search.guess(anchor) + math.log(loss / wanted)

    whole = search.unknown.is_whole
    for wanted in (target * each for each in _CURVE if 1e-20 < target * each < 0.02):
        value = boundary(functools.partial(excess, wanted), answer or 1, *search.ends, whole=whole)
        if value and value not in tried and value not in search.ends:
            # A target far below the loss makes sampling stop as soon as it has a rough figure.
            loose = Goal(target_clr=wanted / 1e3, per=search.goal.per, precision=0.5)
            tried[value] = trials.solved(
                search.at(value), search.places, loose, search.by, search.workers
            )
            search.tick()
    return _rows(search, tried)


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
        counts = {second.key: count, first.key: (value := each.answer())}
        rows.append(counts | _loss_columns(each.trials.get(value)) | _allocations(each))
    return rows
