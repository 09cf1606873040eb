"""Each measured file gives the figures that its collectors state."""

import numpy as np
import pytest

from atmsim import InputError, read_trace

FIRST_CELLS = "captures/atm_first_cells_jan2000.erf"
TERSE = "video/tub_mpeg4_jurassic_terse.dat"
ETHERNET = ["eth100.erf", "eth100_le.pcapng", "eth100_le_nsec.pcap", "eth100_le_usec.pcap"]


@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        (
            "arrivals/bellcore_pAug89_first100k.TL",
            {},
            {"records": 100_001, "duration_s": 252.081096, "cells": 1_019_499},
        ),
        (
            "video/tub_mpeg4_starwars4_verbose.dat",
            {},
            {"records": 89_998, "step_s": 0.04, "bytes": 123_874_370, "cells": 2_639_905},
        ),
        (
            TERSE,
            {"kind": "frames", "step": "40 ms"},
            {"records": 89_998, "bytes": 344_827_127, "cells": 7_243_003},
        ),
        ("video/evalvid_highway_cif.st", {}, {"records": 2_000, "bytes": 573_234}),
        ("counts/isp_transatlantic_2005_5min.csv", {}, {"records": 14_772, "step_s": 300}),
        (FIRST_CELLS, {}, {"records": 31_249, "cells": 31_249, "duration_s": 87.498898}),
        (FIRST_CELLS, {"flow": "10/103"}, {"records": 31_241}),
        (FIRST_CELLS, {"cells": "aal5"}, {"cells": 197_621}),
        *[(f"captures/{name}", {}, {"records": 100, "duration_s": 0.027767}) for name in ETHERNET],
        ("captures/pptp_be_usec.pcap", {}, {"records": 23, "duration_s": 1.199698}),
        ("captures/atm_clip.pcapng", {}, {"records": 12, "duration_s": 4.994071}),
        (
            "captures/voip_dtmf_wireshark_export.csv",
            {},
            {"records": 1_360, "duration_s": 100.036779},
        ),
    ],
)
def test_figures(data, file, options, expected):
    summary = read_trace(data / file, **options).summary()
    assert {key: summary[key] for key in expected} == pytest.approx(expected, rel=0, abs=5e-7)


def test_sizes_alone_need_a_kind(data):
    with pytest.raises(InputError, match='--kind frames --step "40 ms"'):
        read_trace(data / TERSE)


def test_bits_take_their_unit_from_the_heading(data):
    trace = read_trace(data / "counts/isp_transatlantic_2005_5min.csv")
    assert "3.81126e+09" in trace.reading
    assert trace.record_cells.mean() * 424 == pytest.approx(3.81126e9, rel=1e-6)


def test_talkspurts(data):
    file = data / "captures/voip_g711_silence_headers.pcap"
    assert (read_trace(file).records, len(read_trace(file).flows)) == (2_884, 5)
    gaps = np.diff(read_trace(file, flow="udp source port 8000").times)
    assert len(gaps) == 547
    assert gaps[gaps > 0.5] == pytest.approx([1.043, 2.008, 5.844, 3.543, 1.008], abs=6e-4)


@pytest.mark.parametrize(
    "name", ["eth100.erf", "pptp_be_usec.pcap", "voip_dtmf_wireshark_export.csv"]
)
def test_each_listed_flow_can_be_chosen(data, name):
    file = data / "captures" / name
    for row in read_trace(file).flows:
        assert read_trace(file, flow=row["flow"]).flows == (row,)
