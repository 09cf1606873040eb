"""Deciding quickly with a costly test, by remembering what it has already implied."""

import math
from collections.abc import Callable

from atmsim.admission.load import Load

_MOST_COLUMNS = 200_000


def remembering(fits: Callable[[Load], bool]) -> Callable[[Load], bool]:
    """For a test that would pass with a call less whatever it passes.

    Beside given numbers of the other calls, it keeps the most of the commonest kind that are known
    to fit, and the fewest that are known not to.
    """
    known: dict[tuple[object, ...], list[float]] = {}

    def policy(load: Load) -> bool:
        if load.request.best_effort:
            return True
        counts = list(load.demands.values())
        axis = counts.index(count := max(counts))
        counts[axis] = -1
        key = load.setting, load.capacity, load.buffer, *load.demands, *counts
        if (ends := known.get(key)) is None:
            if len(known) > _MOST_COLUMNS:
                known.clear()
            ends = known[key] = [0, math.inf]
        while ends[0] < count < ends[1]:
            probe, demand = _worth_trying(count, *ends), list(load.demands)[axis]
            load.demands[demand] = probe
            ends[not fits(load)] = probe
            load.demands[demand] = count
        return count <= ends[0]

    return policy


def _worth_trying(count: int, fitting: float, failing: float) -> int:
    """A count that may settle this one and its neighbours too."""
    if fitting and failing < math.inf:
        return int(fitting + failing) // 2
    return int(count * (1.04 if fitting else 0.96 if failing < math.inf else 1)) or 1
