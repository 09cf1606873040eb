"""From a link's keys to its port."""

from collections.abc import Collection, Mapping
from typing import Any

import networkx as nx

from atmsim import limits
from atmsim.admission.contracts import CATEGORIES
from atmsim.errors import InputError, located
from atmsim.network.blueprint import Discipline, PortSpec
from atmsim.scenario.routing import Edge

_EARLY_SHARE = 0.75  # of a queue, past which new packets are refused by default


def build_port(
    graph: nx.DiGraph, edge: Edge, categories: Collection[str], *, needs_buffer: bool
) -> PortSpec:
    """`categories` are those of the traffic that passes."""
    keys, place = graph.edges[edge]["keys"], graph.edges[edge]["place"]
    keys = {"delay": 0.0} | ({} if needs_buffer else {"buffer": 1}) | keys
    with located(*place):
        for key, example in ("rate", '"OC-3"'), ("buffer", "100"):
            if key not in keys:
                cure = f"Add one, such as {key} = {example}."
                raise InputError(f"port {'>'.join(edge)} has no {key}. {cure}", key)
        limits.check(
            keys["buffer"] / keys["rate"] + keys["delay"],
            limits.PORT_DELAY_SECONDS,
            "seconds of delay through a full buffer",
            "Check the rate, the buffer and the delay.",
        )
        discipline = _discipline(keys, categories) if needs_buffer else None
    return PortSpec(*edge, keys["rate"], keys["buffer"], keys["delay"], discipline)


def _discipline(keys: Mapping[str, Any], categories: Collection[str]) -> Discipline | None:
    scheduler, discard = keys.get("scheduler", "fifo"), keys.get("packet_discard", "none")
    if scheduler == "fifo" and discard == "none" and "tagged_threshold" not in keys:
        return None
    sizes = (keys["buffer"],) if scheduler == "fifo" else _class_buffers(keys, categories)
    for key in "tagged_threshold", "early_threshold":
        if keys.get(key, 0) > max(sizes):
            raise InputError(f"is past the longest queue, of {max(sizes)} cells. Lower it.", key)
    return Discipline(
        scheduler,
        sizes,
        tuple(keys.get("weights", {}).get(name, 1) for name in CATEGORIES[: len(sizes)]),
        tuple(min(keys.get("tagged_threshold", size), size) for size in sizes),
        discard,
        tuple(keys.get("early_threshold", max(int(_EARLY_SHARE * size), 1)) for size in sizes),
    )


def _class_buffers(keys: Mapping[str, Any], categories: Collection[str]) -> tuple[int, ...]:
    """Classes without a limit of their own share equally what the others leave."""
    given = {
        name: size for name, size in keys.get("class_buffers", {}).items() if name in categories
    }
    others = [name for name in CATEGORIES if name in categories and name not in given]
    left = keys["buffer"] - sum(given.values())
    if given and others and left < len(others):
        cure = "Give it an entry, or raise the buffer."
        raise InputError(f"leaves no room for {others[-1]}. {cure}", "class_buffers")
    for place, name in enumerate(others):
        given[name] = max((left + len(others) - 1 - place) // len(others), 1)
    return tuple(min(given.get(name, 0), keys["buffer"]) for name in CATEGORIES)
