"""Arguments and flags that several commands share."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from atmsim.errors import InputError, quote

ScenarioFile = Annotated[Path, Argument(metavar="SCENARIO", help="A scenario file (TOML).")]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key: connections.phones.count=80."),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object instead of tables.")]
OutFolder = Annotated[Path | None, Option(metavar="DIR", help="Write the results here.")]
Workers = Annotated[int | None, Option(min=1, help="Processes to use. Default: all cores.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask cluster instead.")]


def value_of(text: str) -> Any:
    """A TOML value if the text is one, so that quotes are needed only in files."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip()


def split(assignment: str, flag: str) -> tuple[str, str]:
    key, equals, text = assignment.partition("=")
    if not (key.strip() and equals):
        raise InputError(f"cannot read {quote(assignment)}. Write KEY=VALUE: run.seed=2.", flag)
    return key.strip(), text


def changes_of(assignments: list[str] | None) -> dict[str, Any]:
    pairs = (split(assignment, "--set") for assignment in assignments or [])
    return {key: value_of(text) for key, text in pairs}


def grid_of(assignments: list[str]) -> dict[str, Any]:
    """Each key's values: a,b,c, or whole numbers as FIRST..LAST or FIRST..LAST:STEP."""
    grid: dict[str, Any] = {}
    for key, text in (split(assignment, "--vary") for assignment in assignments):
        if key in grid:
            raise InputError(f"{key} is given twice. List its values together.", "--vary")
        if found := re.fullmatch(r"(\d{1,15})\.\.(\d{1,15})(?::([1-9]\d{0,14}))?", text.strip()):
            grid[key] = range(int(found[1]), int(found[2]) + 1, int(found[3] or 1))
        elif isinstance(values := value_of(f"[{text}]"), list):
            grid[key] = values
        else:
            grid[key] = [value_of(part) for part in text.split(",") if part.strip()]
    return grid
