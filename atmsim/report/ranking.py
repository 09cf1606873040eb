"""Figures that rank ports, connections, classes or failures, with the worst at the top."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from atmsim.execution.findings import Rows
from atmsim.report.canvas import chart, estimates, plain, target_line

_MOST_ROWS = 12


def add_ranking(
    figures: dict[str, Figure], title: str, rows: Rows, name: str, column: str, target: float | None
) -> None:
    rows = [row for row in rows if (row.get(f"{column}_high") or row[column]) > 0]
    if not (rows := sorted(rows, key=lambda row: -row[column])[:_MOST_ROWS]):
        return
    unit = "loss ratio" if column == "clr" else "share of attempts"
    size = 5.4, min(1.5 + 0.35 * len(rows), 4.2)
    with chart(figures, title, unit, "", "x", size) as axes:
        estimates(axes, range(len(rows)), rows, column, upright=False)
        axes.set_yticks(range(len(rows)), [plain(row[name])[:32] for row in rows])
        axes.set_ylim(len(rows) - 0.4, -0.6)
        target_line(axes, target, upright=True)
        low, high = axes.get_xlim()
        axes.set_xlim(low / 3, min(3 * high, 1.2))


def add_blocking(figures: dict[str, Figure], calls: Rows, target: float | None) -> None:
    add_ranking(figures, "Blocking of each class", calls, "name", "blocking", target)


def add_failures(
    figures: dict[str, Figure], tables: Mapping[str, Rows], target: float | None
) -> None:
    rows = tables.get("failures", [])
    add_ranking(figures, "Worst loss if a link fails", rows, "link", "clr", target)
    blocked = [row for row in rows if "blocking" in row]
    add_ranking(figures, "Worst blocking if a link fails", blocked, "link", "blocking", None)
