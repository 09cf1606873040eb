"""Statistics of measured or generated traffic."""

import math

import numpy as np

from atmsim.kernels import Array
from atmsim.traces.trace import Trace

_MOST_BINS = 2**21


def autocorrelation(series: Array, lags: int) -> Array:
    """The autocorrelation at lags 0 to `lags`; NaN for a constant series."""
    from scipy import fft

    lags = min(lags, len(series) - 1)
    centred = series - series.mean()
    if lags <= 200:
        sums = np.array([centred[lag:] @ centred[: len(series) - lag] for lag in range(lags + 1)])
    else:
        size = fft.next_fast_len(len(series) + lags, real=True)
        sums = fft.irfft(np.abs(fft.rfft(centred, size)) ** 2, size)[: lags + 1]
    varies = sums[0] > 1e-18 * len(series) * series.mean() ** 2
    return sums / sums[0] if varies else np.full(lags + 1, np.nan)


def natural_bin(trace: Trace, cells: float = 40) -> float:
    """A bin for rates: the trace's own step, or else the time of some cells, in seconds."""
    if trace.step:
        return trace.step
    return min(max(cells / trace.mean_rate, trace.span / _MOST_BINS), trace.span / 32)


def dispersion(trace: Trace, least_bins: int = 20) -> tuple[Array, Array]:
    """Doubling widths in seconds, and the index of dispersion of counts at each: 1 for Poisson."""
    width = natural_bin(trace, cells=0.25)
    counts, widths, indices = trace.counts(width).astype(float), [], []
    while len(counts) >= least_bins and counts.any():
        widths.append(width)
        indices.append(counts.var(ddof=1) / counts.mean())
        width, counts = 2 * width, counts[: len(counts) // 2 * 2].reshape(-1, 2).sum(axis=1)
    return np.array(widths), np.array(indices)


def peakedness(trace: Trace, holding: float) -> float:
    """Variance over mean of the servers kept busy if each cell held one for an exponential time.

    This is Eckberg's peakedness: 1 for Poisson cells and 1/2 for evenly spaced ones. It is
    computed from counts in bins of a twentieth of the mean holding time.
    """
    from scipy.signal import lfilter

    width = max(holding / 20, trace.span / _MOST_BINS / 4)
    counts = trace.counts(width)
    decay = math.exp(-width / holding)
    busy = lfilter([1 - decay], [1, -decay], counts - counts.mean()) * holding / width
    return 0.5 + float(busy.var()) / (trace.mean_rate * holding)


def hurst(series: Array) -> float:
    """The Hurst parameter by Robinson's local Whittle estimator; NaN under 128 values.

    It fits a power law to the lowest n^0.65 frequencies of the periodogram, with a standard error
    of about 0.5 / n^0.325. A trend, a cycle or slow Markov modulation also raise it.
    """
    from scipy.optimize import minimize_scalar

    if len(series) < 128 or np.ptp(series) == 0:
        return math.nan
    used = int(len(series) ** 0.65)
    power = np.abs(np.fft.rfft(series - series.mean())[1 : used + 1]) ** 2 + 1e-300
    logs = np.log(np.arange(1, used + 1))
    logs -= logs.mean()
    best = minimize_scalar(
        lambda h: np.log(power @ np.exp((2 * h - 1) * logs)), bounds=(0.01, 0.99), method="bounded"
    )
    return float(best.x)
