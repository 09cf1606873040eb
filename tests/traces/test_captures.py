import bz2
import contextlib
import gzip
import io
import lzma
import shutil
import struct
import subprocess
import zipfile
from decimal import Decimal
from functools import partial
from ipaddress import ip_address

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import atmsim
from atmsim import InputError, limits, read_trace
from atmsim.errors import AtmsimWarning
from atmsim.traces import packing

EPOCH = 1_700_000_000 * 10**9
needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")


def udp(source="10.0.0.1", destination="10.0.0.2", ports=(8000, 53), vlan=False):
    ends = ip_address(source).packed + ip_address(destination).packed
    if len(ends) == 8:
        ip = b"\x08\x00" + struct.pack(">BBHIBBH", 0x45, 0, 186, 0, 64, 17, 0)
    else:
        ip = b"\x86\xdd" + struct.pack(">IHBB", 6 << 28, 146, 17, 64)
    return bytes(12) + b"\x81\0\0\1" * vlan + ip + ends + struct.pack(">4H", *ports, 8, 0)


def pcap(packets, order="<", tick=1):
    magic = 0xA1B23C4D if tick == 1 else 0xA1B2C3D4
    return struct.pack(f"{order}IHH4I", magic, 2, 4, 0, 0, 65535, 1) + b"".join(
        struct.pack(f"{order}4I", time // 10**9, time % 10**9 // tick, len(body), 200) + body
        for time, body in packets
    )


def pcapng(packets, order="<", resolution=9):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        length = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", kind) + length + body + length

    per_second = 2 ** (resolution - 128) if resolution > 127 else 10**resolution
    blocks = [
        block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1)),
        block(1, struct.pack(f"{order}HHIHHB7x", 1, 0, 0, 9, 1, resolution)),
    ]
    for time, body in packets:
        stamp = divmod(time * per_second // 10**9, 2**32)
        blocks.append(block(6, struct.pack(f"{order}5I", 0, *stamp, len(body), 200) + body))
    return b"".join(blocks)


def erf(packets, kind=2, wire=200, before=b"\0\0"):
    return b"".join(
        struct.pack("<Q", (time << 32) // 10**9)
        + struct.pack(">BBHHH", kind, 4, 16 + len(before + body), 0, wire)
        + before
        + body
        for time, body in packets
    )


BODIES = [udp(), udp("10.0.0.2", "10.0.0.1", (53, 8000), vlan=True), udp("::1", "fe80::2", (7, 9))]
PACKETS = [(EPOCH + 100 * index, BODIES[index % 3]) for index in range(7)]
CAPTURES = {
    "pcap": pcap(PACKETS),
    "big pcap": pcap(PACKETS, ">"),
    "pcapng": pcapng(PACKETS),
    "big pcapng": pcapng(PACKETS, ">"),
    "erf": erf(PACKETS),
    "erf with an extension": erf(PACKETS, 0x82, before=b"\x05" + bytes(9)),
}
each_capture = pytest.mark.parametrize("content", CAPTURES.values(), ids=CAPTURES)


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("captures") / "capture.dat"

    def write(content):
        path.write_bytes(content)
        return path

    return write


def tshark(path, *arguments):
    done = subprocess.run(["tshark", "-nr", path, *arguments], capture_output=True, check=True)
    return done.stdout


def fields(path, *names):
    text = tshark(path, "-Tfields", *(f"-e{name}" for name in names)).decode()
    return [line.split("\t") for line in text.splitlines()]


@each_capture
def test_nanoseconds_and_wire_lengths_are_kept(save, content):
    with zipfile.ZipFile(zipped := io.BytesIO(), "w") as archive:
        archive.writestr("folder/capture", content)
    packers = gzip.compress, bz2.compress, lzma.compress, partial(pa.compress, codec="zstd")
    for form in content, zipped.getvalue(), *(pack(content) for pack in packers):
        trace = read_trace(save(form))
        assert np.diff(trace.ticks).tolist() == [100_000] * 6
        assert trace.record_cells.tolist() == [5] * 7


@each_capture
def test_records_may_straddle_pieces(save, content, monkeypatch):
    whole = read_trace(save(content))
    monkeypatch.setattr(packing, "_PIECE", 101)
    assert read_trace(save(content)).flows == whole.flows


def test_fractions_of_a_second(save):
    packets = [(EPOCH, udp()), (EPOCH + 500_000_000, udp())]
    for content in pcap(packets), pcap(packets, ">", 1000), pcapng(packets, resolution=128 + 20):
        assert read_trace(save(content)).duration == 0.5


def test_times_out_of_order(save):
    with pytest.warns(AtmsimWarning, match="1 record was out of order"):
        trace = read_trace(save(pcap([(time * 10**9, udp()) for time in (0, 2, 1, 3)])))
    assert trace.times.tolist() == [0, 1, 2, 3]


@each_capture
def test_cut_off_in_mid_record(save, content):
    with pytest.warns(AtmsimWarning, match="cut off"):
        assert read_trace(save(content[:-9])).records == 6


def test_damage_is_placed(save):
    content = bytearray(pcap(PACKETS))
    content[24 + 16 + len(BODIES[0]) + 11] = 0x7F
    with pytest.raises(InputError, match=r"capture\.dat: record 2, at byte 82, has an impossible"):
        read_trace(save(content))


@pytest.mark.parametrize(
    ("flow", "records"),
    [
        (8000, 5),
        ("src 8000", 3),
        ("udp dst port 8000", 2),
        ("10.0.0.1", 5),
        ("source 10.0.0.2", 2),
        ("10.0.0.1:8000", 5),
        ("10.0.0.1 > 10.0.0.2", 3),
        ("::1", 2),
        ("udp [::1]:7 > [fe80::2]:9", 2),
    ],
)
def test_flow_choice(save, flow, records):
    assert read_trace(save(pcap(PACKETS)), flow=flow).records == records


def test_absent_flow_lists_those_present(save):
    with pytest.raises(InputError, match=r"udp 10\.0\.0\.1:8000 > 10\.0\.0\.2:53"):
        read_trace(save(pcap(PACKETS)), flow="tcp")


def test_atm_records(save):
    circuit = struct.pack(">I", 10 << 20 | 103 << 4)
    packets = [
        (time, b"\xaa\xaa\x03\0\0\0" + udp()[12:] + bytes(12)) for time in (EPOCH, EPOCH + 9)
    ]
    first_cells = erf(packets, 3, 52, circuit)
    assert read_trace(save(first_cells), flow="10/103").cells == 2
    assert read_trace(save(first_cells), cells="aal5").cells == 10
    assert read_trace(save(erf(packets, 4, 4 + 5 * 48, circuit))).cells == 10
    with pytest.raises(InputError, match="cells already"):
        read_trace(save(erf([(EPOCH, bytes(48))], 3, 52, circuit)), cells="aal5")


def test_step_points_to_bin(save):
    with pytest.raises(InputError, match="--bin"):
        read_trace(save(pcap(PACKETS)), step=1)


def test_limits(save, monkeypatch):
    monkeypatch.setattr(limits, "TRACE_RECORDS", 5)
    with pytest.raises(InputError, match="records is past the limit"):
        read_trace(save(pcap(PACKETS)))
    monkeypatch.setattr(limits, "TRACE_BYTES", 10_000)
    with pytest.raises(InputError, match="unpacked bytes"):
        read_trace(save(gzip.compress(b"0\n" * 10_000)))


@each_capture
@settings(max_examples=250)
@given(
    changes=st.lists(st.tuples(st.integers(0, 700), st.binary(min_size=1, max_size=4)), max_size=5),
    cut=st.integers(0, 700),
    options=st.sampled_from([{}, {"cells": "aal5"}, {"flow": "10.0.0.1"}]),
)
def test_altered_bytes_give_a_trace_or_a_message(save, content, changes, cut, options):
    altered = bytearray(content)
    for at, new in changes:
        altered[at : at + len(new)] = new
    with contextlib.suppress(InputError):
        trace = read_trace(save(altered[: max(len(altered) - cut, 0)]), **options)
        assert trace.ticks[0] == 0
        assert (np.diff(trace.bursts.starts) >= 0).all()
        assert trace.cells >= trace.records


def test_written_erf_reads_back(tmp_path):
    times = atmsim.generate(atmsim.Poisson(rate=1000), count=3000, out=tmp_path / "cells.erf")
    trace = read_trace(tmp_path / "cells.erf")
    assert trace.times == pytest.approx(times - times[0], rel=0, abs=1.001e-9)
    assert (trace.cells, trace.flows[0]["flow"]) == (3000, "0/32")


@needs_tshark
def test_tshark_reads_written_erf_as_cells(tmp_path):
    atmsim.generate(atmsim.CBR(rate=4, phase=0), count=6, out=tmp_path / "cells.erf")
    rows = fields(tmp_path / "cells.erf", "frame.time_epoch", "atm.vpi", "atm.vci")
    assert rows == [[f"{index / 4:.9f}", "0", "32"] for index in range(6)]


def agrees_with_tshark(path, fcs=0):
    rows, trace = fields(path, "frame.time_relative", "frame.len"), read_trace(path)
    assert trace.ticks.tolist() == [int(Decimal(time) * 10**12) for time, _ in rows]
    assert trace.sizes.tolist() == [int(size) - fcs for _, size in rows]


@needs_tshark
@each_capture
def test_made_captures_against_tshark(save, content):
    agrees_with_tshark(save(content))


@needs_tshark
def test_measured_captures_against_tshark(data):
    for path in (data / "captures").iterdir():
        if path.suffix != ".csv":
            agrees_with_tshark(path, fcs=4 * path.name.startswith("eth100"))


@needs_tshark
@pytest.mark.parametrize(
    "arguments",
    [
        "",
        "-t ad",
        "-Tfields -eframe.time_epoch -eframe.len",
        "-Tfields -eframe.number -eframe.time_relative -eip.src -eframe.len",
        "-Tfields -Eheader=y -eframe.time -etcp.srcport -eudp.srcport -eframe.len",
        "-Tfields -Eheader=y -Eseparator=, -Equote=d -eframe.time_delta -eframe.len",
        "-Fpcapng -w-",
    ],
)
def test_tshark_exports(save, arguments):
    trace = read_trace(save(tshark(save(erf(PACKETS)), *arguments.split())))
    assert np.diff(trace.ticks).tolist() == [100_000] * 6
    assert trace.cells == 35
