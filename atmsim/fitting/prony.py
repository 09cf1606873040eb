"""A rate's autocovariance as a sum of exponentials, from that of its counts. Time is in bins."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from atmsim.kernels import Array

FASTEST = 2.0  # counts say nothing of a rate that changes much faster than their bins
_LEAST_POWER = 0.005  # as a share of all


class Modes(NamedTuple):
    """The real part of the sum of power * exp(eigenvalue * time), slowest first.

    A complex eigenvalue stands for itself and its conjugate, and has the power of both.
    """

    eigenvalues: Array  # the paper's lambda
    powers: Array  # the paper's Psi
    misfit: float  # root mean square, over the variance
    expanded: bool = False  # whether Prony's own powers were negative


def sum_of_exponentials(covariances: Array, count: int, steepest: float) -> Modes:
    """Prony's method by least squares, with the paper's fall-back for negative powers.

    On neighbouring lags the method fits noise, so it is run on lags 1, 2, 3, 4, 6 ... apart, and
    the closest result is kept. Variance that is gone after one bin shows in one value only, so each
    run is repeated with one exponential set aside for it. No mode turns more than `steepest`
    radians as it decays by e.
    """
    longest = max((len(covariances) - 1) // (2 * count), 1)
    strides = np.unique(np.geomspace(1, longest, 2 * longest.bit_length() + 1).round().astype(int))
    trials = []
    for stride in strides.tolist():
        candidates = [_roots(covariances[first:], count, stride) for first in (0, 1)]
        if count > 1:
            candidates.append(np.append(_roots(covariances[1:], count - 1, stride), -FASTEST))
        for roots in candidates:
            decays = np.clip(-roots.real, 0.1 / len(covariances), FASTEST)
            eigenvalues = np.unique(-np.maximum(decays, roots.imag / steepest) + 1j * roots.imag)
            trials.append(_with_powers(covariances, eigenvalues))
    return min(trials, key=lambda modes: modes.misfit)


def refit(covariances: Array, eigenvalues: Array) -> Modes:
    """Non-negative least squares for the powers. Modes with next to none are left out."""
    basis, values = _design(covariances, eigenvalues)
    powers, distance = nnls(basis, values, maxiter=100 * len(eigenvalues))
    kept = powers >= _LEAST_POWER * powers.sum()
    if not kept.all():
        return refit(covariances, eigenvalues[kept])
    order = np.argsort(-eigenvalues.real)
    misfit = float(distance) / len(values) ** 0.5
    return Modes(eigenvalues[order], powers[order] * covariances[0], misfit)


def _lags(count: int) -> Array:
    """Lags below `count`, the short ones repeated so that every time scale has the same say."""
    return np.geomspace(1, count, 300).round().astype(int) - 1


def _roots(series: Array, count: int, stride: int) -> Array:
    """Exponents from predicting each value by the `count` before it, `stride` apart."""
    rows = series[_lags(len(series) - count * stride)[:, None] + stride * np.arange(count + 1)]
    weights = np.linalg.lstsq(rows[:, :-1], -rows[:, -1])[0]
    roots = np.roots([1, *weights[::-1]]).astype(complex)
    # A negative root alternates from lag to lag, which no rate does: it counts as fast decay.
    roots = np.where((roots.imag == 0) & (roots.real < 1e-9), 1e-9, roots)
    return np.log(roots[roots.imag >= 0]) / stride


def _design(covariances: Array, eigenvalues: Array) -> tuple[Array, Array]:
    """What each mode adds to the covariance of counts, which average the rate over a bin."""
    lags = np.pad(_lags(len(covariances)), (100, 0))  # the variance has a quarter of the say more
    basis = np.exp(lags[:, None] * eigenvalues) * (np.sinh(eigenvalues / 2) * 2 / eigenvalues) ** 2
    basis[lags == 0] = 2 * (np.expm1(eigenvalues) - eigenvalues) / eigenvalues**2
    return basis.real, covariances[lags] / covariances[0]


def _with_powers(covariances: Array, eigenvalues: Array) -> Modes:
    if np.linalg.lstsq(*_design(covariances, eigenvalues))[0].min() >= 0:
        return refit(covariances, eigenvalues)
    between = np.linspace(eigenvalues[:-1], eigenvalues[1:], 5)[1:-1].ravel()
    return refit(covariances, np.concatenate([eigenvalues, between]))._replace(expanded=True)
