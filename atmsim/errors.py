"""The one error and the one warning that users meet, and help in wording them."""

import difflib
import re
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Key = tuple[str | int, ...]


class InputError(ValueError):
    """Bad input. The message names the file, the place in it, the cause and the cure."""

    def __init__(self, problem: str, key: Key | str = (), file: object = None) -> None:
        self.problem = problem
        self.key: Key = (key,) if isinstance(key, str) else key
        self.file = None if file is None else str(file)
        super().__init__(problem, self.key, self.file)

    def __str__(self) -> str:
        place = "".join(
            f", entry {part + 1}" if isinstance(part, int) else f".{part}" for part in self.key
        )
        return ": ".join(filter(None, [self.file, place.lstrip("., "), self.problem]))

    def inside(self, key: Key = (), file: object = None) -> "InputError":
        """The same error as seen from the table or file that holds its place."""
        if self.file is None:
            return type(self)(self.problem, (*key, *self.key), file)
        return InputError(str(self), key, file) if key or str(file) != self.file else self


class AtmsimWarning(UserWarning):
    """A result needs care, or input was read in a way that the user should know of."""


warned: ContextVar[list[str]] = ContextVar("warned")  # during the current command, for its results


def warn(message: str) -> None:
    if message not in (earlier := warned.get([])):
        earlier.append(message)
        warnings.warn(message, AtmsimWarning, stacklevel=_level_of_caller())


def _level_of_caller() -> int:
    """The stack level, as `warn` counts, of the line that called into atmsim."""
    frames = enumerate(traceback.walk_stack(sys._getframe(1)), start=1)
    own = (
        at for at, (frame, _) in frames if frame.f_globals.get("__name__", "").startswith("atmsim.")
    )
    return max(own) + 1


@contextmanager
def located(*key: str | int, file: object = None) -> Iterator[None]:
    """Add a key, a file or both to any InputError raised in the block."""
    try:
        yield
    except InputError as error:
        raise error.inside(key, file) from None


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a mistaken word, or else lists the choices."""
    by_folded = {choice.casefold(): choice for choice in choices}
    if near := difflib.get_close_matches(str(word)[:100].casefold(), by_folded, n=1):
        return f"Did you mean '{by_folded[near[0]]}'?"
    if not by_folded:
        return "None is defined."
    listed = list(by_folded.values())
    return f"Choose from: {', '.join(listed[:20])}{', ...' if len(listed) > 20 else '.'}"


def quote(value: object) -> str:
    """A user's value, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def printable(text: object) -> str:
    """Text with its control characters spelt out, so that a terminal cannot obey them."""
    controls = "[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]"
    return re.sub(controls, lambda found: ascii(found[0])[1:-1], str(text))
