"""Grouping the cells of many copies into packets, whatever model made them.

A copy's waiting cells are only counted, never stored, and its packets have a random stream of their
own. So the length of a step changes nothing, and the model makes the same cells as without packets.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from atmsim import limits
from atmsim.kernels import Array, Record, helper, kernel
from atmsim.randomness import choice_tables, choose, seeded_states, uniform
from atmsim.sources.emitter import Emitter, Engine, after
from atmsim.sources.packets import MOST_CELLS, Packets
from atmsim.trains import PACKET_END, PACKET_START, SERIAL_SHIFT
from atmsim.units import NEVER, spacing_ticks, to_ticks

_SIZES, _UNDER_WAY = 0, 1  # the rows of the tables to choose from
_OWN_STREAM = uint64(0x5041434B45545321)
PACKING = np.dtype(  # of one copy
    [
        ("random", "u8", (4,)),
        ("begun", "?"),  # whether its first draws have been made
        ("stop", "i8"),
        ("cells", "i8"),  # in the packet or frame that is leaving
        ("unsent", "i8"),  # of those
        ("leaves_at", "i8"),  # the time of the next of them
        ("ungrouped", "i8"),  # cells of the model that are in no packet or frame yet
        ("ahead", "i8"),  # cells of the model that have left ahead of their time
        ("opens_at", "i8"),  # when the spacing next allows a cell; or when the period ends
        ("offset", "f8"),  # of a frame's cells within their equal parts of the period
    ],
    align=True,
)


class Rules(NamedTuple):
    """Times are ticks."""

    period: int  # 0 for packets by size
    spacing: int
    line_gap: int
    tables: tuple[Array, Array]

    @classmethod
    def of(cls, packets: Packets, per_second: int) -> "Rules":
        chances = [[1.0], [1.0]] if packets.period else [packets.chances, packets.ahead]
        return cls(
            max(to_ticks(packets.period, per_second), 1) if packets.period else 0,
            spacing_ticks(packets.lasting_rate, per_second),
            spacing_ticks(packets.line_rate, per_second),
            choice_tables(np.array(chances)),
        )


class Stretch(NamedTuple):
    """A cell's key is its ticks from `origin` shifted by `shift`, plus its row times `label`."""

    origin: int
    until: int
    shift: int
    label: int


class Packed(NamedTuple):
    keys: Array
    flags: Array  # as in `Paths`
    ends: Array  # for each copy, the number of cells up to its last


def pack(keys: Array, ends: Array, copies: Array, rules: Rules, stretch: Stretch) -> Packed:
    """The keys of the cells that leave, from those of the cells that come, both copy by copy."""
    room, row, count = len(keys) + len(keys) // 4 + 4 * MOST_CELLS, 0, 0
    packed = Packed(np.empty(room, np.int64), np.empty(room, np.uint16), np.empty_like(ends))
    while True:
        row, count = _pack(keys, ends, copies, rules, stretch, packed, row, count)
        if row == len(copies):
            return Packed(packed.keys[:count], packed.flags[:count], packed.ends)
        limits.check(room, 8 * limits.TRAIN_CELLS, "cells at once", "Shorten packets.spacing.")
        room *= 2
        packed = Packed(np.resize(packed.keys, room), np.resize(packed.flags, room), packed.ends)


class PacketEmitter(Emitter):
    def __init__(self, engine: Engine, rules: Rules, mark_bits: int) -> None:
        super().__init__(engine, mark_bits)
        self.rules, self.packing = rules, np.zeros(0, PACKING)

    def add(self, keys: Any, numbers: Any, start: Any = 0, stop: Any = NEVER) -> None:
        super().add(keys, numbers, start, stop)
        new = np.zeros(len(numbers), PACKING)
        new["random"] = seeded_states(np.asarray(keys, uint64) ^ _OWN_STREAM, np.asarray(numbers))
        new["opens_at"], new["stop"] = start, stop
        self.packing = np.concatenate([self.packing, new])

    def remove(self, ended: Array) -> None:
        super().remove(ended)
        self.packing = self.packing[~ended]

    def next_events(self) -> Array:
        packing = self.packing
        held = np.where(packing["ungrouped"] > 0, packing["opens_at"], NEVER)
        held = np.where(packing["unsent"] > 0, packing["leaves_at"], held)
        return np.minimum(self.copies["time"], held)

    def _keys_until(self, origin: int, until: int, shift: int) -> Array:
        self.copies["emitted"] = 0
        keys = super()._keys_until(origin, until, shift)
        stretch = Stretch(origin, until, shift, 1 << self.mark_bits)
        ends = self.copies["emitted"].cumsum()
        return pack(keys, ends, self.packing, self.rules, stretch).keys


