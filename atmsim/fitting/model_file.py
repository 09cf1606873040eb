"""Writing a fitted model."""

import json
from typing import Any

import tomli_w

from atmsim.files import PathLike, write_text
from atmsim.sources.base import Source
from atmsim.sources.catalogue import FORMAT


def write_model(path: PathLike, source: Source, record: dict[str, Any]) -> None:
    """A source's table, with a matrix's rows one to a line, and `record` as its [fit] table."""
    lines = ["# Fitted by atmsim. Times are in seconds and rates per second.", f"format = {FORMAT}"]
    for key, value in source.to_dict().items():
        if isinstance(value, list) and isinstance(value[0], list):
            lines += [f"{key} = [", *(f"    {json.dumps(row)}," for row in value), "]"]
        else:
            lines.append(f"{key} = {json.dumps(value)}")
    write_text(path, "\n".join([*lines, "", tomli_w.dumps({"fit": _without_gaps(record)})]))


def _without_gaps(table: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_gaps(value) if isinstance(value, dict) else value
        for key, value in table.items()
        if value is not None and value == value
    }
