"""The look of the page's figures."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

from reproduction.claims import Estimate

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN, PINK, BLACK = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#000000"
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.5,
}


@contextmanager
def panels(file: Path, rows: int, columns: int) -> Iterator[Any]:
    """Yield a grid of axes, then save it with one legend for all."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(10, 0.9 + 2.2 * rows), dpi=100, layout="constrained")
        grid = figure.subplots(rows, columns, squeeze=False)
        yield grid
        entries: dict[str, Any] = {}
        for axes in grid.flat:
            handles, labels = axes.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
        figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside lower center",
            ncols=6,
            frameon=False,
        )
        figure.savefig(drawn := io.BytesIO(), format="png")
    picture = Image.open(drawn).convert("RGB")
    picture.quantize(128, Image.Quantize.FASTOCTREE).save(file, optimize=True)


def colour(name: str, place: int) -> str:
    """The trace and `auto` have the same colour everywhere."""
    return {"trace": BLACK, "auto": GREEN}.get(name) or [BLUE, RED, PINK][place % 3]


def curve(axes: Axes, x: ArrayLike, replicas: ArrayLike, label: str, shade: str) -> None:
    """The mean of the rows, with its interval if there are several. Zeros are left out."""
    rows = np.atleast_2d(np.asarray(replicas, float))
    mean = np.where(rows.any(axis=0), rows.mean(axis=0), np.nan)
    axes.plot(x, mean, "o--" if shade == BLACK else "-", color=shade, label=label)
    if len(rows) > 1:
        _, low, high = np.array([Estimate.of(column) for column in rows.T]).T
        # An interval that reaches zero must not stretch a logarithmic axis.
        band = axes.fill_between(x, np.maximum(low, mean / 30), high, color=shade, alpha=0.15)
        band.set_linewidth(0)
