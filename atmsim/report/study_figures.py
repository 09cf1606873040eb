"""The figures of a sweep and of a plan."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from atmsim.errors import InputError
from atmsim.execution.findings import Rows
from atmsim.report.canvas import COLOURS, chart, plain
from atmsim.units import CELL_BITS, parse_rate, parse_time

_SWEPT = [
    ("Loss at the worst port", "points", "clr", "loss ratio", "y"),
    ("Blocking", "calls", "blocking", "share of attempts", "y"),
    ("Load at the worst port", "points", "utilization", "utilization", ""),
    ("Mean wait at the worst port", "points", "mean_wait_s", "seconds", "y"),
]
_UNKNOWNS = {"copies": "copies", "link": "link rate", "buffer": "buffer (cells)"}


def _numbers(key: str, values: list[Any]) -> tuple[list[float] | None, str]:
    """The values on a scale, with the axis's label, if they can be put on one."""
    if all(type(value) in (int, float) for value in values):
        return values, key
    scales: list[tuple[Callable[[Any], float], float, str]] = [(parse_time, 1, "s")]
    per_second = any("/" in str(value) and "b" not in str(value) for value in values)
    scales.append((parse_rate, 1, "/s") if per_second else (parse_rate, CELL_BITS / 1e6, "Mbit/s"))
    for read, factor, unit in scales:
        with suppress(InputError):
            return [read(value) * factor for value in values], f"{key} ({unit})"
    return None, key


def _target_line(axes: Axes, target: float | None) -> None:
    if target:
        axes.axhline(target, color="black", linestyle="--", linewidth=1, label="target")


def sweep_figures(facts: Mapping[str, Any], tables: Mapping[str, Rows]) -> dict[str, Figure]:
    """The key with the most values runs along the axis; the others make the curves."""
    figures: dict[str, Figure] = {}
    values = {
        key: list(dict.fromkeys(row[key] for row in tables["points"])) for key in facts["varied"]
    }
    across = max(values, key=lambda key: len(values[key]))
    numbers, label = _numbers(across, values[across])
    places = dict(zip(values[across], numbers or range(len(values[across])), strict=True))
    wide = bool(numbers) and 0 < 50 * min(places.values()) < max(places.values())
    for title, table, column, unit, log in _SWEPT:
        curves = defaultdict(list)
        for row in tables[table]:
            if row.get(column, np.nan) >= 0:
                parts = [
                    row.get("name"),
                    *(f"{key.rpartition('.')[2]} {row[key]}" for key in values if key != across),
                ]
                curves[", ".join(str(part) for part in parts if part is not None)].append(row)
        if not any(
            row[column] or row.get(f"{column}_high") for rows in curves.values() for row in rows
        ):
            continue
        with chart(figures, title, label, unit, log + "x" * wide) as axes:
            for (name, rows), colour in zip(curves.items(), COLOURS, strict=False):
                rows.sort(key=lambda row: places[row[across]])
                x = np.array([places[row[across]] for row in rows])
                _curve(axes, x, rows, column, "-" if numbers else "", colour, plain(name))
            if not numbers:
                axes.set_xticks(list(places.values()), [plain(value) for value in places])
            _target_line(axes, facts["target_clr"] if column == "clr" else None)
    return figures


def _curve(axes: Axes, x: Any, rows: Rows, column: str, line: str, colour: str, name: str) -> None:
    """Points with their intervals. Where nothing was seen, a triangle marks the interval's top."""
    y, low, high = (
        np.array([row.get(column + end, row[column]) for row in rows])
        for end in ("", "_low", "_high")
    )
    seen = y > 0
    errors = np.maximum([y - low, high - y], 0)[:, seen]
    axes.errorbar(
        x[seen],
        y[seen],
        errors,
        fmt=f"o{line}",
        color=colour,
        markersize=4,
        capsize=2,
        label=name or None,
    )
    if (unseen := ~seen & (high > 0)).any():
        first = "none seen" not in axes.get_legend_handles_labels()[1]
        axes.plot(
            x[unseen],
            high[unseen],
            "v",
            color=colour,
            fillstyle="none",
            label="none seen" if first else None,
        )


def plan_figures(facts: Mapping[str, Any], tables: Mapping[str, Rows]) -> dict[str, Figure]:
    figures: dict[str, Figure] = {}
    factor, unit = (CELL_BITS / 1e6, " (Mbit/s)") if facts["bit_rate"] else (1, "")
    across = _UNKNOWNS.get(facts.get("unknown", ""), facts["key"]) + unit
    marks = {
        "answer": "value",
        "by peak rate": "peak_allocation",
        "by mean rate": "mean_allocation",
    }
    rows = [
        row
        for row in tables["curve"] or tables["trials"]
        if row["clr"] > facts["target_clr"] * 1e-8
    ]
    places = [row["value"] for row in rows] + [facts[key] for key in marks.values() if facts[key]]
    wide = bool(facts["bit_rate"]) and max(places) > 8 * min(places)
    with chart(figures, "Loss at the values tried", across, "loss ratio", "y" + "x" * wide) as axes:
        for bounded, name in (False, "loss"), (True, "upper bound"):
            some = [row for row in rows if (row["method"] == "bound") == bounded]
            x = np.array([row["value"] * factor for row in some])
            if some and bounded:
                axes.plot(
                    x,
                    [row["clr"] for row in some],
                    "v",
                    color=COLOURS[0],
                    fillstyle="none",
                    label=name,
                )
            elif some:
                spread = any(row["clr_high"] > row["clr"] for row in some)
                _curve(
                    axes, x, some, "clr", "-", COLOURS[0], name + ", with its 95% interval" * spread
                )
        _target_line(axes, facts["target_clr"])
        for (name, key), colour in zip(marks.items(), COLOURS[1:], strict=False):
            if facts[key] is not None:
                style = "-" if key == "value" else ":"
                axes.axvline(facts[key] * factor, color=colour, linestyle=style, label=name)
        halves = [row["value"] * factor for row in tables["halves"] if row["value"] is not None]
        if halves:
            axes.axvspan(
                min(halves),
                max(halves),
                color=COLOURS[1],
                alpha=0.12,
                label="between the trace's halves",
            )
    if region := tables.get("region"):
        second, first = list(region[0])[:2]
        with chart(figures, "Admissible region", second, first) as axes:
            x = np.array([row[second] for row in region])
            axes.fill_between(
                x, [row[first] for row in region], alpha=0.3, label="meets the target"
            )
            for (name, key), colour in list(zip(marks.items(), COLOURS[1:], strict=False))[1:]:
                axes.plot(
                    x, np.array([row[key] for row in region], float), ":", color=colour, label=name
                )
    return figures
