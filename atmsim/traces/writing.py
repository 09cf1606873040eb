"""Writing cell times to a file."""

import re
import struct
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from atmsim.errors import InputError, suggest
from atmsim.files import PathLike, atomic
from atmsim.kernels import Array
from atmsim.outputs import Kind, head
from atmsim.units import NANOSECONDS

_PIECE = 1_000_000
_ERF_RECORD = np.dtype([("time", "<u8"), ("header", "S12"), ("payload", "V52")])
# Type 3, varying length, 72 bytes with padding, none lost, 52 on the wire; the cell's header.
_ERF_HEADER = struct.pack(">BBHHHI", 3, 4, _ERF_RECORD.itemsize, 0, 52, 32 << 4)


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
    in_nanosecond = per_second // NANOSECONDS
    with path.open("wb") as file:
        for start in range(0, len(ticks), _PIECE):
            times = (ticks[start : start + _PIECE] + in_nanosecond // 2) // in_nanosecond
            seconds, rest = np.divmod(times.astype(np.uint64), NANOSECONDS)
            records = np.zeros(len(times), _ERF_RECORD)
            records["time"] = (seconds << 32) + ((rest << 32) + NANOSECONDS // 2) // NANOSECONDS
            records["header"] = _ERF_HEADER
            file.write(records.data)


def _is_npy(path: Path) -> bool:
    with suppress(ValueError, EOFError):
        times = np.load(path, mmap_mode="r")
        if isinstance(times, np.ndarray) and times.ndim == 1 and times.dtype == float:
            rising = (np.diff(times[:_PIECE], prepend=0) >= 0).all()
            return bool(rising and (times[:1] < 1e8).all())  # and not times since 1970
    return False


def _is_csv(path: Path) -> bool:
    return bool(re.match(r"time_s\r?\n(\d+\.\d{9}(\d{3})?\r?\n|$)", head(path)))


def _is_parquet(path: Path) -> bool:
    from pyarrow import ArrowException, parquet

    with suppress(ArrowException):
        schema = parquet.read_schema(path)
        return schema.names == ["time_s"] and not schema.pandas_metadata
    return False


def _is_erf(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(_ERF_RECORD.itemsize)[8:] == _ERF_HEADER + bytes(52)


class Format(NamedTuple):
    write: Callable[[Path, Array, int], None]
    is_written: Callable[[Path], bool]

    @property
    def kind(self) -> Kind:
        return Kind("a file of cell times by atmsim", self.is_written)


_FORMATS = {
    ".npy": Format(_npy, _is_npy),
    ".csv": Format(_csv, _is_csv),
    ".parquet": Format(_parquet, _is_parquet),
    ".erf": Format(_erf, _is_erf),
}


def format_of(path: PathLike) -> Format:
    if (suffix := Path(path).suffix.lower()) not in _FORMATS:
        raise InputError(f"the ending names no format. {suggest('', _FORMATS)}", file=path)
    return _FORMATS[suffix]


def write_cells(path: PathLike, ticks: Array, per_second: int) -> None:
    with atomic(path) as scratch:
        format_of(path).write(scratch, ticks, per_second)
