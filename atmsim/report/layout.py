"""Which figures a person is shown, and how they are written. All text here is plain."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from atmsim.errors import printable
from atmsim.study.findings import Rows
from atmsim.units import show_bit_rate, show_time

Row = Mapping[str, Any]
Column = str | Callable[[Row], str]


class Sheet(NamedTuple):
    """A table of text. One without headings is a list of labels and values."""

    title: str
    headings: list[str]
    lines: list[list[str]]
    footnote: str = ""

    def numeric(self) -> list[bool]:
        """For each column, whether it is set to the right."""
        return [
            bool(self.headings) and all(re.match(r"-?\d|-$|none in|$", cell) for cell in column)
            for column in zip(*self.lines, strict=True)
        ]


_LABELS = {
    "halves_capacity_error": "halves of the trace differ by",
    "lowest_supported_clr": "lowest loss the trace supports",
    "target_clr": "target loss",
    "least_buffer": "tuned from buffer",
    "largest_buffer": "tuned up to buffer",
    "least_target_clr": "tuned down to loss",
    "clr": "loss ratio",
}


def show(key: str, value: Any) -> str:
    """A value as its key's name says it should be written."""
    if value is None or value != value:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, int | float):
        return printable(value)
    if key.endswith("_s"):
        return show_time(value)
    if isinstance(value, int):
        return f"{value:,}"
    if key.endswith(("utilization", "_share")):
        return f"{value:.1%}" if value >= 1e-3 or value == 0 else f"{value:.1e}"
    if key.endswith(("capacity", "goodput", "carried_rate", "scr", "pcr")):
        return show_bit_rate(value)
    if key.endswith("capacity_error"):
        return f"{value:.1%}"
    if any(word in key for word in ("clr", "blocking", "packet_loss")):
        return f"{value:.2e}".replace("e-0", "e-").replace("e+00", "") if value else "0"
    return (
        f"{value:,.0f}"
        if (1e5 if "rate" in key else 1e3) <= abs(value) < 1e12
        else f"{value:,.{6 if 'rate' in key else 4}g}"
    )


def label(key: str) -> str:
    return _LABELS.get(key) or printable(
        key if "." in key else key.removesuffix("_s").replace("_", " ")
    )


def rare(key: str, events: str, trials: str) -> Callable[[Row], str]:
    """A proportion with its interval, or how many trials passed without an event."""

    def cell(row: Row) -> str:
        if not row[events]:
            return row.get("note") or f"none in {row[trials]:,}"
        value, low, high = (show(key, row[key + end]) for end in ("", "_low", "_high"))
        return f"{value} ({low} to {high})"

    return cell


_LOSS = rare("clr", "lost", "offered")
_BLOCKING: dict[str, Column] = {
    "attempts": "attempts",
    "blocked": "blocked",
    "blocking (95%)": rare("blocking", "blocked", "attempts"),
}
_CARRIED: dict[str, Column] = {"in progress": "mean_active", "carried": "carried_rate"}
_RUN: dict[str, dict[str, Column]] = {
    "calls": {
        "calls": "name",
        **_BLOCKING,
        "fell back": "fallbacks",
        "erlangs": "offered_erlangs",
        **_CARRIED,
    },
    "call_ports": {"calls at": "port", **_BLOCKING, **_CARRIED},
    "ports": {
        "port": "port",
        "load": "utilization",
        "offered": "offered",
        "lost": "lost",
        "loss ratio (95%)": _LOSS,
        "mean wait": "mean_wait_s",
        "max queue": "max_queue",
    },
    "connections": {
        "connection": "name",
        "offered": "offered",
        "lost": "lost",
        "loss ratio (95%)": _LOSS,
        "mean delay": "mean_delay_s",
        "99% delay": "delay_p99_s",
        "jitter": "delay_std_s",
    },
    "policing": {
        "policed": "name",
        "offered": "offered",
        "discarded": "discarded",
        "tagged": "tagged",
    },
    "classes": {
        "class": "category",
        "offered": "offered",
        "lost": "lost",
        "loss ratio (95%)": _LOSS,
        "mean delay": "mean_delay_s",
        "max delay": "max_delay_s",
    },
    "packets": {
        "packets of": "name",
        "offered": "offered",
        "lost": "lost",
        "packet loss (95%)": rare("packet_loss", "lost", "offered"),
        "goodput": "goodput",
    },
}
_MOST_LINES = 40


def sheet(name: str, rows: Rows, columns: Mapping[str, Column] | None = None) -> Sheet:
    columns = columns or {label(key): key for row in rows for key in row}
    footnote = ""
    if len(rows) > _MOST_LINES:
        worst = "clr" in rows[0] and name in _RUN
        rows = sorted(rows, key=lambda row: -(row["clr"] > 0 and row["clr"])) if worst else rows
        which = f"The {_MOST_LINES} with the highest loss" if worst else f"The first {_MOST_LINES}"
        footnote = f"{which}, of {len(rows):,}. The JSON and CSV outputs have all."
    lines = [
        [show(how, row.get(how)) if isinstance(how, str) else how(row) for how in columns.values()]
        for row in rows[:_MOST_LINES]
    ]
    return Sheet(label(name).capitalize(), list(columns), lines, footnote)


def _fact(key: str, value: Any) -> list[str]:
    text = show(key, value)
    if key.endswith("_rate") and isinstance(value, float) and math.isfinite(value):
        text += f" /s ({show_bit_rate(value)} as cells)"
    return [label(key), text]


def headline(facts: Row) -> str:
    if facts["command"] != "run":
        return printable(facts.get("name", ""))
    policy = f", policy {printable(facts['policy'])}" if facts["policy"] else ""
    warmup = f" after {show_time(facts['warmup_s'])} of warm-up" if facts["warmup_s"] else ""
    return (
        f"{printable(facts['name'])}: {facts['replications']} × {show_time(facts['duration_s'])}"
        f"{warmup}, seed {facts['seed']}, intervals from {facts['intervals']}{policy}"
    )


def notes(facts: Row) -> list[str]:
    return [printable(note) for note in facts.get("notes", ())]


def _worth_showing(tables: Mapping[str, Rows]) -> dict[str, Rows]:
    """Without tables that would only repeat another."""
    policed = [row for row in tables["connections"] if row["discarded"] or row["tagged"]]
    shown = {**tables, "policing": policed}
    if not 1 < len(tables["classes"]) < len(tables["connections"]):
        del shown["classes"]
    if len(tables["call_ports"]) < 2:
        del shown["call_ports"]
    return shown


def sheets(facts: Row, tables: Mapping[str, Rows]) -> Iterator[Sheet]:
    if facts["command"] == "run":
        tables = _worth_showing(tables)
        yield from (
            sheet(name, tables[name], how) for name, how in _RUN.items() if tables.get(name)
        )
        return
    hidden = {"command", "version", "warnings", "name", "scenario", "notes", "settings"}
    facts = {**facts, **facts.get("settings", {})}
    yield Sheet(
        "",
        [],
        [
            _fact(key, value)
            for key, value in facts.items()
            if key not in hidden and value is not None
        ],
    )
    yield from (sheet(name, rows) for name, rows in tables.items() if rows)
