"""Arrays, pandas objects, the files that hold them, and the reading options."""

import io
import subprocess
import sys
from typing import Any

import numpy as np
import openpyxl
import pandas as pd
import pytest
import typer
from scipy.io import savemat
from typer.testing import CliRunner

from atmsim import InputError, Replay, limits, read_trace
from atmsim.cli.reading import FLAGS, with_reading_options
from atmsim.traces.options import ReadOptions

TIMES, SIZES = [0, 0.25, 1.5], [40, 1500, 100]
SPANS = np.array([0, 250, 1500], "m8[ms]")
DATES = np.datetime64("2024-01-05") + SPANS
FRAME = pd.DataFrame({"time": TIMES, "bytes": SIZES})


@pytest.mark.parametrize(
    "trace",
    [
        TIMES,
        np.array(TIMES, np.float32),
        np.c_[TIMES, SIZES],
        SPANS,
        DATES,
        DATES.tolist(),
        pd.Series(TIMES),
        pd.Series([0, 250, 1500], name="time_ms", dtype="Int64"),
        pd.DatetimeIndex(DATES, tz="Europe/Paris"),
        FRAME,
        FRAME.set_index("time"),
        pd.DataFrame({"length": SIZES}, index=DATES),
    ],
)
def test_objects(trace):
    assert read_trace(trace).times.tolist() == TIMES


def test_dated_series_is_counts():
    trace = read_trace(pd.Series([4, 0, 7], pd.date_range("2024", periods=3, freq="10ms")))
    assert (trace.kind, trace.step, trace.cells) == ("counts", 0.01, 11)


def test_input_is_left_alone():
    times = np.array([5 * 10**15, 5 * 10**15 + 1])
    assert read_trace(times, time_unit="ps").ticks.tolist() == [0, 1]
    assert times[0] == 5 * 10**15


def test_long_trace_counts_nanoseconds():
    trace = read_trace([0, 200], time_unit="d")
    assert (trace.per_second, trace.duration) == (10**9, 200 * 86_400)


@pytest.mark.parametrize("trace", [[], None, {}, [[1], [2, 3]], [0, np.nan], ["a"], [0, 1e300]])
def test_bad_objects(trace):
    with pytest.raises(InputError):
        read_trace(trace)


def test_a_trace_is_returned_as_it_is():
    trace = read_trace(TIMES)
    assert read_trace(trace) is trace
    with pytest.raises(InputError, match="--kind"):
        read_trace(trace, kind="gaps")


def test_options_are_keys_of_a_source():
    assert Replay([4, 0, 8], kind="counts", step="2 s").mean_rate == 2


def test_arrays_and_flags_import_little():
    code = (
        "import sys, atmsim.cli.reading; assert not {'numpy', 'pydantic'} & set(sys.modules);"
        "atmsim.read_trace([0, 1.5]); assert not {'pandas', 'pyarrow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


WRITERS = {
    "xlsx": lambda file: FRAME.to_excel(file, startrow=2, startcol=1),
    "parquet": lambda file: FRAME.assign(time=DATES, note="x").to_parquet(file),
    "npy": lambda file: np.save(file, np.asfortranarray(FRAME)),
    "named npy": lambda file: np.save(file, FRAME.to_records(index=False)),
    "mat": lambda file: savemat(file, {"trace": FRAME.to_numpy(), "run": 3}, do_compression=True),
    "mat vectors": lambda file: savemat(file, {"bytes": SIZES, "t": TIMES}),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_files_go_by_content(tmp_path, write, monkeypatch):
    write(file := io.BytesIO())
    (path := tmp_path / "trace.csv").write_bytes(file.getvalue())
    trace = read_trace(path)
    assert (trace.times.tolist(), trace.sizes.tolist()) == (TIMES, SIZES)
    with monkeypatch.context() as patch:
        patch.setattr(limits, "TRACE_RECORDS", 2)
        with pytest.raises(InputError, match="past the limit"):
            read_trace(path)
    path.write_bytes(file.getvalue()[:-20])
    with pytest.raises(InputError, match="Save it again"):
        read_trace(path)


def test_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="Notes", index=False)
        FRAME.to_excel(book, sheet_name="In", index=False)
        (FRAME * 2).to_excel(book, sheet_name="Out", index=False)
    with pytest.raises(InputError, match=r"sheets: In, Out\. .* --sheet"):
        read_trace(path)
    assert read_trace(path, sheet="out").duration == read_trace(path, sheet=3).duration == 3


def test_sheet_with_an_empty_column_of_sizes(tmp_path):
    book = openpyxl.Workbook()
    for row in ["time", "bytes"], [0], [1.5]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="is empty"):
        read_trace(tmp_path / "book.xlsx")


def test_claims_of_size_are_not_believed(tmp_path, monkeypatch):
    with (path := tmp_path / "trace").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="not a sound"):
        read_trace(path)
    monkeypatch.setattr(limits, "TRACE_BYTES", 100_000)
    savemat(path, {"t": np.zeros(10**5)}, appendmat=False, do_compression=True)
    with pytest.raises(InputError, match="unpacked bytes"):
        read_trace(path)
    monkeypatch.setattr(limits, "TEXT_BYTES", 100_000)
    pd.DataFrame({"time": range(1000), "note": "x" * 1000}).to_parquet(path)
    with pytest.raises(InputError, match="unpacked bytes"):
        read_trace(path)


def test_objects_in_npy_are_not_loaded(tmp_path):
    np.save(tmp_path / "trace.npy", np.array([1, None]))
    with pytest.raises(InputError, match="Python objects"):
        read_trace(tmp_path / "trace.npy")


def test_flags():
    assert list(FLAGS) == list(ReadOptions.model_fields)
    app, seen = typer.Typer(), []

    @app.command()
    @with_reading_options
    def command(file: str, reading: dict[str, Any], seed: int = 1):
        seen.append((file, reading, seed))

    CliRunner().invoke(app, ["a.csv", "--time-unit", "ms", "--seed", "2"], catch_exceptions=False)
    assert seen == [("a.csv", {"time_unit": "ms"}, 2)]
