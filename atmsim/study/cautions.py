"""Reasons not to trust a run's figures, in words."""

import math
from collections.abc import Iterable, Iterator

from atmsim.network.blueprint import Blueprint
from atmsim.network.simulation import BATCHES
from atmsim.study.findings import Rows
from atmsim.study.intervals import neighbour_correlation
from atmsim.study.pooling import Pool
from atmsim.units import show_time

_MEMORIES_A_SAMPLE = 10
_CORRELATED = 0.5  # independent batches pass this about one time in 200
_LONGER = "Lengthen run.duration or add replications."


def naming(message: str, names: Iterable[str]) -> Iterator[str]:
    """The message with a few of the names in place of {}, or nothing if there are no names."""
    if listed := list(names):
        more = f" and {len(listed) - 3} more" if len(listed) > 3 else ""
        yield message.replace("{}", ", ".join(listed[:3]) + more)


def cautions(blueprint: Blueprint, pool: Pool, ports: Rows, connections: Rows) -> Iterator[str]:
    yield from _about_sources(blueprint, pool, connections)
    yield from naming(
        f"The run is too short to trust the loss at {{}}: its interval is too wide. {_LONGER}",
        (
            row["port"]
            for row in ports
            if row["lost"] and row["clr_high"] - row["clr_low"] > 1.5 * row["clr"]
        ),
    )
    yield from naming(
        f"The run is too short to trust: fewer than 1,000 cells reached {{}}. {_LONGER}",
        (row["port"] for row in ports if row["offered"] < 1000),
    )
    if not any(row["lost"] for row in ports):
        yield (
            "No cell was lost, which does not show that the loss is low: clr_high holds only if "
            "losses come singly, and bursts can make the true loss many times higher."
        )
    if not pool.by_batches:
        return
    if pool.replications > 1:
        yield "All replications were the same, so intervals come from the batches of one."
    correlation = neighbour_correlation(
        pool.batches("ports", "waited"), pool.batches("ports", "started")
    )
    yield from naming(
        "The run is too short to trust the intervals at {}: successive batches resemble each "
        "other, so the intervals are too narrow. Lengthen run.duration or run.warmup.",
        (row["port"] for row, value in zip(ports, correlation, strict=True) if value > _CORRELATED),
    )


def _about_sources(blueprint: Blueprint, pool: Pool, connections: Rows) -> Iterator[str]:
    flows = [flow for flow in blueprint.flows if flow.count]
    sample = blueprint.duration / (BATCHES if pool.by_batches else 1)
    slow = {
        flow.name: flow.source.time_scale
        for flow in flows
        if sample < _MEMORIES_A_SAMPLE * flow.source.time_scale < math.inf
    }
    needed = _MEMORIES_A_SAMPLE * max(slow.values(), default=0) * blueprint.duration / sample
    yield from naming(
        "The run is too short to trust: {} changes state too few times in it. "
        f"Make run.duration at least {show_time(needed)}.",
        slow,
    )
    yield from naming(
        "{} is long-range dependent, so the batches of one run give intervals that are too "
        "narrow. Use replications.",
        (flow.name for flow in flows if pool.by_batches and flow.source.time_scale == math.inf),
    )
    end = blueprint.warmup + blueprint.duration
    yield from naming(
        "The traffic of {} ends before the run does, which dilutes utilization and the loss of "
        "other traffic. Shorten run.duration, or set repeat = true on the trace.",
        (flow.name for flow in flows if flow.source.length < 0.95 * end),
    )
    yield from naming(
        "The adaptation FIFO of {} dropped cells before they were offered; see fifo_overflow.",
        (row["name"] for row in connections if row["fifo_overflow"]),
    )
