"""The program and its list of commands. Each parses, calls one function, and prints."""

from typing import Annotated

import typer

import atmsim
from atmsim.cli import scenarios, traffic

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"atmsim {atmsim.__version__}")
        raise typer.Exit


@app.callback()
def _atmsim(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Simulate ATM networks: how much traffic fits on a link at a given cell loss?"""


for command in (
    traffic.describe,
    traffic.fit,
    traffic.generate,
    scenarios.run,
    scenarios.solve,
    scenarios.plan,
    scenarios.sweep,
    scenarios.examples,
):
    app.command()(command)
