"""Statistics of measured or generated traffic."""

import math

import numpy as np

from atmsim.kernels import Array
from atmsim.traces.trace import Trace

_MOST_BINS = 2**21
_HURST_LIMITS = 0.01, 0.99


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
        lambda h: np.log(power @ np.exp((2 * h - 1) * logs)), bounds=_HURST_LIMITS, method="bounded"
    )
    return float(best.x)


def hurst_caution(estimate: float) -> str:
    """What to say of a Whittle estimate that has run into an end of its search; else nothing."""
    if not (estimate > _HURST_LIMITS[1] - 0.01 or estimate < _HURST_LIMITS[0] + 0.01):
        return ""
    cause = "A trend or slow changes of level do" if estimate > 0.5 else "Very even traffic does"
    return (
        f"The Hurst parameter of {estimate:.2f} is the limit of its search, not an estimate. "
        f"{cause} that. See the rescaled-range and variance-time estimates beside it."
    )


def hurst_estimates(series: Array) -> dict[str, float]:
    """Whittle's, and the slopes of two plots over blocks of 10 values to a tenth of the series.

    Hurst's rescaled range grows as the block to the power H, and comes out too high for small H.
    The variance of the blocks' means falls as the power 2 H - 2, and comes out too low for large H.
    """
    sizes = np.unique(np.geomspace(10, max(len(series) // 10, 10), 20).astype(int))
    ranges, variances = np.zeros((2, len(sizes)))
    for place, size in enumerate(sizes if len(series) >= 128 else ()):
        blocks = series[: len(series) // size * size].reshape(-1, size)
        means = blocks.mean(axis=1, keepdims=True)
        blocks = (blocks - means)[:: max(len(series) // 200_000 * (len(blocks) > 1_000), 1)]
        varying = blocks[blocks.any(axis=1)]
        rescaled = np.ptp(varying.cumsum(axis=1), axis=1) / varying.std(axis=1)
        ranges[place], variances[place] = rescaled.sum() / max(len(varying), 1), means.var(ddof=1)

    def slope(values: Array) -> float:
        known = len(sizes) > 3 and values.all()
        return float(np.polyfit(np.log(sizes), np.log(values), 1)[0]) if known else math.nan

    return {
        "hurst": hurst(series),
        "hurst_rescaled_range": slope(ranges),
        "hurst_variance_time": 1 + slope(variances) / 2,
    }
