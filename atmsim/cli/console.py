"""What the command line says: results, warnings, progress and the compile notice."""

import shutil
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from atmsim.errors import printable


def say(message: object) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def show(results: Any, as_json: bool) -> None:
    print(results.to_json() if as_json else results, flush=True)


@contextmanager
def warnings_afterwards() -> Iterator[None]:
    """Hold warnings back, so that the answer comes first."""
    held: list[object] = []
    warnings.showwarning = lambda message, *_, **__: held.append(message)
    try:
        yield
    finally:
        for message in held:
            text = printable(f"Warning: {message}")
            if sys.stderr.isatty():
                text = "\n" + textwrap.fill(
                    text, shutil.get_terminal_size().columns, break_on_hyphens=False
                )
            print(text, file=sys.stderr, flush=True)


@contextmanager
def working(activity: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that moves a progress bar, and explain the pause if kernels compile."""
    from numba.core import event
    from rich.console import Console
    from rich.progress import Progress

    class Notice(event.Listener):
        given = False

        def on_start(self, _: Any) -> None:
            if not self.given:
                say("Compiling for this machine. It takes some seconds, the first time.")
            self.given = True

        def on_end(self, _: Any) -> None:
            """The notice needs no ending."""

    with event.install_listener("numba:compile", Notice()):
        if not sys.stderr.isatty():  # even a disabled bar prints a line in older versions
            yield lambda share: None
            return
        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(activity, total=None)
            yield lambda share: bar.update(task, completed=share, total=1)
