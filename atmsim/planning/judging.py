"""Which points of a sweep meet the targets, and which of those is best."""

import math
from collections import defaultdict
from contextlib import suppress
from typing import Any

from atmsim.errors import InputError
from atmsim.execution.findings import Findings
from atmsim.planning.goal import Goal
from atmsim.scenario.scenario import Scenario
from atmsim.units import parse_rate

Row = dict[str, Any]
_TO_SHOW = 1_000  # cells that a run without a loss would lose at the target, to count as a pass
_COSTS, _GAINS = ("rate", "buffer"), ("count", "arrivals", "scale")


def judge(found: Findings, goal: Goal, scenario: Scenario) -> None:
    """Add `meets` to each point: True, False, or None where its figures cannot tell."""
    points, varied = found.tables["points"], found.facts["varied"]
    clr = goal.target_clr or scenario.admission.given().get("target_clr")
    found.facts |= {"target_clr": clr, "target_blocking": goal.target_blocking, "best": None}
    traffic = scenario.all_connections | scenario.all_calls
    own_verdicts = defaultdict(list)
    for row in found.tables["connections"]:
        if (table := traffic.get(row["name"])) and table.target_clr:
            own_verdicts[repr([row[key] for key in varied])].append(
                _loss_meets(row, table.target_clr)
            )
    for row in points:
        own = goal.target_clr or row.get("admission.target_clr") or clr
        verdicts = [_loss_meets(row, own)] if own and "clr" in row else []
        verdicts += own_verdicts[repr([row[key] for key in varied])]
        if goal.target_blocking:
            verdicts.append(_within(row, "worst_blocking", goal.target_blocking))
        if verdicts or (row["error"] and clr):
            row["meets"] = (
                False if False in verdicts else (bool(verdicts) and all(verdicts)) or None
            )
    if good := [row for row in points if row.get("meets")]:
        best = min(good, key=lambda row: _cost(row, varied))
        found.facts["best"] = {key: best[key] for key in varied}


def _within(row: Row, column: str, target: float) -> bool | None:
    low, high = (row.get(column + end, math.nan) for end in ("_low", "_high"))
    return True if high <= target else False if low > target else None


def _loss_meets(row: Row, target: float) -> bool | None:
    """Losses come in bursts, so a run that saw none must be far longer than its interval asks."""
    if row.get("lost") == 0 and row["offered"] * target < _TO_SHOW:
        return None
    return _within(row, "clr", target)


def _cost(row: Row, varied: list[str]) -> list[float]:
    """The least rate, then buffer; then the most traffic offered; then the most carried."""

    def summed(kind: str) -> float:
        with suppress(InputError):
            return sum(
                parse_rate(row[key])
                for key in varied
                if key.endswith(f".{kind}") and not key.startswith("sources.")
            )
        return 0.0

    carried = row.get("carried_rate", 0)
    rest = [-carried if carried > 0 else 0, row.get("worst_blocking", 0), row.get("clr", 0)]
    return [*map(summed, _COSTS), *(-summed(kind) for kind in _GAINS), *rest]
