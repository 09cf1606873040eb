"""Effective bandwidth, after Elwalid and Mitra, and Kesidis, Walrand and Chang."""

import functools
import math

import numpy as np

from atmsim.sources.envelope import Envelope


@functools.lru_cache(maxsize=1024)
def effective_bandwidth(envelope: Envelope, buffer: int, target: float) -> float:
    """The link rate at which the tail of the source's queue falls to `target` at `buffer`.

    It adds over sources. It is exact only as the buffer grows, and so gains nothing from there
    being many sources. For evenly spaced cells it is that of a fluid, which ignores the queue
    that cells make by arriving together.
    """
    decay = -math.log(target) / buffer
    tilt = math.expm1(decay) if envelope.cells == "poisson" else decay
    lasting = envelope.shares > 0
    matrix = (envelope.generator + np.diag(tilt * envelope.rates))[np.ix_(lasting, lasting)]
    return max(float(np.linalg.eigvals(matrix).real.max() / decay), envelope.mean_rate)
