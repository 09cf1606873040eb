"""Sources whose cells are grouped into packets or frames."""

import numpy as np
import pytest
from support import MMPP_A, assert_mean, calls_on_link, one_link

import atmsim
from atmsim import InputError
from atmsim.queueing.grid import SPANS, TILTS, rows_of
from atmsim.queueing.packet_counts import sent_counts
from atmsim.sources.grouped import as_sent
from atmsim.traces.trace import Trace

PS = 10**12
SIZES = {"sizes": [40, 576, 1500], "shares": [5, 3, 2], "spacing": "100 us"}  # 1, 13 and 32 cells
FRAMES = {"period": "40 ms"}
CELLS = {
    "mmpp": MMPP_A,
    "faster than its spacing": atmsim.IPP(mean_on=0.01, mean_off=0.09, mean_gap=5e-5),
    "on-off": atmsim.OnOff(mean_on=0.05, mean_off=0.2, gap=2e-4),
    "cbr": atmsim.CBR(rate=1234),
    "self-similar": atmsim.SelfSimilar(rate=2000, deviation=1500, hurst=0.8, step=0.05),
    "three-level": atmsim.ThreeLevel(
        transitions=[[0.8, 0.2], [0.1, 0.9]], quantum=0.02, mean_gap=[3e-4, 0.01]
    ),
}


def grouped(source, packets):
    return type(source)(**source.given(), packets=packets)


def cells(source, copies, seconds, steps=1):
    """Each cell's time, copy, and whether it ends a packet."""
    emitter = source.emitter(PS)
    emitter.add([7], 1 + np.arange(copies))
    pieces = [emitter.emit(round(seconds * PS * (step + 1) / steps)) for step in range(steps)]
    times, labels = np.hstack(pieces)
    return times, labels >> 1, labels & 1 > 0


@pytest.mark.parametrize("name", CELLS)
def test_packets_start_with_the_spaced_cells_and_have_their_sizes(name):
    spaced = []
    for time in cells(CELLS[name], 1, 40)[0].tolist():
        spaced.append(max(time, spaced[-1] + 10**8) if spaced else time)
    times, _, ends = cells(grouped(CELLS[name], SIZES), 1, 39)
    firsts = np.append(0, np.flatnonzero(ends)[:-1] + 1)
    skipped = spaced.index(times[0])
    assert skipped < 32
    assert times[firsts].tolist() == [spaced[skipped + first] for first in firsts]
    assert set(np.diff(times)[~ends[:-1]]) == {2_831_197}  # a cell time of an OC-3
    for size, share in (1, 0.5), (13, 0.3), (32, 0.2):
        assert_mean(np.diff(firsts) == size, share)


@pytest.mark.parametrize("name", CELLS)
def test_a_frame_is_the_cells_of_the_period_before_evenly_spread(name):
    own, (times, _, ends) = cells(CELLS[name], 1, 20)[0], cells(grouped(CELLS[name], FRAMES), 1, 20)
    frames = np.split(times, np.flatnonzero(ends) + 1)[:-1]
    gaps, period = [np.diff(frame) * len(frame) for frame in frames], 4 * 10**10
    assert np.concatenate(gaps) == pytest.approx(period, rel=1e-6)
    # All frames have one offset, so two of different sizes show where periods begin.
    large, small = max(frames, key=len), min(frames, key=len)
    offset = (small[0] - large[0]) % period / period / (1 / len(small) - 1 / len(large))
    edges = np.arange((large[0] - offset * period / len(large)) % period - period, 20e12, period)
    made, sent = (np.histogram(each, edges)[0] for each in (own, times))
    assert sent[0] == 0
    assert (sent[1:] == made[:-1]).all()


@pytest.mark.parametrize("packets", [SIZES, FRAMES], ids=["sizes", "frames"])
@pytest.mark.parametrize("name", ["faster than its spacing", "on-off"])
def test_the_length_of_a_step_changes_nothing(name, packets):
    source = grouped(CELLS[name], packets)
    assert np.array_equal(cells(source, 5, 2), cells(source, 5, 2, steps=997))


@pytest.mark.parametrize("packets", [SIZES, FRAMES], ids=["sizes", "frames"])
def test_cells_that_are_held_leave_though_the_source_has_ended(packets):
    times = atmsim.generate(atmsim.Gaps([1e-6] * 3000, rate=100, packets=packets), duration=9000)
    assert len(times) == pytest.approx(3000, abs=31 * (packets is SIZES))


def test_a_frame_too_long_for_aal5_is_cut():
    ends = cells(atmsim.CBR(rate=2000, packets={"period": 1}), 1, 9)[2]
    assert set(np.diff(np.flatnonzero(ends))[-8:]) == {1366, 2000 - 1366}


def test_a_trace_is_grouped_as_it_is_read():
    counts = Trace.from_counts(np.array([100, 0, 250, 50]), 1.0)
    trace = atmsim.Replay(counts, packets={"sizes": 1500}).loaded
    assert trace.record_cells.tolist() == [32] * 12 + [16]
    assert trace.times[:5] == pytest.approx([0, 0.32, 0.64, 0.96, 2 + 28 / 250])
    assert atmsim.Replay(counts, packets={"period": 2}).loaded.record_cells.tolist() == [100, 300]


