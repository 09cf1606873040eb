"""The tables about calls."""

import numpy as np

from atmsim.admission.load import Demand
from atmsim.kernels import Array
from atmsim.network.blueprint import Blueprint, CallClass
from atmsim.network.simulation import SLICES
from atmsim.study.findings import Rows, rows_of
from atmsim.study.intervals import proportion, ratio
from atmsim.study.pooling import Pool
from atmsim.study.summary import sample_ticks, with_interval


def _cell_rate(demand: Demand) -> float:
    """What a call sends on average; without cells, what it declares."""
    if demand.source:
        return demand.source.mean_rate
    return demand.mean_rate if demand.contract and demand.contract.pcr else np.nan


def _blocking(pool: Pool, kind: str) -> dict[str, Array]:
    attempts, blocked = (pool.samples(kind, name) for name in ("attempts", "blocked"))
    totals = {name: pool.total(kind, name).astype(int) for name in ("attempts", "blocked")}
    return totals | with_interval("blocking", proportion(blocked, attempts))


def call_rows(blueprint: Blueprint, pool: Pool) -> Rows:
    first, second = (pool.samples("calls", name) for name in ("held", "held_fallback"))
    spans = np.full_like(first, sample_ticks(blueprint, pool))
    rates = np.array([[_cell_rate(c.offers[at][0]) for c in blueprint.calls] for at in (0, -1)])
    return rows_of(
        {
            "name": [calls.name for calls in blueprint.calls],
            **_blocking(pool, "calls"),
            "fallbacks": pool.total("calls", "fallbacks").astype(int),
            "offered_erlangs": [calls.erlangs for calls in blueprint.calls],
            **with_interval("mean_active", ratio(first + second, spans)),
            "carried_rate": ratio(first * rates[0] + second * rates[1], spans).value,
        }
    )


def call_port_rows(blueprint: Blueprint, pool: Pool, calls: Rows) -> Rows:
    """A call counts as blocked at each port that refused its last offer."""
    passes = np.array(
        [[at in c.route for c in blueprint.calls] for at in range(len(blueprint.trunks))]
    )
    carried = {
        name: np.where(passes, [row[name] for row in calls], 0).sum(axis=1)
        for name in ("mean_active", "carried_rate")
    }
    rows = rows_of(
        {"port": [port.name for port in blueprint.trunks], **_blocking(pool, "trunks"), **carried}
    )
    return [row for row, mine in zip(rows, passes, strict=True) if mine.any()]


def unblocked_mean(calls: CallClass, times: Array) -> Array:
    """Mean calls in progress at these times, from none at time 0, if none were refused."""
    states = zip(calls.attempt_rates, calls.holding, calls.holding_laws, strict=True)
    parts = [rate * mean * law.capped_mean(times / mean) for rate, mean, law in states if mean]
    return np.sum(parts, axis=0) if parts else np.zeros(len(times))


def call_timeline_rows(blueprint: Blueprint, pool: Pool) -> Rows:
    """Calls in progress at the end of each slice: in the first replication, and in all."""
    times = blueprint.warmup + blueprint.duration * np.arange(SLICES + 1) / SLICES
    return [
        row
        for number, calls in enumerate(blueprint.calls)
        for row in rows_of(
            {
                "name": [calls.name] * len(times),
                "time_s": times,
                "active": pool.first.readings["calls"]["active"][:, number].astype(int),
                "mean_active": pool.summed_active[:, number] / pool.replications,
                "analytic_active": unblocked_mean(calls, times),
            }
        )
    ]
