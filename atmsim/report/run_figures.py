"""The figures of a run."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np
from matplotlib import colormaps, colors
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from atmsim.execution.findings import Rows
from atmsim.report.canvas import COLOURS, chart, plain

_MOST_LABELS = 60


def by_name(rows: Rows, key: str, names: list[str] | None = None) -> dict[str, dict[str, Any]]:
    """Rows as columns, for each value of a key; for no more of them than there are colours."""
    groups = defaultdict(list)
    for row in rows:
        groups[row[key]].append(row)
    return {
        name: {
            column: np.array([row[column] for row in groups[name]]) for column in groups[name][0]
        }
        for name in [name for name in names or groups if name in groups][: len(COLOURS)]
    }


def run_figures(graph: nx.DiGraph, tables: Mapping[str, Rows]) -> dict[str, Figure]:
    figures: dict[str, Figure] = {}
    ports = sorted(tables["ports"], key=lambda row: (row["lost"], row["utilization"]), reverse=True)
    busiest = [row["port"] for row in ports]
    if ports:
        _add_maps(figures, graph, ports)
        with chart(
            figures, "Queue length", "cells in the port", "share of time at or above", "y"
        ) as axes:
            for name, of in by_name(tables["queues"], "port", busiest).items():
                axes.plot(of["cells"], of["time_share_at_least"], label=plain(name))
    if tables["delays"]:
        with chart(
            figures, "Delay", "milliseconds", "share of cells that took longer", "y"
        ) as axes:
            delays = [row["delay_s"] for row in tables["delays"]]
            axes.set_xscale("log" if max(delays) > 200 * min(delays) else "linear")
            axes.set_ylim(0.3 / max(row["delivered"] for row in tables["connections"]), 1.5)
            for name, of in by_name(tables["delays"], "name").items():
                times = 1e3 * np.append(of["delay_s"][0], of["delay_s"])
                shares = np.append(1, np.maximum(of["share_longer"], 1e-30))
                axes.plot(times, shares, label=plain(name))
    if ports:
        with chart(figures, "Rate over time", "seconds", "cells/s offered (dotted: lost)") as axes:
            for name, of in by_name(tables["timeline"], "port", busiest).items():
                (line,) = axes.plot(
                    of["time_s"], of["offered_rate"], label=plain(name), linewidth=1
                )
                axes.plot(of["time_s"], of["lost_rate"], ":", color=line.get_color())
    if calls := by_name(tables["call_timeline"], "name"):
        levels = [max(of["analytic_active"].max(), 1) for of in calls.values()]
        log = "y" if max(levels) > 10 * min(levels) else ""
        with chart(
            figures, "Calls in progress", "seconds", "calls (dashed: mean if none refused)", log
        ) as axes:
            for name, of in calls.items():
                (line,) = axes.plot(of["time_s"], of["active"], label=plain(name), linewidth=1)
                axes.plot(of["time_s"], of["analytic_active"], "--", color=line.get_color())
    return figures


def _positions(graph: nx.DiGraph) -> dict[str, Any]:
    given = dict(graph.nodes(data="position"))
    if all(given.values()):
        return given
    if len(graph) < 3:
        return {node: (place, 0) for place, node in enumerate(graph)}
    layout = nx.kamada_kawai_layout if len(graph) < 200 else nx.circular_layout
    return layout(nx.Graph(graph.edges)) | dict.fromkeys(nx.isolates(graph), (0, 0))


def _add_maps(figures: dict[str, Figure], graph: nx.DiGraph, ports: Rows) -> None:
    """An arrow for each port in use; a link without traffic is a thin line."""
    positions, rows = _positions(graph), {row["port"]: row for row in ports}
    used = [edge for edge in graph.edges if ">".join(edge) in rows]
    losses = [row["clr"] for row in ports if row["lost"]] or [1e-9]
    lowest = 10 ** math.floor(math.log10(min(losses)) - 0.3)
    maps = [
        ("Load", "utilization", colors.Normalize(0, 1), "viridis_r"),
        (
            "Loss (grey: none seen)",
            "clr",
            colors.LogNorm(lowest, min(10 * max(losses), 1)),
            "autumn_r",
        ),
    ]
    for title, column, norm, palette in maps:
        scale = ScalarMappable(norm, colormaps[palette])
        values = [rows[">".join(edge)][column] for edge in used]
        with chart(figures, title, "", "") as axes:
            nx.draw_networkx_edges(graph, positions, ax=axes, arrows=False, edge_color="#dddddd")
            shades = [scale.to_rgba(value) if value > 0 else (0.6, 0.6, 0.6, 1) for value in values]
            style = {"width": 2.5, "node_size": 30, "connectionstyle": "arc3,rad=0.1"}
            nx.draw_networkx_edges(graph, positions, used, ax=axes, edge_color=shades, **style)
            across, up = np.transpose(list(positions.values()))
            axes.scatter(across, up, s=14, color="black", zorder=3)
            for node, at in positions.items() if len(graph) <= _MOST_LABELS else ():
                size = 9 if len(graph) < 10 else 6
                axes.annotate(
                    plain(node), at, (0, 5), textcoords="offset points", ha="center", size=size
                )
            axes.set_axis_off()
            axes.margins(0.08)
            if not np.ptp(up):
                axes.set_ylim(up[0] - 1, up[0] + 1)
            axes.figure.colorbar(scale, ax=axes, shrink=0.8)
