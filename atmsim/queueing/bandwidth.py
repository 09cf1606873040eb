"""Effective bandwidth, after Elwalid and Mitra, and Kesidis, Walrand and Chang."""

import functools
import math

import numpy as np

from atmsim.sources.envelope import Envelope


@functools.lru_cache(maxsize=1024)
def effective_bandwidth(
    envelope: Envelope, buffer: float, target: float, *, at_random: bool = False
) -> float:
    """The link rate at which the tail of the source's queue falls to `target` at `buffer`.

    It adds over sources. It is exact only as the buffer grows, and so gains nothing from there
    being many sources. For evenly spaced cells it is that of a fluid, which ignores the queue
    that cells make by arriving together, unless they are taken to come `at_random`.
    """
    packets, (generator, d1, _) = envelope.packets, envelope.lasting
    line_rate = math.inf
    if packets and packets.sizes:
        # Each cell is taken to bring a whole packet at random, for which there must be room.
        line_rate, buffer = packets.line_rate, buffer - packets.longest
        if buffer * 100 < -math.log(target) * packets.longest:
            return line_rate
    decay = -math.log(target) / buffer
    tilt = math.expm1(decay) if at_random or envelope.cells == "poisson" else decay
    if packets:
        tilt = math.expm1(min(tilt, 50)) if packets.period else float(packets.gain(np.array(decay)))
    growth = float(np.linalg.eigvals(generator + tilt * d1).real.max())
    return max(min(growth / decay, line_rate), envelope.mean_rate)


def with_cell_scale(
    envelope: Envelope, capacity: float, buffer: float, spare: float, target: float
) -> float:
    """An effective bandwidth that also covers cells that arrive together.

    Cells that come at random need no more. For evenly spaced ones, `spare` cells of the buffer are
    kept from the fluid. Rounding a fluid to cells adds at most decay^2 / 8 to its log moment
    (Hoeffding), so each source needs decay / 8 of those cells, and as large a share of the link.
    """
    at_random = effective_bandwidth(envelope, buffer - spare, target, at_random=True)
    if envelope.cells == "poisson" or envelope.packets or not spare:
        return at_random
    rounding = -math.log(target) / (buffer - spare) / 8
    fluid = effective_bandwidth(envelope, buffer - spare, target)
    return min(at_random, max(fluid, capacity * rounding / spare))
