"""Weighted paths of a twist must be those of the source's own kernel, and tilted as promised."""

import numpy as np
import pytest
from support import CLUSTERS, ERLANG, MMPP_A, VOICE, assert_mean, one_link

import atmsim
from atmsim.sampling.long_sample import LongSample
from atmsim.scenario.build import build_network
from atmsim.sources.grouped import as_sent
from atmsim.sources.twists.base import SLOPES, SPANS, Tilt
from atmsim.traces.trace import Trace
from atmsim.trains import PACKET_END, SERIAL_SHIFT

MS, COPIES = 10**9, 60_000
_random = np.random.default_rng(1)
PACKETS = Trace(
    np.cumsum(_random.integers(20 * MS, size=200)),
    record_cells=_random.choice([1, 3, 12], 200),
    line_rate=2000.0,
)
SOURCES = {
    "poisson": atmsim.Poisson(rate=200),
    "ipp": VOICE,
    "mmpp": atmsim.MMPP(
        generator=[[-90, 60, 30], [5, -5, 0], [9000, 0, -9000]], rates=[500, 20, 30_000]
    ),
    "lumped": atmsim.CMPP(
        circulant=[-75, 40, 30, *[0] * 116, 5], rates=200 + 190 * np.sin(np.arange(120) / 3)
    ),
    "erlang": atmsim.MAP(d0=ERLANG.d0, d1=ERLANG.d1, rate=150),
    "map": CLUSTERS,
    "in frames": as_sent(
        atmsim.IPP(mean_on=0.03, mean_off=0.03, mean_gap=0.002, packets={"period": 0.012})
    ),
    "on-off": atmsim.OnOff(mean_on=0.02, mean_off=0.05, gap=0.003),
    "on-off, a cell a burst": atmsim.OnOff(mean_on=0.004, mean_off=0.001, gap=0.004),
    "on-off, slow": atmsim.OnOff(mean_on=1, mean_off=1, gap=0.09),
    "cbr": atmsim.CBR(rate=33),
    "three-level": atmsim.ThreeLevel(
        transitions=[[0.6, 0.4, 0], [0, 0.5, 0.5], [0.3, 0, 0.7]], quantum=[0.005, 0.002, 0.011],
        mean_gap=[0.002, 0.004, "inf"], gap_law=["exponential", "uniform", "constant"],
        time_unit=2e-4, min_gap=4e-4,
    ),
    "self-similar": atmsim.SelfSimilar(rate=200, deviation=120, hurst=0.8, step=0.015),
    "packets": atmsim.Replay(PACKETS.part(0, 200), repeat=True),
    "frames": atmsim.Replay(Trace.from_counts(_random.poisson(2, 99) ** 2, 0.025), repeat=True),
    "ties": atmsim.Replay(Trace(np.repeat(np.arange(0, 500, 7) ** 2 * MS // 500, 2)), repeat=True),
}  # fmt: skip
IN_PACKETS = as_sent(
    atmsim.IPP(
        mean_on=0.03,
        mean_off=0.03,
        mean_gap=0.002,
        packets={"sizes": [40, 200], "spacing": 0.0015, "line_rate": "2000 cell/s"},
    )
)
TILT = Tilt((0, 20 * MS, 45 * MS, 60 * MS, 70 * MS), (0.0, 0.08, -0.05, 0.0))


def counts(times, owners, start, end):
    return np.bincount(owners[(times >= start) & (times < end)], minlength=COPIES)


def drawn(twist, tilt):
    paths = twist.draw(tilt, COPIES, 5)
    return paths, np.repeat(np.arange(COPIES), np.diff(paths.ends, prepend=0))


def plain(source, ticks):
    """From 30 ms on, when the queues of a three-level source have filled."""
    emitter = source.emitter(10**12)
    emitter.add([1], 1 + np.arange(COPIES))
    times, labels = emitter.emit(ticks + 30 * MS)
    return times - 30 * MS, labels >> 1


@pytest.mark.parametrize("name", [*SOURCES, "in packets"])
def test_weighted_paths_have_the_law_of_the_source(name):
    source = SOURCES.get(name, IN_PACKETS)
    paths, owners = drawn(source.twist, TILT)
    weights, own = np.exp(paths.log_weights), plain(source, TILT.length)
    assert_mean(weights, 1)
    for span in (0, 10 * MS), (18 * MS, 48 * MS), (40 * MS, 70 * MS):
        twisted, true = counts(paths.times, owners, *span), counts(*own, *span)
        assert_mean(weights * twisted, source.mean_rate * np.ptp(span) / 1e12)
        assert_mean(weights * twisted**2 - true**2, 0)


@pytest.mark.parametrize("name", SOURCES)
def test_a_twist_is_the_tilt_that_its_table_says(name):
    """Then weight times exp(score) is the same for every path: the mean of exp(score)."""
    source, row, column = SOURCES[name], SPANS.searchsorted(30 * MS), SLOPES.searchsorted(0.07)
    tilt = Tilt((0, MS, MS + int(SPANS[row])), (0.0, SLOPES[column]))
    paths, owners = drawn(source.twist, tilt)
    scales = paths.log_weights + SLOPES[column] * counts(paths.times, owners, MS, tilt.length)
    gains = np.exp(SLOPES[column] * counts(*plain(source, tilt.length), MS, tilt.length))
    true, error = np.log(gains.mean()), gains.std() / gains.mean() / COPIES**0.5
    assert scales.std() < 0.12
    assert abs(np.log(np.exp(scales).mean()) - true) < 4 * error + 4 * scales.std() / COPIES**0.5
    assert source.twist.log_moments[row, column] == pytest.approx(true, rel=0.05)


@pytest.mark.parametrize(("source", "longest"), [(SOURCES["packets"], 12), (IN_PACKETS, 5)])
def test_cells_know_how_many_follow_in_their_packet(source, longest):
    paths, _ = drawn(source.twist, TILT)
    later = paths.flags.astype(int) >> SERIAL_SHIFT
    inside = np.ones(len(later), bool)
    inside[paths.ends[paths.ends > 0] - 1] = False
    assert later.max() == longest - 1
    assert ((later == 0) == (paths.flags & PACKET_END > 0)).all()
    assert (np.diff(later, append=0)[inside & (later > 0)] == -1).all()


def test_a_long_sample_is_taken_past_the_shaper_and_is_weighted_back_to_its_rate():
    keys = {"contract": {"category": "cbr", "pcr": 3000}, "shape": True}
    (flow,) = build_network(one_link(MMPP_A, rate="E1", buffer=9, connection=keys)).flows
    sample = LongSample.of(flow, 2e6, 10**12, key=3)
    paths, owners = drawn(sample, Tilt((0, MS, 4 * MS), (0.0, 0.2)))
    assert np.diff(paths.times)[np.diff(owners) == 0].min() == 10**12 // 3000
    sent = counts(paths.times, owners, MS, 4 * MS)
    assert sent.mean() > 1.3 * 0.003 * MMPP_A.mean_rate
    assert np.mean(np.exp(paths.log_weights) * sent) == pytest.approx(
        0.003 * MMPP_A.mean_rate, rel=0.04
    )
