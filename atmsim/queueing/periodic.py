"""N*D/D/1: constant-rate streams of one period, with independent random phases.

Times are in cell times, the buffer is unlimited, and the streams must fit: `streams <= period`.
"""

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy


def waits_longer(streams: int, period: float, wait: float) -> float:
    """The chance that a cell waits longer than this, by the formula of Roberts and Virtamo."""
    others = streams - 1
    counts = np.arange(int(wait) + 1, others + 1)
    share = (counts - wait) / period
    ways = gammaln(others + 1) - gammaln(counts + 1) - gammaln(others - counts + 1)
    chances = np.exp(ways + xlogy(counts, share) + xlog1py(others - counts, -share))
    return float(chances @ ((period - others + wait) / (period - counts + wait)))


def mean_wait(streams: int, period: float) -> float:
    """By the formula of Dron, Ramamurthy and Sengupta."""
    return float(np.cumprod(np.arange(streams - 1, 0, -1) / period).sum() / 2)
