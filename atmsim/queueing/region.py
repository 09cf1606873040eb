"""Blocking of Poisson calls under any policy that looks only at the calls in progress."""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from atmsim.kernels import Array

_MOST_COLUMNS = 3_000  # each asks the policy a few times


def region_blocking(admits: Callable[[Sequence[int]], bool], erlangs: Array) -> Array | None:
    """Each class's blocking, or None if the admissible region is too large to walk.

    If whatever is admitted would be with a call less, the calls in progress are independent
    Poisson counts, cut to the region (Kelly; Kaufman). That holds for any law of holding time.
    The region is walked in columns along its longest axis.
    """
    from scipy.special import gammaln, logsumexp, xlogy

    def most(counts: list[int], axis: int, limit: int) -> int:
        """The most calls of one class beside these others; -1 if those do not fit."""

        def refuses(count: int) -> bool:
            return not admits([*counts[:axis], count, *counts[axis + 1 :]])

        if limit < 0 or not refuses(limit):
            return limit
        near = max(limit - 4, 0)  # the next column is seldom much shorter
        within = (0, near) if refuses(near) else (near + 1, limit)
        return bisect.bisect(range(limit), False, *within, key=refuses) - 1

    none = [0] * len(erlangs)
    # Counts this far above the mean have a chance below 1e-30.
    tops = [most(none, axis, int(e + 12 * e**0.5 + 30)) for axis, e in enumerate(erlangs)]
    longest = int(np.argmax(tops))
    shape = [1 if axis == longest else top + 1 for axis, top in enumerate(tops)]
    if math.prod(shape) > _MOST_COLUMNS:
        return None
    heights = np.full(shape, tops[longest])
    for column in itertools.product(*map(range, shape)):
        heights[column] = most(list(column), longest, heights[column])
        onward = tuple(slice(at, None) for at in column)
        heights[onward] = np.minimum(heights[onward], heights[column])
    counts = np.ix_(*(np.arange(top + 1) for top in tops))
    inside = counts[longest] <= heights
    logs = sum(xlogy(n, e) - gammaln(n + 1) for n, e in zip(counts, erlangs, strict=True))
    shares = np.exp(np.where(inside, logs, -np.inf) - logsumexp(logs, b=inside))
    edges = (np.diff(inside, axis=axis, append=False) for axis in range(len(erlangs)))
    return np.array([shares[edge].sum() for edge in edges])
