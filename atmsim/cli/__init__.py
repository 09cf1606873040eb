"""The command line. It imports nothing heavy until a command needs it."""

import errno
import gc
import io
import sys
import warnings
from typing import NoReturn

from atmsim.cli.app import app
from atmsim.cli.console import say, warnings_afterwards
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
        try:
            with warnings_afterwards():
                app(arguments, prog_name="atmsim")
        except InputError as error:
            _fail(error)
        except MemoryError:
            _fail("memory ran out. Use a part of the trace, smaller buffers or fewer --workers.")
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            sys.stdout = io.StringIO()  # or what it holds would fail again at exit
            _fail(f"the output cannot be written ({error.strerror}). Make room on the disk.")


def _fail(problem: object) -> NoReturn:
    say(f"Error: {problem}")
    sys.exit(2)
