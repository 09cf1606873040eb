"""The contract that a trace needs."""

import math
from typing import Any

import numpy as np

from atmsim.kernels import Array
from atmsim.queueing.replayed import deepest
from atmsim.traces.trace import Trace

_BURST_SIZES = (10, 30, 100, 300, 1_000, 3_000, 10_000, 100_000)


def needed_contracts(trace: Trace) -> list[dict[str, Any]]:
    """For each MBS, the least SCR (within 0.1%, and at least the mean) that passes every cell.

    PCR is the trace's peak, but for arrivals no more than the line's rate; CDVT covers the cells
    that come closer than that. GCRA(1/r, L) passes a trace just if a queue served at r never holds
    more than 1 + L r cells.
    """
    slack = 1 + 1e-6  # for the rounding of times to ticks
    peak = trace.peak_rate if trace.step else min(trace.peak_rate, trace.line_rate)
    peak = max(peak, trace.mean_rate) * slack
    cdvt = math.ceil((deepest(trace, np.array([peak]))[0] - 1) / peak * slack * 1e12) / 1e12
    sizes = np.array([size for size in _BURST_SIZES if size <= max(trace.cells / 10, 10)])

    def passes(rates: Array) -> Array:
        allowed = 1 + (sizes - 1) * (1 - rates / peak) + cdvt * rates
        return deepest(trace, rates) * slack <= allowed

    low, high = np.full(len(sizes), trace.mean_rate), np.full(len(sizes), peak)
    for _ in range(14):
        middle = np.sqrt(low * high)
        enough = passes(middle)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return [
        {"mbs": mbs, "scr": scr, "pcr": peak, "cdvt_s": cdvt}
        for mbs, scr in zip(sizes.tolist(), high.tolist(), strict=True)
    ]
