"""The look that all figures share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from atmsim.errors import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999"]


@contextmanager
def chart(figures: dict[str, Figure], title: str, x: str, y: str, log: str = "") -> Iterator[Axes]:
    """Yield axes to draw on, then add the figure to `figures`. `log` names the logarithmic axes."""
    style: Any = {"axes.prop_cycle": cycler(color=COLOURS), "font.size": 9}
    with matplotlib.rc_context(style):
        figure = Figure(figsize=(5.4, 3.8), layout="constrained")
        axes = figure.add_subplot()
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_title(plain(title), loc="left", fontweight="bold")
        axes.set(xlabel=plain(x), ylabel=plain(y))
        if "x" in log:
            axes.set_xscale("log", nonpositive="mask")
        if "y" in log:
            axes.set_yscale("log")
        yield axes
        if labels := axes.get_legend_handles_labels()[1]:
            columns = max(min(70 // (max(map(len, labels)) + 8), len(labels)), 1)
            figure.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize=8)
    figures[title] = figure


def plain(text: object) -> str:
    """A user's text, kept from Matplotlib's formulas and from its rule that hides `_names`."""
    safe = printable(text).replace("$", r"\$")[:70]
    return f" {safe}" if safe.startswith("_") else safe
