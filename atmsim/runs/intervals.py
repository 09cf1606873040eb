"""95% confidence intervals from replications or from the batches of one run."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, stdtrit

from atmsim.kernels import Array


class Estimate(NamedTuple):
    """Arrays with an entry for each port or flow. NaN stands for "nothing to measure"."""

    value: Array
    low: Array
    high: Array


def ratio(top: Array, bottom: Array, most: float = np.inf) -> Estimate:
    """The ratio of two sums over samples (the first axis), with Student's interval.

    The variance is that of the residuals `top - ratio * bottom`, so that samples of unequal size
    are weighted as they should be. The samples must be independent.
    """
    samples = len(top)
    with np.errstate(invalid="ignore", divide="ignore"):
        value = np.where(bottom.any(axis=0), top.sum(axis=0) / bottom.sum(axis=0), np.nan)
        error = (top - value * bottom).std(axis=0, ddof=1) / (bottom.mean(axis=0) * samples**0.5)
    reach = stdtrit(samples - 1, 0.975) * error
    return Estimate(value, np.maximum(value - reach, 0), np.minimum(value + reach, most))


def proportion(events: Array, trials: Array) -> Estimate:
    """As `ratio`, for rare events: on a logarithmic scale, and with a floor to its width.

    Events that come in bursts make the estimate skewed, and a sample that has too few of them also
    has too small a spread. So an even interval misses mostly on the low, unsafe side.

    The floor is Garwood's interval for events that come independently. With no event in N trials
    it reaches 3.7 / N, which is too low if they come in bursts; callers must say none was seen.
    """
    value, _, top = ratio(events, trials)
    factor = np.exp(np.minimum((top - value) / np.where(value > 0, value, 1), 100))
    low, high = value / factor, value * factor
    count, total = events.sum(axis=0), np.maximum(trials.sum(axis=0), 1)
    least = np.where(count > 0, gammaincinv(np.maximum(count, 1), 0.025), 0) / total
    most = gammaincinv(count + 1, 0.975) / total
    return Estimate(value, np.minimum(low, least), np.minimum(np.maximum(high, most), 1))


def neighbour_correlation(top: Array, bottom: Array) -> Array:
    """The correlation between the residuals of successive batches; near 0 if they are long."""
    residuals = top - np.nan_to_num(ratio(top, bottom).value) * bottom
    noise = 1e-18 * (top**2).sum(axis=0) + 1e-300
    return (residuals[1:] * residuals[:-1]).sum(axis=0) / ((residuals**2).sum(axis=0) + noise)
