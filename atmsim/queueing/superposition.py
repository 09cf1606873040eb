"""Several Markov sources as one MMPP. Of copies, only the number in each state matters."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from atmsim.kernels import Array
from atmsim.sources import chains
from atmsim.sources.markov import MarkovSource

Copies = Sequence[tuple[MarkovSource, int]]


def size(copies: Copies) -> tuple[int, float, float]:
    """The states of the sum (capped at a million), and its most cells and most events a second."""
    states, cells, events = 1, 0.0, 0.0
    for source, count in copies:
        generator, rates = source.lasting()
        states = min(states * math.comb(count + len(rates) - 1, len(rates) - 1), 10**6)
        cells += count * rates.max()
        events += count * (rates - generator.diagonal()).max()
    return states, cells, events


def superpose(copies: Copies) -> tuple[Array, Array]:
    """The generator of the sum, and a row for each source with its copies' rate in each state."""
    generator, rates = np.zeros((1, 1)), np.zeros((0, 1))
    for source, count in copies:
        more, more_rates = _lumped(*source.lasting(), count)
        rates = np.vstack([rates.repeat(len(more), axis=1), np.tile(more_rates, len(generator))])
        generator = np.kron(generator, np.eye(len(more))) + np.kron(np.eye(len(generator)), more)
    return generator, rates


def _lumped(generator: Array, rates: Array, count: int) -> tuple[Array, Array]:
    if count == 1 or len(rates) == 1:
        return generator, rates * count
    # Each way to put bars among the copies deals them out to the states.
    slots = count + len(rates) - 1
    bars = itertools.combinations(range(slots), len(rates) - 1)
    states = np.diff(np.array(list(bars)), prepend=-1, append=slots) - 1
    places = {tuple(state): place for place, state in enumerate(states.tolist())}
    flows, unit = np.zeros((len(states), len(states))), np.eye(len(rates), dtype=int)
    for here, there in zip(*np.nonzero(generator > 0), strict=True):
        for place in np.flatnonzero(states[:, here]):
            moved = places[tuple(states[place] - unit[here] + unit[there])]
            flows[place, moved] = states[place, here] * generator[here, there]
    return chains.as_generator(flows), states @ rates
