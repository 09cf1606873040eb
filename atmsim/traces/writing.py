"""Writing cell times to a file."""

import struct
from collections.abc import Callable
from pathlib import Path

import numpy as np

from atmsim.errors import InputError, suggest
from atmsim.files import PathLike, atomic
from atmsim.kernels import Array
from atmsim.units import NANOSECONDS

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


def _erf(path: Path, ticks: Array, per_second: int) -> None:
    """ATM cell records on VPI/VCI 0/32 with empty payloads, to the nearest nanosecond."""
    record = np.dtype([("time", "<u8"), ("header", "S12"), ("payload", "V52")])
    # Type 3, varying length, 72 bytes with padding, none lost, 52 on the wire; the cell's header.
    header = struct.pack(">BBHHHI", 3, 4, record.itemsize, 0, 52, 32 << 4)
    in_nanosecond = per_second // NANOSECONDS
    with path.open("wb") as file:
        for start in range(0, len(ticks), _PIECE):
            times = (ticks[start : start + _PIECE] + in_nanosecond // 2) // in_nanosecond
            seconds, rest = np.divmod(times.astype(np.uint64), NANOSECONDS)
            records = np.zeros(len(times), record)
            records["time"] = (seconds << 32) + ((rest << 32) + NANOSECONDS // 2) // NANOSECONDS
            records["header"] = header
            file.write(records.data)


WRITERS: dict[str, Writer] = {".npy": _npy, ".csv": _csv, ".parquet": _parquet, ".erf": _erf}


def writer_for(path: PathLike) -> Writer:
    if (suffix := Path(path).suffix.lower()) not in WRITERS:
        raise InputError(f"the ending names no format. {suggest('', WRITERS)}", file=path)
    return WRITERS[suffix]


def write_cells(path: PathLike, ticks: Array, per_second: int) -> None:
    with atomic(path) as scratch:
        writer_for(path)(scratch, ticks, per_second)
