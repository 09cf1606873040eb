"""Two-state MMPPs from the gaps between cells, after Nogueira, Salvador and Valadas.

The gaps of an MMPP(2) are a mixture of two exponentials, and their autocovariance at lag k is
A sigma^k, where the mixture fixes A. The two methods find the mixture in different ways, and then
fit sigma by least squares. Both need gaps that vary more than a Poisson stream's, and both keep
one time scale only: on traffic with long memory they are optimistic for large buffers.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.optimize import least_squares, minimize_scalar
from scipy.special import expit, logit

from atmsim import limits
from atmsim.fitting.base import UNSUITED, Fit, NotApplicable
from atmsim.fitting.checks import build, mean_rate_notes
from atmsim.kernels import Array
from atmsim.sources.markov import MMPP
from atmsim.traces.trace import Trace

_MOST_LAGS = 2**17
_PIECE = 2**20 - _MOST_LAGS  # gaps held at once
_POINTS = np.geomspace(1e-9, 1e9, 1081)  # in mean gaps: where the distribution is compared


class Mixture(NamedTuple):
    """Exponential gaps of mean `long` (1/u1) with probability `share` (q), else of mean `short`."""

    share: float
    long: float
    short: float

    @property
    def covariance(self) -> float:
        """The paper's A."""
        return self.share * (1 - self.share) * (self.long - self.short) ** 2

    @property
    def variance(self) -> float:
        return 2 * self.covariance + (self.share * self.long + (1 - self.share) * self.short) ** 2


class _Gaps(NamedTuple):
    """What the methods use of a trace. But for `mean`, times are in mean gaps."""

    mean: float  # seconds
    second: float  # the paper's r and k: moments over those of an exponential
    third: float
    least: float  # of those that are not zero
    survival: Array  # at each of _POINTS
    covariances: Array  # from lag 1


def fit_cdf(trace: Trace) -> Fit:
    """Fit the gaps' complementary distribution, and then their autocorrelation.

    The squared distance between the two distributions is integrated over the length of the gap.
    Nothing holds the model to the trace's mean rate; a note says when it is off.
    """
    gaps = _measure(trace)
    weights = np.sqrt(np.gradient(_POINTS))

    def mixture(vector: Array) -> Mixture:
        short, extra = np.exp(vector[1:]).tolist()
        return Mixture(float(expit(vector[0])), short + extra, short)

    def residuals(vector: Array) -> Array:
        share, long, short = mixture(vector)
        model = share * np.exp(-_POINTS / long) + (1 - share) * np.exp(-_POINTS / short)
        return weights * (model - gaps.survival)

    # Cells at one instant would draw the short mean to zero, and its rate to infinity.
    low = np.array([-21, math.log(max(min(gaps.least, 0.5), _POINTS[0])), -7])
    high = np.array([12, 1, 21])
    starts = [
        [logit(share), math.log(short), math.log((1 - short) / share)]
        for share in (0.5, 0.05, 0.2 / gaps.second)
        for short in (0.8, 0.1)
    ]
    trials = [
        least_squares(residuals, start, bounds=(low, high), ftol=1e-12, gtol=1e-14, max_nfev=300)
        for start in np.clip(starts, low + 0.01, high - 0.01)
    ]
    best = mixture(min(trials, key=lambda trial: trial.cost).x)
    if best.covariance < 1e-3 * best.long * best.short:
        raise NotApplicable(
            "one exponential fits the distribution of the gaps as well as two, so the model would "
            "be a Poisson stream. Use method mmpp2-moments or auto."
        )
    return _finish(trace, gaps, best)


def fit_moments(trace: Trace) -> Fit:
    """Match the gaps' first three moments, and then fit their autocovariance.

    The third moment rests on the few longest gaps, so it needs a long trace.
    """
    gaps = _measure(trace)
    return _finish(trace, gaps, match_moments(gaps.second, gaps.third))


def match_moments(second: float, third: float) -> Mixture:
    """The mixture of mean 1 with these moments, each over an exponential's (equation 10)."""
    if third <= second**2 * (1 + 1e-9):
        raise NotApplicable(
            "the third moment of the gaps is too small for any MMPP(2) with their variance. "
            "Use method mmpp2-cdf or auto."
        )
    total, product = (third - second) / (second - 1), (third - second**2) / (second - 1)
    long = total / 2 + math.sqrt((total / 2 - 1) ** 2 + second - 1)
    short = product / long
    return Mixture((second - 1) / (second - 1 + (long - 1) ** 2), long, short)


def two_states(mixture: Mixture, decay: float) -> MMPP:
    """The MMPP(2) whose gaps have this law and whose autocovariance falls by `decay` a lag.

    This is equation 7, arranged so that no two nearly equal numbers are subtracted.
    """
    share, slow, fast = mixture.share, 1 / mixture.long, 1 / mixture.short
    mixing = (1 - decay) * (fast - slow)
    total = fast + decay * slow - share * mixing
    apart = math.sqrt((total - 2 * slow) ** 2 + 4 * slow * (1 - share) * mixing)
    high = (total + apart) / 2
    low = decay * slow * fast / high
    ratio = (high - slow) / (fast - low)
    down, up = share * fast * mixing * ratio / apart, (1 - share) * slow * mixing / ratio / apart
    return build(MMPP, generator=[[-down, down], [up, -up]], rates=[high, low])


