"""Samples as windows of traffic, laid end to end so that one pass through the ports serves many."""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from atmsim import limits
from atmsim.kernels import Array, kernel
from atmsim.network.feeding import feed
from atmsim.randomness import stream_key
from atmsim.sampling.catchment import Catchment
from atmsim.sampling.level import Level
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
from atmsim.units import NEVER, PICOSECONDS

_CELLS_A_PASS = 150_000  # few enough to stay in the processor's cache
_WINDOWS_A_COPY = 30  # in a long sample, for each unit of the exponent: a bias near +3%
_COPY_COST = 6  # drawing a copy, in cells
_DRAW_COST = 2_500  # likewise one call of a twist


class Drawn(NamedTuple):
    trains: dict[int, Train]  # by first port
    log_weights: Array  # by sample
    scores: Array  # by sample and component


class Windows:
    """Draws the samples of one level. The long samples that it needs last as long as it does."""

    def __init__(self, catchment: Catchment, level: Level, key: int) -> None:
        self.catchment, self.level, self.key = catchment, level, key
        groups = catchment.groups
        self._copies_of = Counter[Traffic]()
        for group in groups:
            self._copies_of[group.traffic] += group.flow.count
        self.copies = self._copies_of.total()
        # Time 0 of a sample lies `zero` into its period.
        self.zero = level.length + max(group.lead for group in groups)
        self.period = self.zero + catchment.draining
        cells = catchment.hop_rate * level.length
        # A tilt brings about what the port can send, and a buffer more.
        port, spans = catchment.port, [each.span for each in level.components]
        cells += float(level.shares @ spans) / port.cell_ticks / 2 + port.buffer * (len(spans) > 1)
        self.cost = cells + _COPY_COST * self.copies + len(level.components) + len(level.edges)
        clock = limits.CELL_RUN_SECONDS * PICOSECONDS // self.period
        if self.cost > MOST_CELLS / 2 or not clock:
            raise Untrusted(
                "the queue remembers its traffic for too long to run each sample through"
            )
        at_once = _CELLS_A_PASS * len(catchment.network.ports) ** 0.5
        self.most_at_once = min(math.ceil(at_once / self.cost), clock)
        self._draws = 0
        self._long_samples: dict[Traffic, LongSample] = {}

    @property
    def used_long_samples(self) -> bool:
        return bool(self._long_samples)

    @property
    def overhead(self) -> int:
        """The work so far that did not go with the number of samples, in cells times ports."""
        return _DRAW_COST * self._draws + sum(each.work for each in self._long_samples.values())

    def needs_long_samples(self) -> bool:
        tilted = {
            (group.traffic, each.pieces.get(number, ()))
            for each in self.level.components
            for number, group in enumerate(self.catchment.groups)
        }
        return not all(self._steering(traffic, self.level.tilt(own)) for traffic, own in tilted)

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
        least_run = 6 * level.length
        sample = LongSample.of(traffic.flow, cells, least_run, key)
        return replace(sample, places=int(min(max(3 * windows, sample.places), 5e5)))

    @cached_property
    def _scoring(self) -> tuple[Array, Any]:
        return self.level.scoring(len(self.catchment.groups))

    def draw(self, components: Array, key: int) -> Drawn:
        """A sample from each of these components, which are in order."""
        groups, level, (alike, scoring) = self.catchment.groups, self.level, self._scoring
        log_weights, parts, circuits = np.zeros(len(components)), defaultdict(list), 0
        counts = np.zeros((len(components), alike.max() + 1, len(level.edges) + 1), np.int32)
        leads = np.array([group.lead for group in groups])
        for component, first, samples in zip(
            *np.unique(components, return_index=True, return_counts=True), strict=True
        ):
            for (port, traffic, pieces), numbers in self._together(component).items():
                owners = np.repeat(numbers, [groups[number].flow.count for number in numbers])
                own_key = stream_key(key, int(component), numbers[0])
                paths = self._paths(traffic, level.tilt(pieces), samples * len(owners), own_key)
                log_weights[first : first + samples] += paths.log_weights.reshape(samples, -1).sum(
                    axis=1
                )
                offsets = first * self.period + self.zero - level.length - leads
                cells = np.empty((2, len(paths.times)), np.int64)
                _lay(
                    *paths[:3], cells[0], cells[1], owners, circuits, self.period, offsets,
                    level.edges + level.length, alike, counts[first:],
                )  # fmt: skip
                parts[port].append(cells)
                circuits += samples * len(owners)
        until = len(components) * self.period
        trains = {
            port: _in_order(some[0] if len(some) == 1 else np.hstack(some), until)
            for port, some in parts.items()
        }
        so_far = counts[:, :, :-1].cumsum(axis=2, dtype=float).reshape(len(components), -1)
        return Drawn(trains, log_weights, (scoring @ so_far.T).T)

    def _together(self, component: int) -> dict[tuple[Any, ...], list[int]]:
        """The groups whose paths can come from one draw."""
        together, pieces = defaultdict(list), self.level.components[component].pieces
        for number, group in enumerate(self.catchment.groups):
            together[group.flow.route[0], group.traffic, pieces.get(number, ())].append(number)
        return together

    def _paths(self, traffic: Traffic, tilt: Tilt, copies: int, key: int) -> Paths:
        twist, size = self._twist(traffic, tilt), traffic.flow.entry.packet_cells
        paths = twist.draw(tilt, copies, key)
        self._draws += 1
        unmarked = size and twist is traffic.twist and self.catchment.discards_packets
        return _in_packets(paths, size, key) if unmarked else paths

    def run(self, drawn: Drawn, history: int) -> tuple[Train, Array]:
        """The cells at the port and their fates, given only so much history."""
        trains, samples = drawn.trains, len(drawn.log_weights)
        if history < self.level.history:
            begins = self.zero - self.level.stretch - history
            firsts = np.array([begins - g.lead for g in self.catchment.groups])
            trains = {place: _since(train, self.period, firsts) for place, train in trains.items()}
        midway = np.zeros(samples * self.copies, bool)
        for train in trains.values() if self.catchment.discards_packets else ():
            _mark_midway(train.tag, midway)
        return feed(self.catchment.network, trains, samples * self.period, midway)


