"""Writing a fitted model."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from atmsim.errors import InputError, warn
from atmsim.files import PathLike, as_toml, read_toml, write_text
from atmsim.outputs import Kind, head
from atmsim.sources.base import Source
from atmsim.sources.catalogue import FORMAT
from atmsim.traces.trace import Trace

_OPENING = "# Fitted by atmsim"


def _record_in(path: Path) -> dict[str, Any]:
    with suppress(InputError):
        table = read_toml(path)
        if "model" in table and isinstance(record := table.get("fit"), dict):
            return record
    return {}


MODEL = Kind(
    "a model fitted by atmsim",
    lambda path: "trace" in _record_in(path) or head(path).startswith(_OPENING),
)


def trace_record(trace: Trace) -> dict[str, Any]:
    return {"name": trace.name, **trace.summary(), "digest": trace.digest[:16]}


def warn_if_of_another(path: Path, trace: Trace) -> None:
    """Traces in different folders may share a name, and so a model file."""
    old, new = _record_in(path).get("trace"), trace_record(trace)
    keys = "records", "cells", "duration_s", "digest"
    if isinstance(old, dict) and any(old.get(key, new[key]) != new[key] for key in keys):
        warn(
            f"{path} holds a model of another trace ({old.get('name')}, with {old.get('cells')} "
            "cells), which this one replaces. To keep both, name a file with --out."
        )


def write_model(path: PathLike, source: Source, record: dict[str, Any]) -> None:
    """A source's table, with `record` as its [fit] table."""
    table = {"format": FORMAT, **source.to_dict(), "fit": _without_gaps(record)}
    write_text(path, f"{_OPENING}. Times are in seconds and rates per second.\n{as_toml(table)}")


def _without_gaps(table: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_gaps(value) if isinstance(value, dict) else value
        for key, value in table.items()
        if value is not None and value == value
    }
