"""The most events that a chain of fixed quanta can put, on average, into a window."""

import heapq

import numpy as np

from atmsim.errors import InputError
from atmsim.kernels import Array

_MOST_PATHS = 2_000_000
_ROUNDS = 4_000  # windows longer than this many rounds of all states are extrapolated


def most_events(allowed: Array, quanta: Array, rates: Array, window: float) -> float:
    """The largest expected count in `window`, over all paths whose transitions are `allowed`.

    A quantum that the window covers in part counts in part. The best window has one end on the
    edge of a quantum, so paths are followed forwards from its start and backwards from its end.
    Very long windows repeat the best cycle, and are extended along its slope.
    """
    busiest = rates == rates.max()
    if (busiest & (allowed.diagonal() | (quanta >= window))).any():
        return float(rates.max() * window)
    reach = _ROUNDS * quanta.sum()
    if window > reach:
        near, far = (most_events(allowed, quanta, rates, span) for span in (reach / 2, reach))
        return far + (far - near) * (window - reach) / (reach / 2)
    return max(
        _search(way, quanta.tolist(), rates.tolist(), window) for way in (allowed, allowed.T)
    )


def _search(allowed: Array, quanta: list[float], rates: list[float], window: float) -> float:
    """Extend paths in order of length; drop one if a shorter one to its state has as much."""
    following = [np.flatnonzero(row).tolist() for row in allowed]
    paths = [(0.0, 0.0, state) for state in range(len(quanta))]
    best_at = [-1.0] * len(quanta)
    best = 0.0
    for _ in range(_MOST_PATHS):
        if not paths:
            return best
        elapsed, events, state = heapq.heappop(paths)
        if events <= best_at[state] * (1 + 1e-12):
            continue
        best_at[state] = events
        events += rates[state] * min(quanta[state], window - elapsed)
        best = max(best, events)
        if (elapsed := elapsed + quanta[state]) < window:
            for other in following[state]:
                if events > best_at[other]:
                    heapq.heappush(paths, (elapsed, events, other))
    raise InputError(f"more than {_MOST_PATHS:,} paths of states fit into it. Use a shorter one.")