def _in_packets(paths: Paths, size: int, key: int) -> Paths:
    """Group cells into packets. A window is as likely to begin at any cell of one."""
    phases = np.random.default_rng(key).integers(size, size=len(paths.ends))
    places = np.repeat(phases, np.diff(paths.ends, prepend=0)) + np.arange(len(paths.times))
    later = np.arange(size)[::-1]
    flags = later << SERIAL_SHIFT | PACKET_END * (later == 0) | PACKET_START * (later == size - 1)
    return paths._replace(flags=flags.astype(np.uint16)[places % size])


def _in_order(cells: Array, until: int) -> Train:
    """One sort of integers that hold each time's leading bits and the cell's place."""
    times, tags = cells[0], cells[1]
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
    times: Array, flags: Array, ends: Array, new_times: Array, tags: Array, owners: Array,
    first_circuit: int, period: int, offsets: Array, edges: Array, alike: Array, counts: Array,
) -> None:  # fmt: skip
    """Move each path's cells to their sample's time, tag them, and count them between edges."""
    cell = uint64(0)
    for copy, end in enumerate(ends):
        sample, group = copy // len(owners), owners[copy % len(owners)]
        tag = group << FLOW_SHIFT | (first_circuit + copy) << CIRCUIT_SHIFT
        offset, place = sample * period + offsets[group], 0
        while cell < uint64(end):
            while place < len(edges) and edges[place] <= times[cell]:
                place += 1
            before, edge = cell, edges[place] if place < len(edges) else NEVER
            while cell < uint64(end) and times[cell] < edge:
                new_times[cell], tags[cell] = times[cell] + offset, tag | flags[cell]
                cell += uint64(1)
            counts[sample, alike[group], place] += cell - before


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
