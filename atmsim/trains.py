"""Trains: every cell of a stretch of time, as sorted arrays. Processes pass these on.

Cells are in order of time, and at one instant by flow, then by copy or call.
"""

import heapq
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from atmsim.kernels import Array, helper, kernel

# A tag holds, from the top: the flow; the circuit, which is a permanent copy's or lent to a call;
# a count of the calls that have had that circuit; a count of its cells; and flags. Counts wrap.
FLOW_SHIFT, CIRCUIT_SHIFT, CALL_SHIFT, SERIAL_SHIFT = 45, 23, 16, 3
CIRCUIT_MASK, CALL_MASK, SERIAL_MASK = 2**22 - 1, 2**7 - 1, 2**13 - 1
PACKET_END, PACKET_START, TAGGED = 1, 2, 4


def make_tag(flow: Any, circuit: Any, call: int = 0) -> Any:
    return flow << FLOW_SHIFT | circuit << CIRCUIT_SHIFT | (call & CALL_MASK) << CALL_SHIFT


@helper
def circuit_of(tag: int) -> int:
    return tag >> CIRCUIT_SHIFT & CIRCUIT_MASK


@helper
def call_of(tag: int) -> int:
    return tag >> CALL_SHIFT & CALL_MASK


class Train(NamedTuple):
    time: Array  # picoseconds at which each cell reaches the process that gets the train
    born: Array  # picoseconds at which it left its source
    tag: Array

    @classmethod
    def blank(cls, cells: int) -> "Train":
        block = np.empty((3, cells), np.int64)
        return cls(block[0], block[1], block[2])

    def part(self, which: slice | Array) -> "Train":
        return Train(self.time[which], self.born[which], self.tag[which])


EMPTY = Train.blank(0)


def join(trains: list[Train]) -> Train:
    """One train from several that follow each other in time."""
    if len(trains) < 2:
        return trains[0] if trains else EMPTY
    return Train(*map(np.concatenate, zip(*trains, strict=True)))


def merge(trains: list[Train]) -> Train:
    """One train from several that cover the same time. The shortest are merged first."""
    heap = [(len(train.time), place, train) for place, train in enumerate(trains)]
    heapq.heapify(heap)
    while len(heap) > 1:
        (cells, place, first), (more, _, second) = heapq.heappop(heap), heapq.heappop(heap)
        merged = Train.blank(cells + more)
        _merge(*first, *second, *merged)
        heapq.heappush(heap, (cells + more, place, merged))
    return heap[0][2] if heap else EMPTY


@kernel
def _merge(
    time_a: Array, born_a: Array, tag_a: Array,
    time_b: Array, born_b: Array, tag_b: Array,
    time: Array, born: Array, tag: Array,
) -> None:  # fmt: skip
    a = b = uint64(0)  # unsigned, so that Numba does not test for negative indices
    while a < uint64(len(time_a)) and b < uint64(len(time_b)):
        first = time_a[a] < time_b[b]
        if time_a[a] == time_b[b]:
            first = tag_a[a] <= tag_b[b]
        # Masks in place of a branch, which the processor would guess wrong half the time.
        mask = -np.int64(first)
        time[a + b] = min(time_a[a], time_b[b])
        born[a + b] = (born_a[a] & mask) | (born_b[b] & ~mask)
        tag[a + b] = (tag_a[a] & mask) | (tag_b[b] & ~mask)
        a += uint64(first)
        b += uint64(1) - uint64(first)
    for rest in range(a, uint64(len(time_a))):
        time[rest + b], born[rest + b], tag[rest + b] = time_a[rest], born_a[rest], tag_a[rest]
    for rest in range(b, uint64(len(time_b))):
        place = uint64(len(time_a)) + rest
        time[place], born[place], tag[place] = time_b[rest], born_b[rest], tag_b[rest]


def sort_keys(keys: Array, spare: Array, bits: int) -> None:
    """Sort non-negative keys of up to `bits` bits in place; fastest if they are spread evenly."""
    digit = min(max(len(keys).bit_length() // 2 + 3, 4), 12)
    counts = np.zeros((2, 1 << digit), np.uint32)
    if not _radix_sort(keys, spare, counts[0], counts[1], max(bits - 2 * digit, 0), digit):
        keys.sort()


@kernel
def _radix_sort(keys: Array, spare: Array, low: Array, high: Array, skip: int, digit: int) -> bool:
    """Order by the two leading digits, then finish by insertion. Gives up on dense clumps."""
    mask = uint64(len(low) - 1)
    low_shift, high_shift = uint64(skip), uint64(skip + digit)
    for key in keys:
        low[(uint64(key) >> low_shift) & mask] += 1
        high[(uint64(key) >> high_shift) & mask] += 1
    low_total = high_total = 0
    for value in range(len(low)):
        low[value], low_total = low_total, low_total + low[value]
        high[value], high_total = high_total, high_total + high[value]
    for key in keys:
        bucket = (uint64(key) >> low_shift) & mask
        place = low[bucket]
        spare[place], low[bucket] = key, place + 1
    for key in spare[: len(keys)]:
        bucket = (uint64(key) >> high_shift) & mask
        place = high[bucket]
        keys[place], high[bucket] = key, place + 1
    moves_left, largest = 16 * len(keys), 0
    for index, key in enumerate(keys):
        if key >= largest:
            largest = key
            continue
        place = index
        while place > 0 and keys[place - 1] > key:
            keys[place] = keys[place - 1]
            place -= 1
        keys[place] = key
        moves_left -= index - place
        if moves_left < 0:
            return False
    return True
