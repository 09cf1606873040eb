import numpy as np
import pytest
from support import assert_mean

import atmsim
from atmsim.fitting import onoff
from atmsim.fitting.base import NotApplicable
from atmsim.traces.trace import Trace

METHODS = [onoff.fit_likelihood, onoff.fit_moments]


def from_times(times, **fields):
    ticks = np.round(np.sort(times) * 1e12).astype(np.int64)
    return Trace(ticks - ticks[0], **fields)


def arrivals(random, count, chance=0.2, off=1.0):
    """The times of a source with a spacing of one second."""
    gaps = 1 + (random.random(count) < chance) * random.exponential(off, count)
    return np.r_[0, gaps.cumsum()]


def rows(fit):
    return {row["parameter"]: row for row in fit.estimates}


def test_worked_example():
    trace = from_times(np.cumsum([0, 1, 1, 4, 1, 1, 1, 6, 1]))
    found = onoff.fit_likelihood(trace)
    assert (found.source.gap, found.source.mean_on, found.source.mean_off) == pytest.approx(
        (1, 4, 4)
    )
    assert rows(found)["alpha"]["standard_error"] == pytest.approx((0.25 * 0.75 / 8) ** 0.5)
    # The gaps have mean 2 and variance 26 / 7.
    assert onoff.fit_moments(trace).source.mean_off == pytest.approx((26 / 7 + 1) / 2)


def test_likelihood_is_unbiased_with_the_stated_variance_and_beats_moments():
    random, count = np.random.default_rng(1), 500
    traces = [from_times(arrivals(random, count)) for _ in range(400)]
    likely, matched = ([rows(fit(trace)) for trace in traces] for fit in METHODS)
    for name, true, variance in [("alpha", 0.2, 0.16 / count), ("mean_off_s", 1, 5 / count)]:
        values = np.array([found[name]["value"] for found in likely])
        assert_mean(values, true)
        assert_mean((values - true) ** 2, variance)
        assert_mean([found[name]["low"] < true < found[name]["high"] for found in likely], 0.95)
        assert np.var([found[name]["value"] for found in matched]) > 1.3 * values.var()


@pytest.mark.parametrize("fit", METHODS)
@pytest.mark.parametrize(("chance", "jitter"), [(0.05, 0), (0.8, 0), (0.05, 0.04), (0.3, 0.02)])
def test_recovers_a_source_through_jitter(fit, chance, jitter):
    random, found = np.random.default_rng(2), []
    for _ in range(20):
        times = arrivals(random, 20_000, chance, 3) + random.normal(0, jitter, 20_001)
        found.append(fit(from_times(times)).source)
    assert_mean([source.mean_on for source in found], 1 / chance)
    assert_mean([source.mean_off for source in found], 3)
    assert np.mean([source.gap for source in found]) == pytest.approx(1, abs=1e-9 + jitter / 20)


def test_a_coarse_clock_makes_no_silences():
    times = np.floor(arrivals(np.random.default_rng(3), 20_000, 0.05, 100) * 20.3) / 1000
    found = rows(onoff.fit_likelihood(from_times(times)))
    assert found["gap_s"]["value"] == pytest.approx(0.0203, rel=1e-3)
    assert abs(found["mean_on_s"]["value"] - 0.406) < 4 * found["mean_on_s"]["standard_error"]


def test_known_spacing_and_tolerance_are_used():
    trace = from_times(arrivals(np.random.default_rng(4), 5_000, 0.9))
    found = onoff.fit_likelihood(trace, gap=1.0, tolerance=0.25)
    assert found.settings == {"gap_s": 1.0, "tolerance_s": 0.25}
    assert abs(rows(found)["alpha"]["value"] - 0.9) < 4 * rows(found)["alpha"]["standard_error"]


@pytest.mark.parametrize("fit", METHODS)
def test_packets_keep_their_cells(fit):
    random = np.random.default_rng(5)
    for times in (arrivals(random, 5_000), random.random(5_001) * 100):
        trace = from_times(times, record_cells=np.full(5_001, 10))
        assert fit(trace).source.mean_rate == pytest.approx(trace.mean_rate, rel=1e-3)


@pytest.mark.parametrize("fit", METHODS)
def test_other_traffic_is_refused(fit):
    with pytest.raises(NotApplicable, match="do not gather"):
        fit(from_times(np.random.default_rng(6).random(10_000)))
    with pytest.raises(NotApplicable, match="no silence"):
        fit(from_times(np.arange(100)))
    with pytest.raises(NotApplicable, match="needs arrival times"):
        fit(Trace.from_counts(np.arange(100), 1.0))


@pytest.mark.parametrize("cells", ["one", "aal5"])
def test_measured_voice(data, cells):
    file = data / "captures/voip_g711_silence_headers.pcap"
    trace = atmsim.read_trace(file, flow="udp src 8000", cells=cells)
    found = onoff.fit_likelihood(trace)
    assert rows(found)["gap_s"]["value"] == pytest.approx(0.020, rel=0.01)
    assert rows(found)["silences"]["value"] == 5
    assert found.source.mean_off == pytest.approx(2.67, rel=0.02)
    assert found.source.mean_rate == pytest.approx(trace.mean_rate, rel=0.01)
