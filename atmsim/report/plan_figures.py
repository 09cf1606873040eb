"""The figures of a plan."""

from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from atmsim.execution.findings import Rows
from atmsim.report.canvas import COLOURS, chart, estimates, plain, target_line
from atmsim.report.maps import has_a_map, load_map, needs_map
from atmsim.report.ranking import add_blocking, add_failures
from atmsim.report.run_figures import by_name
from atmsim.units import CELL_BITS

_UNKNOWNS = {"copies": "copies", "link": "link rate", "buffer": "buffer (cells)"}
_MARKS = {"answer": "value", "by peak rate": "peak_allocation", "by mean rate": "mean_allocation"}
_MOST_BARS = 20

Facts = Mapping[str, Any]
Tables = Mapping[str, Rows]


def plan_figures(graph: nx.DiGraph, facts: Facts, tables: Tables) -> dict[str, Figure]:
    figures: dict[str, Figure] = {}
    if "needs" in tables:
        if has_a_map(graph):
            needs_map(figures, graph, tables["needs"])
        _add_needs(figures, tables["needs"][:_MOST_BARS])
        return figures
    if tables.get("loads") and has_a_map(graph):
        load_map(figures, graph, tables["loads"], "load")
    factor, unit = (CELL_BITS / 1e6, " (Mbit/s)") if facts["bit_rate"] else (1, "")
    unit = " (calls a second)" if facts["key"].endswith(".arrivals") else unit
    across = (_UNKNOWNS[facts["unknown"]] if "unknown" in facts else facts["key"]) + unit
    tried = tables["curve"] or tables["trials"]
    if facts["target_blocking"]:
        rows = tables.get("blocking_curve") or [row | {"name": "worst class"} for row in tried]
        with chart(figures, "Blocking at other values", across, "share of attempts", "y") as axes:
            worst = sorted(tables["calls"], key=lambda row: -np.nan_to_num(row["blocking"]))
            names = [*(row["name"] for row in worst), "worst class"]
            for name, of in by_name(
                [row for row in rows if row["blocking"] > 1e-12], "name", names
            ).items():
                axes.plot(of["value"] * factor, of["blocking"], ".-", label=plain(name))
            target_line(axes, facts["target_blocking"])
            axes.axvline(facts["value"] * factor, color="grey", label="answer")
    if len(late := [row for row in tried if row.get("past_cdv_high", 0) > 0]) > 1:
        with chart(
            figures, "Late cells at the values tried", across, "share past the limit", "y"
        ) as axes:
            axes.plot(
                [row["value"] * factor for row in late],
                [row["past_cdv_high"] for row in late],
                ".-",
            )
            target_line(axes, facts["target_clr"])
            axes.axvline(facts["value"] * factor, color="grey", label="answer")
    if facts["target_clr"]:
        rows = [row for row in tried if row["clr"] > facts["target_clr"] * 1e-8]
        if len(rows) > 1 or not facts["target_blocking"]:
            _add_loss(figures, facts, tables, rows, across, factor)
    if len(tables.get("calls", [])) > 1:
        add_blocking(figures, tables["calls"], facts["target_blocking"])
    add_failures(figures, tables, facts["target_clr"])
    if region := tables.get("region"):
        second, first = list(region[0])[:2]
        with chart(figures, "Admissible region", second, first) as axes:
            _draw_region(axes, region, first, second)
    return figures


def _add_loss(
    figures: dict[str, Figure], facts: Facts, tables: Tables, rows: Rows, across: str, factor: float
) -> None:
    places = [row["value"] for row in rows] + [facts[key] for key in _MARKS.values() if facts[key]]
    wide = bool(facts["bit_rate"]) and max(places) > 8 * min(places)
    with chart(figures, "Loss at the values tried", across, "loss ratio", "y" + "x" * wide) as axes:
        spread = any(row["clr_high"] > row["clr"] for row in rows)
        name = "loss" + ", with its 95% interval" * spread
        estimates(axes, [row["value"] * factor for row in rows], rows, "clr", name=name, line="-")
        target_line(axes, facts["target_clr"])
        for (name, key), colour in zip(_MARKS.items(), COLOURS[1:], strict=False):
            if facts[key] is not None:
                style = "-" if key == "value" else ":"
                axes.axvline(facts[key] * factor, color=colour, linestyle=style, label=name)
        if halves := [
            row["value"] * factor for row in tables["halves"] if row["value"] is not None
        ]:
            label = "between the trace's halves"
            axes.axvspan(min(halves), max(halves), color=COLOURS[1], alpha=0.12, label=label)


def _draw_region(axes: Axes, region: Rows, first: str, second: str) -> None:
    x = np.array([row[second] for row in region])
    axes.fill_between(x, [row[first] for row in region], alpha=0.3, label="meets the target")
    for (name, key), colour in list(zip(_MARKS.items(), COLOURS[1:], strict=False))[1:]:
        axes.plot(x, np.array([row[key] for row in region], float), ":", color=colour, label=name)


def _add_needs(figures: dict[str, Figure], rows: Rows) -> None:
    places, size = range(len(rows)), (5.4, 1.6 + 0.2 * len(rows))
    with chart(figures, "The largest needs", "Mbit/s", "", size=size) as axes:
        rates = {
            key: np.array([row[key] for row in rows]) * CELL_BITS / 1e6
            for key in ("value", "offered_rate", "present_rate")
        }
        axes.barh(places, rates["value"], color=COLOURS[5], label="needed")
        axes.barh(places, rates["offered_rate"], color=COLOURS[0], label="mean offered")
        if np.nanmin([*rates["present_rate"], np.inf]) < 3 * rates["value"].max():
            axes.plot(rates["present_rate"], places, "k|", label="present")
        axes.set_yticks(places, [plain(row["port"])[:32] for row in rows], size=7)
        axes.set_ylim(len(rows) - 0.4, -0.6)
