"""The commands: parse, call one function, print."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import atmsim
from atmsim.cli.console import say, working
from atmsim.cli.options import Changes, Json, OutFolder, ScenarioFile, Workers, changes_of
from atmsim.errors import printable

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_SOURCE = "model.toml, or scenario.toml:NAME for a scenario's source"


def _print(results: "atmsim.Results", as_json: bool) -> None:
    print(results.to_json() if as_json else results)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"atmsim {atmsim.__version__}")
        raise typer.Exit


@app.callback()
def _atmsim(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Simulate ATM networks: how much traffic fits on a link at a given cell loss?"""


@app.command()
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
    _print(results, as_json)


@app.command()
def generate(
    source: Annotated[str, Argument(metavar="SOURCE", help=f"{_SOURCE}.")],
    out: Annotated[Path, Option(metavar="FILE", help="Ends in .npy, .csv or .parquet.")],
    count: Annotated[int | None, Option(help="This many cells.")] = None,
    duration: Annotated[str | None, Option(metavar="TIME", help="Or cells for this long.")] = None,
    seed: int = 1,
    level: Annotated[
        str | None,
        Option(metavar="STAGE", help="Stop a three-level source at generation or synchronisation."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write the times of a source's cells to a file."""
    stage: Any = level
    with working("Generating"):
        times = atmsim.generate(
            source, count=count, duration=duration, seed=seed, out=out, level=stage
        )
    say(f"Wrote {len(times):,} cell times to {out}.")
    if as_json:
        print(json.dumps({"cells": len(times), "out": str(out), "seed": seed}))


@app.command()
def describe(
    subject: Annotated[str, Argument(metavar="SOURCE", help=f"{_SOURCE}.")],
    window: Annotated[
        list[str] | None,
        Option(metavar="TIME", help="A three-level source's burst rate over this window."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Show the statistics of a source."""
    _print(atmsim.describe(subject, window=window or ()), as_json)


@app.command()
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
