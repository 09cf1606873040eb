"""A capture counts traffic, whatever the capturing system added, repeated or dropped."""

import contextlib
import struct
import warnings

import pytest

from atmsim import InputError, read_trace
from atmsim.errors import AtmsimWarning

SNAP = b"\xaa\xaa\x03\0\0\0\x08\0"


def ip(number=0, length=72, ttl=64):
    head = struct.pack(">BBHHHBBH", 0x45, 0, length, number, 0, ttl, 17, 0)
    udp = struct.pack(">4H", 4000, 5000, length - 20, 0)
    return (head + bytes([192, 0, 2, 1, 192, 0, 2, 2]) + udp).ljust(length, b"\0")


def ethernet(packet):
    return (bytes(12) + b"\x08\0" + packet).ljust(60, b"\0")


def cooked_2(packet, interface=2, leaving=False):
    return struct.pack(">HHIHBB8x", 0x800, 0, interface, 1, 4 * leaving, 6) + packet


def pcap(link, frames, gap=1000):
    records = (
        struct.pack("<4I", 10**9, gap * place, len(frame), len(frame)) + frame
        for place, frame in enumerate(frames)
    )
    return struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link) + b"".join(records)


def erf(kind, bodies, lost=0, skipped=0):
    return b"".join(
        struct.pack("<II", place << 20, 10**9)
        + struct.pack(">BBHHH", kind, 4, 16 + len(body), lost, len(body) - skipped)
        + body
        for place, body in enumerate(bodies)
    )


def block(kind, body, *options):
    body += bytes(-len(body) % 4)
    for code, value in options:
        body += struct.pack("<HH", code, len(value)) + value + bytes(-len(value) % 4)
    return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)


def pcapng(*blocks, options=()):
    interface = block(1, struct.pack("<HHI", 1, 0, 0), *options)
    return (
        block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
        + 2 * interface
        + b"".join(blocks)
    )


def packet_block(frame, time=0, interface=0, *options):
    return block(
        6, struct.pack("<5I", interface, 0, time, len(frame), len(frame)) + frame, *options
    )


def legacy(rest):
    return b"".join((struct.pack("<II", place << 24, 10**9) + rest)[:64] for place in range(5))


@pytest.fixture
def read(tmp_path):
    def call(content, quiet=False, **options):
        (tmp_path / "capture").write_bytes(content)
        with warnings.catch_warnings(action="error") if quiet else contextlib.nullcontext():
            return read_trace(tmp_path / "capture", **options)

    return call


FRAME, FCS = ethernet(ip()), b"\1\2\3\4"
WIRELESS = b"\x88\x01" + bytes(24) + SNAP + ip()
RADIOTAP = struct.pack("<BBHIQB7x", 0, 0, 24, 3, 0, 0x10)
# Each holds one IP packet of 72 bytes, in a frame of so many.
LINKS = {
    "Ethernet": (pcap(1, [FRAME]), 86),
    "an FCS that is not declared": (pcap(1, [FRAME + FCS]), 86),
    "an FCS in the pcap header": (pcap(0x24000001, [FRAME + FCS]), 86),
    "an FCS in pcapng": (pcapng(packet_block(FRAME + FCS), options=[(13, b"\4")]), 86),
    "ERF": (erf(2, [b"\0\0" + FRAME + FCS], skipped=2), 86),
    "ERF without its FCS": (erf(2, [b"\0\0" + FRAME], skipped=2), 86),
    "ERF in pcap": (pcap(197, [erf(2, [b"\0\0" + FRAME + FCS], skipped=2)]), 86),
    "cooked": (pcap(113, [struct.pack(">HHH8xH", 0, 1, 6, 0x800) + ip()]), 86),
    "cooked 2": (pcap(276, [cooked_2(ip())]), 86),
    "per-packet information": (pcap(192, [struct.pack("<BBHI24x", 0, 0, 32, 1) + FRAME]), 86),
    "raw": (pcap(101, [ip()]), 72),
    "loopback": (pcap(0, [b"\2\0\0\0" + ip()]), 72),
    "netfilter": (pcap(239, [b"\2\0\0\0" + struct.pack("<HH4xHH", 5, 1, 76, 9) + ip()]), 72),
    "PPP": (pcap(9, [b"\xff\3\0\x21" + ip()]), 76),
    "compressed PPP": (pcap(9, [b"\x21" + ip()]), 73),
    "PPP and MPLS": (pcap(9, [b"\xff\3\2\x81" + b"\0\1\0\x40" + b"\0\1\1\x40" + ip()]), 84),
    "POS with a short FCS": (erf(1, [b"\x0f\0\x08\0" + ip() + FCS[:2]]), 76),
    "wireless": (pcap(105, [WIRELESS]), 106),
    "radiotap": (pcap(127, [RADIOTAP + WIRELESS + FCS]), 106),
    "legacy Ethernet": (legacy(struct.pack(">H", 86) + FRAME), 86),
    "legacy POS": (legacy(struct.pack(">II", 48, 80) + b"\xff\3\0\x21" + ip()), 76),
}