@pytest.mark.parametrize("packets", [SIZES, FRAMES], ids=["sizes", "frames"])
@pytest.mark.parametrize("name", ["mmpp", "faster than its spacing", "on-off", "cbr"])
def test_the_bounds_table_is_above_the_moments_of_a_run(name, packets):
    source = grouped(CELLS[name], packets)
    table, times = sent_counts(as_sent(source)).log_moments, cells(source, 1, 200)[0] / PS
    starts = np.sort(np.random.default_rng(1).uniform(1, 199, 50_000))
    for row in rows_of(np.array([3e-5, 1e-3, 0.015, 0.05, 0.5])):
        counts = times.searchsorted(starts + SPANS[row]) - times.searchsorted(starts)
        for column in TILTS.searchsorted(np.array([0.1, 1, 3]) / counts.max()):
            gains = np.exp(TILTS[column] * counts).reshape(50, -1).mean(axis=1)
            assert np.exp(table[row, column]) > gains.mean() - 4 * gains.std() / 50**0.5


@pytest.mark.parametrize(
    ("name", "packets", "count", "rate", "buffer"),
    [
        ("mmpp", SIZES, 20, "OC-3", 45),
        ("mmpp", SIZES, 1, "4200 cell/s", 150),
        ("faster than its spacing", SIZES, 6, "30000 cell/s", 300),
        ("mmpp", FRAMES, 12, "36000 cell/s", 60),
        ("on-off", FRAMES, 1, "3000 cell/s", 300),
    ],
)
def test_sampling_agrees_with_a_run_and_the_bound_is_above(name, packets, count, rate, buffer):
    source = grouped(CELLS[name], packets)
    seconds = 2e6 / (count * source.mean_rate)
    scenario = one_link(
        source, count=count, rate=rate, buffer=buffer, duration=seconds, warmup=1, replications=10
    )
    run, sampled, bound = (
        each.ports.iloc[0]
        for each in (
            atmsim.run(scenario, workers=1),
            atmsim.solve(scenario, workers=1),
            atmsim.solve(scenario, by="bound"),
        )
    )
    error = np.hypot(run.clr_high - run.clr, sampled.clr_high - sampled.clr) / 2
    assert sampled.method == "sampled"
    assert abs(sampled.clr - run.clr) < 4 * error < 0.7 * run.clr
    assert bound.clr > run.clr_high


@pytest.mark.parametrize("policy", ["peak", "effective", "chernoff"])
def test_admission_allows_for_packets(policy):
    """Without them, about a hundred calls would be let in, and lose a hundredth of their cells."""
    scenario = calls_on_link(
        "OC-3", {"c": {"arrivals": 50, "holding": 4, "source": "s"}}, policy=policy, buffer=100,
        sources={"s": grouped(MMPP_A, SIZES)}, admission={"target_clr": 1e-4}, duration=60,
    )  # fmt: skip
    found = atmsim.run(scenario, workers=1)
    assert found.ports.clr[0] < 1e-4
    assert found.calls.mean_active[0] > 0.9


def test_packets_are_counted_and_discarded_whole():
    source = atmsim.Poisson(rate=3000, packets={"sizes": 1500, "line_rate": "E3"})
    scenario = one_link(
        source, rate="2000 cell/s", buffer=200, link={"packet_discard": "early"}, duration=100
    )
    packets = atmsim.run(scenario, workers=1).packets.iloc[0]
    assert packets.goodput == pytest.approx(2000, rel=0.003)
    assert packets.packet_loss == pytest.approx(1 / 3, abs=0.005)


@pytest.mark.parametrize(
    ("packets", "expected"),
    [
        ({}, "packets: give sizes"),
        ({"sizes": [40, 70_000]}, "packets.sizes.*65535"),
        ({"sizes": [40, 1500], "shares": [1]}, "packets.shares: has 1 entries"),
        ({"sizes": 40, "shares": 0}, "packets.shares"),
        ({"sizes": 40, "period": 1}, "packets.sizes: does not go with a period"),
        ({"sizes": 40, "spacing": "10 ms"}, "packets: lets 100 cells a second leave.* 100\\."),
        ({"size": 40}, "Did you mean 'sizes'"),
    ],
)
def test_mistakes_are_named(packets, expected):
    with pytest.raises(InputError, match=expected):
        atmsim.Poisson(rate=100, packets=packets)


def test_a_scenario_can_take_a_model_files_packets_away(tmp_path):
    (tmp_path / "m.toml").write_text('model = "poisson"\nrate = 800\n[packets]\nsizes = 1500\n')
    source = {"file": tmp_path / "m.toml", "packets": False}
    exact = atmsim.solve(one_link(source, rate="1000 cell/s", buffer=10)).ports.clr[0]
    assert exact == pytest.approx(3.639231e-3, rel=1e-6)
