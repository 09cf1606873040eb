"""A report as one HTML file that needs nothing else, or as a part of a notebook."""

from collections.abc import Mapping
from typing import Any

from jinja2 import Environment, PackageLoader

from atmsim.errors import printable
from atmsim.execution.findings import Rows
from atmsim.files import as_toml
from atmsim.report.layout import lay_out
from atmsim.report.sheets import MOST_LINES

Facts = Mapping[str, Any]
Tables = Mapping[str, Rows]


def _as_text(value: object) -> str:
    return "\n".join(map(printable, str(value).split("\n")))


def _render(
    template: str, facts: Facts, tables: Tables, figures: list[Any], lines: int, **more: Any
) -> str:
    loader = PackageLoader("atmsim.report", ".")
    pages = Environment(loader=loader, autoescape=True, finalize=_as_text)
    headline, sheets, notes = lay_out(facts, tables)
    return pages.get_template(template).render(
        facts=facts,
        headline=headline,
        sheets=[sheet.cut(lines if sheet.ranked else MOST_LINES) for sheet in sheets],
        notes=notes,
        pictures=[(title, figure.as_address(), figure.is_wide) for title, figure in figures],
        **more,
    )


def _shown(figures: Facts) -> list[Any]:
    return [(title, figure) for title, figure in figures.items() if figure.on_page]


def as_html(facts: Facts, tables: Tables, figures: Facts) -> str:
    scenario = facts.get("scenario") and as_toml(facts["scenario"])
    return _render("page.html", facts, tables, _shown(figures), 25, scenario=scenario)


def as_fragment(facts: Facts, tables: Tables, figures: Facts) -> str:
    """For a notebook: the answer, the figure that shows it, and the tops of the tables."""
    return _render("answer.html", facts, tables, _shown(figures)[:1], 10)
