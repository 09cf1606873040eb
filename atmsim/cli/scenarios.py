"""The commands about scenarios."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import atmsim
from atmsim.cli.console import show, working
from atmsim.cli.options import Changes, Json, OutFolder, ScenarioFile, Workers, changes_of
from atmsim.errors import printable


def run(
    scenario: ScenarioFile,
    changes: Changes = None,
    out: OutFolder = None,
    workers: Workers = None,
    record: Annotated[bool, Option("--record", help="Write each cell to cells.csv.")] = False,
    as_json: Json = False,
) -> None:
    """Simulate a scenario: loss and delay, with 95% intervals."""
    if record and out is None:
        raise atmsim.InputError("needs a folder for cells.csv. Add --out DIR.", "--record")
    with working("Simulating") as progress:
        results = atmsim.run(
            scenario,
            set=changes_of(changes),
            out=out,
            workers=workers,
            record=record,
            progress=progress,
        )
    show(results, as_json)


def examples(
    folder: Annotated[Path | None, Argument(metavar="[DIR]", help="Copy them here.")] = None,
    as_json: Json = False,
) -> None:
    """List the shipped scenarios, or copy them out."""
    found = {
        str(path if folder else path.name): text for path, text in atmsim.examples(folder).items()
    }
    if as_json:
        print(
            json.dumps(
                {"examples": [{"file": file, "about": text} for file, text in found.items()]}
            )
        )
        return
    for file, text in found.items():
        print(f"{printable(file):{max(map(len, found))}}  {text}")
