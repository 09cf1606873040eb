"""Kernels that find the records in a piece of a capture.

Each fills `rows` and returns how many it filled, the offset it reached and a fault, or 0. It stops
before a record that the piece does not hold whole. Nothing checks an index for these loops, so
every offset is compared with the end of the data before it is read. No record is shorter than
16 bytes, which bounds the rows.
"""

import numpy as np

from atmsim.kernels import Array, helper, kernel

# `time` is in ns, `place` tells interfaces and directions apart, and `fcs` is the bytes of frame
# check sequence that the file declares.
ROW = np.dtype([(name, "i8") for name in ("time", "start", "end", "size", "link", "place", "fcs")])
INTERFACE = np.dtype([(name, "i8") for name in ("link", "resolution", "offset", "fcs", "dropped")])
SECTION = np.dtype(
    [
        *((name, "i8") for name in ("big", "interfaces", "link", "tick", "header", "fcs")),
        ("dropped_by_records", "i8"),
        ("dropped_by_statistics", "i8"),
    ]
)
ERF_LINK, CELL_LINK, ETHERNET, HDLC = 197, -2, 1, 104

BAD_LENGTH, BAD_TIME, BAD_TYPE, BAD_INTERFACE, NO_TIME = range(1, 6)
FAULTS = {
    BAD_LENGTH: "has an impossible length",
    BAD_TIME: "has an impossible time",
    BAD_TYPE: "is of no known type",
    BAD_INTERFACE: "has no valid interface",
    NO_TIME: "is a simple packet block, which has no time",
}
_LONGEST_PACKET = 2**20
_LONGEST_BLOCK = 2**26
_SECOND = 10**9

Walked = tuple[int, int, int]


@helper
def number(data: Array, at: int, length: int, big: int) -> int:
    value = 0
    for place in range(length):
        value = value << 8 | int(data[at + (place if big else length - 1 - place)])
    return value


@kernel
def walk_pcap(data: Array, rows: Array, state: Array, interfaces: Array) -> Walked:
    section, at, count = state[0], 0, 0
    big = section.big
    while at + section.header <= len(data):
        fraction = number(data, at + 4, 4, big) * section.tick
        kept = number(data, at + 8, 4, big)
        if kept > _LONGEST_PACKET:
            return count, at, BAD_LENGTH
        if fraction > _SECOND:  # writers that round do reach a whole second
            return count, at, BAD_TIME
        if at + section.header + kept > len(data):
            break
        row = rows[count]
        row.time = number(data, at, 4, big) * _SECOND + fraction
        row.size, row.link = number(data, at + 12, 4, big), section.link
        row.place, row.fcs = 0, section.fcs
        if row.size == 0 and kept == 0:  # zeros, as a crash leaves at the end of a file
            return count, at, BAD_LENGTH
        row.start = at + section.header
        row.end = at = row.start + kept
        count += 1
    return count, at, 0


@helper
def _dag_time(data: Array, at: int) -> int:
    fraction = (number(data, at, 4, 0) * _SECOND + 2**31) >> 32
    return number(data, at + 4, 4, 0) * _SECOND + fraction


@kernel
def walk_erf(data: Array, rows: Array, state: Array, interfaces: Array) -> Walked:
    at, count = 0, 0
    while at + 16 <= len(data):
        kind, length = data[at + 8] & 0x7F, number(data, at + 10, 2, 1)
        if length < 16:
            return count, at, BAD_LENGTH
        if kind == 0 or kind > 48:
            return count, at, BAD_TYPE
        if at + length > len(data):
            break
        row = rows[count]
        row.time, row.place, row.fcs = _dag_time(data, at), 0, 0
        row.start, row.end, row.size, row.link = at, at + length, 0, ERF_LINK
        at, count = at + length, count + 1
    return count, at, 0


@kernel
def walk_legacy(data: Array, rows: Array, state: Array, interfaces: Array) -> Walked:
    """What DAG cards wrote before ERF: 64 bytes a record, of a link that the file does not name."""
    link, count = state[0].link, len(data) // 64
    for index in range(count):
        row, at = rows[index], 64 * index
        row.time, row.link, row.end, row.place, row.fcs = _dag_time(data, at), link, at + 64, 0, 0
        if link == CELL_LINK:
            row.start, row.size = at + 12, 52
        elif link == ETHERNET:
            row.start, row.size = at + 10, number(data, at + 8, 2, 1)
        else:
            row.start, row.size = at + 16, number(data, at + 14, 2, 1)
    return count, 64 * count, 0


