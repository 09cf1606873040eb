"""Tables that are easy to misread: units, running totals, polls, flows, calls and spare columns."""

import contextlib
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat
from support import calls_on_link

import atmsim
from atmsim import InputError, read_trace

CELLS = np.tile([800, 1200, 1100, 900], 10)  # a second, in each minute
BYTES = CELLS * 53 * 60


def dated(heading, values, seconds=None, separator=","):
    seconds = 60 * np.arange(len(values)) if seconds is None else seconds
    times = (datetime(2024, 1, 1) + timedelta(seconds=float(each)) for each in seconds)
    rows = zip(["time", *times], [heading, *values], strict=True)
    return "".join(f"{time}{separator}{value}\n" for time, value in rows)


def rates(trace):
    return (trace.record_cells / trace.step).tolist()


@pytest.mark.parametrize(
    ("headings", "values"),
    [
        ("ifInOctets ifHCInOctets ifoutoctets RxBytes rxbytes dOctets net.bytes_recv", BYTES),
        ("InBits OUTBITS", BYTES * 8),
        ("RxMbps txMbit/s mbit_s", CELLS * 424 / 1e6),
        ("rxpck/s InPkts/s packets_per_sec pps", CELLS),
        ("ifInUcastPkts", CELLS * 60),
        ("BytesPerSec bytes_s TxBps rate(node_receive_bytes_total[1m])", CELLS * 53),
        ("irate(ifHCInOctets[1m])*8", CELLS * 424),
        ("KiB/s", CELLS * 53 / 1024),
    ],
)
def test_units_in_headings(heard, headings, values):
    for heading in headings.split():
        found = heard(dated(heading, values))
        assert (rates(found.trace), found.said) == (CELLS.tolist(), ""), heading


@pytest.mark.parametrize(
    ("heading", "spell", "separator"),
    [
        ("eth0", lambda n: f"{n * 53 / 1e3} kB/s" if n < 1000 else f"{n * 53 / 1e6} MB/s", ","),
        ("eth0", lambda n: f"{n * 424 / 1e3}Kbps", ","),
        ("eth0", lambda n: f"{n * 424 / 1e6} Mb/s".replace(".", ","), ";"),
        ("eth0", lambda n: f"{n * 424 / 1e6} Mbit/s", " "),
        ("value,unit", lambda n: f"{n * 53 * 60 / 1e6},MB", ","),
        ("bytes/s", lambda n: f"{n * 53 / 1e3} K", ","),
        ("Traffic (bits)", lambda n: f"{n * 424 * 60:,}".replace(",", "."), ";"),
    ],
)
def test_units_and_marks_in_cells(heard, heading, spell, separator):
    found = heard(dated(heading, [spell(int(n)) for n in CELLS], separator=separator))
    assert (rates(found.trace), found.said) == (CELLS.tolist(), "")


def test_grouped_digits_are_no_addresses(heard):
    trace = heard(
        dated("bits", ["3.811.504.540", "3.085.149.166", "4.240.100.200"], separator=";")
    ).trace
    assert trace.cells == round((3_811_504_540 + 3_085_149_166 + 4_240_100_200) / 424)


@pytest.mark.parametrize(
    "text",
    [
        "time_s,bytes\n0.000 s,64\n0.25 s,1500\n1.5 s,64\n",
        "t,size\n0,64 B\n250 ms,1.5 kB\n1.5 s,64 B\n",
        "0 ms 64\n250 ms 1500\n1500 ms 64\n",
        "timestamp,bytes\n20240131235959.00,64\n20240131235959.25,1500\n20240201000000.5,64\n",
        "timestamp,bytes\n20240131235959000,64\n20240131235959250,1500\n20240201000000500,64\n",
        "20240131T235959.0,64\n20240131T235959.25,1500\n20240201T000000.5,64\n",
    ],
)
def test_times_with_units_and_compact_dates(heard, text):
    trace = heard(text).trace
    assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 0.25, 1.5], [64, 1500, 64])


def total(start, bits=64):
    return [(start + int(so_far)) % 2**bits for so_far in np.cumsum([0, *BYTES])]


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("ifInOctets", total(2 * 10**10)),
        ("rx_bytes", total(0)),
        ("bytes", total(2**32 - 10**7, 32)),
        ("ifHCInOctets", total(2**64 - 10**7)),
        ("ifHCInOctets", total(2**62 + 1)),
    ],
)
def test_running_totals_and_their_wraps(heard, heading, values):
    found = heard(dated(heading, values))
    assert (rates(found.trace), found.said) == (CELLS.tolist(), "")
    newest_first = dated(heading, values[::-1], 60 * np.arange(len(values))[::-1])
    assert rates(heard(newest_first).trace) == CELLS.tolist()


