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
_MOST_FLOWS, _DRAWS, _SCALES = 6, 40_000, (1, 2, 3, 4)
_SELDOM_REFUSED = 1e-3


class States(NamedTuple):
    """Counts are by axis. An axis is one flow, or several that share its calls out at random."""

    counts: Array  # by state and axis
    chances: Array
    shares: Array  # by axis and flow
    beside: Array  # by flow: the mean of a Poisson count that is on no axis
    notes: tuple[str, ...] = ()
    drawn: float = 0  # if they are a sample, in BATCHES parts: the independent states it is worth
    from_above: bool = False  # whether they only lie above the true ones
    peakedness: float = 1.0  # the highest of any class, if they come from a formula
    wider: Array | None = (
        None  # for extrapolated ones: their chances if the spread was seen too low
    )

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
    return States(counts, chances, np.eye(flows), np.zeros(flows), (note,), 2 * model.run.holdings)


def beyond_the_run(blueprint: Blueprint, place: int) -> States:
    """For a loss that rests on states which the run of the calls saw too seldom.

    The square roots of the counts, which have little skew, are taken as jointly normal. A policy
    cuts the real tail short, so that errs high. If it seldom refuses, all offered calls serve.
    """
    from scipy.special import chdtri, logsumexp

    model = admitted(blueprint)
    run = model.run if model.refuses and (model.why_no_formula or model.reserves) else None
    flows = np.flatnonzero([flow.calls is not None for flow in blueprint.flows])
    if not run or len(flows) > _MOST_FLOWS or not run.blocking > _SELDOM_REFUSED:
        return if_none_refused(blueprint, place)
    roots = np.sqrt(run.counts[:, flows] + 3 / 8)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(roots.T)))
    draws = np.random.default_rng(0).normal(size=(len(_SCALES), _DRAWS, len(flows)))
    draws = np.vstack(list(draws * np.reshape(_SCALES, (-1, 1, 1))))
    moved = roots.mean(axis=0) + draws * np.sqrt(np.maximum(values, 0)) @ vectors.T
    counts = np.maximum(np.maximum(moved, 0) ** 2 - 3 / 8, 0).round().astype(int)

    def log_density(variance: float) -> Array:
        return -((draws**2).sum(axis=1) / variance + len(flows) * np.log(variance)) / 2

    drawn, looks = logsumexp([log_density(scale**2) for scale in _SCALES], axis=0), run.holdings / 2
    usual, wider = (np.exp(log_density(v) - drawn) for v in (1, looks / chdtri(looks, 0.975)))
    shares = np.eye(len(blueprint.flows))[flows]
    return States(
        counts, usual / usual.sum(), shares, 0 * shares[0],
        ("the numbers of calls are extrapolated from a run",), wider=wider / wider.sum(),
    )  # fmt: skip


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
    return States(*found, shares, carried @ flows, notes, drawn=len(found[1]))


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
