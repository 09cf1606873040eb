"""`atmsim.loss_curve`."""

import itertools
import math
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from atmsim import limits
from atmsim.commands.common import names_source
from atmsim.errors import InputError
from atmsim.queueing.replayed import loss_and_wait
from atmsim.schema import Count, Number, RateWithUnit, Table, listed
from atmsim.traces.reading import read_trace

if TYPE_CHECKING:
    import pandas as pd


_OneOrMore = BeforeValidator(lambda x: listed(list(x) if isinstance(x, range) else x))
_Load = Annotated[Number, Field(ge=1e-6, le=1e6)]
_Buffer = Annotated[Count, Field(ge=2, le=10**15)]


class _Grid(Table):
    load: Annotated[tuple[_Load, ...], _OneOrMore] | None
    rate: Annotated[tuple[RateWithUnit, ...], _OneOrMore] | None
    buffer: Annotated[tuple[_Buffer | None, ...], _OneOrMore]


def loss_curve(
    trace: Any, *, load: Any = None, rate: Any = None, buffer: Any = None, **reading: Any
) -> "pd.DataFrame":
    """The loss and the mean wait of one port that is fed a trace, at each buffer and link.

    Give the link by its `rate`, or by its `load`: the trace's mean rate over the link's. Each of
    these and `buffer` is one value or a list. A buffer of None has no limit. Other keywords say
    how to read the trace.
    """
    import pandas as pd  # here, as it is slow to load

    if names_source(trace):
        raise InputError("this is a source, not a trace. Pass what `generate` makes of it.")
    grid = _Grid(load=load, rate=rate, buffer=buffer)
    if bool(grid.load) == bool(grid.rate):
        raise InputError("give the link either by load or by rate.")
    if not grid.buffer:
        raise InputError("is empty. Give a size, or None for no limit.", "buffer")
    points = len(grid.load or grid.rate or ()) * len(grid.buffer)
    limits.check(points, limits.GRID_POINTS, "points", "Ask for fewer.")
    measured = read_trace(trace, **reading)
    links = [(load, measured.mean_rate / load) for load in grid.load or ()]
    links += [(measured.mean_rate / rate, float(rate)) for rate in grid.rate or ()]
    rows = [(size or math.inf, *link) for size, link in itertools.product(grid.buffer, links)]
    curve = pd.DataFrame(rows, columns=["buffer", "load", "rate"])
    sizes = np.minimum(curve["buffer"].to_numpy(float), measured.cells + 2)
    loss, wait = loss_and_wait(measured, curve["rate"].to_numpy(), sizes)
    lost = (loss * measured.cells).round().astype(np.int64)
    return curve.assign(
        offered=measured.cells, lost=lost, clr=lost / measured.cells, mean_wait_s=wait
    )