@helper
def _put(packed: Any, count: int, key: int, place: int, later: int) -> None:
    """A cell at this place in its packet, with so many after it."""
    ends = PACKET_END * (later == 0)
    packed.keys[uint64(count)] = key | ends
    packed.flags[uint64(count)] = later << SERIAL_SHIFT | PACKET_START * (place == 0) | ends


@helper
def _by_size(
    keys: Array, read: int, last: int, copy: Record, rules: Any, stretch: Any, packed: Any,
    label: int, count: int,
) -> int:  # fmt: skip
    (origin, until, shift, _), state = stretch, copy.random
    end, random = min(until, copy.stop), (state[0], state[1], state[2], state[3])
    if not copy.begun:
        copy.ahead, random = choose(random, rules.tables, _UNDER_WAY)
    while True:
        cells, unsent, time = copy.cells, copy.unsent, copy.leaves_at
        while unsent and time < end:
            _put(packed, count, (time - origin) << shift | label, cells - unsent, unsent - 1)
            count, unsent, time = count + 1, unsent - 1, after(time, rules.line_gap)
        copy.unsent, copy.leaves_at = unsent, time
        # Pass the cells that have left already and, if the line is free, the next packet's first.
        wanted = copy.ahead + (unsent == 0)
        waited = min(wanted, copy.ungrouped)
        came, opens_at = min(wanted - waited, last - read), copy.opens_at
        for cell in range(read - waited, read + came):
            time = (
                opens_at if cell < read else max(opens_at, origin + (keys[uint64(cell)] >> shift))
            )
            opens_at = after(time, rules.spacing)
        copy.opens_at, read = opens_at, read + came
        copy.ungrouped -= waited
        copy.ahead -= waited + came
        if copy.ahead >= 0:
            break
        size, random = choose(random, rules.tables, _SIZES)
        copy.cells, copy.unsent, copy.ahead, copy.leaves_at = size, size, np.int64(size) - 1, time
    copy.ungrouped += last - read
    state[0], state[1], state[2], state[3] = random
    return count


@helper
def _by_period(
    keys: Array, read: int, last: int, copy: Record, rules: Any, stretch: Any, packed: Any,
    label: int, count: int,
) -> int:  # fmt: skip
    (origin, until, shift, _), period, state = stretch, rules.period, copy.random
    end = min(until, copy.stop)
    if not copy.begun:
        copy.offset, random = uniform((state[0], state[1], state[2], state[3]))
        copy.opens_at += int(uniform(random)[0] * period)
    while True:
        cells, unsent, offset, begins = copy.cells, copy.unsent, copy.offset, copy.opens_at - period
        gap, place, time = period / max(cells, 1), (cells - unsent) % MOST_CELLS, 0
        while unsent:
            time = begins + min(int((cells - unsent + offset) * gap), period - 1)
            if time >= end:
                break
            later = min(unsent, MOST_CELLS - place) - 1
            _put(packed, count, (time - origin) << shift | label, place, later)
            count, unsent, place = count + 1, unsent - 1, place + 1 if later else 0
        copy.unsent, copy.leaves_at = unsent, time
        if not (unsent or copy.ungrouped):
            if read == last:
                break
            idle = origin + (keys[uint64(read)] >> shift) - copy.opens_at
            copy.opens_at = after(copy.opens_at, max(idle // period + 1, 0) * period)
        closes, first = copy.opens_at - origin, read
        while read < last and keys[uint64(read)] >> shift < closes:
            read += 1
        copy.ungrouped += read - first
        if unsent or copy.opens_at >= end:
            break
        copy.cells, copy.unsent, copy.ungrouped = copy.ungrouped, copy.ungrouped, 0
        copy.opens_at = after(copy.opens_at, period)
    return count


@kernel
def _pack(
    keys: Array, ends: Array, copies: Array, rules: Any, stretch: Any, packed: Any,
    row: int, count: int,
) -> tuple[int, int]:  # fmt: skip
    """From this row on, for as long as there is surely room. Returns the next row and count."""
    while row < len(copies):
        copy, read, last = copies[row], ends[row - 1] if row else 0, ends[row]
        if count + last - read + copy.ungrouped + copy.unsent + MOST_CELLS > len(packed.keys):
            break
        label = row * stretch.label
        if rules.period:
            count = _by_period(keys, read, last, copy, rules, stretch, packed, label, count)
        else:
            count = _by_size(keys, read, last, copy, rules, stretch, packed, label, count)
        copy.begun, packed.ends[row], row = True, count, row + 1
    return row, count
