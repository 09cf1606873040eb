"""`atmsim generate`."""

from typing import Any

from atmsim.commands.common import as_source
from atmsim.errors import InputError
from atmsim.files import PathLike
from atmsim.kernels import Array
from atmsim.outputs import check_output
from atmsim.sources.copies import Copies
from atmsim.sources.three_level import Level, ThreeLevel
from atmsim.traces.writing import format_of, write_cells


def generate(
    source: Any,
    *,
    count: int | None = None,
    duration: float | str | None = None,
    copies: int = 1,
    seed: int = 1,
    out: PathLike | None = None,
    level: Level | None = None,
    force: bool = False,
) -> Array:
    """The times in seconds of a source's first `count` cells, or of all before `duration`.

    Several independent `copies` are merged, as at a multiplexer. `out` is a file to write the
    times to; one that holds anything else is replaced only with `force`. `level` records a
    three-level source after that stage.
    """
    source = as_source(source)
    if out is not None:
        check_output(out, format_of(out).kind, source.files, force=force)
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
