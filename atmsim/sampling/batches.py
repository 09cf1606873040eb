"""One task's samples: what each lost, and all that is needed to weigh it."""

import gc
from typing import NamedTuple

import numpy as np

from atmsim.kernels import Array
from atmsim.network.ledger import LOST
from atmsim.network.simulation import Progress
from atmsim.randomness import stream_key
from atmsim.sampling.catchment import Catchment
from atmsim.sampling.level import Level
from atmsim.sampling.ways import Event
from atmsim.sampling.windows import Drawn, Windows
from atmsim.trains import (
    CIRCUIT_MASK,
    CIRCUIT_SHIFT,
    FLOW_SHIFT,
    PACKET_END,
    PACKET_START,
    SERIAL_MASK,
    SERIAL_SHIFT,
)


class Batch(NamedTuple):
    """A score is the sum of slope times cells. Only samples that counted some cell are listed."""

    drawn: Array  # samples, by component
    summed_scales: Array  # by component, of each sample's own score plus its log weight
    squared_scales: Array
    components: Array
    scales: Array
    scores: Array  # under every component
    cells: Array  # by group of the event
    overhead: int
    from_long_samples: bool


def draw_batch(
    catchment: Catchment, event: Event, level: Level, drawn: Array, key: int, progress: Progress
) -> Batch:
    windows = Windows(catchment, level, key)
    every, summed, parts = np.repeat(np.arange(len(drawn)), drawn), np.zeros((2, len(drawn))), []
    for done in range(0, len(every), windows.most_at_once):
        components = every[done : done + windows.most_at_once]
        traffic = windows.draw(components, stream_key(key, done))
        cells = _counted(windows, traffic, event, level.history)
        if level.shorter is not None:
            cells -= _counted(windows, traffic, event, level.shorter)
        cells *= traffic.call_weights[:, None]
        scales = traffic.log_weights + traffic.scores[np.arange(len(components)), components]
        summed += [np.bincount(components, scales**power, len(drawn)) for power in (1, 2)]
        hits = cells.any(axis=1)
        parts.append((components[hits], scales[hits], traffic.scores[hits], cells[hits]))
        progress(done / len(every))
    gc.collect(1)  # the ports of each pass; too few objects to set the collector off by itself
    components, scales, scores, cells = map(np.concatenate, zip(*parts, strict=True))
    return Batch(
        drawn,
        summed[0],
        summed[1],
        components,
        scales,
        scores,
        cells,
        windows.overhead,
        windows.used_long_samples,
    )


def _counted(windows: Windows, traffic: Drawn, event: Event, history: int) -> Array:
    """The cells lost or late in the stretch, by sample and group."""
    port, groups = windows.catchment.port, windows.catchment.groups
    train, due = windows.run(traffic, history)
    if event.wait is None:
        which = np.flatnonzero(due == LOST)
    else:
        which = np.flatnonzero(due - train.time > event.wait + port.hop_ticks)
    times, tags, amounts = train.time[which], train.tag[which], np.ones(len(which))
    if event.wait is not None:
        # Later cells of other classes lengthen a wait, so it counts when it passes the limit.
        times = times + event.wait * port.has_classes
    elif port.discipline and port.discipline.packet_discard != "none":
        packets = np.array([group.flow.has_packets for group in groups])[tags >> FLOW_SHIFT]
        amounts[packets] = _cost_of_drops(tags[packets])
    samples, within = np.divmod(times, windows.period)
    inside = (within >= windows.zero - windows.level.stretch) & (within < windows.zero)
    inside &= samples < len(traffic.log_weights)
    places = (samples * len(groups) + (tags >> FLOW_SHIFT))[inside]
    totals = np.bincount(places, amounts[inside], len(traffic.log_weights) * len(groups))
    return totals.reshape(-1, len(groups))[:, event.groups].astype(float)


def _cost_of_drops(tags: Array) -> Array:
    """Charge the first cell that is dropped of a packet with all that go with it.

    The rest of a slow packet comes long after the overflow, which no tilt would then have made
    likely. The last cell of a packet that has been cut gets in if there is room, so counts itself.
    """
    circuits = tags >> CIRCUIT_SHIFT & CIRCUIT_MASK
    order = circuits.argsort(kind="stable")
    tags, later = tags[order], tags[order] >> SERIAL_SHIFT & SERIAL_MASK
    follows = (later < np.roll(later, 1)) | (later == SERIAL_MASK) & (tags & PACKET_START == 0)
    first = ~follows | (np.diff(circuits[order], prepend=-1) != 0)
    whole = (tags[first] & PACKET_START > 0)[first.cumsum() - 1]
    costs = np.empty(len(tags))
    costs[order] = first * (later + whole) + (tags & PACKET_END > 0) * ~whole
    return costs
