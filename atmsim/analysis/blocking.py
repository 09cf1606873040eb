"""The blocking of calls, by formula."""

import math
import threading
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from atmsim.analysis.admitted import Admitted, admitted
from atmsim.analysis.flat_links import INDEPENDENT, ROUNDED, flat_links
from atmsim.execution.findings import Findings
from atmsim.kernels import Array
from atmsim.network.blueprint import Blueprint
from atmsim.queueing.loss_network import Refusing, reduced_load

BURSTY = "bursty attempts are taken by their mean and variance alone, which errs either way"
_INTERPOLATED = "the edge of the admissible region is interpolated, which errs slightly either way"
_BY_REGION = "product form over the calls that the policy admits"


class Blocking(NamedTuple):
    shares: Array  # by class
    method: str
    doubts: list[str]  # what makes it inexact

    @property
    def is_dependable(self) -> bool:
        """Whether it cannot be far too low."""
        return set(self.doubts) <= {INDEPENDENT, ROUNDED, _INTERPOLATED}


def solve_calls(blueprint: Blueprint) -> Findings:
    """Where no formula applies, a run is made if the loss of cells needs one in any case."""
    if not blueprint.calls:
        return Findings(tables={"calls": []})
    model, warnings = admitted(blueprint), []
    ends = ("blocking", "blocking_low", "blocking_high")
    if not (why := model.why_no_formula):
        found = blocking(model)
        figures = [dict.fromkeys(ends, share) for share in found.shares.tolist()]
        how = (
            ("approximation" if found.doubts else "exact"),
            "; ".join([found.method, *found.doubts]),
        )
    elif any(flow.calls for flow in blueprint.flows) and model.run:
        figures = [{end: row[end] for end in ends} for row in model.run.rows]
        how = "simulation", f"a run of the calls, as {why}"
    else:
        figures, how = [dict.fromkeys(ends, math.nan)] * len(blueprint.calls), ("", why)
        warnings = [f"Blocking cannot be solved: {why}. Use `atmsim run`."]
    rows = []
    for each, own in zip(blueprint.calls, figures, strict=True):
        demand, active = each.offers[0][0], each.erlangs * (1 - own["blocking"])
        declared = demand.mean_rate if demand.contract and demand.contract.pcr else math.nan
        rows.append(
            {
                "name": each.name,
                "attempt_rate": each.arrivals.mean_rate,
                "offered_erlangs": each.erlangs,
                **own,
                "mean_active": active,
                "carried_rate": active * (demand.source.mean_rate if demand.source else declared),
                "method": how[0] or None,
                "note": how[1],
            }
        )
    return Findings(tables={"calls": rows}, warnings=warnings)


def blocking(model: Admitted) -> Blocking:
    if not model.refuses:
        return Blocking(np.zeros(len(model.calls)), "nothing is refused", [])
    bursty = not all(each.arrivals.is_poisson for each in model.calls)
    if not (model.is_flat or model.reserves) and (region := model.whole):
        shares = region.blocking(model.offered)
        shares *= [not each.offers[0][0].best_effort for each in model.calls]
        return Blocking(
            shares, _BY_REGION, [BURSTY] * bursty + [_INTERPOLATED] * (not region.is_exact)
        )
    by_link, _, method, doubts = link_by_link(model)
    with np.errstate(divide="ignore"):
        shares = np.abs(np.expm1(np.log1p(-np.minimum(by_link, 1)).sum(axis=0)))
    if bursty and shares.any():
        poisson = "attempts are taken as Poisson, though bursty ones are blocked more"
        doubts = [*doubts, BURSTY if method == _BY_REGION else poisson]
    return Blocking(shares, method, doubts)


class ByLink(NamedTuple):
    shares: Array  # by link and class
    places: list[int] | None  # of the links, if each port has one
    method: str
    doubts: list[str]


@cached(LRUCache(4), lock=threading.Lock())
def link_by_link(model: Admitted, by_region: bool = False) -> ByLink:
    """By each port's own region. Where that is flat, or too large to walk, in whole units."""
    places: list[int] | None = sorted({at for each in model.calls for at in each.route})
    by_region = by_region or not (model.is_flat or model.reserves)
    links: list[Refusing]
    if by_region and places and all(model.at(place).region for place in places):
        links, method = [model.at(place) for place in places], _BY_REGION
        doubts = [INDEPENDENT] * any(len(each.route) > 1 for each in model.calls)
        doubts += [_INTERPOLATED] * any(
            not r.is_exact for at in places if (r := model.at(at).region)
        )
    else:
        flat, doubts = flat_links(model.blueprint, model.policy, model.loads)
        links, places, method = [*flat], None, "Kaufman-Roberts" if flat else "nothing is refused"
    shares, settled = reduced_load(links, model.erlangs)
    return ByLink(
        shares, places, method, doubts + ["the fixed point did not settle"] * (not settled)
    )
