"""Arguments and flags that several commands share."""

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