def test_an_idle_step_a_failed_poll_and_a_missed_one_lose_nothing(heard):
    values, seconds = total(10**9), list(range(0, 60 * 41, 60))
    values[5], values[9], values[20] = values[4], 0, ""
    del values[30], seconds[30]
    trace = heard(dated("ifInOctets", values, seconds)).trace
    assert (trace.records, trace.cells, trace.record_cells[4]) == (40, 60 * CELLS.sum(), 0)


@pytest.mark.parametrize("start", [10**9, 4 * 10**9, 2**32 - 75 * 10**6, 10**12])
def test_a_reset_is_no_wrap(heard, start):
    found = heard(dated("ifInOctets", total(start)[:20] + total(1000)[:21]))
    assert (found.trace.peak_rate, "taken as reset" in found.said) == (1200, True)


def test_a_total_that_only_the_values_suggest_is_asked_about_and_either_answer_is_taken(heard):
    text = dated("bytes", total(10**10))
    with pytest.raises(InputError, match="--kind totals"):
        heard(text)
    assert rates(heard(text, kind="totals").trace) == CELLS.tolist()
    assert "running total" in heard(text, kind="counts").said
    untimed = read_trace(total(2**32 - 10**7, 32), kind="totals", step=60, size_unit="bytes")
    assert rates(untimed) == CELLS.tolist()


@pytest.mark.parametrize("heading", ["bytes_received", "bytes"])
def test_totals_over_uneven_steps_keep_their_rates(heard, heading):
    gaps = np.tile([5, 5, 6, 5, 6], 8)
    trace = heard(dated(heading, CELLS * 53 * gaps, gaps.cumsum())).trace
    assert (trace.kind, trace.cells, trace.peak_rate) == ("counts", CELLS @ gaps, 1200)
    assert trace.part(1, 40).counts(1).tolist() == np.repeat(CELLS, gaps)[5:].tolist()


def test_flow_records_are_spread_over_their_time(heard):
    starts = [0, 10.5, 100]
    for heading, lasting in ("duration", "30"), ("Duration", "00:00:30.000"), ("dur_ms", "30000"):
        trace = heard(dated(f"{heading},bytes", [f"{lasting},144000"] * 3, starts)).trace
        expected = [100] * 10 + [150] + [200] * 19 + [100] * 10 + [50] + [0] * 59 + [100] * 30
        assert (trace.counts(1).tolist(), trace.sizes.sum()) == (expected, 432_000)
    ends = heard("start,end,packets,bytes\n0,2,10,410\n1,1,1,40\n", step=1).trace
    assert ends.record_cells.tolist() == [10, 11]


CALLS = np.random.default_rng(1).integers(1, 60, (2, 50))


@pytest.mark.parametrize(
    ("heading", "spell"),
    [
        ("call length (s)", str),
        ("billsec", str),
        ("Duration", lambda seconds: f"0:{seconds:02}"),
        ("holding (min)", lambda seconds: seconds / 60),
    ],
)
def test_call_records_give_their_starts_and_durations(heard, heading, spell):
    trace = heard(dated(heading, list(map(spell, CALLS[1])), CALLS[0].cumsum())).trace
    assert (trace.cells, trace.sizes) == (50, None)
    assert trace.durations == pytest.approx(CALLS[1])


def test_recorded_calls_drive_a_class_with_their_own_durations():
    starts, ends = CALLS[0].cumsum(), CALLS[0].cumsum() + CALLS[1] - 0.5
    free, blocked = 0, 0
    for start, end in zip(starts, ends, strict=True):
        free, blocked = (end, blocked) if start >= free else (free, blocked + 1)
    records = atmsim.Replay(
        pd.DataFrame({"start_s": starts, "end": ends}).sample(frac=1, random_state=1), kind="times"
    )
    calls = {"c": {"arrivals": "log", "contract": {"category": "cbr", "pcr": 1}}}
    row = atmsim.run(calls_on_link("1 cell/s", calls, sources={"log": records})).calls.iloc[0]
    assert (row.attempts, row.blocked) == (50, blocked)


TIMES = np.random.default_rng(2).exponential(0.02, 40).cumsum().round(6)


def test_sequence_numbers_are_no_sizes(heard):
    rows = (f"{1.7e9 + time:.6f},{1 + 1448 * n},{1 + 20 * n}" for n, time in enumerate(TIMES))
    found = heard("\n".join(["frame.time_epoch,tcp.seq,tcp.ack", *rows]))
    assert (found.trace.cells, found.trace.sizes, found.said) == (40, None, "")


