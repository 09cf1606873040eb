"""Writing a fitted model."""

from typing import Any

from atmsim.files import PathLike, as_toml, write_text
from atmsim.sources.base import Source
from atmsim.sources.catalogue import FORMAT


def write_model(path: PathLike, source: Source, record: dict[str, Any]) -> None:
    """A source's table, with `record` as its [fit] table."""
    table = {"format": FORMAT, **source.to_dict(), "fit": _without_gaps(record)}
    write_text(
        path, f"# Fitted by atmsim. Times are in seconds and rates per second.\n{as_toml(table)}"
    )


def _without_gaps(table: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_gaps(value) if isinstance(value, dict) else value
        for key, value in table.items()
        if value is not None and value == value
    }
