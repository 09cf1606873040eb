"""Small tables as HTML, which is how a notebook shows sources, traces and scenarios."""

import html
from collections.abc import Iterable, Mapping
from typing import Any

from atmsim.errors import printable

_MOST_ROWS, _LONGEST = 20, 200


def _cell(tag: str, value: Any) -> str:
    text = (
        "" if value is None else f"{value:,.6g}" if isinstance(value, float) else printable(value)
    )
    text = text if len(text) <= _LONGEST else f"{text[:_LONGEST]} ..."
    return f'<{tag} style="text-align: left; padding-right: 1em">{html.escape(text)}</{tag}>'


def _table(title: str, lines: Iterable[str]) -> str:
    rows = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<p><strong>{html.escape(printable(title))}</strong></p><table>{rows}</table>"


def facts_html(title: str, facts: Mapping[str, Any]) -> str:
    known = (pair for pair in facts.items() if pair[1] not in (None, ""))
    return _table(title, (_cell("th", key) + _cell("td", value) for key, value in known))


def rows_html(title: str, rows: list[dict[str, Any]]) -> str:
    if not rows:
        return ""
    columns = list({key: None for row in rows[:_MOST_ROWS] for key in row if row[key] is not None})
    lines = ["".join(_cell("th", key) for key in columns)]
    lines += ["".join(_cell("td", row.get(key)) for key in columns) for row in rows[:_MOST_ROWS]]
    more = f" (the first {_MOST_ROWS} of {len(rows):,})" * (len(rows) > _MOST_ROWS)
    return _table(title + more, lines)
