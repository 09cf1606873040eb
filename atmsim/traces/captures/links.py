"""Link layers: where a record's frame begins, and where the IP packet in it does.

Link types are numbered as in pcap files. Every read is checked against the record's end.
"""

from atmsim.kernels import Array, Record, helper
from atmsim.traces.captures.walking import CELL_LINK, ERF_LINK, ETHERNET, HDLC, number

RAW, LLC, SUN_ATM, COOKED, UNKNOWN = 101, 100, 123, 113, -1
_PPP, _WIRELESS, _COOKED_2, _RADIOTAP, _NFLOG = 9, 105, 276, 127, 239
_IP, _IPV6, _MPLS, _PPPOE = 0x0800, 0x86DD, 0x8847, 0x8864
_BARE = (RAW, 12, 14, 228, 229)
_PSEUDO = (0, 108, 117, 119, _RADIOTAP, 149, 163, 192, 204, 226, _NFLOG, 240, 258)
_FRAMED = (ETHERNET, _PPP, 11, 50, 51, LLC, HDLC, _WIRELESS, 106, 107, COOKED, _COOKED_2)
KNOWN_LINKS = (*_BARE, *_PSEUDO, *_FRAMED, SUN_ATM, ERF_LINK, CELL_LINK)


@helper
def _word(data: Array, at: int, end: int, length: int, big: int) -> int:
    return number(data, at, length, big) if at + length <= end else 0


@helper
def _radiotap_has_fcs(data: Array, at: int, end: int) -> bool:
    present, field = _word(data, at + 4, end, 4, 0), 8
    while _word(data, at + field - 4, end, 4, 0) >> 31:
        field += 4
    if present & 1:  # a time of eight bytes comes before the flags
        field = (field + 7) // 8 * 8 + 8
    return bool(present & 2 and _word(data, at + field, end, 1, 0) & 0x10)


@helper
def _pseudo_header(data: Array, at: int, end: int, link: int) -> tuple[int, int]:
    """The length of what the capturing system put before the frame, and the frame's link type."""
    if link in (0, 108):  # loopback
        return 4, RAW
    if link == _RADIOTAP:
        return _word(data, at + 2, end, 2, 0), _WIRELESS
    if link == 192:  # per-packet information
        return _word(data, at + 2, end, 2, 0), _word(data, at + 4, end, 4, 0)
    if link in (119, 163):  # Prism's and AVS's, in either byte order
        return min(_word(data, at + 4, end, 4, 0), _word(data, at + 4, end, 4, 1)), _WIRELESS
    if link in (149, 258):  # Apple's packet tap
        return _word(data, at, end, 4, 0), _word(data, at + 8, end, 4, 0)
    if link == 117:  # OpenBSD's firewall log
        return (_word(data, at, end, 1, 0) + 3) // 4 * 4, RAW
    if link == _NFLOG:
        length = 4
        while _word(data, at + length + 2, end, 2, 0) not in (0, 9):
            length += max((_word(data, at + length, end, 2, 0) + 3) // 4 * 4, 4)
        return length + 4, RAW
    return (1, _PPP) if link == 204 else (24, RAW) if link == 226 else (4, ETHERNET)


@helper
def open_frame(data: Array, row: Record, at: int, link: int) -> tuple[int, int]:
    """Take pseudo-headers off the row's size. Gives where the frame begins, and its link type.

    Linux's cooked headers stand in for the link's own, so they count as long as that was.
    """
    for _ in range(2):
        if link in _PSEUDO:
            if link == _RADIOTAP and _radiotap_has_fcs(data, at, row.end):
                row.fcs = 4
            length, link = _pseudo_header(data, at, row.end, link)
            at, row.size = at + length, max(row.size - length, 0)
    if link in (COOKED, _COOKED_2):
        second = link == _COOKED_2
        device = _word(data, at + (8 if second else 2), row.end, 2, 1)
        leaving = _word(data, at + (10 if second else 1), row.end, 1, 1) == 4
        row.place += 2**14 * (leaving + 2 * second * _word(data, at + 6, row.end, 2, 1))
        headless = device in (512, 519, 768, 769, 776, 778, 0xFFFE)  # PPP and tunnels
        row.size = max(row.size - (20 if second else 16) + (0 if headless else 14), 0)
    return at, link


@helper
def is_cooked(link: int) -> bool:
    return link in (COOKED, _COOKED_2)


@helper
def _wireless_header(data: Array, at: int, end: int) -> int:
    """Its length, for a frame of data that is not encrypted; else 0."""
    kind, flags = _word(data, at, end, 1, 0), _word(data, at + 1, end, 1, 0)
    if kind & 0x0C != 0x08 or flags & 0x40:
        return 0
    return 24 + 6 * (flags & 3 == 3) + (2 + 4 * (flags >> 7)) * (kind >> 7)


@helper
def _in_ppp(data: Array, at: int, end: int) -> tuple[int, int]:
    """Where its payload begins, and that one's Ethernet type."""
    at += 2 * (_word(data, at, end, 2, 1) == 0xFF03)
    length = 1 if _word(data, at, end, 1, 1) & 1 else 2
    protocol = _word(data, at, end, length, 1)
    return at + length, _IP if protocol in (0x21, 0x57) else _MPLS if protocol == 0x281 else 0


@helper
def _payload(data: Array, at: int, end: int, link: int) -> tuple[int, int]:
    """Where what follows the link's header begins, and its Ethernet type."""
    if link == _WIRELESS:
        length = _wireless_header(data, at, end)
        at, link = at + length, LLC if length else UNKNOWN
    if link in (LLC, 11, SUN_ATM, 106):
        if _word(data, at, end, 3, 1) != 0xAAAA03:
            return at, _IP
        if _word(data, at + 3, end, 3, 1) != 0x0080C2:
            return at + 8, _word(data, at + 6, end, 2, 1)
        at, link = at + 10, ETHERNET  # bridged
    if link in (ETHERNET, COOKED):
        at += 14 if link == ETHERNET else 16
        return at, _word(data, at - 2, end, 2, 1)
    if link == _COOKED_2:
        return at + 20, _word(data, at, end, 2, 1)
    if link in (_PPP, 50, HDLC):
        if _word(data, at, end, 2, 1) in (0x0F00, 0x8F00):  # Cisco's
            return at + 4, _word(data, at + 2, end, 2, 1)
        return _in_ppp(data, at, end)
    if link == 107:  # frame relay
        return at + 4, _IP
    return at, _IP if link in _BARE else _PPPOE if link == 51 else 0


@helper
def find_packet(data: Array, at: int, end: int, link: int) -> tuple[int, bool]:
    """Where the frame's innermost payload begins, and whether that may be IP."""
    at, kind = _payload(data, at, end, link)
    while at + 4 <= end:
        if kind in (0x8100, 0x88A8, 0x9100):  # VLAN tags
            at, kind = at + 4, number(data, at + 2, 2, 1)
        elif kind == _PPPOE:
            at, kind = _in_ppp(data, at + 6, end)
        elif kind in (_MPLS, _MPLS + 1):
            at, kind = at + 4, _IP if data[at + 2] & 1 else _MPLS
        else:
            break
    return at, kind in (_IP, _IPV6)
