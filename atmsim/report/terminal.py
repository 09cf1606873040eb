"""Results as text for a terminal."""

import io
import shutil
from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from atmsim.execution.findings import Rows
from atmsim.report.layout import lay_out
from atmsim.report.sheets import Sheet


def as_text(facts: Mapping[str, Any], tables: Mapping[str, Rows]) -> str:
    text = io.StringIO()
    width = max(shutil.get_terminal_size((120, 24)).columns, 80)
    console = Console(
        file=text, width=width, markup=False, emoji=False, color_system=None, force_jupyter=False
    )
    layout = lay_out(facts, tables)
    console.print(layout.headline)
    for sheet in layout.sheets:
        console.print()
        console.print(_table(sheet))
        if sheet.footnote:
            console.print(sheet.footnote)
    for note in layout.notes:
        console.print(f"\n{note}")
    return "\n".join(line.rstrip() for line in text.getvalue().strip("\n").split("\n"))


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
            min_width=min(max(len(word) for cell in column for word in cell.split(" ")), 16),
        )
    for line in sheet.lines:
        table.add_row(*line)
    return table
