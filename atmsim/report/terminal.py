"""Results as text for a terminal."""

import io
import shutil
from collections.abc import Iterator, Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from atmsim.execution.findings import Rows
from atmsim.report.layout import lay_out
from atmsim.report.sheets import MOST_LINES, Sheet

_RANKED_LINES = 12
_PROSE = 36  # a column with longer cells than this may wrap


def as_text(facts: Mapping[str, Any], tables: Mapping[str, Rows]) -> str:
    text = io.StringIO()
    width = max(shutil.get_terminal_size((120, 24)).columns, 80)
    console = Console(
        file=text, width=width, markup=False, emoji=False, color_system=None, force_jupyter=False
    )
    layout = lay_out(facts, tables)
    console.print(layout.headline)
    for sheet in layout.sheets:
        sheet = sheet.cut(_RANKED_LINES if sheet.ranked else MOST_LINES)
        for part in _side_by_side(sheet, width):
            console.print()
            console.print(_table(part))
        if sheet.footnote:
            console.print(sheet.footnote)
    for note in layout.notes:
        console.print(f"\n{note}")
    return "\n".join(line.rstrip() for line in text.getvalue().strip("\n").split("\n"))


def _side_by_side(sheet: Sheet, width: int) -> Iterator[Sheet]:
    """A table that is too wide, as several that each repeat the columns that name a line."""
    if not sheet.headings:
        yield sheet
        return
    widths = [
        2 + min(max(map(len, [*heading.split(), *column])), _PROSE)
        for heading, *column in zip(sheet.headings, *sheet.lines, strict=True)
    ]
    named, parts = list(range(sheet.keys)), list[list[int]]()
    for place in range(sheet.keys, len(widths)):
        if not parts or sum(widths[at] for at in (*parts[-1], place)) > width + 2:
            parts.append([*named])
        parts[-1].append(place)
    for part in parts or [named]:
        lines = [[line[at] for at in part] for line in sheet.lines]
        yield sheet._replace(headings=[sheet.headings[at] for at in part], lines=lines)


def _table(sheet: Sheet) -> Table:
    """Where space is short, text wraps; a number is never cut."""
    table = Table(
        box=box.SIMPLE_HEAD if sheet.headings else None,
        show_header=bool(sheet.headings),
        show_edge=False,
        pad_edge=False,
        padding=(0, 1 if sheet.headings else 2, 0, 0),
    )
    columns = zip(zip(*sheet.lines, strict=True), sheet.numeric(), strict=True)
    for place, (column, numeric) in enumerate(columns):
        table.add_column(
            sheet.headings[place] if sheet.headings else "",
            justify="right" if numeric else "left",
            overflow="fold",
            min_width=longest if (longest := max(map(len, column))) <= _PROSE else 16,
        )
    for line in sheet.lines:
        table.add_row(*line)
    return table
