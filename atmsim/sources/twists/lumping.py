"""A small Markov chain that stands in for a large one, where a rough answer is enough."""

import warnings
from typing import NamedTuple

import numpy as np

from atmsim.kernels import Array
from atmsim.sources import chains

_MOST_STATES = 110  # that are left as they are; the cost of a twist grows as their cube
_LUMPS, _APART = 40, 24


class Lumped(NamedTuple):
    generator: Array
    d1: Array
    lumps: Array  # of each of the large chain's states


def lumped(generator: Array, d1: Array, shares: Array) -> Lumped:
    """States go together if their rates agree, now and on average over each scale of time ahead."""
    rates = d1.sum(axis=1)
    if len(rates) <= _MOST_STATES:
        return Lumped(generator, d1, np.arange(len(rates)))
    from scipy.cluster.vq import kmeans2

    leaving = -generator.diagonal()
    horizons = np.geomspace(1 / leaving.max(), 1e3 / leaving.min(), 6)
    ahead = [np.linalg.solve(np.eye(len(rates)) - time * generator, rates) for time in horizons]
    features = np.column_stack([rates, *ahead])
    order = np.argsort(features.sum(axis=1))
    seeds = features[order[np.linspace(0, len(rates) - 1, _LUMPS).astype(int)]]
    with warnings.catch_warnings(action="ignore"):  # of lumps that end up empty
        lumps = kmeans2(features, seeds, iter=30, minit="matrix")[1]
    # A lone source overflows a buffer in its few busiest states, so those stay apart.
    busiest = np.union1d(order[-_APART:], np.argsort(rates)[-_APART:])
    lumps[busiest] = _LUMPS + np.arange(len(busiest))
    lumps = np.unique(lumps, return_inverse=True)[1]
    members = np.eye(lumps.max() + 1)[lumps]
    within = members.T * shares / (shares @ members)[:, None]
    return Lumped(chains.as_generator(within @ generator @ members), within @ d1 @ members, lumps)