def _finish(trace: Trace, gaps: _Gaps, mixture: Mixture) -> Fit:
    # Autocorrelations are compared, as in the paper's figure 1, as the variances may differ.
    kept = mixture.variance / (2 * gaps.second - 1)
    decay = _decay(gaps.covariances * kept / mixture.covariance)
    share, long, short = mixture.share, mixture.long * gaps.mean, mixture.short * gaps.mean
    source = two_states(Mixture(share, long, short), decay)
    notes = mean_rate_notes(source, trace, "the method fits the gaps' law, not the rate")
    if not 2 / 3 < kept < 1.5:
        notes.append(
            f"{UNSUITED} this trace: two exponentials give {kept:.0%} of the variance "
            "of its gaps. Use method auto."
        )
    if trace.has_packets and not trace.step and trace.cells > 1.5 * trace.records:
        notes.append(
            f"{UNSUITED} packets of several cells, whose gaps are not exponential. "
            "Use method auto, or fit the packets themselves with --cells one."
        )
    if trace.step:
        notes.append("The trace has no gaps of its own: each step's cells were spaced evenly.")
    if decay == 0:
        notes.append("Successive gaps are not positively correlated, so one state is silent.")
    if decay ** len(gaps.covariances) > 0.2:
        notes.append("The gaps stay correlated past the last lag fitted, so the stays are unsure.")
    values = {"u1": 1 / long, "u2": 1 / short, "q": share, "sigma": decay}
    rows = [{"parameter": name, "value": value} for name, value in values.items()]
    return Fit(source, {"lags": len(gaps.covariances)}, notes, rows)


def _decay(shape: Array) -> float:
    """The sigma whose powers, from the first, are nearest to `shape`."""
    lags = np.arange(1, len(shape) + 1)

    def cost(log_memory: float) -> float:
        powers = np.exp(-np.minimum(lags * math.exp(-log_memory), 200))
        return float(powers @ (powers - 2 * shape))

    # A noisy autocovariance has several local minima.
    grid = np.arange(-2.5, math.log(10 * len(shape)), 0.25)
    near = min(grid, key=cost)
    best = minimize_scalar(cost, bounds=(near - 0.25, near + 0.25), options={"xatol": 1e-8})
    return math.exp(-math.exp(-best.x)) if best.fun < 0 else 0.0


def _pieces(trace: Trace) -> Iterator[Array]:
    """The gaps between cells in ticks, a piece at a time: all at once may not fit in memory."""
    starts, cells, spacings = trace.bursts
    ends = np.cumsum(cells)
    for first in range(0, trace.cells - 1, _PIECE):
        last = min(first + _PIECE, trace.cells - 1)
        begun, ended = ends.searchsorted([first, last], side="right")
        held = np.diff(np.minimum(ends[begun : ended + 1], last), prepend=first)
        gaps = np.repeat(spacings[begun : ended + 1], held)
        whole = slice(begun, ended)
        lengths = (cells[whole] - 1) * spacings[whole]
        gaps[ends[whole] - 1 - first] = np.diff(starts[begun : ended + 1]) - lengths
        yield np.maximum(gaps, 0)


def _measure(trace: Trace) -> _Gaps:
    count = trace.cells - 1
    if count > limits.GENERATED_CELLS:
        raise NotApplicable(
            f"{trace.cells:,} cells are too many to take gap by gap. Use method lambda or auto."
        )
    starts, cells, spacings = trace.bursts
    mean = float(starts[-1] - starts[0] + (cells[-1] - 1) * spacings[-1]) / max(count, 1)
    if count < 4 or mean == 0:
        raise NotApplicable(
            "an MMPP(2) needs at least 4 gaps, not all zero. Give a longer trace, or use method "
            "auto."
        )
    lags = min(count // 4, _MOST_LAGS)
    powers, above, least = np.zeros(2), np.zeros(len(_POINTS)), math.inf
    products, pairs = np.zeros(lags), np.zeros(lags)
    for piece in _pieces(trace):
        piece /= mean
        squares = piece**2
        powers += squares.sum() / 2, squares @ piece / 6
        size = fft.next_fast_len(len(piece) + lags, real=True)
        products += fft.irfft(np.abs(fft.rfft(piece - 1, size)) ** 2, size)[1 : lags + 1]
        pairs += np.maximum(len(piece) - np.arange(1, lags + 1), 0)
        piece.sort()
        above += len(piece) - piece.searchsorted(_POINTS, side="right")
        least = piece[piece > 0].min(initial=least)
    second, third = (powers / count).tolist()
    # For Poisson cells `second` is 1, with a standard error of one over the root of the count.
    if second < 1 + 2 / math.sqrt(count):
        smoother = second < 1 - 2 / math.sqrt(count)
        raise NotApplicable(
            f"the traffic is {'smoother than' if smoother else 'not clearly burstier than'} "
            f"Poisson (the squared coefficient of variation of its {count:,} gaps is "
            f"{max(2 * second - 1, 0):.3g}), and an MMPP(2) is always burstier. Use method auto, "
            f"or {'lambda for counts and frames' if trace.step else 'onoff-mle for even bursts'}."
        )
    return _Gaps(mean / trace.per_second, second, third, least, above / count, products / pairs)
