import contextlib
import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import atmsim
from atmsim import InputError, read_trace
from atmsim.errors import AtmsimWarning
from atmsim.traces.tables import text as text_reader


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "trace.txt"

    def call(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(path, **options)

    return call


PACKETS = "time (µs),bytes\n0,40\n250000,1500\n1500000,100\n"


@pytest.mark.parametrize(
    "content",
    [
        *(PACKETS.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        PACKETS.replace("\n", "\r\n") + "\x1a",
        PACKETS.replace("\n", "\r"),
        gzip.compress(PACKETS.encode("utf-16"), mtime=0),
        "  0.0    40 \n  0.25 1500\n\n  1.5\t100",
        "# packet times\n0 40\n0.25 1500\n1.5 100\n",
        "0,0 40\n0,25 1500\n1,5 100\n",
        "0.0, 40\n0.25, 1500\n1.5, 100\n",
        "0|40\n2.5e-1|1500\n1.5E+00|100\n",
        "sep=;\nZeit;Bytes\n0;40\n0,25;1.500\n;\n1,5;100\n",
        'time,bytes\n"0,0",40\n"0,25",1500\n"1,5",100\n',
        'time,bytes\n0,40\n0.25,"1,500"\n1.5,100\n',
        "Link 7, run 3\nMade 2024-01-05\n\nbytes,time,\n40,0,\n1500,0.25,\n100,1.5,\n,,\n",
        "# a trace\n# time_ms size\n0 40\n% note\n250 1500 # big\n1500 100\n",
        "Time [ms]   Length [byte]\n-----\n0 40\n250 1500\n1500 100\n",
        "time,size\nms,bits\n0,320\n250,12000\n1500,800\n",
        ",time,length\n0,0,40\n1,0.25,1500\n2,1.5,100\n",
        "1 0 40\n2 0.25 1500\n3 1.5 100\n",
        'time,len,note\n0,40\n0.25,1500,"a, b"\n1.5,100\n',
        "delta,len\n0,40\n0.25,1500\n1.25,100\n",
        "23:59:59.5 40\n23:59:59.75 1500\n00:00:01 100\n",
        "2024-01-05 10:00:00.0 40\n2024-01-05 10:00:00.25 1500\n2024-01-05 10:00:01.5 100\n",
    ],
)
def test_ways_to_save_the_same_packets(read, content):
    trace = read(content)
    assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 0.25, 1.5], [40, 1500, 100])


@pytest.mark.parametrize(
    ("content", "options", "picoseconds"),
    [
        ("1700000000.000000100\n1700000000.000000200\n", {}, [0, 100_000]),
        ("1700000000,000000100\n1700000000,000000200\n", {}, [0, 100_000]),
        ("1.7000000000000001e9\n1.7000000000000002e9\n", {}, [0, 100_000]),
        ("1700000000000000100\n1700000000000000200\n", {"time_unit": "ns"}, [0, 100_000]),
        ("2024-01-05T10:00:00.0000001Z\n2024-01-05T11:00:00.0000002+01:00", {}, [0, 100_000]),
        ("time_s\n86400.000000000001\n86400.000000000004\n", {}, [0, 3]),
        (",time\n0,0\n1,1\n", {}, [0, 10**12]),
        ("1\n2\n2\n2\n3\n", {"time_unit": "us"}, [0, 10**6, 10**6, 10**6, 2 * 10**6]),
        ("gap (ps)\n5\n1\n3\n", {}, [0, 5, 6, 9]),
        ("7\n", {}, [0]),
        ("# times from a 1 hour trace\n0\n1\n", {}, [0, 10**12]),
        ("# 2 packets\n0\n1\n", {}, [0, 10**12]),
    ],
)
def test_exact_times(read, content, options, picoseconds):
    trace = read(content, **options)
    assert (trace.ticks.tolist(), trace.cells) == (picoseconds, len(picoseconds))


