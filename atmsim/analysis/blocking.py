"""The blocking of calls without simulating."""

import bisect
import math

import numpy as np

from atmsim import limits
from atmsim.admission.load import Demand, Load
from atmsim.admission.policies import Additive, Policy
from atmsim.execution.findings import Findings
from atmsim.network.blueprint import Blueprint, PortSpec
from atmsim.queueing.loss_network import Link, reduced_load


def solve_calls(blueprint: Blueprint) -> Findings:
    settings, calls = blueprint.admission, blueprint.calls
    erlangs = np.array([each.erlangs for each in calls])
    warnings = []
    if settings.measures or any(len(each.offers) > 1 for each in calls):
        why = f"policy {settings.name} has no formula" if settings.measures else "calls fall back"
        blocking, method, notes = np.full(len(calls), math.nan), None, [why]
        warnings = [f"Blocking cannot be solved: {why}. Use `atmsim run`."] if calls else []
    else:
        links, doubts = _links(blueprint) if calls and settings.policy != "none" else ([], [])
        by_link, settled = reduced_load(links, erlangs)
        with np.errstate(divide="ignore"):
            blocking = np.abs(np.expm1(np.log1p(-np.minimum(by_link, 1)).sum(axis=0)))
        doubts += [] if settled else ["the fixed point did not settle"]
        if links and not all(each.arrivals.is_poisson for each in calls):
            doubts.append("attempts are taken as Poisson, though bursty ones are blocked more")
        method = "approximation" if doubts else "exact"
        notes = ["Kaufman-Roberts" if links else "nothing is refused", *dict.fromkeys(doubts)]
    rows = [
        {
            "name": each.name,
            "attempt_rate": each.arrivals.mean_rate,
            "offered_erlangs": each.erlangs,
            "blocking": share,
            "mean_active": each.erlangs * (1 - share),
            "method": method,
            "note": "; ".join(notes),
        }
        for each, share in zip(calls, blocking.tolist(), strict=True)
    ]
    return Findings(tables={"calls": rows}, warnings=warnings)


def _links(blueprint: Blueprint) -> tuple[list[Link], list[str]]:
    """The ports that can refuse a call, in whole units, and what makes their blocking inexact."""
    policy, doubts = blueprint.admission.make_policy(), []
    links: list[Link] = []
    for place, (port, demands) in enumerate(
        zip(blueprint.trunks, blueprint.demands_by_port(), strict=True)
    ):
        rows = [
            (number, *_size(blueprint, policy, port, demands, calls.offers[0][0], calls.reserve))
            for number, calls in enumerate(blueprint.calls)
            if place in calls.route and not calls.offers[0][0].best_effort
        ]
        if rows := [row for row in rows if row[1] > 0]:
            link = Link(*map(np.array, zip(*rows, strict=True)))
            if not any(_implies(other, link) for other in links):
                links = [other for other in links if not _implies(link, other)] + [link]
    in_units = [link.in_units() for link in links]
    if not isinstance(policy, Additive) and any(len(link.classes) > 1 for link in links):
        doubts.append("the admissible region is taken as flat")
    if not all(exact for _, exact in in_units):
        doubts.append("rates are rounded to a common unit")
    if any(np.ptp(link.ceilings) for link in links):
        doubts.append("trunk reservation is by Roberts's approximation")
    passing = [number for link in links for number in link.classes.tolist()]
    if len(set(passing)) < len(passing):
        doubts.append("links are taken to block independently (reduced load)")
    return [link for link, _ in in_units], doubts


def _size(
    blueprint: Blueprint,
    policy: Policy,
    port: PortSpec,
    demands: dict[Demand, int],
    demand: Demand,
    reserve: float,
) -> tuple[float, float]:
    """What one call takes of a port, and how much of it is open to its class."""
    buffer = port.assured_buffer(demands)
    if isinstance(policy, Additive):
        taken = sum(n * policy.rate_of(d, buffer) for d, n in demands.items() if not d.best_effort)
        return policy.rate_of(demand, buffer), policy.utilization * (port.rate - reserve) - taken

    def most_calls(capacity: float) -> int:
        def refuses(count: int) -> bool:
            target = blueprint.admission.target_clr
            return not policy(
                Load(port.name, capacity, buffer, target, demands | {demand: count}, demand)
            )

        return bisect.bisect(range(1, limits.CONNECTIONS), False, key=refuses)

    size = 1 / (most_calls(port.rate) or 0.5)
    return size, most_calls(port.rate - reserve) * size if reserve else 1.0


def _implies(tight: Link, loose: Link) -> bool:
    """Whether any call that one link accepts, the other does too."""
    places = {number: place for place, number in enumerate(tight.classes.tolist())}
    return all(
        number in places
        and size <= tight.sizes[places[number]]
        and top >= tight.ceilings[places[number]]
        for number, size, top in zip(*loose, strict=True)
    )
