"""Writing cell times to a file."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from atmsim.errors import InputError, suggest
from atmsim.files import PathLike, atomic
from atmsim.kernels import Array

Writer = Callable[[Path, Array, int], None]
_PIECE = 1_000_000


def _npy(path: Path, ticks: Array, per_second: int) -> None:
    with path.open("wb") as file:
        np.save(file, ticks / per_second)


def _csv(path: Path, ticks: Array, per_second: int) -> None:
    """Every digit of the clock, with no rounding."""
    import pyarrow as pa
    from pyarrow import compute, csv

    digits = len(str(per_second)) - 1
    with path.open("wb") as file:
        file.write(b"time_s\n")
        for start in range(0, len(ticks), _PIECE):
            text = pa.array(ticks[start : start + _PIECE]).cast(pa.string())
            text = compute.utf8_lpad(text, digits + 1, "0")
            text = compute.utf8_replace_slice(text, -digits, -digits, ".")
            csv.write_csv(
                pa.table([text], ["time_s"]),
                file,
                csv.WriteOptions(include_header=False, quoting_style="none"),
            )


def _parquet(path: Path, ticks: Array, per_second: int) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    parquet.write_table(pa.table({"time_s": ticks / per_second}), path)


WRITERS: dict[str, Writer] = {".npy": _npy, ".csv": _csv, ".parquet": _parquet}


def writer_for(path: PathLike) -> Writer:
    if (suffix := Path(path).suffix.lower()) not in WRITERS:
        raise InputError(f"the ending names no format. {suggest('', WRITERS)}", file=path)
    return WRITERS[suffix]


def write_cells(path: PathLike, ticks: Array, per_second: int) -> None:
    with atomic(path) as scratch:
        writer_for(path)(scratch, ticks, per_second)
