"""Columns from Python's own objects: arrays, lists and those of pandas."""

import sys
from typing import Any

import numpy as np

from atmsim import limits
from atmsim.errors import InputError
from atmsim.kernels import Array
from atmsim.traces.options import ReadOptions
from atmsim.traces.tables.columns import Column, Columns
from atmsim.traces.tables.headings import understand

MOST_COLUMNS = 256


def check_shape(rows: int, columns: int) -> None:
    limits.check(rows, limits.TRACE_RECORDS, "records", "Use a part of the trace.")
    limits.check(columns, MOST_COLUMNS, "columns", "Give one record in each row.")
    limits.check(8 * rows * columns, limits.TRACE_BYTES, "bytes", "Keep only the columns needed.")


def make_column(name: str, values: Array, options: ReadOptions) -> Column:
    if values.ndim == 1 and values.dtype.kind in "iufmM":
        if values.dtype.kind in "mM" and np.datetime_data(values.dtype)[0] in ("Y", "M", "generic"):
            raise InputError("months and years differ in length. Give days or a finer unit.")
        if values.dtype.kind in "iuf":  # narrow types would overflow in sums and differences
            whole = values.dtype.kind != "f" and values.max(initial=0) < 2**63
            values = values.astype(np.int64 if whole else float, copy=False)
        return Column(name, values)
    import pyarrow as pa

    from atmsim.traces.tables.strings import TextColumn

    texts = ["" if value is None else str(value) for value in values.astype(object)]
    return TextColumn(name, pa.chunked_array([texts], pa.string()), options)


def array_columns(array: Array, options: ReadOptions, name: str = "") -> list[Column]:
    if array.dtype.names:
        check_shape(array.size, len(array.dtype.names))
        return [make_column(field, array.ravel()[field], options) for field in array.dtype.names]
    if array.ndim not in (1, 2):
        raise InputError(
            f"an array of {array.ndim} dimensions is no trace. Give one or two columns of numbers."
        )
    if array.ndim == 1:
        array = array[:, None]
    elif array.shape[0] <= 2 < array.shape[1]:  # rows, as MATLAB saves vectors
        array = array.T
    check_shape(*array.shape)
    return [make_column(name * (array.shape[1] == 1), values, options) for values in array.T]


def _pandas_column(name: object, series: Any, options: ReadOptions) -> Column:
    if str(series.dtype).startswith("period"):
        series = series.dt.to_timestamp()
    if getattr(series.dtype, "tz", None):
        series = series.dt.tz_convert(None)
    values = series.to_numpy()
    if series.dtype.kind in "iuf" and values.dtype == object:
        values = series.to_numpy(float, na_value=np.nan)
    return make_column(name if isinstance(name, str) else "", values, options)


def read_object(trace: Any, options: ReadOptions) -> Columns:
    pandas = sys.modules.get("pandas")  # its objects cannot exist unless it has been imported
    if pandas and isinstance(trace, pandas.Index):
        trace = pandas.Series(trace)
    if not (pandas and isinstance(trace, pandas.Series | pandas.DataFrame)):
        try:
            array = np.asarray(list(trace) if hasattr(trace, "__next__") else trace)
        except ValueError:
            raise InputError("the rows differ in length. Give one or two columns.") from None
        if np.ma.is_masked(trace):
            array = trace.astype(float).filled(np.nan)
        if array.ndim == 0:
            raise InputError(
                f"a {type(trace).__name__} is no trace. Give a path, an array or a pandas object."
            )
        return Columns(array_columns(array, options), "array")
    is_series = isinstance(trace, pandas.Series)
    frame, index = trace.to_frame() if is_series else trace, trace.index
    check_shape(*frame.shape)
    columns = [_pandas_column(name, series, options) for name, series in frame.items()]
    dated = isinstance(index, pandas.DatetimeIndex | pandas.TimedeltaIndex | pandas.PeriodIndex)
    counts = is_series and dated and columns[0].holds == "numbers"
    timed = dated or index.dtype.kind == "f" or understand(str(index.name)).role == "time"
    if timed and not (is_series and columns[0].holds == "dates"):
        columns.insert(0, _pandas_column(index.name, pandas.Series(index), options))
    kind = "counts" if counts and columns[-1].heading.role != "length" else None
    levels = [] if timed else [name for name in index.names if isinstance(name, str)]
    unread = [name for name in levels if understand(name).role not in ("index", "other")]
    return Columns(columns, f"pandas {type(trace).__name__}", kind=kind, unread=unread)
