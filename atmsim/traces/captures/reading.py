"""A capture as a trace. The file passes through in pieces, and only a few numbers a record stay."""

import struct
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from ipaddress import IPv6Address, ip_address
from itertools import chain
from typing import Any

import numpy as np

from atmsim import limits
from atmsim.errors import InputError, warn
from atmsim.kernels import Array, Record
from atmsim.traces import flows
from atmsim.traces.captures import walking
from atmsim.traces.captures.headers import CELL, FIRST_CELL, HEADER, NOT_TRAFFIC, read_headers
from atmsim.traces.options import ReadOptions
from atmsim.traces.records import arrivals, from_nanoseconds
from atmsim.traces.trace import Trace, aal5_cells

# By magic number: big-endian or not, nanoseconds in a tick, and the length of a record's header.
_PCAP = {
    magic.to_bytes(4, "big" if big else "little"): (big, tick, header)
    for magic, tick, header in [(0xA1B2C3D4, 1000, 16), (0xA1B23C4D, 1, 16), (0xA1B2CD34, 1000, 24)]
    for big in (False, True)
}
_WALKERS = {"pcap": walking.walk_pcap, "pcapng": walking.walk_pcapng, "ERF": walking.walk_erf}
_PROTOCOLS = {1: "icmp", 2: "igmp", 6: "tcp", 17: "udp", 47: "gre", 58: "icmpv6", 132: "sctp"}
_TABLE_OPTIONS = "time_unit size_unit time_column size_column missing decimal date_order sheet"


def capture_format(head: bytes, binary: bool) -> str | None:
    if head[:4] in _PCAP:
        return "pcap"
    if head[:4] == b"\n\r\r\n" and binary:
        return "pcapng"
    # ERF has no magic number, so its first records must chain, at times less than a year apart.
    at = 0
    times: list[int] = []
    while binary and at + 16 <= len(head) and len(times) < 3:
        kind, length = head[at + 8] & 0x7F, int.from_bytes(head[at + 10 : at + 12])
        if length < 16 or not (0 < kind < 32 or kind == 48):
            return None
        if (at := at + length) <= len(head):
            times.append(0 if kind == 48 else struct.unpack_from("<I", head, at - length + 4)[0])
    known = [time for time in times if time] or [0]
    return "ERF" if times and max(known) - min(known) < 365 * limits.DAY else None


def _batches(form: str, pieces: Iterator[bytes], name: str) -> Iterator[tuple[Array, Array]]:
    """The rows and headers of the records in each piece."""
    state, interfaces = np.zeros(1, walking.SECTION), np.zeros(4096, walking.INTERFACE)
    rest, offset, records = b"", 0, 0
    if form == "pcap":
        head, offset = next(pieces), 24
        big, tick, header = _PCAP[head[:4]]
        link = int.from_bytes(head[20:24], "big" if big else "little") & 0xFFFF
        state[0] = (big, 0, link, tick, header)
        pieces = chain([head[24:]], pieces)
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
        traffic = headers["form"] != NOT_TRAFFIC
        if traffic.any():
            yield (rows, headers) if traffic.all() else (rows[traffic], headers[traffic])
    if rest and records:
        warn(f"{name}: the capture is cut off in mid-record; {records:,} whole records were read.")


def _protocol_name(number: int) -> str:
    return _PROTOCOLS.get(number, f"ip-{number}")


def _label(header: Record) -> str:
    fields = {
        field: str(header[field])
        for field in ("source_port", "destination_port", "vpi", "vci")
        if header[field] >= 0
    }
    if header["protocol"] >= 0:
        fields["protocol"] = _protocol_name(int(header["protocol"]))
        for side in "source", "destination":
            address = IPv6Address(struct.pack(">qq", header[f"{side}_high"], header[f"{side}_low"]))
            fields[side] = str(address.ipv4_mapped or address)
    return flows.label(fields)


