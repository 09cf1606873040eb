"""The circulant MMPP from the autocovariance and the distribution of a trace's rate.

This is the method of Li and Hwang and of Che and Li, as Nogueira, Salvador and Valadas use it:
exponentials fitted to the autocovariance (`prony`) become eigenvalues of a circulant generator,
and the rates get their powers and the phases that suit the distribution (`circulant`). All states
are equally likely, so a peak that is rarer than one bin in `states` is lost, as are bursts within
a bin and memory beyond the slowest exponential.

Counts hold Poisson noise, which the model adds again. Unlike the paper, this takes it out of the
variance and the distribution first. And each state stands for the mean of its slice of the
distribution, not its lower end, which keeps the mean rate.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import softmax, xlogy

from atmsim import limits
from atmsim.errors import InputError
from atmsim.fitting import circulant, prony
from atmsim.fitting.base import Fit, NotApplicable
from atmsim.fitting.binning import binned
from atmsim.fitting.checks import build, mean_rate_notes
from atmsim.kernels import Array
from atmsim.sources.markov import CMPP
from atmsim.traces.statistics import autocorrelation
from atmsim.traces.trace import Trace

MOST_EXPONENTIALS = 32
_POOR_DISTANCE = 0.2


def fit(trace: Trace, *, bin: float | None = None, states: int = 100, exponentials: int = 2) -> Fit:
    """Fit counts in bins of `bin` seconds. A damped cosine takes two of the `exponentials`."""
    if not 3 <= states <= limits.STATES:
        raise InputError(f"must be from 3 to {limits.STATES:,}.", "states")
    if not 1 <= exponentials <= (most := min(MOST_EXPONENTIALS, states // 2)):
        raise InputError(f"must be from 1 to {most} with {states} states.", "exponentials")
    given = bin is not None
    counts, bin = binned(trace, bin, 2 * exponentials + 1)
    if not given and trace.record_cells is None:
        counts, bin = _narrowed(trace, counts, bin)
    covariances, noisy = _rate_covariances(counts, exponentials)
    slices = _slice_means(*_distribution(counts, noisy), states)
    modes, design, as_asked = _realise(covariances, exponentials, slices, float(counts.mean()))
    source = build(CMPP, circulant=design.row / bin, rates=design.rates / bin)

    notes = mean_rate_notes(source, trace, "the last part of a bin is left out")
    if not noisy:
        notes.append("Within a bin the trace is smoother than Poisson; the model is not.")
    if modes.powers[modes.eigenvalues.real <= -prony.FASTEST].sum() > 0.1 * modes.powers.sum():
        notes.append("Much of the rate's variance is gone within one bin; the bin sets its memory.")
    if modes.expanded:
        notes.append(
            "Prony's method gave a negative power, so non-negative least squares was used."
        )
    if not as_asked:
        notes.append(
            f"No circulant of {states} states was found to suit both the rates and the "
            "exponentials fitted, so a simpler sum was used."
        )
    if abs((kept := design.rates.var() / modes.powers.sum()) - 1) > 0.1:
        notes.append(f"The model's rate has {kept:.0%} of the variance fitted. Try more states.")
    if design.distance > _POOR_DISTANCE:
        notes.append(
            f"The model's rates are on average {design.distance:.2f} standard deviations from the "
            "trace's. Try fewer exponentials, or a number of states with many factors."
        )
    if modes.misfit > 0.05:
        notes.append(f"The autocorrelation is fitted to about {modes.misfit:.2f} only.")
    settings = {
        "bin_s": bin,
        "states": states,
        "exponentials": exponentials,
        "lags": len(covariances) - 1,
        "indices": int((design.layout >= 0).sum()),
        "poisson_noise_removed": noisy,
    }
    return Fit(source, settings, notes, _estimates(modes, bin))


def _estimates(modes: prony.Modes, bin: float) -> list[dict[str, object]]:
    values = {}
    for number, (root, power) in enumerate(zip(modes.eigenvalues, modes.powers, strict=True), 1):
        values[f"power_{number}"] = power / bin**2
        values[f"memory_{number}_s"] = -bin / root.real
        if root.imag:
            values[f"period_{number}_s"] = 2 * math.pi * bin / root.imag
    return [{"parameter": name, "value": float(value)} for name, value in values.items()]


def _narrowed(trace: Trace, counts: Array, bin: float) -> tuple[Array, float]:
    """The widest of this bin, its quarter and its sixteenth over which the rate mostly holds."""
    for parts in (1, 4, 16):
        if parts * len(counts) > 2**22:
            break
        finer = trace.counts(bin / parts)
        centred = finer - finer.mean()
        if centred[1:] @ centred[:-1] > 0.6 * (centred @ centred - finer.sum()) > 0:
            return finer, bin / parts
    return counts, bin


def _rate_covariances(counts: Array, exponentials: int) -> tuple[Array, bool]:
    """The counts' autocovariance without Poisson noise, and whether they had that noise."""
    mean, variance, least = float(counts.mean()), float(counts.var()), 2 * exponentials
    shape = autocorrelation(counts.astype(float), max(min(len(counts) // 4, 2**18), least))
    covariances = np.nan_to_num(shape) * variance
    excess, error = variance - mean, 3 / math.sqrt(len(counts))
    if excess <= math.sqrt(2) * error * mean and covariances[1] <= error * variance:
        raise NotApplicable(
            "the counts are uncorrelated and vary no more than a Poisson stream's, so there is no "
            "changing rate to fit. Try a wider bin, or use method auto."
        )
    covariances[0] = max(excess, covariances[1])
    # Four times the first zero is a whole period of a cycle. Later lags are mostly noise.
    first_zero = int(np.append(covariances <= 0, True).argmax())
    return covariances[: max(4 * first_zero, 2 * least) + 1], bool(excess > 0.9 * covariances[0])


def _distribution(counts: Array, noisy: bool) -> tuple[Array, Array]:
    """Rising rates a bin and their shares of the time.

    Where Poisson noise matters, it is the likeliest mixture of Poisson laws, found by EM.
    """
    values, times = np.unique(counts, return_counts=True)
    shares = times / len(counts)
    if not noisy or counts.var() > 1_000 * counts.mean() or len(values) > 5_000:
        return values.astype(float), shares
    # Poisson noise has a deviation of 1/2 on the scale of roots.
    rates = (np.unique(np.round(np.sqrt(values)[:, None] * 8 + np.arange(-4, 5)).clip(0)) / 8) ** 2
    chances = softmax(xlogy(values[:, None], rates) - rates, axis=1)
    weights = shares @ chances
    for _ in range(min(500, 10**9 // chances.size)):
        weights = np.maximum(weights * ((shares / (chances @ weights)) @ chances), 1e-30)
    return rates, weights


def _slice_means(values: Array, shares: Array, slices: int) -> Array:
    below, total = np.r_[0, shares.cumsum()], np.r_[0, (shares * values).cumsum()]
    return np.diff(np.interp(np.linspace(0, below[-1], slices + 1), below, total)) * slices


def _with_moments(rates: Array, mean: float, variance: float) -> Array:
    """The rates stretched to this mean and, as far as they stay positive, this variance."""
    rates = rates + 1e-6 * math.sqrt(variance) * np.linspace(0, 1, len(rates))  # never all equal
    for _ in range(30):
        rates = np.maximum(mean + (rates - rates.mean()) * math.sqrt(variance) / rates.std(), 0)
        rates *= mean / rates.mean()
    return rates


def _realise(
    covariances: Array, exponentials: int, slices: Array, mean: float
) -> tuple[prony.Modes, circulant.Design, bool]:
    """The best design, and whether its modes are those asked for.

    While there is none or it is poor, simpler sums are tried: with the cycles made real, and then
    with half as many exponentials.
    """
    trials, steepest = [], 0.8 / math.tan(math.pi / len(slices))
    for attempt, modes in enumerate(_ever_simpler(covariances, exponentials, steepest)):
        if not modes.powers.any():
            continue
        wanted = _with_moments(slices, mean, modes.powers.sum())
        powers = modes.powers / modes.powers.sum() * wanted.var()
        if design := circulant.design(modes._replace(powers=powers), wanted):
            trials.append((modes, design, attempt == 0))
            if attempt == 0 and design.distance <= _POOR_DISTANCE:
                break
    if not trials:
        raise NotApplicable(
            "no circulant has the autocovariance of these counts. Try another bin, or use method "
            "lambda or auto."
        )
    return min(trials, key=lambda trial: trial[1].distance + 3 * trial[0].misfit)


def _ever_simpler(covariances: Array, count: int, steepest: float) -> Iterator[prony.Modes]:
    while count:
        yield (modes := prony.sum_of_exponentials(covariances, count, steepest))
        if modes.eigenvalues.imag.any():
            yield prony.refit(covariances, np.unique(modes.eigenvalues.real) + 0j)
        count = (count + 1) // 2 if count > 1 else 0
