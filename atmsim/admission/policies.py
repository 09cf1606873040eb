"""Admission policies. A policy takes a `Load` and says whether it fits."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from atmsim.admission.load import Demand, Load
from atmsim.errors import InputError, quote, suggest
from atmsim.queueing.bandwidth import effective_bandwidth
from atmsim.queueing.chernoff import chernoff_loss
from atmsim.schema import Count, Number, PositiveTime, Table
from atmsim.sources.envelope import Envelope

Policy = Callable[[Load], bool]
_ROUNDING = 1 + 1e-9  # so that thirty calls of a thirtieth fit


def _policy_or_name(value: Any) -> Any:
    if not callable(value) and (not isinstance(value, str) or value not in POLICIES):
        raise InputError(f"{quote(value)} is not a policy. {suggest(value, POLICIES)}")
    return value


class Admission(Table):
    """The `[admission]` table."""

    policy: Annotated[Any, PlainValidator(_policy_or_name)] = "none"
    target_clr: Annotated[Number, Field(ge=1e-30, lt=1)] = 1e-9
    utilization: Annotated[Number, Field(gt=0, le=10)] | None = None
    basis: Literal["model", "contract"] = "model"
    interval: PositiveTime = 1.0
    intervals: Annotated[Count, Field(le=10_000)] = 10

    @property
    def name(self) -> str:
        return getattr(self.policy, "__name__", "custom") if callable(self.policy) else self.policy

    @property
    def measures(self) -> bool:
        return callable(self.policy) or self.policy == "measured"

    def make_policy(self) -> Policy:
        return self.policy if callable(self.policy) else POLICIES[self.policy](self)

    def envelope(self, demand: Demand) -> Envelope:
        """The source's own model if it has one, and otherwise, or if asked, the contract's."""
        by_model = demand.source.envelope if demand.source and self.basis == "model" else None
        if found := by_model or demand.by_contract:
            return found
        cure = "Give a contract" + (", or fit a model." if self.basis == "model" else ".")
        raise InputError(f"policy {self.name} has no model of this traffic to go by. {cure}")


@dataclass(frozen=True)
class Additive:
    """A policy that gives each call a rate, and admits while the rates fit."""

    rate_of: Callable[[Demand, int], float]  # also given the buffer
    utilization: float = 1

    def __call__(self, load: Load) -> bool:
        total = 0.0
        for demand, count in load.demands.items():
            if count and not demand.best_effort:
                total += count * self.rate_of(demand, load.buffer)
        return load.request.best_effort or total <= self.utilization * load.capacity * _ROUNDING


def none(_: Admission) -> Policy:
    return lambda load: True


def peak(_: Admission) -> Policy:
    return Additive(lambda demand, buffer: demand.peak_rate)


def mean(settings: Admission) -> Policy:
    return Additive(lambda demand, buffer: demand.mean_rate, settings.utilization or 1)


def effective(settings: Admission) -> Policy:
    @functools.cache
    def bandwidth(demand: Demand, buffer: int) -> float:
        # A contract's bandwidth takes no account of the bursts that a long CDVT lets through.
        smooth = demand.contract and demand.contract.cdvt * demand.peak_rate <= 1
        envelopes = [
            settings.envelope(demand),
            demand.by_contract if demand.enforced and smooth else None,
        ]
        return min(effective_bandwidth(e, buffer, settings.target_clr) for e in envelopes if e)

    return Additive(bandwidth)


def chernoff(settings: Admission) -> Policy:
    @functools.lru_cache(maxsize=20_000)
    def fits(capacity: float, buffer: int, *demands: tuple[Demand, int]) -> bool:
        assured = [(demand, count) for demand, count in demands if count and not demand.best_effort]
        # Where a contract is enforced, its bound holds as well as the model's.
        views = {
            tuple((settings.envelope(demand), count) for demand, count in assured),
            tuple(((d.enforced and d.by_contract) or settings.envelope(d), n) for d, n in assured),
        }
        return any(chernoff_loss(view, capacity, buffer) <= settings.target_clr for view in views)

    return lambda load: (
        load.request.best_effort or fits(load.capacity, load.buffer, *load.demands.items())
    )


def measured(settings: Admission) -> Policy:
    """The measured sum of Jamin, Danzig, Shenker and Zhang."""
    limit = settings.utilization or 0.9
    return lambda load: (
        load.request.best_effort
        or load.measured_rate + load.request.peak_rate <= limit * load.capacity
    )


POLICIES: dict[str, Callable[[Admission], Policy]] = {
    policy.__name__: policy for policy in (none, peak, mean, effective, chernoff, measured)
}