def test_frames_with_measures_of_quality(heard):
    order, sizes = [0, 3, 1, 2, 6, 4, 5, 9, 7, 8], [9000, 20, 31, 600, 24, 38, 650, 22, 35, 640]
    rows = (
        f"{n}\t{n * 100 / 3:f}\t{'IBBPBBPBBP'[n]}\t{sizes[n]}\t{40 - n % 4 / 3:f}\t41.2\n"
        for n in order
    )
    found = heard("".join(rows))
    assert (found.trace.sizes.tolist(), found.trace.step) == (sizes, pytest.approx(1 / 30))


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("\n".join(map(str, CALLS[0].cumsum())), "--time-unit"),
        (dated("eth0", CELLS), "--size-unit"),
        (dated("rxkB/s", CELLS), "KiB/s"),
        (dated("bytes", CELLS + 0.5), "bytes/s"),
        ("# sizes in kB\n0 4\n0.3 5\n", "--size-unit"),
        ("time,tcp.len\n0,4\n0.3,5\n", "frame.len"),
        ("time,event\n0,send\n0.3,recv\n0.7,send\n", "--flow"),
        ("time,size\n0,900000\n0.3,5\n", "--kind counts"),
    ],
)
def test_doubts_get_a_warning_that_names_the_option(heard, text, doubt):
    assert doubt in heard(text).said


@pytest.mark.parametrize(
    ("text", "options", "cure"),
    [
        (dated("eth0", [f"{n} widgets" for n in CELLS]), {}, "--size-unit"),
        (dated("bytes", ["5 kB", "6 s"]), {}, "line 3.*another unit"),
        (dated("eth0", ["5 kB/s", "6 kB/s"]), {"size_unit": "MB/s"}, "cells give their unit"),
        (dated("bytes", BYTES, 1000 * TIMES), {}, "--kind counts"),
        (dated("rate(x_bytes_total[1m])/1024", CELLS), {}, "--size-unit"),
        (dated("link,bytes", ["a,5", "b,6"] * 5, np.arange(10) // 2), {}, "a, b.*--flow"),
    ],
)
def test_what_a_file_cannot_settle_is_asked(heard, text, options, cure):
    with pytest.raises(InputError, match=cure):
        heard(text, **options)


def test_a_series_or_an_event_is_chosen_by_its_word(heard):
    text = dated("link,cells", ["a,5", "b,6"] * 5, np.arange(10) // 2)
    assert heard(text, flow="B").trace.record_cells.tolist() == [6] * 5
    assert heard("time,event\n0,send\n0.3,recv\n0.7,send\n", flow="send").trace.duration == 0.7


def test_values_with_no_order_are_not_sorted_into_times(tmp_path):
    savemat(tmp_path / "gaps.mat", {"S": CALLS[0]})
    with pytest.raises(InputError, match="--kind gaps"):
        read_trace(tmp_path / "gaps.mat")


SPELLINGS = ["{}", "{}.5", "{} kB", "{} MB/s", "{} ms", "{}%", "{} foo", "3.{:03}.504.540", "${}"]
HEADINGS = [
    "",
    "x",
    "eth0",
    "bytes",
    "len",
    "cells",
    "time",
    "gap",
    "duration",
    "end",
    "rate",
    "RxBytes",
]


@settings(max_examples=250)
@given(
    clock=st.sampled_from([TIMES, np.arange(40), pd.date_range("2024", periods=40, freq="min")]),
    columns=st.lists(
        st.tuples(st.sampled_from(HEADINGS), st.sampled_from(SPELLINGS), st.booleans()), max_size=3
    ),
    headed=st.booleans(),
    options=st.sampled_from(
        [
            {},
            {},
            {"kind": "counts"},
            {"kind": "frames", "step": 1},
            {"cells": "one"},
            {"size_column": 2},
        ]
    ),
)
def test_no_column_of_numbers_is_dropped_without_a_word(heard, clock, columns, headed, options):
    values = [
        [spelling.format(n) for n in (CALLS[0].cumsum() // 2 if rises else CALLS[0])[:40]]
        for _, spelling, rises in columns
    ]
    rows = [["time", *(heading for heading, *_ in columns)]] * headed + list(
        zip(clock, *values, strict=True)
    )
    with contextlib.suppress(InputError):
        found = heard("\n".join("|".join(map(str, row)) for row in rows), **options)
        for number in range(2, len(columns) + 2):
            assert f"column {number}" in found.trace.reading + found.said


@pytest.mark.parametrize("heading", ["bytes,time_s\n", ""])
def test_a_comma_before_a_number_with_a_unit_parts_two_columns(heard, heading):
    rows = "".join(f"{64 + 100 * row},{row**2 / 1000:.6f} s\n" for row in range(12))
    trace = heard(heading + rows, time_column="2", size_column="1").trace
    assert (trace.sizes[-1], trace.duration) == (1164, 0.121)


def test_calls_that_start_at_a_spreadsheets_day_numbers_get_a_warning(heard):
    rows = "".join(f"{45292 + row**2 / 1440},60\n" for row in range(12))
    assert "--time-unit d" in heard("start,duration (s)\n" + rows).said
    found = heard("start,duration (s)\n" + rows, time_unit="d")
    assert (found.trace.duration, found.said) == (pytest.approx(121 * 60), "")


def test_an_empty_cell_among_compact_dates_is_named(heard):
    with pytest.raises(InputError, match=r"line 2.*an empty cell is not a time"):
        heard("timestamp,bytes\nNA,100\n20240101000003,649\n20240101000013,587\n")