def _test(headers: Array, field: str, value: str) -> Any:
    try:
        if field == "protocol":
            return headers[field] == [_protocol_name(number) for number in range(256)].index(value)
        if field not in ("source", "destination"):
            return headers[field] == int(value)
        packed = ip_address(value).packed
    except ValueError:
        return np.zeros(len(headers), bool)
    high, low = struct.unpack(">qq", packed.rjust(6, b"\xff").rjust(16, b"\0"))
    return (headers[f"{field}_high"] == high) & (headers[f"{field}_low"] == low)


def _gather(
    batches: Iterator[tuple[Array, Array]], flow: str | None, name: str
) -> tuple[dict[str, Array], list[str]]:
    """An array for each thing kept of a record, and the labels that "code" points into."""
    parts: dict[str, list[Array]] = defaultdict(list)
    labels: dict[int, str] = {}
    lost = 0
    for rows, headers in batches:
        matched = np.broadcast_to(flows.matching(flow or "", partial(_test, headers)), len(rows))
        # Of millions of flows, only those that are busy in some piece can be worth naming.
        hashes, first, counts = np.unique(headers["flow"], return_index=True, return_counts=True)
        for index in np.lexsort((-counts, ~matched[first]))[: flows.LISTED]:
            if (key := int(hashes[index])) not in labels:
                labels[key] = _label(headers[first[index]])
        lost += int(headers["lost"].sum())
        parts["matched"].append(matched)
        parts["time"].append(rows["time"].copy())
        parts["size"].append(rows["size"].copy())
        for field, dtype in ("flow", "i8"), ("payload", "u4"), ("form", "i1"):
            parts[field].append(headers[field].astype(dtype))
    if not parts:
        raise InputError("holds no whole packet or cell. Check that the capture is complete.")
    if lost:
        warn(f"{name}: the capture card dropped {lost:,} records, which the trace lacks.")
    known = np.array(sorted(labels))
    for hashes in parts.pop("flow"):
        place = np.minimum(known.searchsorted(hashes), len(known) - 1)
        parts["code"].append(np.where(known[place] == hashes, place, len(known)).astype("i4"))
    joined = {field: np.concatenate(parts.pop(field)) for field in list(parts)}
    return joined, [labels[key] for key in known.tolist()]


def read_capture(form: str, pieces: Iterator[bytes], options: ReadOptions, name: str) -> Trace:
    options.refuse("a capture", "step", *_TABLE_OPTIONS.split())
    if options.kind != "times":
        options.refuse("a capture, which holds times", "kind")
    found, labels = _gather(_batches(form, pieces, name), options.flow, name)
    is_cell = (found["form"] == CELL) | (found["form"] == FIRST_CELL)
    if options.cells == "aal5":
        np.copyto(found["size"], found["payload"], where=found["form"] == FIRST_CELL)
    kept, listed = flows.choose(
        options.flow, found.pop("code"), labels, found.pop("matched"), found["size"]
    )
    is_cell, payload = is_cell[kept], found.pop("payload")[kept]
    cell_records = int(is_cell.sum())
    first_cells = (found["form"][kept] == FIRST_CELL).sum() > 0.9 * cell_records
    cells: Array | None = None
    if options.cells == "aal5" and cell_records:
        if not first_cells:
            raise InputError(
                "its records are cells already, and not just the first of each IP packet. "
                "Leave out --cells aal5."
            )
        how = "first cells of IP packets, each as the AAL5 cells of its IP length and LLC header"
        cells = aal5_cells(payload.astype(np.int64))
    elif cell_records == len(is_cell):
        how = "ATM cells, one for each record"
        if first_cells and options.cells is None:
            how += " (they open IP packets: --cells aal5 restores the rest of each)"
    elif options.cells == "one":
        how = "packets, a cell for each"
    else:
        how = "packets, as the AAL5 cells of their length on the wire"
        cells = aal5_cells(np.where(is_cell, 0, payload).astype(np.int64))
    reading = f"{form} capture{flows.account(options.flow, listed)}: {how}"
    clock = from_nanoseconds(found.pop("time")[kept])
    return arrivals(clock, found["size"][kept], cells, options, name, reading, flows=listed)
