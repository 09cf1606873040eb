"""Telling a capture's format, and passing through its records in pieces."""

import struct
from collections.abc import Iterator
from itertools import chain

import numpy as np

from atmsim import limits
from atmsim.errors import InputError, warn
from atmsim.kernels import Array
from atmsim.traces.captures import walking
from atmsim.traces.captures.headers import HEADER, NOT_TRAFFIC, read_headers
from atmsim.traces.captures.links import KNOWN_LINKS

# By magic number: big-endian or not, nanoseconds in a tick, and the length of a record's header.
_PCAP = {
    magic.to_bytes(4, "big" if big else "little"): (big, tick, header)
    for magic, tick, header in [(0xA1B2C3D4, 1000, 16), (0xA1B23C4D, 1, 16), (0xA1B2CD34, 1000, 24)]
    for big in (False, True)
}
_WALKERS = {
    "pcap": walking.walk_pcap,
    "pcapng": walking.walk_pcapng,
    "ERF": walking.walk_erf,
    "DAG": walking.walk_legacy,
}


def capture_format(head: bytes, binary: bool) -> str | None:
    if head[:4] in _PCAP:
        return "pcap"
    if head[:4] == b"\n\r\r\n" and binary:
        return "pcapng"
    if not binary:
        return None
    return "ERF" if _is_erf(head) else "DAG" if _is_legacy(head) else None


def _is_erf(head: bytes) -> bool:
    """It has no magic number, so its first records must chain, at times less than a year apart."""
    at = 0
    times: list[int] = []
    while at + 16 <= len(head) and len(times) < 3:
        kind, length = head[at + 8] & 0x7F, int.from_bytes(head[at + 10 : at + 12])
        if length < 16 or not (0 < kind < 32 or kind == 48):
            return False
        if (at := at + length) <= len(head):
            times.append(0 if kind == 48 else struct.unpack_from("<I", head, at - length + 4)[0])
    known = [time for time in times if time] or [0]
    return bool(times) and max(known) - min(known) < 365 * limits.DAY


def _first_records(head: bytes) -> Array:
    return np.frombuffer(head, np.uint8, min(len(head) // 64, 200) * 64).reshape(-1, 64)


def _is_legacy(head: bytes) -> bool:
    """Every 64 bytes must hold a later time, within a day of the first and after 1995."""
    stamps = _first_records(head).view("<u8")[:, 0] / 2**32
    steps = np.diff(stamps)
    rising = len(stamps) > 2 and (steps > -1).all() and (steps > 0).mean() > 0.5
    return bool(rising and 8e8 < stamps[0] < 2**31 and np.ptp(stamps) < limits.DAY)


def _legacy_link(head: bytes) -> int:
    words = _first_records(head).view(">u2")
    if np.isin(words[:, 8], [0xFF03, 0x0F00, 0x8F00]).mean() > 0.5:
        return walking.HDLC
    typed = np.isin(words[:, 11], [0x0800, 0x0806, 0x8100, 0x86DD]) & (words[:, 8] != 0xAAAA)
    return walking.ETHERNET if typed.mean() > 0.5 else walking.CELL_LINK


def batches(form: str, pieces: Iterator[bytes], name: str) -> Iterator[tuple[Array, Array]]:
    """The rows and headers of the records in each piece."""
    state, interfaces = np.zeros(1, walking.SECTION), np.zeros(4096, walking.INTERFACE)
    rest, offset, records, lost, links = b"", 0, 0, 0, set[int]()
    if form == "pcap":
        head, offset = next(pieces), 24
        big, tick, header = _PCAP[head[:4]]
        link = int.from_bytes(head[20:24], "big" if big else "little")
        fcs = 2 * (link >> 28) * (link >> 26 & 1)
        state[["big", "link", "tick", "header", "fcs"]] = big, link & 0xFFFF, tick, header, fcs
        pieces = chain([head[24:]], pieces)
    elif form == "DAG":
        state["link"] = _legacy_link(head := next(pieces))
        pieces = chain([head], pieces)
    for piece in pieces:
        data = np.frombuffer(rest + piece, np.uint8)
        rows = np.empty(len(data) // 16 + 1, walking.ROW)
        count, reached, fault = _WALKERS[form](data, rows, state, interfaces)
        records, offset, rest = records + count, offset + reached, data[reached:].tobytes()
        if fault:
            raise InputError(
                f"record {records + 1:,}, at byte {offset:,}, {walking.FAULTS[fault]}. "
                f"Copy or capture the {form} file again, or keep only the bytes before that."
            )
        limits.check(records, limits.TRACE_RECORDS, "records", "Split the capture with editcap.")
        rows, headers = rows[:count], np.empty(count, HEADER)
        read_headers(data, rows, headers)
        lost += int(headers["lost"].sum())
        links |= set(rows["link"][np.diff(rows["link"], prepend=-9) != 0].tolist())
        traffic = headers["form"] != NOT_TRAFFIC
        if traffic.any():
            yield (rows, headers) if traffic.all() else (rows[traffic], headers[traffic])
    if rest and records:
        warn(f"{name}: the capture is cut off in mid-record; {records:,} whole records were read.")
    if lost := max(lost, *state[["dropped_by_records", "dropped_by_statistics"]].item()):
        warn(
            f"{name}: the capture records that it dropped {lost:,} packets or cells. Drops come in "
            "the busiest moments, so the traffic was burstier than the trace is."
        )
    for link in sorted(links - set(KNOWN_LINKS))[:3]:
        warn(
            f"{name}: link type {link} is not known, so its records have no flows, and their "
            "lengths may include a header that the capture added."
        )
