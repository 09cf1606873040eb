"""What a policy admits: its region over all classes of calls, and over the kinds at each port."""

import functools
import threading
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from atmsim.admission.load import Demand
from atmsim.admission.policies import Additive
from atmsim.analysis import call_runs
from atmsim.analysis.flat_links import with_calls
from atmsim.kernels import Array
from atmsim.network.blueprint import Blueprint
from atmsim.network.loads import first_loads
from atmsim.queueing.region import Offered, Region

_MOST_AXES = 5
_COLUMNS, _QUICK_COLUMNS = 700, 20_000  # to walk; `chernoff` takes a millisecond to decide


class Kinds(NamedTuple):
    """The classes that pass a port. Those that differ only in their route are of one kind."""

    classes: Array
    members: Array  # by kind and class: whether it is of that kind
    peakedness: Array  # by class
    region: Region | None

    def offered(self, erlangs: Array) -> list[Offered]:
        means, variances = self.members @ erlangs, self.members @ (erlangs * self.peakedness)
        return [Offered(m, v / m if m else 1) for m, v in zip(means, variances, strict=True)]

    def shares(self, erlangs: Array) -> Array:
        parts = self.members * (erlangs + 1e-300)
        return parts / parts.sum(axis=1, keepdims=True)

    def blocking(self, erlangs: Array) -> Array:
        assert self.region
        return self.region.blocking(self.offered(erlangs)) @ self.members


class Admitted:
    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint, self.calls = blueprint, blueprint.calls
        self.policy, self.loads = blueprint.admission.make_policy(), first_loads(blueprint)
        self.erlangs = np.array([each.erlangs for each in self.calls])
        self.refuses = blueprint.admission.policy != "none"
        self.at = functools.cache(self._kinds)

    @property
    def why_no_formula(self) -> str:
        if self.blueprint.admission.measures:
            return f"policy {self.blueprint.admission.name} has no formula"
        return "calls fall back" if any(len(each.offers) > 1 for each in self.calls) else ""

    @property
    def reserves(self) -> bool:
        return self.refuses and any(each.reserve for each in self.calls)

    @functools.cached_property
    def offered(self) -> list[Offered]:
        return [call_runs.offered(each) for each in self.calls]

    @functools.cached_property
    def run(self) -> call_runs.CallRun | None:
        seconds = call_runs.affordable_seconds(self.blueprint)
        return call_runs.run_calls(self.blueprint, seconds) if seconds else None

    @functools.cached_property
    def whole(self) -> Region | None:
        return self._walk(self._admits, self.offered)

    def _walk(self, admits: Any, offered: Sequence[Offered]) -> Region | None:
        slow = self.blueprint.admission.policy == "chernoff"
        limits, budget = [each.most for each in offered], _COLUMNS if slow else _QUICK_COLUMNS
        return Region.walk(admits, limits, budget) if len(offered) <= _MOST_AXES else None

    def _admits(self, counts: Sequence[int]) -> bool:
        """Whether so many calls of each class can be in progress at once."""
        added = defaultdict[int, dict[Demand, int]](dict)
        for calls, count in zip(self.calls, counts, strict=True):
            if count and not (demand := calls.offers[0][0]).best_effort:
                for place in calls.route:
                    added[place][demand] = count
        return all(self.policy(with_calls(self.loads[at], calls)) for at, calls in added.items())

    def admits_at(self, place: int, kinds: Kinds, counts: Sequence[int]) -> bool:
        """A kind's calls are dealt to its classes in proportion to what each offers."""
        edges = kinds.shares(self.erlangs[kinds.classes]).cumsum(axis=1) * np.c_[counts]
        dealt = np.diff(np.floor(edges + 0.5), prepend=0).sum(axis=0).astype(int).tolist()
        demands = (self.calls[number].offers[0][0] for number in kinds.classes)
        added = {d: n for d, n in zip(demands, dealt, strict=True) if n and not d.best_effort}
        return not added or self.policy(with_calls(self.loads[place], added))

    def _kinds(self, place: int) -> Kinds:
        classes = [number for number, each in enumerate(self.calls) if place in each.route]
        labels = [self._label(number) for number in classes]
        members = np.array([[own == label for own in labels] for label in dict.fromkeys(labels)])
        peakedness = np.array([self.offered[number].peakedness for number in classes])
        kinds = Kinds(np.array(classes), members, peakedness, None)
        admits = functools.partial(self.admits_at, place, kinds)
        return kinds._replace(region=self._walk(admits, kinds.offered(self.erlangs[classes])))

    def _label(self, number: int) -> object:
        demand, flow = self.calls[number].offers[0]
        entry = None if flow is None else self.blueprint.flows[flow].entry
        return id(demand.source), demand.contract, demand.enforced, demand.target_clr, entry

    @property
    def is_flat(self) -> bool:
        """Whether each call takes a fixed part of a link, and attempts are Poisson."""
        poisson = all(each.arrivals.is_poisson for each in self.calls)
        return isinstance(self.policy, Additive) and poisson


@cached(LRUCache(4), key=id, lock=threading.Lock())
def admitted(blueprint: Blueprint) -> Admitted:
    """The blocking and each port of one network share their working."""
    return Admitted(blueprint)
