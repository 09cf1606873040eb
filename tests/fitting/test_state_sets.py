import numpy as np
import pytest
from scipy.linalg import expm

import atmsim
from atmsim.fitting import lambda_, lambda_plus, state_sets
from atmsim.queueing.replayed import loss_and_wait
from atmsim.sources import chains
from atmsim.traces.trace import Trace

DAY = 86_400


def correlation(source, seconds):
    generator, rates = source.matrices()
    centred = rates - source.mean_rate
    weighted = centred * source.time_shares
    return weighted @ expm(generator * seconds) @ centred / (weighted @ centred)


def test_dominant_sets_stop_short_of_the_share_but_are_never_empty():
    visits = np.array([[10, 50, 30, 10], [0, 0, 95, 5], [60, 25, 15, 0]])
    expected = [[0, 1, 1, 0], [0, 0, 1, 0], [1, 0, 0, 0]]
    assert state_sets.dominant_sets(visits, 0.85).astype(int).tolist() == expected


def test_a_window_joins_the_first_set_within_two_rates():
    dominant = np.array([[1, 1, 0, 0, 0], [0, 0, 1, 1, 0], [0, 1, 1, 0, 0], [0, 0, 1, 1, 1]], bool)
    assert state_sets.group(dominant, dominant, np.zeros(4), 2).tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(("other", "sets"), [([100, 100], 1), ([100, 196], 2)])
def test_windows_share_a_set_if_two_dominant_rates_differ_but_not_if_three_do(other, sets):
    """The first window's only dominant rate is 400. The 20 bins at 900 are never dominant."""
    windows = [[400] * 80 + [900] * 20, [other[0]] * 40 + [other[1]] * 40 + [900] * 20]
    found = state_sets.fit(Trace.from_counts(np.concatenate(windows), 1.0), window=100)
    assert found.settings["sets"] == sets


def test_levels_that_share_rates_keep_their_length():
    random, bins = np.random.default_rng(1), 500
    busy = np.repeat(np.arange(40) % 2, bins)
    trace = Trace.from_counts((random.uniform(4, 20, len(busy)) + 10 * busy).round() ** 2, 1.0)
    found = state_sets.fit(trace, window=bins)
    assert "cycle_s" not in found.settings
    assert chains.reachable(found.source.matrices()[0]).all()
    # Two levels of mean stay 500 s have a correlation that falls as exp(-t / 250 s).
    share = np.var(np.where(busy, *[trace.record_cells[busy == b].mean() for b in (1, 0)]))
    expected = share / trace.record_cells.var() * np.exp(-100 / 250)
    assert correlation(found.source, 100) == pytest.approx(expected, rel=0.2)
    assert correlation(lambda_.fit(trace).source, 100) < 0.01


def test_a_cycle_is_found_and_kept():
    hours = np.arange(30 * 288) / 12
    counts = np.random.default_rng(2).poisson(400 + 300 * np.sin(2 * np.pi * hours / 24))
    found = state_sets.fit(Trace.from_counts(counts, 300.0))
    assert found.settings["cycle_s"] == pytest.approx(DAY, rel=1e-3)
    # A round of 24 exponential stays keeps about exp(-2 pi^2 / 24) of the correlation.
    assert correlation(found.source, DAY) == pytest.approx(0.44, abs=0.05)
    assert correlation(found.source, DAY / 2) == pytest.approx(-0.66, abs=0.05)


def test_too_many_states_are_merged():
    random = np.random.default_rng(3)
    trace = Trace.from_counts(random.integers(0, 60, 5_000) ** 2, 1.0)
    found = state_sets.fit(trace, window=10)
    assert found.settings["difference"] > 2
    assert "To keep within" in found.notes[0]


def test_measured_daily_cycle(data):
    trace = atmsim.read_trace(data / "counts/isp_transatlantic_2005_5min.csv")
    sets, plain = state_sets.fit(trace).source, lambda_.fit(trace).source
    assert correlation(sets, DAY / 2) < -0.3
    assert correlation(sets, DAY) > 0.25
    assert correlation(plain, DAY / 2) > correlation(plain, DAY) > 0
    links = trace.mean_rate / np.array([0.6, 0.7, 0.8, 0.9])
    waits = loss_and_wait(trace, links, trace.cells)[1]
    assert [lambda_plus.mean_wait(sets, link) for link in links] == pytest.approx(waits, rel=0.2)
    assert lambda_plus.mean_wait(plain, links[2]) > 5 * waits[2]
