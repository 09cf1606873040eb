"""Numbers as people write them, parsed a column at a time."""

import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from atmsim.errors import InputError, quote
from atmsim.kernels import Array
from atmsim.traces.options import ReadOptions
from atmsim.traces.tables.columns import Column
from atmsim.traces.tables.dates import DATE, parse_dates

EMPTY = ["", "-", "–", "—", "?", "na", "n/a", "#n/a", "nan", "nat", "<na>", "null", "none"]
_SPACES = " '\u2019\xa0\u202f\u2009"  # between thousands
_NUMBER = re.compile(rf"[-+−]?(\d+([.,{_SPACES}]\d+)*[.,]?|[.,]\d+)([eE][-+−]?\d+)?")
_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_ADDRESS = re.compile(r"\d{1,3}(\.\d{1,3}){3}(,.*)?")


def holds(text: str) -> str:
    """Whether this looks like one of "numbers", "dates" or "words"."""
    if len(text) > 80 or _ADDRESS.fullmatch(text) or not re.search(r"\d", text):
        return "words"
    return "dates" if DATE.fullmatch(text) else "numbers" if _NUMBER.fullmatch(text) else "words"


def decimal_mark(fields: Iterable[str]) -> str | None:
    """The mark that most of these numbers show; 1,234 and 1.234 show none."""
    votes = {".": 0, ",": 0}
    for field in fields:
        marks = re.findall("[.,]", field) if holds(field) == "numbers" else []
        if marks and not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", field):
            repeated = marks.count(marks[-1]) > 1
            votes[{".": ",", ",": "."}[marks[-1]] if repeated else marks[-1]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


class TextColumn(Column):
    """Parsed only if it is used. `mark` is the file's decimal mark, or "?" if it is in doubt."""

    def __init__(self, name: str, text: Any, options: ReadOptions, mark: str | None = None) -> None:
        self.name, self.text, self._order = name, text, options.date_order
        sample = [(value or "").strip() for value in text[:200].to_pylist()]
        sample = [value for value in sample if value.lower() not in EMPTY]
        if not sample:
            sample = compute.drop_null(self._cleaned(text))[:200].to_pylist()
        sorts = [holds(value) for value in sample]
        self.holds = max(("numbers", "dates", "words"), key=sorts.count) if sorts else "nothing"
        given = {"point": ".", "comma": ","}.get(options.decimal or "")
        self._mark = given or mark or decimal_mark(sample)

    def __len__(self) -> int:
        return len(self.text)

    @staticmethod
    def _cleaned(text: Any) -> Any:
        text = compute.utf8_trim_whitespace(text)
        empty = compute.is_in(compute.ascii_lower(text), pa.array(EMPTY))
        return compute.if_else(empty, pa.scalar(None, pa.string()), text)

    def words(self) -> tuple[Array, list[str]]:
        text = compute.utf8_trim_whitespace(self.text).fill_null("")
        distinct = compute.unique(text)
        return compute.index_in(text, distinct).to_numpy(), distinct.to_pylist()

    def reject(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.place(row)}, {self}: {quote(self.text[row].as_py())} {problem}")

    @cached_property
    def values(self) -> Array:
        if self.holds == "dates":
            return parse_dates(self._cleaned(self.text), self._order, self.reject)
        self._plain, values, row = [], np.empty(len(self)), 0
        for chunk in self.text.chunks:
            plain, numbers = self._parse(chunk, row)
            values[row : row + len(chunk)] = numbers.to_numpy(zero_copy_only=False)
            self._plain.append(plain)
            row += len(chunk)
        return values

    def _parse(self, text: Any, first_row: int) -> tuple[Any, Any]:
        """A chunk spelt with a decimal point and nothing between thousands, and its numbers."""
        try:
            if self._mark in (".", None):
                return text, text.cast(pa.float64())
            if self._mark == "," and not compute.any(compute.match_substring(text, ".")).as_py():
                plain = compute.replace_substring(text, ",", ".")
                return plain, plain.cast(pa.float64())
        except pa.ArrowInvalid:
            pass
        text = compute.replace_substring(self._cleaned(text), "−", "-")
        if self._mark in ("?", None):
            marks = "[.,]" if self._mark else ","
            doubtful = compute.match_substring_regex(text, rf"^[-+]?\d+{marks}\d+$")
            if (row := compute.index(doubtful, True).as_py()) >= 0:
                raise self.reject(
                    first_row + row,
                    "may have a decimal mark or a mark between thousands. "
                    "Give --decimal point or --decimal comma.",
                )
        point, between = (",", f"[.{_SPACES}]") if self._mark == "," else (".", f"[,{_SPACES}]")
        grouped = rf"^[-+]?[1-9]\d{{0,2}}({between}\d{{3}})+([{point}]\d*)?$"
        joined = compute.replace_substring_regex(text, between, "")
        text = compute.if_else(compute.match_substring_regex(text, grouped), joined, text)
        if point == ",":  # a point that is left is wrong, and must fail below
            text = compute.replace_substring(compute.replace_substring(text, ".", "?"), ",", ".")
        if (row := compute.index(compute.match_substring_regex(text, _PLAIN), False).as_py()) >= 0:
            mark = "comma" if point == "," else "point"
            raise self.reject(
                first_row + row,
                f"is not a number with a decimal {mark}. Correct it, or start the row with #.",
            )
        return text, text.cast(pa.float64())

    def scaled(self, digits: int) -> Array | None:
        """The low 64 bits of each exact decimal are enough, because only differences are used."""
        sizes = np.abs(self.values)
        if ((sizes > 0) & (sizes < 1e-20)).any():  # more places than Arrow's decimals can drop
            return None
        exact, row = np.empty(len(self), np.int64), 0
        for chunk in filter(len, self._plain):
            try:
                decimals = chunk.cast(pa.decimal128(38, digits), safe=False)
            except pa.ArrowInvalid:
                return None
            halves = np.frombuffer(decimals.buffers()[1], np.int64)[2 * decimals.offset :]
            exact[row : row + len(chunk)] = halves[: 2 * len(chunk) : 2]
            row += len(chunk)
        return exact
