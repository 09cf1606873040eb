"""The blocking of calls without simulating."""

import bisect
import dataclasses
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from atmsim import limits
from atmsim.admission.load import Demand, Load
from atmsim.admission.policies import Additive, Policy
from atmsim.execution.findings import Findings
from atmsim.kernels import Array
from atmsim.network.blueprint import Blueprint
from atmsim.network.loads import first_loads
from atmsim.queueing.loss_network import Link, reduced_load
from atmsim.queueing.region import region_blocking


def solve_calls(blueprint: Blueprint) -> Findings:
    settings, calls = blueprint.admission, blueprint.calls
    erlangs = np.array([each.erlangs for each in calls])
    warnings = []
    if settings.measures or any(len(each.offers) > 1 for each in calls):
        why = f"policy {settings.name} has no formula" if settings.measures else "calls fall back"
        blocking, method, notes = np.full(len(calls), math.nan), None, [why]
        warnings = [f"Blocking cannot be solved: {why}. Use `atmsim run`."] if calls else []
    else:
        blocking, notes, doubts = _blocking(blueprint, erlangs)
        if blocking.any() and not all(each.arrivals.is_poisson for each in calls):
            doubts.append("attempts are taken as Poisson, though bursty ones are blocked more")
        method = "approximation" if doubts else "exact"
        notes += dict.fromkeys(doubts)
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


def _blocking(blueprint: Blueprint, erlangs: Array) -> tuple[Array, list[str], list[str]]:
    """Each class's blocking, the method, and what makes it inexact."""
    policy, loads = blueprint.admission.make_policy(), first_loads(blueprint)
    refuses = blueprint.calls and blueprint.admission.policy != "none"
    links, doubts = _links(blueprint, policy, loads) if refuses else ([], [])
    if doubts and not isinstance(policy, Additive) and not any(c.reserve for c in blueprint.calls):
        found = region_blocking(partial(_admits, blueprint, policy, loads), erlangs)
        if found is not None:
            return found, ["product form over the calls that the policy admits"], []
    by_link, settled = reduced_load(links, erlangs)
    with np.errstate(divide="ignore"):
        blocking = np.abs(np.expm1(np.log1p(-np.minimum(by_link, 1)).sum(axis=0)))
    doubts += [] if settled else ["the fixed point did not settle"]
    return blocking, ["Kaufman-Roberts" if links else "nothing is refused"], doubts


def _admits(blueprint: Blueprint, policy: Policy, loads: list[Load], counts: Sequence[int]) -> bool:
    """Whether so many calls of each class can be in progress at once."""
    added = defaultdict[int, dict[Demand, int]](dict)
    for calls, count in zip(blueprint.calls, counts, strict=True):
        if count and not (demand := calls.offers[0][0]).best_effort:
            for place in calls.route:
                added[place][demand] = count
    return all(policy(_with_calls(loads[place], calls)) for place, calls in added.items())


def _with_calls(load: Load, calls: dict[Demand, int], reserve: float = 0) -> Load:
    return dataclasses.replace(
        load,
        capacity=load.capacity - reserve,
        demands=load.demands | calls,
        request=next(iter(calls)),
    )


def _links(blueprint: Blueprint, policy: Policy, loads: list[Load]) -> tuple[list[Link], list[str]]:
    """The ports that can refuse a call, in whole units, and what makes their blocking inexact."""
    links: list[Link] = []
    doubts = []
    for place, load in enumerate(loads):
        rows = [
            (number, *_size(policy, load, calls.offers[0][0], calls.reserve))
            for number, calls in enumerate(blueprint.calls)
            if place in calls.route and not calls.offers[0][0].best_effort
        ]
        if rows := [row for row in rows if row[1] > 0]:
            link = Link(*map(np.array, zip(*rows, strict=True)))
            if not any(_implies(other, link) for other in links):
                links = [other for other in links if not _implies(link, other)] + [link]
    in_units = [link.in_units() for link in links]
    if not isinstance(policy, Additive) and any(len(link.classes) > 1 for link in links):
        doubts.append("the admissible region is taken as flat, which mostly errs low")
    if not all(exact for _, exact in in_units):
        doubts.append("rates are rounded to a common unit, which errs slightly either way")
    if any(np.ptp(link.ceilings) for link in links):
        doubts.append("trunk reservation is by Roberts's approximation, which errs either way")
    passing = [number for link in links for number in link.classes.tolist()]
    if len(set(passing)) < len(passing):
        doubts.append(
            "links are taken to block independently (reduced load), which mostly errs high"
        )
    return [link for link, _ in in_units], doubts


def _size(policy: Policy, load: Load, demand: Demand, reserve: float) -> tuple[float, float]:
    """What one call takes of a port, and how much of it is open to its class."""
    if isinstance(policy, Additive):
        taken = sum(
            n * policy.rate_of(d, load) for d, n in load.demands.items() if not d.best_effort
        )
        return policy.rate_of(demand, load), policy.utilization * (load.capacity - reserve) - taken

    def most_calls(reserve: float) -> int:
        def refuses(count: int) -> bool:
            return not policy(_with_calls(load, {demand: count}, reserve))

        return bisect.bisect(range(1, limits.CONNECTIONS), False, key=refuses)

    size = 1 / (most_calls(0) or 0.5)
    return size, most_calls(reserve) * size if reserve else 1.0


def _implies(tight: Link, loose: Link) -> bool:
    """Whether any call that one link accepts, the other does too."""
    places = {number: place for place, number in enumerate(tight.classes.tolist())}
    return all(
        number in places
        and size <= tight.sizes[places[number]]
        and top >= tight.ceilings[places[number]]
        for number, size, top in zip(*loose, strict=True)
    )
