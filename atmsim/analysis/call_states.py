"""The numbers of calls in progress that a port meets, and the chance of each."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from atmsim.admission.policies import Admission
from atmsim.analysis.admitted import Admitted, admitted
from atmsim.analysis.blocking import BURSTY, link_by_link
from atmsim.analysis.flat_links import INDEPENDENT
from atmsim.kernels import Array
from atmsim.network.blueprint import Blueprint
from atmsim.queueing.region import Offered, drawn_states

BATCHES = 10


class States(NamedTuple):
    """Counts are by axis. An axis is one flow, or several that share its calls out at random."""

    counts: Array  # by state and axis
    chances: Array
    shares: Array  # by axis and flow
    beside: Array  # by flow: the mean of a Poisson count that is on no axis
    notes: tuple[str, ...] = ()
    drawn: bool = False  # whether they are a sample, in BATCHES parts that are nearly independent
    from_above: bool = False  # whether they only lie above the true ones
    peakedness: float = 1.0  # the highest of any class, if they come from a formula

    @property
    def means(self) -> Array:
        return self.chances @ self.counts @ self.shares + self.beside


def states_at(blueprint: Blueprint, place: int) -> States:
    model = admitted(blueprint)
    if not (model.refuses and (model.why_no_formula or model.reserves)):
        return _by_formula(model, place)
    if not model.run:
        return if_none_refused(blueprint, place)
    counts = model.run.counts
    chances, flows = np.full(len(counts), 1 / len(counts)), counts.shape[1]
    note = "the numbers of calls are from a run"
    return States(counts, chances, np.eye(flows), np.zeros(flows), (note,), drawn=True)


def if_none_refused(blueprint: Blueprint, place: int) -> States:
    """Whatever a policy admits is a part of these. A call that can fall back counts as both."""
    calls = tuple(
        replace(each, offers=(offer,)) for each in blueprint.calls for offer in each.offers
    )
    found = _by_formula(Admitted(replace(blueprint, calls=calls, admission=Admission())), place)
    return found._replace(notes=(*found.notes, "as if no call were refused"), from_above=True)


def _by_formula(model: Admitted, place: int) -> States:
    peakedness = max(each.peakedness for each in model.offered)
    return _product_form(model, place)._replace(peakedness=peakedness)


def _product_form(model: Admitted, place: int) -> States:
    flows = np.zeros((len(model.calls), len(model.blueprint.flows)))
    for row, each in zip(flows, model.calls, strict=True):
        if (flow := each.offers[0][1]) is not None:
            row[flow] = 1
    notes = (BURSTY,) * any(each.peakedness > 1 for each in model.offered)
    if model.whole:
        return States(*model.whole.states(model.offered), flows, 0 * flows[0], notes)
    if not any(place in each.route for each in model.calls):
        return States(
            np.zeros((1, 1), int), np.ones(1), 0 * flows[:1], model.erlangs @ flows, notes
        )
    erlangs, carried = _thinned(model, place)
    kinds = model.at(place)
    offered = kinds.offered(erlangs[kinds.classes])
    shares = kinds.shares(erlangs[kinds.classes]) @ flows[kinds.classes]
    carried[kinds.classes] = 0
    notes += (INDEPENDENT,) * (model.refuses and any(len(each.route) > 1 for each in model.calls))
    if kinds.region:
        return States(*kinds.region.states(offered), shares, carried @ flows, notes)
    sources = [flow.source for flow in model.blueprint.flows]
    rate = model.blueprint.ports[place].rate
    means, peaks = (
        shares @ [s.mean_rate for s in sources],
        shares @ [min(s.peak_rate, rate) for s in sources],
    )
    admits = functools.partial(model.admits_at, place, kinds)
    found = drawn_states(admits, offered, [means + 1e-9, np.sqrt(means * peaks) + 1e-9])
    return States(*found, shares, carried @ flows, notes, drawn=True)


def _thinned(model: Admitted, place: int) -> tuple[Array, Array]:
    """By class: the erlangs that the other ports let through, and those that all do."""
    found = link_by_link(model, True) if model.refuses and len(model.loads) > 1 else None
    if not (found and found.places):
        return model.erlangs, model.erlangs.copy()
    elsewhere = np.delete(found.shares, found.places.index(place), axis=0)
    return tuple(model.erlangs * np.prod(1 - each, axis=0) for each in (elsewhere, found.shares))


def seldom_passed(mean: float) -> int:
    """A Poisson count that is passed less than one time in 1e30."""
    return Offered(mean).most
