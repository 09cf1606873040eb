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
        parts = list(_side_by_side(sheet, width))
        brief = len(parts) > 1 and len(sheet.lines) > 2 * _RANKED_LINES
        for part in parts[: 1 if brief else None]:
            console.print()
            console.print(_table(part, width))
        if brief:
            console.print("A wider terminal, --json and --out show more columns.")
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
    widths = [2 + each for each in _least_widths(sheet)]
    named, parts = list(range(sheet.keys)), list[list[int]]()
    for place in range(sheet.keys, len(widths)):
        if not parts or sum(widths[at] for at in (*parts[-1], place)) > width + 2:
            parts.append([*named])
        parts[-1].append(place)
    for part in parts or [named]:
        lines = [[line[at] for at in part] for line in sheet.lines]
        yield sheet._replace(headings=[sheet.headings[at] for at in part], lines=lines)


def _least_widths(sheet: Sheet) -> list[int]:
    """Headings and prose may wrap."""
    columns = zip(sheet.headings, *sheet.lines, strict=True)
    return [min(max(map(len, [*heading.split(), *cells])), _PROSE) for heading, *cells in columns]


def _table(sheet: Sheet, width: int) -> Table:
    """Where space is short, text wraps; a number is never cut."""
    table = Table(
        box=box.SIMPLE_HEAD if sheet.headings else None,
        show_header=bool(sheet.headings),
        show_edge=False,
        pad_edge=False,
        padding=(0, 1 if sheet.headings else 2, 0, 0),
    )
    least = _least_widths(sheet) if sheet.headings else []
    spare = width + 2 - sum(2 + each for each in least)
    for place, numeric in enumerate(sheet.numeric()):
        heading, most = "", None
        if sheet.headings:
            heading = sheet.headings[place]
            wanted = max(len(line[place]) for line in (sheet.headings, *sheet.lines)) - least[place]
            more = wanted if wanted <= spare else max(spare, 0) * (least[place] == _PROSE)
            most, spare = least[place] + more, spare - more
        table.add_column(
            heading, justify="right" if numeric else "left", overflow="fold", max_width=most
        )
    for line in sheet.lines:
        table.add_row(*line)
    return table
