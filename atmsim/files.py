"""Reading users' files however they were saved, and writing files whole or not at all."""

import codecs
import csv
import os
import re
import secrets
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from atmsim import limits
from atmsim.errors import InputError, located, printable, suggest, warn

PathLike = str | os.PathLike[str]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+{_KEY_PART}[ \t]*+){{{limits.KEY_PARTS}}}")


def read_bytes(path: PathLike, limit: int) -> bytes:
    """A file's contents, which may hold up to `limit` bytes."""
    path = Path(path)
    with located(file=path):
        try:
            if path.exists() and not path.is_file():
                raise InputError("this is a folder or a device. Name a file.")
            limits.check(path.stat().st_size, limit, "bytes", "Use a smaller file.")
            return path.read_bytes()
        except FileNotFoundError:
            beside = [entry.name for entry in path.parent.glob("*")]
            hint = suggest(path.name, beside)
            cure = hint if hint.startswith("Did") else "Check its name and folder."
            raise InputError(f"no such file. {cure}") from None
        except InputError:
            raise
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"cannot be read ({cause}). Check its name and rights.") from None


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    for encoding, high, low in ("utf-16-le", 1, 0), ("utf-16-be", 0, 1):
        if head[high::2].count(0) > len(head) / 4 and head[low::2].count(0) < len(head) / 50:
            return encoding
    return None


def decode(data: bytes, name: object) -> str:
    """Text with plain newlines, from UTF-8, UTF-16, UTF-32 or, with a warning, Windows-1252."""
    encoding = marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding or b"\0" in data:
            problem = f"line {line} is not {encoding or 'utf-8'} text. Save the file as UTF-8."
            raise InputError(problem, file=name) from None
        text = data.decode("cp1252", errors="replace")
        warn(f"{name}: line {line} is not UTF-8, so the file was read as Windows-1252.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def read_text(path: PathLike) -> str:
    return decode(read_bytes(path, limits.SETTINGS_BYTES), path)


def read_toml(path: PathLike) -> dict[str, Any]:
    text = read_text(path)
    if found := _LONG_KEY.search(text):  # the parser's memory grows as the square of its length
        number = text.count("\n", 0, found.start()) + 1
        problem = f"line {number} has a key of over {limits.KEY_PARTS} dotted parts. Shorten it."
        raise InputError(problem, file=path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        if re.search("[\u201c\u201d\u2018\u2019\xa0]", line):
            cure = "Replace curly quotes and no-break spaces with plain ones."
        elif "\\" in line:
            cure = "Write paths with / or in 'single quotes'."
        elif "twice" in str(error) or "overwrite" in str(error):
            cure = "Give each key and each [table] once."
        else:
            cure = 'Write key = value, with text and units in quotes: delay = "5 ms".'
        raise InputError(f"not valid TOML: {error}. {cure}", file=path) from None


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal to write at `path` into a message."""
    try:
        yield
    except OSError as error:
        problem = f"cannot be written ({error.strerror or error}). Choose another place."
        raise InputError(problem, file=path) from None


def make_folder(path: PathLike) -> Path:
    """Create a folder for output, and find out now, not after the work, if it takes files."""
    with writing(path):
        Path(path).mkdir(parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError("no permission")
    return Path(path)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block succeeds."""
    path = Path(path)
    scratch = make_folder(path.parent) / f".{secrets.token_hex(6)}.part"
    with writing(path):
        try:
            if path.exists() and not path.is_file():
                raise OSError("it is a folder or a device")
            yield scratch
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def as_toml(table: Mapping[str, Any]) -> str:
    """With each list of numbers on one line, so that a matrix reads as one."""
    import tomli_w

    numbers = r"\[\n((?:\s+[-+.\de]+,\n)+)\s*\]"
    return re.sub(
        numbers, lambda found: f"[{' '.join(found[1].split())[:-1]}]", tomli_w.dumps(table)
    )


def _spreadsheet_safe(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def write_csv(path: PathLike, rows: Sequence[Mapping[str, object]]) -> None:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_spreadsheet_safe, columns))
        writer.writerows([_spreadsheet_safe(row.get(name)) for name in columns] for row in rows)
