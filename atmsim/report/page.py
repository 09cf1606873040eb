"""A report as one HTML file that needs nothing else."""

import base64
import io
from collections.abc import Mapping
from typing import Any

from jinja2 import Environment, PackageLoader

from atmsim.errors import printable
from atmsim.execution.findings import Rows
from atmsim.files import as_toml
from atmsim.report.layout import lay_out


def _picture(figure: Any) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=160)
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"


def _as_text(value: object) -> str:
    return "\n".join(map(printable, str(value).split("\n")))


def as_html(
    facts: Mapping[str, Any], tables: Mapping[str, Rows], figures: Mapping[str, Any]
) -> str:
    loader = PackageLoader("atmsim.report", ".")
    pages = Environment(loader=loader, autoescape=True, finalize=_as_text)
    scenario = facts.get("scenario")
    return pages.get_template("page.html").render(
        facts=facts,
        **lay_out(facts, tables)._asdict(),
        warnings=facts["warnings"],
        pictures={title: _picture(figure) for title, figure in figures.items()},
        scenario=scenario and as_toml(scenario),
    )
