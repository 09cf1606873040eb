"""What `describe` says of a trace."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from atmsim.traces.statistics import (
    autocorrelation,
    dispersion,
    hurst_estimates,
    natural_bin,
    peakedness,
)
from atmsim.traces.trace import Trace
from atmsim.units import show_time

_LAGS = (1, 2, 5, 10, 20, 50, 100)
_HOLDING = 100  # mean gaps, for peakedness


def describe_trace(trace: Trace) -> dict[str, Any]:
    """Facts, and tables as lists of rows. Gaps are between records; all else counts cells."""
    facts = trace.summary()
    if trace.records < 3 or not trace.duration:
        return facts | {"flows": list(trace.flows)}
    width = natural_bin(trace)
    counts = trace.counts(width)
    holding = min(max(_HOLDING / trace.mean_rate, 20 * (trace.step or 0)), trace.span)
    facts |= {
        "bin_s": width,
        "peak_rate": float(counts.max() / width),
        "peak_to_mean": float(counts.max() / width / trace.mean_rate),
        "rate_deviation": float(counts.std() / width),
        "peakedness": peakedness(trace, holding),
        "peakedness_holding_s": holding,
        **hurst_estimates(counts),
    }
    correlations = {"rate": autocorrelation(counts, _LAGS[-1])}
    if not trace.step:
        gaps = np.diff(trace.ticks) / trace.per_second
        mean, deviation = float(gaps.mean()), float(gaps.std())
        varies = deviation > 1e-9 * mean
        facts |= {
            "mean_gap_s": mean,
            "gap_cv": deviation / mean,
            "gap_skewness": float(np.mean(((gaps - mean) / deviation) ** 3)) if varies else None,
            "min_gap_s": float(gaps.min()),
            "max_gap_s": float(gaps.max()),
        }
        correlations["gaps"] = autocorrelation(gaps, _LAGS[-1])
    widths, indices = (values[::2].tolist() for values in dispersion(trace))
    return facts | {
        "autocorrelation": [
            {"lag": lag} | {f"of_{name}": float(of[lag]) for name, of in correlations.items()}
            for lag in _LAGS
            if lag < min(map(len, correlations.values()))
        ],
        "dispersion": [
            {"bin_s": width, "index_of_dispersion": index}
            for width, index in zip(widths, indices, strict=True)
        ],
        "flows": list(trace.flows),
    }


def trace_cautions(trace: Trace) -> Iterator[str]:
    if trace.records < 100 or not trace.duration:
        return
    if not trace.step:
        gaps = np.diff(trace.ticks)
        tick, ties = np.gcd.reduce(gaps), np.mean(gaps == 0)
        if ties > 0.05 or (tick > gaps.mean() / 10 and ties > 0):
            least = show_time(gaps[gaps > 0].min() / trace.per_second)
            yield (
                f"The clock is coarse: {ties:.1%} of the gaps are zero, and the next shortest is "
                f"{least}. Gap statistics, and the loss in small buffers, reflect the clock."
            )
    first, *_, last = quarters = trace.counts(trace.span / 4)
    if abs(last - first) > max(0.25 * quarters.mean(), 5 * quarters.mean() ** 0.5):
        rates = [4 * count / trace.span for count in (first, last)]
        yield (
            f"The mean drifts, from {rates[0]:,.6g} cells/s in the first quarter to "
            f"{rates[1]:,.6g} in the last. A stationary model takes that for slow variation; "
            "consider the busy part alone."
        )