@pytest.mark.parametrize(("content", "frame"), LINKS.values(), ids=LINKS)
def test_every_link_gives_its_frame_its_flow_and_its_packet(read, content, frame):
    trace = read(content, quiet=True, flow="udp 5000")
    assert (trace.sizes[0], trace.record_cells[0]) == (frame, 2 + (frame > 88))
    assert read(content, encapsulation="vc-routed").record_cells[0] == 2


@pytest.mark.parametrize(
    ("encapsulation", "largest_in_two_cells"),
    [("frame", 74), ("vc-routed", 88), ("llc-routed", 80), ("vc-bridged", 72), ("llc-bridged", 64)],
)
def test_encapsulations_add_their_bytes(read, encapsulation, largest_in_two_cells):
    packets = [ip(1, largest_in_two_cells), ip(2, largest_in_two_cells + 1)]
    for content in pcap(1, map(ethernet, packets)), pcap(276, map(cooked_2, packets)):
        assert read(content, encapsulation=encapsulation).record_cells.tolist() == [2, 3]


def test_frames_that_cannot_show_an_fcs_go_by_those_that_do(read):
    short, arp = ethernet(ip(1, 40)), bytes(12) + b"\x08\x06" + bytes(46)
    assert read(pcap(1, [it + FCS for it in (FRAME, short, arp)])).sizes.tolist() == [86, 60, 60]
    assert read(pcap(1, [FRAME, short + FCS, arp])).sizes.tolist() == [86, 64, 60]


def test_a_packet_on_its_way_through_a_host_counts_once(read):
    twice = [
        cooked_2(ip(number, ttl=64 - leaving), 2 + leaving, leaving)
        for number in range(10)
        for leaving in (False, True)
    ]
    on_two = [packet_block(ethernet(ip(1 + n // 2)), 10 * n, n % 2) for n in range(20)]
    for content in pcap(276, twice), pcapng(*on_two):
        with pytest.warns(AtmsimWarning, match="10 packets were seen twice"):
            assert read(content).records == 10
    different = [packet_block(ethernet(ip(n)), 10 * n, n % 2) for n in range(20)]
    assert read(pcapng(*different), quiet=True).records == 20


def test_pairs_on_one_interface_get_a_warning_and_a_stream_of_like_packets_does_not(read):
    with pytest.warns(AtmsimWarning, match="100% .* seen twice"):
        assert read(pcap(1, [ethernet(ip(1 + n // 2)) for n in range(20)], gap=10)).records == 20
    assert read(pcap(1, [ethernet(ip(7))] * 20, gap=10), quiet=True).records == 20


def cell(vci, payload=b""):
    return struct.pack(">I", vci << 4) + payload[:48].ljust(48, b"\x6a")


def test_idle_cells_are_no_traffic(read):
    trace = read(erf(3, [cell(0), cell(32), cell(0), cell(33)]))
    assert (trace.cells, len(trace.flows), "2 idle cells" in trace.reading) == (2, 2, True)
    with pytest.raises(InputError, match="only idle cells"):
        read(erf(3, [cell(0)] * 3))


@pytest.mark.parametrize(
    "content", [erf(3, [cell(32, SNAP + ip())] * 5), legacy(bytes(4) + cell(32, SNAP + ip()))]
)
def test_first_cells_alone_get_a_warning(read, content):
    with pytest.warns(AtmsimWarning, match="2 times as many cells.*--cells aal5"):
        assert read(content, flow="0/32").cells == 5
    assert read(content, quiet=True, cells="aal5").cells == 10


def statistics(dropped):
    return block(5, struct.pack("<3I", 0, 0, 0), (5, struct.pack("<Q", dropped)))


@pytest.mark.parametrize(
    "content",
    [
        erf(2, [b"\0\0" + FRAME], lost=7, skipped=2),
        erf(22, [ip()], lost=7),
        pcapng(packet_block(FRAME, 0, 0, (4, struct.pack("<Q", 7)))),
        pcapng(statistics(3), packet_block(FRAME), statistics(7)),
    ],
)
def test_drops_that_the_capture_records_get_a_warning(read, content):
    with pytest.warns(AtmsimWarning, match="dropped 7 "):
        read(content)


def test_a_colour_is_no_count_of_drops_and_an_unknown_link_is_pointed_out(read):
    assert read(erf(11, [b"\0\0" + FRAME], lost=7, skipped=2), quiet=True).cells == 2
    with pytest.warns(AtmsimWarning, match="link type 220"):
        read(pcap(220, [FRAME]))
