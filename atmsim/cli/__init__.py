"""The command line. It imports nothing heavy until a command needs it."""

import gc
import io
import sys
import warnings

from atmsim.cli.app import app
from atmsim.cli.console import say, show_warning
from atmsim.errors import AtmsimWarning, InputError


def main() -> None:
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    # Looking for garbage among the libraries' objects, as they load and again at exit, would
    # take a third of a short run's time.
    gc.set_threshold(200_000)
    try:
        execute(sys.argv[1:])
    finally:
        gc.freeze()


def execute(arguments: list[str]) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("default", AtmsimWarning)
        warnings.showwarning = show_warning
        try:
            app(arguments, prog_name="atmsim")
        except InputError as error:
            say(f"Error: {error}")
            sys.exit(2)
