"""What a person is shown of each command's results, in the terminal and on the page alike."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from atmsim.analysis.question import TOO_SHORT
from atmsim.errors import printable
from atmsim.execution.findings import Rows
from atmsim.report.sheets import (
    MOST_LINES,
    Column,
    Columns,
    Row,
    Sheet,
    fact_sheet,
    label,
    rare,
    show,
    show_ratio,
    show_target,
    solved_loss,
    table_sheet,
)
from atmsim.units import show_bit_rate, show_line, show_time

Tables = Mapping[str, Rows]


class Layout(NamedTuple):
    headline: str
    sheets: list[Sheet]
    notes: list[str]


_LOSS: Columns = {
    "offered": "offered",
    "lost": "lost",
    "loss ratio (95%)": rare("clr", "lost", "offered"),
}
_BLOCKING: Columns = {
    "attempts": "attempts",
    "blocked": "blocked",
    "blocking (95%)": rare("blocking", "blocked", "attempts"),
}
_CARRIED: Columns = {"in progress": "mean_active", "carried": "carried_rate"}
_RUN: dict[str, Columns] = {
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
        **_LOSS,
        "mean wait": "mean_wait_s",
        "max queue": "max_queue",
    },
    "connections": {
        "connection": "name",
        **_LOSS,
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
        **_LOSS,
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
_SOLVE: dict[str, Columns] = {
    "ports": {
        "port": "port",
        "load": "load",
        "loss ratio": solved_loss,
        "method": "method",
        "mean wait": "mean_wait_s",
        "how": "note",
    },
    "connections": {"connection": "name", "loss ratio": solved_loss, "method": "method"},
    "classes": {"class": "category", "loss ratio": solved_loss, "method": "method"},
    "calls": {
        "calls": "name",
        "erlangs": "offered_erlangs",
        "blocking": lambda row: show_ratio(row["blocking"], 4),
        "method": "method",
        "how": "note",
    },
}


def _sheets(tables: Tables, columns: Mapping[str, Columns]) -> list[Sheet]:
    return [
        table_sheet(name, tables[name], how) for name, how in columns.items() if tables.get(name)
    ]


def _run(facts: Row, tables: Tables) -> Layout:
    shown = dict(tables)
    shown["policing"] = [row for row in tables["connections"] if row["discarded"] or row["tagged"]]
    for name in "ports", "connections":
        if len(tables[name]) > MOST_LINES:
            shown[name] = sorted(tables[name], key=lambda row: -(row["lost"] and row["clr"]))
    # Leave out tables that would only repeat another.
    if not 1 < len(tables["classes"]) < len(tables["connections"]):
        del shown["classes"]
    if len(tables["call_ports"]) < 2:
        del shown["call_ports"]
    policy = f", policy {facts['policy']}" if facts["policy"] else ""
    warmup = f" after {show_time(facts['warmup_s'])} of warm-up" if facts["warmup_s"] else ""
    headline = (
        f"{facts['name']}: {facts['replications']} × {show_time(facts['duration_s'])}{warmup}, "
        f"seed {facts['seed']}, intervals from {facts['intervals']}{policy}"
    )
    reached = (
        [f"The interval is ±{facts['precision']:.1%}."] if facts.get("precision_reached") else []
    )
    return Layout(headline, _sheets(shown, _RUN), reached)


def _solve(facts: Row, tables: Tables) -> Layout:
    shown = dict(tables)
    for name in "ports", "connections":
        shown[name] = sorted(tables[name], key=lambda row: -row["clr"] if row["method"] else 0)
    # Leave out tables that would only repeat another.
    if len(tables["connections"]) == len(tables["ports"]) == 1:
        del shown["connections"]
    if not 1 < len(tables["classes"]) < len(tables["connections"]):
        del shown["classes"]
    if not any(row["method"] for row in tables["connections"]):
        shown["connections"] = shown["classes"] = []
    sampled = any(row["method"] == "sampled" for row in tables["ports"])
    notes = ["A sampled loss has its 95% interval in brackets."] * sampled
    return Layout(facts["name"], _sheets(shown, _SOLVE), notes)


def _amount(facts: Row, value: float | None) -> str | None:
    if value is None or not facts["bit_rate"]:
        return None if value is None else f"{value:,}"
    return f"{show_bit_rate(value)} ({value:,.{max(6, len(str(int(value))))}g} cell/s)"


def _answer(facts: Row) -> str:
    """The plan for one link, as a sentence."""
    if "unknown" not in facts:
        return f"{facts['name']}: {facts['key']} = {_amount(facts, facts['value'])}"
    one, link, cells = facts["copies"] == 1, show_line(facts["link"]), f"{facts['buffer']:,} cells"
    copies = f"{facts['copies']:,} cop{'y' if one else 'ies'} of {facts['name']}"
    fit, need = (verb + "s" * one for verb in ("fit", "need"))
    answer = {
        "copies": f"{copies} {fit} on {link} with a buffer of {cells}",
        "link": f"{copies} {need} {link} with a buffer of {cells}",
        "buffer": f"{copies} {need} a buffer of {cells} on {link}",
    }[facts["unknown"]]
    doubt = any(TOO_SHORT in warning for warning in facts["warnings"])
    return (
        f"{answer}, at a loss of at most {show_target(facts['target_clr'])}."
        + " But the trace is too short to rely on that; see the warning." * doubt
    )


def _plan(facts: Row, tables: Tables) -> Layout:
    alone, gain, late = "unknown" in facts, facts["multiplexing_gain"], facts["late_high"]
    halves = [_amount(facts, row["value"]) or "no answer" for row in tables["halves"]]
    answer = {
        "loss there" + " (95%)" * (facts["method"] == "sampled"): solved_loss(facts),
        f"worst {facts['per']}": None if alone else facts["worst"] or None,
        "method": f"{facts['method']}: {facts['note']}",
        "target_clr": None if alone else facts["target_clr"],
        "max_wait_s": facts["max_wait_s"],
        "share that waits longer": None
        if late is None
        else solved_loss({"clr": late, "method": "bound"}),
        "peak_allocation": _amount(facts, facts["peak_allocation"]),
        "mean_allocation": _amount(facts, facts["mean_allocation"]),
        "gain over peak rates": f"{gain:.2f} times" if gain else None,
        "by each half of the trace": " and ".join(halves) or None,
        "read as": facts.get("reading") or None,
    }
    region = [table_sheet("region", tables["region"])] if tables["region"] else []
    return Layout(_answer(facts), [fact_sheet(answer), *region], [])


def _sweep(facts: Row, tables: Tables) -> Layout:
    simulated = facts["by"] == "simulation"
    candidates: list[tuple[str, str, Column]] = [
        (
            "blocking",
            *(
                ("blocking (95%)", _BLOCKING["blocking (95%)"])
                if simulated
                else ("blocking", "blocking")
            ),
        ),
        ("blocking_method", "found as", "blocking_method"),
        ("mean_active", "calls", "mean_active"),
        ("carried_rate", "carried", "carried_rate"),
        ("utilization", "load", "utilization"),
        (
            "clr",
            *(
                ("loss ratio (95%)", _LOSS["loss ratio (95%)"])
                if simulated
                else ("loss ratio", solved_loss)
            ),
        ),
        ("method", "method", "method"),
        ("mean_wait_s", "mean wait", "mean_wait_s"),
    ]
    points = tables["points"]
    columns: dict[str, Column] = {label(key): key for key in facts["varied"]}
    columns |= {
        heading: how for key, heading, how in candidates if any(key in row for row in points)
    }
    if len({row["port"] for row in tables["ports"]}) > 1:
        columns["worst port"] = "port"
    if any(row["error"] for row in points):
        columns[""] = lambda row: "failed" if row["error"] else ""
    reused = f", {facts['reused']} of them stored earlier" if facts["reused"] else ""
    headline = f"{facts['name']}: {show('points', len(points))} points by {facts['by']}{reused}"
    return Layout(headline, [table_sheet("points", points, columns)], [])


def _fit(facts: Row, tables: Tables) -> Layout:
    rest = {name: rows for name, rows in tables.items() if name != "copies"}
    _, (details, *sheets), notes = _other({**facts, "verdict": None}, rest)
    headline = f"{facts['name']}: {facts['verdict']}"
    copies = [_copies(tables["copies"])] if tables["copies"] else []
    return Layout(headline, [*copies, *sheets, details._replace(title="Details")], notes)


def _copies(rows: Rows) -> Sheet:
    lines: dict[tuple[str, str], Any] = {}
    for row in rows:
        link, loss = show_line(row["link_rate"]), show_target(row["target_clr"])
        line = lines.setdefault((link, loss), {"link": link, "loss": loss})
        line[f"{row['buffer']:,} cells"] = f"{row['trace_copies']:,} / {row['model_copies']:,}"
    return table_sheet("copies that fit", list(lines.values()))._replace(
        footnote="Copies of the trace / of the model, by a quick estimate that may be a few too "
        "high. `atmsim plan` measures them."
    )


def _other(facts: Row, tables: Tables) -> Layout:
    hidden = {"command", "version", "warnings", "name", "notes", "settings"}
    shown = {key: value for key, value in facts.items() if key not in hidden}
    sheets = [table_sheet(name, rows) for name, rows in tables.items() if rows]
    first = fact_sheet(shown | facts.get("settings", {}))
    return Layout(facts.get("name", ""), [first, *sheets], facts.get("notes", []))


_LAYOUTS: dict[str, Callable[[Row, Tables], Layout]] = {
    "run": _run,
    "solve": _solve,
    "plan": _plan,
    "sweep": _sweep,
    "fit": _fit,
}


def lay_out(facts: Row, tables: Tables) -> Layout:
    headline, sheets, notes = _LAYOUTS.get(facts["command"], _other)(facts, tables)
    return Layout(printable(headline), sheets, [printable(note) for note in notes])
