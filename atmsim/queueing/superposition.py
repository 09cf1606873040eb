"""Several Markov sources as one MAP. Of copies, only the number in each state matters."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from atmsim.kernels import Array
from atmsim.sources.markov import MarkovSource

Copies = Sequence[tuple[MarkovSource, int]]


def size(copies: Copies) -> tuple[int, float, float]:
    """The states of the sum (capped at a million), and its most cells and most events a second."""
    states, cells, events = 1, 0.0, 0.0
    for source, count in copies:
        d0, d1 = source.lasting()
        rates = d1.sum(axis=1)
        states = min(states * math.comb(count + len(rates) - 1, len(rates) - 1), 10**6)
        cells += count * rates.max()
        events += count * -d0.diagonal().min()
    return states, cells, events


def superpose(copies: Copies) -> tuple[Array, Array, Array]:
    """The sum's D0 and D1, and a row for each source with its copies' rate in each state."""
    matrices, rates = np.zeros((2, 1, 1)), np.zeros((0, 1))
    for source, count in copies:
        more = _lumped(np.array(source.lasting()), count)
        before, added = len(matrices[0]), len(more[0])
        rates = np.vstack([rates.repeat(added, axis=1), np.tile(more[1].sum(axis=1), before)])
        matrices = np.kron(matrices, np.eye(added)) + np.kron(np.eye(before), more)
    return matrices[0], matrices[1], rates


def _lumped(matrices: Array, count: int) -> Array:
    """The D0 and D1 of so many copies."""
    size = len(matrices[0])
    if count == 1 or size == 1:
        return matrices * count
    # Each way to put bars among the copies deals them out to the states.
    slots = count + size - 1
    bars = itertools.combinations(range(slots), size - 1)
    states = np.diff(np.array(list(bars)), prepend=-1, append=slots) - 1
    places = {tuple(state): place for place, state in enumerate(states.tolist())}
    lumped, unit = np.zeros((2, len(states), len(states))), np.eye(size, dtype=int)
    for here, there in zip(*np.nonzero(matrices.any(axis=0)), strict=True):
        for place in np.flatnonzero(states[:, here]):
            moved = places[tuple(states[place] - unit[here] + unit[there])]
            lumped[:, place, moved] += states[place, here] * matrices[:, here, there]
    return lumped
