"""The table of log E exp(s A(t)) for cells whose rate a Markov chain sets."""

import numpy as np

from atmsim.kernels import Array
from atmsim.queueing.grid import OCTAVES, ROWS_AN_OCTAVE, SPANS, STEP, TILTS, between
from atmsim.sources import chains
from atmsim.sources.envelope import Envelope

MOST_STATES = 100  # for the matrix exponential, which then takes about three seconds


def chain_moments(envelope: Envelope) -> Array:
    """Exact for Poisson cells and a small chain, and otherwise an upper bound.

    Evenly spaced cells are a fluid that is rounded to whole cells at a random phase. Hoeffding's
    lemma bounds the rounding, which costs nothing while the source is silent; and random spacing
    is worse than even spacing.
    """
    poisson = fluid_moments(envelope, np.expm1(TILTS))
    if envelope.cells == "poisson":
        return poisson
    fluid, rounding = fluid_moments(envelope, TILTS), TILTS**2 / 8
    staying = np.exp(np.outer(SPANS, envelope.generator.diagonal()))
    silent = staying @ (envelope.shares * (envelope.rates == 0))
    unrounded = silent[:, None] * np.exp(-fluid) * (1 - 1e-14)
    return np.minimum(poisson, fluid + np.log1p(np.expm1(rounding) * (1 - unrounded)))


def fluid_moments(envelope: Envelope, tilts: Array) -> Array:
    """For the integral of the rate. Poisson cells at a tilt s are that fluid at exp(s) - 1.

    The same matrices give the moments of a MAP's cells, again at exp(s) - 1.
    """
    generator, d1, shares = envelope.lasting
    return (_exponential if len(d1) <= MOST_STATES else _spectral)(generator, d1, shares, tilts)


def _exponential(generator: Array, d1: Array, shares: Array, tilts: Array) -> Array:
    """The logarithm of shares @ exp((Q + tilt * D1) t) @ 1, by squaring and rescaling."""
    from scipy.linalg import expm

    rates = d1.sum(axis=1)
    at_peak = np.outer(SPANS, tilts * rates.max())
    if len(rates) == 1:
        return at_peak
    # Growth is taken out, and kept in the logarithm of the scale.
    shifted, tops = chains.without_growth(generator, d1, tilts)
    power, scale = np.maximum(expm(shifted * STEP), 0), tops[:, None] * STEP
    # A column for each even step that the span of `power` holds.
    ends, end_scales = np.ones((len(tilts), len(rates), 1)), np.zeros((len(tilts), 1))
    logs = [end_scales]
    while len(logs) < ROWS_AN_OCTAVE.bit_length() + OCTAVES:
        further = power @ ends
        totals = np.maximum(shares @ further, 1e-300)
        further, further_scales = further / totals[:, None], end_scales + scale + np.log(totals)
        logs.append(further_scales)
        stride = 2 if ends.shape[2] == ROWS_AN_OCTAVE else 1
        ends = np.concatenate([ends[:, :, ::stride], further[:, :, ::stride]], axis=2)
        end_scales = np.hstack([end_scales[:, ::stride], further_scales[:, ::stride]])
        power = power @ power
        top = power.max(axis=(1, 2))[:, None]
        power, scale = power / top[:, None], 2 * scale + np.log(top)
        power[power < 1e-150] = 0  # products of these would be subnormal, and slow
    # Each squaring doubles the error of rounding.
    error = 1e-15 * (at_peak + SPANS[:, None] * (1 / STEP + np.abs(generator).max()))
    return np.minimum(np.hstack(logs).T + error, at_peak)


def _spectral(generator: Array, d1: Array, shares: Array, tilts: Array) -> Array:
    """The lesser of two bounds that need no matrix exponential.

    By Jensen's inequality, no chain is worse than one that never leaves its state, which is close
    for short spans. By that of Lumer and Phillips, the moment grows no faster than the top
    eigenvalue of the symmetrised matrix, which is close for long spans if the chain is reversible.
    That eigenvalue is convex in the tilt, so a few tilts and their chords bound it. Jensen's
    inequality does not hold for a MAP, which is no worse than Poisson cells at its highest rate.
    """
    from scipy.linalg import eigvalsh
    from scipy.special import logsumexp

    spans, rates = SPANS[ROWS_AN_OCTAVE :: ROWS_AN_OCTAVE // 8], d1.sum(axis=1)
    # Moving each state's share to the two nearest of fewer rates keeps the mean, and adds spread.
    levels = np.unique(np.quantile(rates, np.linspace(0, 1, 32), method="nearest"))
    levels = np.union1d(levels, np.linspace(rates.min(), rates.max(), 32))
    weights = np.array([np.interp(rates, levels, unit) @ shares for unit in np.eye(len(levels))])
    frozen = [logsumexp(np.outer(tilts, levels * span), axis=1, b=weights) for span in spans]
    if chains.off_diagonal(d1).any():
        frozen = list(np.outer(spans, tilts * rates.max()))

    root = np.sqrt(shares)
    balanced, sending = ((it + it.T) / 2 for it in np.array([generator, d1]) * root[:, None] / root)
    gap, fastest = -eigvalsh(balanced)[[-2, 0]]
    few = np.geomspace(max(gap, 1e-12 * fastest) / 100, 10 * fastest, 16) / rates.max()
    tops = [eigvalsh(balanced + tilt * sending)[-1] + 1e-14 * fastest for tilt in few]
    beyond = np.maximum(tilts - few[-1], 0) * eigvalsh(sending)[-1]
    growth = np.interp(tilts, [0, *few], [0, *tops]) + beyond
    return np.minimum(between(spans, np.array(frozen) + 1e-14), np.outer(SPANS, growth))
