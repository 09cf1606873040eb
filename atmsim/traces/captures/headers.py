"""A kernel that reads each record's headers: its circuit, addresses, ports and payload.

Every read is checked against the record's end, as in `walking`.
"""

import numpy as np

from atmsim.kernels import Array, Record, helper, kernel
from atmsim.traces.captures.walking import ERF_LINK, number

# Addresses are IPv6, or IPv4 mapped into it, in two halves. -1 marks any other field as absent.
_ADDRESSES = ["source_high", "source_low", "destination_high", "destination_low"]
_NUMBERS = ["protocol", "source_port", "destination_port", "vpi", "vci"]
HEADER = np.dtype(
    [(name, "i8") for name in (*_ADDRESSES, *_NUMBERS, "flow", "form", "payload", "lost")]
)
PACKET, CELL, FIRST_CELL, NOT_TRAFFIC = range(4)  # forms; a first cell opens an IP packet

_ETHERNET, _RAW, _LLC, _HDLC, _SUN_ATM, _UNKNOWN = 1, 101, 100, 104, 123, -1


@helper
def _erf(data: Array, row: Record, header: Record) -> tuple[int, int]:
    """Where the link's own header starts, and its link type."""
    at = row.start
    if at + 16 > row.end:
        return at, _UNKNOWN
    kind, more = data[at + 8] & 0x7F, data[at + 8] & 0x80
    row.size = header.payload = number(data, at + 14, 2, 1)
    if kind <= 4:  # other types keep a colour here
        header.lost = number(data, at + 12, 2, 1)
    at += 16
    while more and at + 8 <= row.end:
        at, more = at + 8, data[at] & 0x80
    if kind in (13, 14, 27, 48):  # counters, notes and padding
        header.form = NOT_TRAFFIC
    elif kind in (2, 11, 16, 20):
        return at + 2, _ETHERNET
    elif kind in (1, 10, 15, 19):
        return at, _HDLC
    elif kind in (22, 23):
        return at, _RAW
    elif kind in (3, 4, 7, 9):
        at += 4 if kind > 4 else 0  # a multichannel header
        if kind in (3, 7):
            header.form, header.payload = CELL, 0
        elif row.size % 48 in (0, 4):  # padding and trailer are in the record already
            header.payload = max(row.size // 48 * 48 - 8, 0)
        else:
            header.payload = max(row.size - 4, 0)
        if at + 4 <= row.end:
            word = number(data, at, 4, 1)
            header.vpi, header.vci = word >> 20 & 0xFF, word >> 4 & 0xFFFF
            return at + 4, _LLC
    return at, _UNKNOWN


@helper
def _find_ip(data: Array, at: int, end: int, link: int) -> int:
    """The offset of the IP header, or `end` if there is none."""
    if link in (_LLC, _SUN_ATM, 106):
        if at + 8 > end or number(data, at, 3, 1) != 0xAAAA03:
            return at
        if number(data, at + 3, 3, 1) != 0x0080C2:
            return at + 8 if number(data, at + 6, 2, 1) in (0x0800, 0x86DD) else end
        at, link = at + 10, _ETHERNET  # bridged
    if link in (_RAW, 12, 14, 228, 229):
        return at
    if link in (0, 9, 50, _HDLC, 108):
        return at + 4
    if link not in (_ETHERNET, 113, 276):  # the others are Linux's cooked captures
        return end
    type_at = at + (12 if link == _ETHERNET else 14 if link == 113 else 0)
    at += 14 if link == _ETHERNET else 16 if link == 113 else 20
    while at + 4 <= end:
        kind = number(data, type_at, 2, 1)
        if kind in (0x0800, 0x86DD):
            return at
        if kind == 0x8864:  # PPPoE
            return at + 8
        if kind == 0x8847:  # MPLS
            while at + 8 <= end and not data[at + 2] & 1:
                at += 4
            return at + 4
        if kind not in (0x8100, 0x88A8, 0x9100):  # VLAN tags
            break
        type_at, at = at + 2, at + 4
    return end


@helper
def _ip(data: Array, at: int, end: int, header: Record) -> int:
    """Fill in addresses and ports. Gives the packet's length, or 0 if it is not IP."""
    if at + 20 <= end and 0x45 <= data[at] <= 0x4F:
        length, header.protocol = number(data, at + 2, 2, 1), data[at + 9]
        header.source_low = 0xFFFF << 32 | number(data, at + 12, 4, 1)
        header.destination_low = 0xFFFF << 32 | number(data, at + 16, 4, 1)
        later_fragment = number(data, at + 6, 2, 1) & 0x1FFF
        at = end if later_fragment else at + 4 * (number(data, at, 1, 1) & 15)
    elif at + 40 <= end and data[at] >> 4 == 6:
        length, header.protocol = 40 + number(data, at + 4, 2, 1), data[at + 6]
        header.source_high = number(data, at + 8, 8, 1)
        header.source_low = number(data, at + 16, 8, 1)
        header.destination_high = number(data, at + 24, 8, 1)
        header.destination_low = number(data, at + 32, 8, 1)
        at += 40
        while header.protocol in (0, 43, 44, 60) and at + 8 <= end:  # extension headers
            later = header.protocol == 44 and number(data, at + 2, 2, 1) >= 8
            header.protocol = data[at]
            at = end if later else at + 8 + 8 * number(data, at + 1, 1, 1)
    else:
        return 0
    if header.protocol in (6, 17, 132) and at + 4 <= end:
        header.source_port = number(data, at, 2, 1)
        header.destination_port = number(data, at + 2, 2, 1)
    return length


@helper
def _mix(state: int, value: int) -> int:
    state = (state ^ value) * 0x2545F4914F6CDD1D
    return state ^ (state >> 32 & 0xFFFFFFFF)


@kernel
def read_headers(data: Array, rows: Array, headers: Array) -> None:
    """`payload` is the bytes that AAL5 would carry, and `flow` a hash of what names the flow."""
    for index in range(len(rows)):
        row, header = rows[index], headers[index]
        header.source_high = header.source_low = 0
        header.destination_high = header.destination_low = 0
        header.protocol = header.source_port = header.destination_port = -1
        header.vpi = header.vci = -1
        header.form, header.payload, header.lost = PACKET, row.size, 0
        at, link = row.start, row.link
        if link == ERF_LINK:
            at, link = _erf(data, row, header)
        elif link == _SUN_ATM and at + 4 <= row.end:
            header.vpi, header.vci = data[at + 1], number(data, at + 2, 2, 1)
            row.size = header.payload = max(row.size - 4, 0)
            at += 4
        ip_at = _find_ip(data, at, row.end, link)
        length = _ip(data, ip_at, row.end, header)
        if length and header.form == CELL:
            header.form, header.payload = FIRST_CELL, length + ip_at - at
        flow = _mix(_mix(1, header.vpi), header.vci)
        if header.vci < 0:
            flow = _mix(_mix(flow, header.source_high), header.source_low)
            flow = _mix(_mix(flow, header.destination_high), header.destination_low)
            flow = _mix(_mix(flow, header.source_port), header.destination_port)
            flow = _mix(flow, header.protocol)
        header.flow = flow
