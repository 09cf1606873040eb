"""The packets or frames of a trace, and what they do to a model's need of capacity."""

from collections.abc import Iterable

import numpy as np

from atmsim.fitting.sampling import counts_of, stretches_of
from atmsim.kernels import Array
from atmsim.queueing.replayed import capacity
from atmsim.sources.base import Source
from atmsim.sources.packets import LARGEST_PACKET, MOST_CELLS, Packets
from atmsim.traces.trace import Trace
from atmsim.units import LinkRate

_CLOSER = 0.002  # the share of the cells whose packets may come closer than the spacing
_FLUID_FRAME = 300  # cells


def packets_like(trace: Trace) -> Packets | None:
    """None if the trace has single cells or counts, or leaves its line no time between packets."""
    if not trace.has_packets or trace.record_cells is None or trace.record_cells.max() == 1:
        return None
    if trace.step:
        return Packets(period=trace.step) if trace.step <= 3600 else None
    if trace.mean_rate > 0.9 * trace.line_rate:
        return None
    cells = trace.record_cells[trace.record_cells > 0]
    gaps = np.diff(trace.times[trace.record_cells > 0])
    # A clock may stamp a packet at its start or at its end, and only the right reading is tight.
    spacings = [
        np.quantile(gaps / own, _CLOSER, weights=own, method="inverted_cdf")
        for own in (cells[:-1], cells[1:])
        if len(gaps)
    ]
    counts = np.bincount(np.minimum(cells, MOST_CELLS))
    return Packets(
        sizes=np.minimum(48 * np.flatnonzero(counts) - 8, LARGEST_PACKET),  # type: ignore[arg-type]
        shares=tuple(float(f"{count / len(cells):.4g}") for count in counts[counts > 0]),
        spacing=float(f"{min(max(spacings, default=0), 0.8 / trace.mean_rate):.4g}"),
        line_rate=LinkRate(trace.line_rate),
    )


def packet_factors(source: Source, buffers: Array, targets: Array, seeds: Iterable[int]) -> Array:
    """The capacity that a model needs with its packets, over what it needs without them.

    Both are measured on the same cells, so that most of a sample's chance cancels.
    """
    packets, logs = source.packets, []
    assert packets
    own = source.model_copy(update={"packets": None})
    for seed in seeds:
        if packets.period and packets.period * source.mean_rate > _FLUID_FRAME:
            cells = counts_of(own, packets.period / 8, seed)
        else:
            cells = stretches_of(own, seed)
        grouped, plain = (
            capacity(each, buffers, targets, rough=True)
            for each in (packets.applied_to(cells), cells)
        )
        with np.errstate(invalid="ignore"):
            ratios = grouped / plain
        logs.append(np.log(np.nan_to_num(ratios, nan=1, posinf=1)))
    return np.exp(np.mean(logs, axis=0))
