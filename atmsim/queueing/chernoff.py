"""The many-sources Chernoff value of Courcoubetis and Weber, and Botvich and Duffield.

The buffer overflows if some span of t seconds brings more than C t + B cells. Chernoff's bound on
that chance, at the worst t, is exp(-min over t of max over s of [s (C t + B) - sum of log
E exp(s A(t))]). For bursty sources it lies one or two orders above the loss ratio. It looks at one
span only, so it is not a proven bound. The Bahadur-Rao factor is left out: it errs on the low side.
"""

import functools
from collections.abc import Iterable

import numpy as np

from atmsim.kernels import Array
from atmsim.sources.envelope import Envelope

_TILTS = np.geomspace(1e-10, 10, 177)  # s, per cell
_FIRST_STEP, _OCTAVES = 2.0**-28, 44
_SPANS = _FIRST_STEP * np.outer(2.0 ** np.arange(_OCTAVES), [4, 5, 6, 7]).ravel()  # 15 ns to 3 days
_MOST_NUMBERS = 4_000_000  # in the matrices held at once


def chernoff_loss(load: Iterable[tuple[Envelope, int]], capacity: float, buffer: int) -> float:
    """The value for so many copies of each source, on a port of this rate and buffer."""
    load = [(envelope, count) for envelope, count in load if count and envelope.mean_rate]
    if not load:
        return 0.0
    if sum(envelope.mean_rate * count for envelope, count in load) > capacity * (1 + 1e-9):
        return 1.0
    exponents = np.outer(capacity * _SPANS + buffer, _TILTS)
    for envelope, count in load:
        exponents -= count * log_moments(envelope)
    return float(np.exp(-max(exponents.max(axis=1).min(), 0)))


@functools.lru_cache(maxsize=256)
def log_moments(envelope: Envelope) -> Array:
    """The least of the bounds on log E exp(s A(t)) that hold, for each span t and tilt s."""
    bounds = []
    if envelope.cells != "none":  # random spacing is worse than even spacing
        bounds.append(_modulated(envelope, np.expm1(_TILTS)))
    if envelope.cells == "even":  # a fluid, and Hoeffding's bound on its rounding to whole cells
        bounds.append(_modulated(envelope, _TILTS) + _TILTS**2 / 8)
    if envelope.buckets:  # Kelly's worst case: all that the buckets allow, or nothing
        most = np.min(
            [np.floor(depth + rate * _SPANS + 1e-9) for rate, depth in envelope.buckets], axis=0
        )
        chance = np.minimum(envelope.mean_rate * _SPANS / most, 1 - 1e-16)[:, None]
        bounds.append(np.logaddexp(np.log1p(-chance), np.log(chance) + np.outer(most, _TILTS)))
    return np.min(bounds, axis=0)


def _modulated(envelope: Envelope, tilts: Array) -> Array:
    """The logarithm of shares @ exp((Q + tilt * rates) t) @ 1, by squaring and rescaling."""
    from scipy.linalg import expm

    lasting = envelope.shares > 0
    rates, shares = envelope.rates[lasting], envelope.shares[lasting]
    generator = envelope.generator[np.ix_(lasting, lasting)]
    columns = []
    for some in np.array_split(
        tilts, min(-(-len(tilts) * generator.size // _MOST_NUMBERS), len(tilts))
    ):
        # Growth at the peak rate is taken out, and kept in the logarithm of the scale.
        shifted = generator + some[:, None, None] * np.diag(rates - rates.max())
        step, step_scale = (
            np.maximum(expm(shifted * _FIRST_STEP), 0),
            some * rates.max() * _FIRST_STEP,
        )
        vector, scale, logs = np.tile(shares, (len(some), 1, 1)), np.zeros(len(some)), []
        for index in range(-3, len(_SPANS)):
            vector = vector @ step
            total = vector.sum(axis=(1, 2))
            vector, scale = vector / total[:, None, None], scale + step_scale + np.log(total)
            logs.append(scale)
            if index > 0 and index % 4 == 0:
                step = step @ step
                top = step.max(axis=(1, 2))
                step, step_scale = step / top[:, None, None], 2 * step_scale + np.log(top)
                step[step < 1e-150] = 0  # products of these would be subnormal, and slow
        columns.append(logs[3:])
    return np.hstack(columns)
