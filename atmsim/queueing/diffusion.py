"""A quick, smooth approximation of a port's loss under a reversible MMPP, with its gradient.

The backlog is taken as a Brownian motion, reflected at both ends of the buffer, whose drift and
variance the chain sets (a second-order fluid queue, after Karandikar and Kulkarni). Its cost does
not depend on the buffer, which makes it fit to be searched over. From 10 cells up, capacities from
it are within about 3% of the exact MMPP/D/1/K ones. It is not for final answers.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from atmsim.kernels import Array

_LEAST_LOSS = 1e-13  # below this, rounding swamps the sum of the modes


class Chain(NamedTuple):
    """A reversible MMPP."""

    shares: Array  # of time, in each state
    flows: Array  # changes a second from one state to another: symmetric, with a zero diagonal
    rates: Array

    @property
    def generator(self) -> Array:
        return (self.flows - np.diag(self.flows.sum(axis=1))) / self.shares[:, None]


class Gradient(NamedTuple):
    """The loss ratio of each port, and the derivatives of the rate of lost cells."""

    loss: Array
    by_capacity: Array
    by_rates: Array
    by_generator: Array  # by each rate of change, with the diagonal following


def _half_variance(rates: Array, capacity: Array) -> Array:
    """Poisson's own, adjusted near full load so that the queue's tail decays as M/D/1's does."""
    closeness = 4 * rates * capacity / (rates + capacity) ** 2
    return (rates + closeness * (capacity - rates) / 3 + capacity / 100) / 2


class Ports:
    """Several ports under one chain, each with its capacity (cells a second) and its buffer.

    The backlog's distribution in each state, over that state's share of time, is a sum of modes
    exp(z x) that is 0 at an empty buffer and 1 at a full one. Reversibility makes the z the
    eigenvalues of a symmetric matrix.
    """

    def __init__(self, chain: Chain, capacities: Array, buffers: Array) -> None:
        shares, flows, rates = self.chain = chain
        states, ports = len(rates), len(capacities)
        self.capacities, self.depths = capacities[:, None], buffers[:, None] - 2 / 3
        self.drifts = rates - self.capacities
        self.spreads = _half_variance(rates, self.capacities)
        weights = np.sqrt(shares * self.spreads)
        laplacian = np.diag(flows.sum(axis=1)) - flows
        root = np.linalg.cholesky(laplacian[1:, 1:])
        root = np.vstack([-root.sum(axis=0), root])  # root @ root.T is the Laplacian
        matrix = np.zeros((ports, 2 * states - 1, 2 * states - 1))
        matrix[:, range(states), range(states)] = self.drifts / self.spreads
        matrix[:, states:, :states] = root.T / weights[:, None, :]
        decays, vectors = np.linalg.eigh(matrix)
        self.decays = np.hstack([decays, np.zeros((ports, 1))])
        shapes = np.dstack([vectors[:, :states] / weights[:, :, None], np.ones((ports, states, 1))])
        # Each mode is scaled to 1 at the end where it is largest, so that nothing overflows.
        self.log_empty = -np.maximum(self.decays, 0) * self.depths
        self.log_full = np.minimum(self.decays, 0) * self.depths
        ends = [shapes * np.exp(log)[:, None, :] for log in (self.log_empty, self.log_full)]
        wanted = np.repeat([0.0, 1.0], states)[None, :, None]
        self.modes = shapes * np.linalg.solve(np.hstack(ends), wanted).mT
        density = (self.modes @ (self.decays * np.exp(self.log_full))[:, :, None])[:, :, 0]
        self.loss = np.maximum(density * self.spreads @ shares / (shares @ rates), _LEAST_LOSS)

    def gradient(self) -> Gradient:
        """By the adjoint method. The adjoint is the solution itself, read from the other end."""
        shares, _, rates = self.chain
        exponents = self.log_full[:, :, None] + self.log_empty[:, None, :]
        apart = np.abs(self.decays[:, :, None] - self.decays[:, None, :]) * self.depths[:, :, None]
        overlaps = np.exp(np.maximum(exponents, exponents.mT)) * exprel(-apart)
        slopes = self.modes * self.decays[:, None, :]
        integrals = slopes @ overlaps * self.depths[:, :, None] * shares[:, None]
        drift_terms = shares[:, None] - integrals @ self.modes.mT
        spread_terms = integrals @ slopes.mT
        generator = self.chain.generator
        inverse = np.linalg.inv(np.abs(generator).max(initial=1e-300) * shares - generator)
        values = (
            drift_terms * self.drifts[:, None] + spread_terms * self.spreads[:, None]
        ) @ inverse.T
        by_drift, by_spread, own = (
            np.einsum("pii->pi", x) for x in (drift_terms, spread_terms, values)
        )
        tiny = 1e-30j  # the complex step gives derivatives to full precision
        spread_by_rate = _half_variance(rates + tiny, self.capacities).imag / tiny.imag
        spread_by_capacity = _half_variance(rates, self.capacities + tiny).imag / tiny.imag
        return Gradient(
            self.loss,
            (by_spread * spread_by_capacity - by_drift).sum(axis=1),
            by_drift + by_spread * spread_by_rate,
            values - own[:, :, None],
        )
