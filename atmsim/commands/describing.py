"""`atmsim describe`."""

from collections.abc import Sequence
from typing import Any

from atmsim.commands.common import as_source, deliver
from atmsim.errors import InputError
from atmsim.report.results import Results
from atmsim.sources.three_level import ThreeLevel
from atmsim.study.findings import Findings
from atmsim.units import parse_time


def describe(subject: Any, *, window: Sequence[float | str] | float | str = ()) -> Results:
    """A source's analytic statistics. `window` asks a three-level source for burst rates."""
    source = as_source(subject)
    rate = source.mean_rate
    values = {
        "model": source.model,
        "mean_rate": rate,
        "mean_gap_s": 1 / rate if rate else None,
        "peak_rate": source.peak_rate,
        "peak_to_mean": source.peak_rate / rate if rate else None,
        **source.details(),
    }
    if windows := [window] if isinstance(window, str | float | int) else window:
        if not isinstance(source, ThreeLevel):
            raise InputError("only a three-level source has a burst rate. Leave it out.", "window")
        values["bursts"] = [
            {"burst_rate": source.burst_rate(span), "window_s": parse_time(span)}
            for span in windows
        ]
    return deliver("describe", Findings.of(values))