@pytest.mark.parametrize("ending", ["csv", "npy", "parquet"])
def test_generated_files_read_back(tmp_path, ending):
    source, path = atmsim.Poisson(rate=1), tmp_path / f"cells.{ending}"
    atmsim.generate(source, count=500, out=path)
    ticks, _ = source.ticks(500, None, 1)
    assert np.array_equal(read_trace(path).ticks, ticks - ticks[0])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("5\n3\n8\n1\n", {}, "--kind frames"),
        ("5\n3\n8\n1\n", {"kind": "counts"}, "--step"),
        ("0\n1\n3\n", {"step": 1}, "--bin"),
        ("1,5\n2,25\n", {}, "--decimal comma"),
        ("1.250;40\n2.500;40\n", {}, "line 1, column 1: '1.250' .* --decimal"),
        ("1700000000000\n1700000000001\n", {}, "--time-unit"),
        ("date,cells\n01/02/2024,5\n02/02/2024,6\n", {}, "--date-order"),
        ("time,cells\n45000.25,5\n45000.5,6\n", {}, "--time-unit d"),
        ("sent time,received time\n0,1\n", {}, "--time-column"),
        ("time,level\n0,64\n0.3,64\n", {}, "--size-column"),
        ("time,throughput\n0,5\n1,6\n", {}, "--size-unit"),
        ("time,bytes\n0,\n1,\n", {}, "is empty"),
        ("".join(f"{step} {step**2 % 7}\n" for step in range(20)), {}, "--kind counts"),
        ("time\n0\n\n# note\n1\noops\n", {}, r"trace\.txt: line 6, column 1 \(time\): 'oops'"),
        ("time_ms,len\n#REF!,40\n1,40\n2,40\n", {}, "line 2"),
        ("time_ms\nabout 5\n6\n7\n", {}, "line 2"),
        ("0.5x\n1\n2\n", {}, "line 1"),
        ("0 40\n1.5 -3\n", {}, "line 2, column 2: -3 is not a size"),
        ("0 40\n1 40\n2 40 3\n", {}, "line 3"),
        ("time,cells\n0,5\n1,5\n1,6\n2,5\n", {}, "line 4.* repeats"),
        ("time,bytes\n0,5\n", {"size_column": "byte"}, "Did you mean 'bytes'"),
        ("time\n", {}, "no records"),
        (b"\x00\x01\x02" * 50, {}, "no known format"),
    ],
)
def test_doubts_and_faults_are_named(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_lines_keep_their_numbers_across_pieces(read, monkeypatch):
    monkeypatch.setattr(text_reader, "_PIECE", 100)
    lines = "".join(f"{index}.5  40\n\n" for index in range(600))
    assert read(lines, kind="times").records == 600
    with pytest.raises(InputError, match="line 1,201"):
        read(lines + "x 40\n", kind="times")


@pytest.mark.parametrize(
    ("content", "options", "cells", "step"),
    [
        ("5\n5\n5\n5\n900\n", {"kind": "counts", "step": 2}, [5, 5, 5, 5, 900], 2),
        ("bits\n212\n212\n212\n212\n", {"kind": "counts", "step": 1}, [1, 0, 1, 0], 1),
        ("bytes\n530\n", {"kind": "counts", "step": 1}, [10], 1),
        ("bytes\n480\n", {"kind": "counts", "step": 1, "cells": "aal5"}, [10], 1),
        ("time (min),Mbit/s\n0,4.24\n1,0.424\n", {}, [600_000, 60_000], 60),
        ('"Interval start","All Packets"\n0,4\n0.1,7\n', {}, [4, 7], 0.1),
        ("Date;Time;Cells\n31.01.2024;23:55;4\n01.02.2024;00:00;7\n", {}, [4, 7], 300),
        ("when,n\n1/13/24 11:30 AM,4\n1/13/24 12:30 PM,7\n", {}, [4, 7], 3600),
        ("31 Jan 2024 10:00,4\n31 Jan 2024 11:00,7\n", {}, [4, 7], 3600),
        ("01/02/2024,4\n02/02/2024,7\n", {"date_order": "dmy"}, [4, 7], 86_400),
        ("t,cells\n0,2\n1,\n2,6\n4,2\n", {"missing": "zero"}, [2, 0, 6, 0, 2], 1),
        ("t,cells\n0,2\n1,\n2,6\n4,2\n", {"missing": "skip"}, [2, 6, 2], 1),
        (
            "a,b,c\n0,9,4\n5,9,7\n",
            {"kind": "counts", "time_column": 1, "size_column": "C"},
            [4, 7],
            5,
        ),
    ],
)
def test_counts(read, content, options, cells, step):
    trace = read(content, **options)
    assert (trace.kind, trace.record_cells.tolist(), trace.step) == ("counts", cells, step)


def test_holes_in_counts_are_never_silent(read):
    with pytest.warns(AtmsimWarning, match=r"steps \(1\) and empty cells \(1\) were interpolated"):
        assert read("t,cells\n0,2\n1,\n2,6\n4,2\n").record_cells.tolist() == [2, 4, 6, 4, 2]
    with pytest.warns(AtmsimWarning, match="1 empty rows"):
        read("cells\n2\n\n6\n", step=1)


FRAMES = "1\t\tI\t\t0\t\t900\n2\t\tP\t\t120\t\t400\n3\t\tB\t\t40\t\t10\n4\t\tB\t\t80\t\t20\n"


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (FRAMES, {}),
        ("Frame No.\tFrametype\tTime[ms]\tLength [byte]\n-----\t-----\n" + FRAMES, {}),
        ("Frame No. Frametype Time [ms] Length [byte]\n\n" + FRAMES, {}),
        ("1 H 900 1 0.0\n2 P 400 1 0.04\n3 B 10 1 0.04\n4 B 20 1 0.12\n", {}),
        ("I 900\nP 400\nB 10\nB 20\n", {"step": 0.04}),
        ("I 900\nB 10\nB 20\nP 400\n", {"step": 0.04}),
    ],
)
def test_frames_come_in_display_order(read, content, options):
    trace = read(content, **options)
    assert (trace.sizes.tolist(), trace.step) == ([900, 10, 20, 400], pytest.approx(0.04))


def test_flows_in_columns(read):
    content = "time,vpi,vci\n0,10,103\n1,3,102\n5,10,103\n"
    assert read(content, flow="10/103").times.tolist() == [0, 5]


WORDS = [
    "0",
    "1",
    "25",
    ".5",
    "1e400",
    "-",
    "time",
    "cells",
    "I",
    "P",
    "2024-01-05",
    "10:00",
    "nan",
]


@settings(max_examples=500)
@given(
    parts=st.lists(st.sampled_from([*WORDS, *',,;\t  \n\n\n\n"#']), max_size=30),
    options=st.sampled_from(
        [
            {},
            {"kind": "gaps"},
            {"kind": "counts"},
            {"kind": "frames", "step": 1},
            {"size_column": 2},
        ]
    ),
)
def test_any_text_gives_a_trace_or_a_message(read, parts, options):
    with contextlib.suppress(InputError):
        assert read("".join(parts), **options).cells > 0
