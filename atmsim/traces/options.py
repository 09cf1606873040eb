"""The options that settle how a trace is read."""

from typing import Literal

from atmsim.schema import RateWithUnit, Table


class ReadOptions(Table):
    """Each is a keyword of `read_trace`, a key of a `trace` source and a command-line flag."""

    time_unit: Literal["ps", "ns", "us", "µs", "ms", "s", "min", "h", "d"] | None = None
    cells: Literal["one", "aal5"] | None = None
    line_rate: RateWithUnit | None = None
