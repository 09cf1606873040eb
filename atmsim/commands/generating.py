"""`atmsim generate`."""

from typing import Any

from atmsim.commands.common import as_source
from atmsim.errors import InputError
from atmsim.files import PathLike
from atmsim.kernels import Array
from atmsim.sources.copies import Copies
from atmsim.sources.three_level import Level, ThreeLevel
from atmsim.traces.writing import write_cells, writer_for


def generate(
    source: Any,
    *,
    count: int | None = None,
    duration: float | str | None = None,
    copies: int = 1,
    seed: int = 1,
    out: PathLike | None = None,
    level: Level | None = None,
) -> Array:
    """The times in seconds of a source's first `count` cells, or of all before `duration`.

    Several independent `copies` are merged, as at a multiplexer. `out` is a file to write the
    times to. `level` records a three-level source after that stage.
    """
    source = as_source(source)
    if out is not None:
        writer_for(out)
    if level is not None:
        if not isinstance(source, ThreeLevel):
            raise InputError("only a three-level source has levels. Leave it out.", "level")
        source = source.up_to(level)
    if copies != 1:
        source = Copies(source=source, copies=copies)
    ticks, per_second = source.ticks(count, duration, seed)
    if out is not None:
        write_cells(out, ticks, per_second)
    return ticks / per_second
