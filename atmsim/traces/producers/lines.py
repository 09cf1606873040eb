"""A text's lines, with fields picked out of all of them at once."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute

from atmsim.errors import InputError, quote
from atmsim.kernels import Array
from atmsim.traces.options import ReadOptions
from atmsim.traces.tables.columns import Column, Columns
from atmsim.traces.tables.objects import check_shape
from atmsim.traces.tables.strings import TextColumn

_PIECE = 2**24


class Lines(NamedTuple):
    """Patterns are RE2's, in which every group is named or does not capture."""

    text: Any
    numbers: Array  # from 1

    @classmethod
    def of(cls, data: bytes) -> "Lines":
        check_shape(data.count(b"\n"), 1)
        chunks, at = [], 0
        while at < len(data):
            end = data.find(b"\n", at + _PIECE) + 1 or len(data)
            piece = pa.array([data[at:end].removesuffix(b"\n")], pa.string())
            chunks.append(compute.split_pattern(piece, "\n").flatten())
            at = end
        text = pa.chunked_array(chunks, pa.string())
        return cls(text, np.arange(1, len(text) + 1))

    def having(self, pattern: str) -> Array:
        return compute.match_substring_regex(self.text, pattern).to_numpy()

    def where(self, kept: Array) -> "Lines":
        return Lines(self.text.filter(kept), self.numbers[kept])

    def records(self, pattern: str, others: str, producer: str) -> "Lines":
        """Those that match. Any other line must be empty, a comment, or match `others`."""
        kept = self.having(pattern)
        rest = self.where(~kept)
        if (strange := ~rest.having(rf"^\s*(?:#|$)|{others}")).any():
            row = int(strange.argmax())
            raise InputError(
                f"line {rest.numbers[row]:,}: {quote(rest.text[row].as_py())} is unlike what "
                f"{producer} writes. Correct it, or start it with #."
            )
        return self.where(kept)

    def fields(self, pattern: str) -> dict[str, Any]:
        """By the groups' names; null where a line does not match."""
        found = compute.extract_regex(self.text, pattern)
        return {field.name: compute.struct_field(found, field.name) for field in found.type}

    def number(self, before: str, after: str = "") -> Array:
        """The first whole number between these patterns in each line, or NaN."""
        return self.fields(rf"{before}(?P<n>\d+){after}")["n"].cast(pa.float64()).to_numpy()

    def occurrences(self, pattern: str) -> Array:
        return compute.count_substring_regex(self.text, pattern).to_numpy()

    def table(
        self, form: str, values: Mapping[str, Any], options: ReadOptions, **more: Any
    ) -> Columns:
        """With a row for each line."""
        return known_table(
            form,
            list(values.items()),
            options,
            place=lambda row: f"line {self.numbers[row]:,}",
            **more,
        )


def known_table(
    form: str, values: Sequence[tuple[str, Any]], options: ReadOptions, **more: Any
) -> Columns:
    """`values` are headings, each with numbers in an array or with text."""
    check_shape(len(values[0][1]) if values else 0, len(values))
    columns: list[Column] = []
    for heading, each in values:
        if isinstance(each, np.ndarray):
            columns.append(Column(heading, each))
        else:
            text = (
                each if isinstance(each, pa.ChunkedArray) else pa.chunked_array([each], pa.string())
            )
            columns.append(TextColumn(heading, text.fill_null(""), options))
    return Columns(columns, form, is_known=True, **more)
