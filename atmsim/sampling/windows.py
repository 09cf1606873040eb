"""Samples as windows of traffic, laid end to end so that one pass through the ports serves many."""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import uint64

from atmsim import limits
from atmsim.kernels import Array, kernel
from atmsim.network.feeding import feed
from atmsim.randomness import stream_key
from atmsim.sampling.catchment import Catchment
from atmsim.sampling.levels import Level
from atmsim.sampling.long_sample import LongSample
from atmsim.sampling.traffic import Traffic
from atmsim.sources.twists.base import MOST_CELLS, Paths, Tilt, Twist, Untrusted
from atmsim.trains import (
    CIRCUIT_SHIFT,
    FLOW_SHIFT,
    PACKET_END,
    PACKET_START,
    SERIAL_SHIFT,
    Train,
    circuit_of,
    sort_keys,
)
from atmsim.units import PICOSECONDS

_CELLS_A_PASS = 150_000  # few enough to stay in the processor's cache
_WINDOWS_A_COPY = 30  # in a long sample, for each unit of the exponent: a bias near +3%
_COPY_COST = 6  # drawing a copy, in cells
_RING_STEP_COST = 1_500  # likewise one step of a port in a ring


class Drawn(NamedTuple):
    trains: dict[int, Train]  # by first port
    log_weights: Array  # by sample
    counts: Array  # by sample, group and bin


class Windows:
    """Draws the samples of one level. The long samples that it needs last as long as it does."""

    def __init__(self, catchment: Catchment, level: Level, key: int) -> None:
        self.catchment, self.level, self.key = catchment, level, key
        groups = catchment.groups
        self.slopes = level.slopes(len(groups))
        self._copies_of = Counter[Traffic]()
        for group in groups:
            self._copies_of[group.traffic] += group.flow.count
        self.copies = self._copies_of.total()
        # Time 0 of a sample lies `zero` into its period.
        self.zero = level.length + max(group.lead + group.margin_before for group in groups)
        self.period = self.zero + catchment.draining
        cells = sum(
            group.flow.mean_rate * len(group.flow.route) / PICOSECONDS
            * (level.length + group.margin_before + group.margin_after)
            for group in groups
        )  # fmt: skip
        # A tilt brings about what the port can send, and a buffer more.
        port, spans = catchment.port, [each.span for each in level.components]
        cells += float(level.shares @ spans) / port.cell_ticks / 2 + port.buffer * (len(spans) > 1)
        in_steps = cells + _RING_STEP_COST * catchment.ring_steps * self.period
        in_laps = cells * (1 + catchment.laps / 2)
        self._laps = catchment.laps if in_laps < in_steps else 0
        self.cost = min(in_steps, in_laps) + _COPY_COST * self.copies
        clock = limits.CELL_RUN_SECONDS * PICOSECONDS // self.period
        if self.cost > MOST_CELLS / 2 or not clock:
            raise Untrusted(
                "the queue remembers its traffic for too long to run each sample through"
            )
        self.most_at_once = min(math.ceil(_CELLS_A_PASS / (cells + 2 * self.copies)), clock)
        self._long_samples: dict[Traffic, LongSample] = {}

    @property
    def long_sample_work(self) -> int:
        """The work that went into long samples, in cells times ports."""
        return sum(sample.work for sample in self._long_samples.values())

    def needs_long_samples(self) -> bool:
        return not all(
            self._steering(group.traffic, self.level.tilt(slopes, 0, 0))
            for component in self.slopes
            for group, slopes in zip(self.catchment.groups, component, strict=True)
        )

    def _steering(self, traffic: Traffic, tilt: Tilt) -> Twist | None:
        twist = traffic.twist
        return twist if twist and twist.steers(tilt, self._copies_of[traffic]) else None

    def _twist(self, traffic: Traffic, tilt: Tilt) -> Twist:
        if twist := self._steering(traffic, tilt):
            return twist
        if traffic not in self._long_samples:
            self._long_samples[traffic] = self._long_sample(traffic, tilt)
        return self._long_samples[traffic]

    def _long_sample(self, traffic: Traffic, tilt: Tilt) -> LongSample:
        """Each copy repeats the sample's error, so it grows with their number, and with rarity."""
        source, level = traffic.flow.source, self.level
        rarity = level.components[0].exponent if len(level.components) > 1 else 0
        windows = _WINDOWS_A_COPY * max(rarity, 4) * self._copies_of[traffic]
        memory = 0 if traffic.twist else min(source.time_scale, 1000 / source.mean_rate)
        cells = windows * source.mean_rate * max(memory, tilt.finest / PICOSECONDS)
        cells = min(max(cells, 3e5), 6e6) / (1 if level.shorter is None else 3)
        key = stream_key(self.key, "long sample", len(self._long_samples))
        least_run = 6 * (self.zero + max(g.margin_after for g in self.catchment.groups))
        sample = LongSample.of(traffic.flow, cells, least_run, key)
        return replace(sample, places=int(min(max(3 * windows, sample.places), 5e5)))

    def draw(self, component: int, samples: int, key: int) -> Drawn:
        groups, level = self.catchment.groups, self.level
        together = defaultdict(list)
        for number, (group, slopes) in enumerate(zip(groups, self.slopes[component], strict=True)):
            margins = group.margin_before, group.margin_after
            together[group.flow.route[0], group.traffic, margins, slopes.tobytes()].append(number)
        drawn = Drawn({}, np.zeros(samples), np.zeros((samples, *self.slopes.shape[1:]), np.int32))
        parts, circuits = defaultdict(list), 0
        for (first, traffic, margins, _), numbers in together.items():
            tilt = level.tilt(self.slopes[component, numbers[0]], *margins)
            owners = np.repeat(numbers, [groups[number].flow.count for number in numbers])
            own_key = stream_key(key, numbers[0])
            twist = self._twist(traffic, tilt)
            paths = twist.draw(tilt, samples * len(owners), own_key)
            size = traffic.flow.entry.packet_cells
            if size and self.catchment.discards_packets and twist is traffic.twist:
                paths = _in_packets(paths, size, own_key)
            drawn.log_weights[:] += paths.log_weights.reshape(samples, -1).sum(axis=1)
            begins = level.length + margins[0]
            offsets = np.array([self.zero - begins - group.lead for group in groups])
            tags = np.empty_like(paths.times)
            _lay(
                *paths[:3],
                tags,
                owners,
                circuits,
                self.period,
                offsets,
                level.edges + begins,
                drawn.counts,
            )
            parts[first].append((paths.times, tags))
            circuits += samples * len(owners)
        for first, some in parts.items():
            times, tags = (
                some[0] if len(some) == 1 else map(np.concatenate, zip(*some, strict=True))
            )
            drawn.trains[first] = _in_order(times, tags, samples * self.period)
        return drawn

    def run(self, drawn: Drawn, history: int) -> tuple[Train, Array]:
        """The cells at the port and their fates, given only so much history."""
        trains, samples = drawn.trains, len(drawn.log_weights)
        if history < self.level.history:
            begins = self.zero - self.level.stretch - history
            firsts = np.array([begins - g.lead - g.margin_before for g in self.catchment.groups])
            trains = {place: _since(train, self.period, firsts) for place, train in trains.items()}
        midway = np.zeros(samples * self.copies, bool)
        for train in trains.values() if self.catchment.discards_packets else ():
            _mark_midway(train.tag, midway)
        return feed(self.catchment.network, trains, samples * self.period, midway, self._laps)


