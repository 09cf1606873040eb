"""The one rule for replacing files.

An input is never written to. Any other file is replaced only if it is empty, if it is an earlier
output of the same kind, or if the user forces it.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from atmsim.errors import InputError
from atmsim.files import PathLike, make_folder, marked_encoding, writing

_HEAD = 2**16  # bytes, from which a file's kind is told


class Kind(NamedTuple):
    name: str  # as it follows "is not"
    is_one: Callable[[Path], bool]

    def holds(self, path: Path) -> bool:
        """Whether nothing is lost by writing this kind of output there."""
        with suppress(OSError):
            if path.is_file():
                is_empty = path.stat().st_size < _HEAD and not head(path).strip()
                return is_empty or self.is_one(path)
        return not path.exists()


def head(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(_HEAD)
    return data.decode(marked_encoding(data) or "latin-1", errors="replace")


def same_file(one: PathLike, other: PathLike) -> bool:
    """By any name or link."""
    with suppress(OSError, ValueError):
        return Path(one).resolve() == Path(other).resolve() or Path(one).samefile(other)
    return False


def check_output(path: PathLike, kind: Kind, inputs: Iterable[Path], *, force: bool) -> None:
    """Refuse now, before the work, what could not or should not be written after it."""
    path = Path(path)
    make_folder(path.parent)
    if any(same_file(path, each) for each in inputs):
        raise InputError(
            "is an input of this command, and would be lost. Choose another place for the output.",
            file=path,
        )
    with writing(path):
        if path.exists() and not path.is_file():
            raise OSError("it is a folder or a device")
    if not (force or kind.holds(path)):
        raise InputError(
            f"exists and is not {kind.name}. Choose another place for the output, or add --force "
            "to replace it.",
            file=path,
        )
