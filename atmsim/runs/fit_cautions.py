"""What the files of fitted models say against the use that a scenario makes of them."""

import math
from collections.abc import Iterator, Mapping

from atmsim.execution.findings import Rows
from atmsim.network.blueprint import Blueprint
from atmsim.sources.base import Source
from atmsim.sources.grouped import as_sent


def fit_cautions(
    blueprint: Blueprint, sources: Mapping[str, Source], ports: Rows, target: float | None = None
) -> Iterator[str]:
    """Without a target, a model is judged at the highest loss of the ports that it passes."""
    target = target or blueprint.admission.given().get("target_clr")
    losses = {row["port"]: row["clr"] for row in ports if not math.isnan(row["clr"])}
    passing = blueprint.flows_by_port()
    for name, model in sources.items():
        source = as_sent(model)
        flows = [flow for flow in blueprint.flows if flow.source is source and flow.copies]
        if not (flows and model.fit_record):
            continue
        places = {place for flow in flows for place in flow.route}
        on_route = [blueprint.ports[place] for place in places]
        found = max((losses[port.name] for port in on_route if port.name in losses), default=0)
        targets = [each for flow in flows if (each := flow.demand.target_clr or target)]
        copies = max(sum(f.copies for f in passing[at] if f.source is source) for at in places)
        buffers = {port.assured_buffer(flow.demand for flow in flows) for port in on_route}
        yield from model.fit_record.cautions(
            name, min(targets, default=found or None), buffers, copies
        )
