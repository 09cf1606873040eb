"""The figures of `solve`."""

from collections.abc import Mapping
from typing import Any

import networkx as nx
from matplotlib.figure import Figure

from atmsim.execution.findings import Rows
from atmsim.report.maps import has_a_map, load_map, loss_map
from atmsim.report.ranking import add_blocking, add_failures, add_ranking
from atmsim.report.run_figures import add_queues


def solve_figures(
    graph: nx.DiGraph, facts: Mapping[str, Any], tables: Mapping[str, Rows]
) -> dict[str, Figure]:
    figures: dict[str, Figure] = {}
    ports, target = sorted(tables["ports"], key=lambda row: -row["clr"]), facts["target_clr"]
    if mapped := ports and has_a_map(graph):
        loss_map(figures, graph, ports, "Loss")
    add_failures(figures, tables, target)
    if len(ports) > 1:
        add_ranking(figures, "Loss at each port", ports, "port", "clr", target)
    if len(tables["connections"]) > 1 or not (tables["queues"] or figures):
        add_ranking(figures, "Loss from end to end", tables["connections"], "name", "clr", target)
    add_blocking(figures, tables["calls"], None)
    if tables["queues"]:
        add_queues(figures, tables["queues"], [row["port"] for row in ports])
    if mapped:
        load_map(figures, graph, ports, "load")
    return figures