@helper
def _option(data: Array, at: int, end: int, big: int, wanted: int, size: int, absent: int) -> int:
    """The value of one of a pcapng block's options."""
    while at + 4 <= end:
        code, length = number(data, at, 2, big), number(data, at + 2, 2, big)
        if code == 0 or at + 4 + length > end:
            break
        if code == wanted and length == size:
            return number(data, at + 4, size, big)
        at += 4 + (length + 3) // 4 * 4
    return absent


@helper
def _describe_interface(data: Array, at: int, end: int, big: int, interface: Array) -> None:
    found = interface[0]
    found.link, found.dropped = number(data, at + 8, 2, big), 0
    found.resolution = _option(data, at + 16, end, big, 9, 1, 6)
    found.offset = _option(data, at + 16, end, big, 14, 8, 0)
    fcs = _option(data, at + 16, end, big, 13, 1, 0)
    found.fcs = fcs // 8 if fcs >= 8 else fcs  # writers give it in bits or in bytes


@helper
def _nanoseconds(stamp: int, resolution: int, offset: int) -> int:
    """-1 for a time that 64 bits cannot hold."""
    binary, digits = resolution >= 128, resolution & 127
    if stamp < 0 or digits > (62 if binary else 18) or not -(2**32) < offset < 2**32:
        return -1
    per_second = 1 << digits if binary else 10**digits
    seconds = stamp // per_second
    if seconds >= 2**33 or not 0 <= seconds + offset < 2**33:
        return -1
    return (seconds + offset) * _SECOND + int(stamp % per_second / per_second * _SECOND + 0.5)


@kernel
def walk_pcapng(data: Array, rows: Array, state: Array, interfaces: Array) -> Walked:
    section, at, count = state[0], 0, 0
    while at + 12 <= len(data):
        if number(data, at, 4, 1) == 0x0A0D0D0A:
            section.big, section.interfaces = data[at + 8] == 0x1A, 0
            if number(data, at + 8, 4, section.big) != 0x1A2B3C4D:
                return count, at, BAD_TYPE
        big = section.big
        kind, length = number(data, at, 4, big), number(data, at + 4, 4, big)
        packet = kind == 2 or kind == 6
        if length < (32 if packet else 20 if kind == 1 else 12) or length > _LONGEST_BLOCK:
            return count, at, BAD_LENGTH
        end = at + length - 4
        if end + 4 > len(data):
            break
        if number(data, end, 4, big) != length:
            return count, at, BAD_LENGTH
        if kind == 3:
            return count, at, NO_TIME
        if kind == 1:
            if section.interfaces == len(interfaces):
                return count, at, BAD_INTERFACE
            _describe_interface(data, at, end, big, interfaces[section.interfaces :])
            section.interfaces += 1
        elif kind == 5 and length >= 24 and number(data, at + 8, 4, big) < section.interfaces:
            interface = interfaces[number(data, at + 8, 4, big)]  # its totals so far
            dropped = max(_option(data, at + 20, end, big, 5, 8, 0), 0)
            dropped += max(_option(data, at + 20, end, big, 7, 8, 0), 0)
            section.dropped_by_statistics += max(dropped - interface.dropped, 0)
            interface.dropped = max(dropped, interface.dropped)
        elif packet:
            which = number(data, at + 8, 4 if kind == 6 else 2, big)
            if which >= section.interfaces:
                return count, at, BAD_INTERFACE
            row, interface = rows[count], interfaces[which]
            stamp = number(data, at + 12, 4, big) << 32 | number(data, at + 16, 4, big)
            row.time = _nanoseconds(stamp, interface.resolution, interface.offset)
            row.start, row.end = at + 28, at + 28 + number(data, at + 20, 4, big)
            row.size, row.link = number(data, at + 24, 4, big), interface.link
            if row.time < 0 or row.end > end:
                return count, at, BAD_TIME if row.time < 0 else BAD_LENGTH
            options = row.start + (row.end - row.start + 3) // 4 * 4
            flags = _option(data, options, end, big, 2, 4, 0)
            row.place, row.fcs = 4 * which + (flags & 3), (flags >> 5 & 15) or interface.fcs
            dropped = _option(data, options, end, big, 4, 8, 0)
            if kind == 2:
                dropped = number(data, at + 10, 2, big) % 0xFFFF  # all ones is "not known"
            section.dropped_by_records += max(dropped, 0)
            count += 1
        at += length
    return count, at, 0