def _in_packets(paths: Paths, size: int, key: int) -> Paths:
    """Group cells into packets. A window is as likely to begin at any cell of one."""
    phases = np.random.default_rng(key).integers(size, size=len(paths.ends))
    places = np.repeat(phases, np.diff(paths.ends, prepend=0)) + np.arange(len(paths.times))
    later = np.arange(size)[::-1]
    flags = later << SERIAL_SHIFT | PACKET_END * (later == 0) | PACKET_START * (later == size - 1)
    return paths._replace(flags=flags.astype(np.uint16)[places % size])


def _in_order(times: Array, tags: Array, until: int) -> Train:
    """One sort of integers that hold each time's leading bits and the cell's place."""
    bits = len(times).bit_length()
    keys, train = np.empty_like(times), np.empty((2, len(times)), np.int64)
    dropped = max(until.bit_length() + bits - 63, 0)
    _make_keys(times, dropped, bits, keys)
    sort_keys(keys, train[0], until.bit_length() - dropped + bits)
    _gather(keys, (1 << bits) - 1, times, tags, train[0], train[1])
    return Train(train[0], train[0], train[1])


def _since(train: Train, period: int, firsts: Array) -> Train:
    kept = np.empty((2, len(train.time)), np.int64)
    times, tags = kept[:, : _keep_since(train.time, train.tag, period, firsts, kept[0], kept[1])]
    return Train(times, times, tags)


@kernel
def _lay(
    times: Array, flags: Array, ends: Array, tags: Array, owners: Array, first_circuit: int,
    period: int, offsets: Array, edges: Array, counts: Array,
) -> None:  # fmt: skip
    """Count each path's cells by bin, give them tags, and move them to their sample's time."""
    cell = uint64(0)
    for copy, end in enumerate(ends):
        if cell == uint64(end):
            continue
        sample, group = copy // len(owners), owners[copy % len(owners)]
        tag, offset = (
            group << FLOW_SHIFT | (first_circuit + copy) << CIRCUIT_SHIFT,
            sample * period + offsets[group],
        )
        for place in range(len(edges) + 1):
            before, edge = cell, edges[place] if place < len(edges) else 2**63 - 1
            while cell < uint64(end) and times[cell] < edge:
                times[cell], tags[cell] = times[cell] + offset, tag | flags[cell]
                cell += uint64(1)
            counts[sample, group, place] += cell - before
            if cell == uint64(end):
                break


@kernel
def _make_keys(times: Array, dropped: int, bits: int, keys: Array) -> None:
    for place, time in enumerate(times):
        keys[place] = (time >> dropped) << bits | place


@kernel
def _gather(
    keys: Array, mask: int, times: Array, tags: Array, new_times: Array, new_tags: Array
) -> None:
    """Times that differ only in their dropped bits are put right by insertion."""
    latest = 0
    for place, key in enumerate(keys):
        time, tag, at = times[uint64(key & mask)], tags[uint64(key & mask)], place
        while time < latest and at > 0 and new_times[at - 1] > time:
            new_times[at], new_tags[at] = new_times[at - 1], new_tags[at - 1]
            at -= 1
        new_times[uint64(at)], new_tags[uint64(at)], latest = time, tag, max(latest, time)


@kernel
def _keep_since(
    times: Array, tags: Array, period: int, firsts: Array, new_times: Array, new_tags: Array
) -> int:
    kept = origin = 0
    for place, time in enumerate(times):
        if time - origin >= period:
            origin = time - time % period
        new_times[uint64(kept)], new_tags[uint64(kept)] = time, tags[place]
        kept += time - origin >= firsts[uint64(tags[place] >> FLOW_SHIFT)]
    return kept


@kernel
def _mark_midway(tags: Array, midway: Array) -> None:
    for place in range(len(tags) - 1, -1, -1):
        midway[circuit_of(tags[place])] = not tags[place] & PACKET_START
