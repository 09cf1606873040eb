import numpy as np
import pytest
from support import assert_mean

import atmsim
from atmsim.errors import InputError
from atmsim.fitting import lambda_
from atmsim.sources import chains
from atmsim.traces.trace import Trace


def shares_outside(source, low, high):
    rates, shares = np.array(source.rates), np.array(source.time_shares)
    return shares[rates > high].sum(), shares[rates < low].sum()


def test_worked_example():
    counts = np.array([120, 81, 80, 49, 48, 25, 24, 9, 8])  # both ends of each band
    source = lambda_.fit(Trace.from_counts(counts, 0.5)).source
    assert np.multiply(source.rates, 0.5) == pytest.approx([100, 64, 36, 16, 4])
    assert source.generator[0] == pytest.approx([-1, 1, 0, 0, 0])
    assert source.time_shares == pytest.approx(np.array([2, 2, 2, 2, 1]) / 9)


@pytest.mark.parametrize("width", [0.5, 1.6, 3])
def test_bands_lie_edge_to_edge(width):
    counts = np.arange(500)
    means, visits, _ = lambda_.lay_bands(counts, width)
    assert means[0] + width * means[0] ** 0.5 == pytest.approx(499)
    assert (np.abs(counts - means[visits]) <= width * means[visits] ** 0.5 + 1e-6).all()


def test_recovers_a_chain_that_moves_between_bins():
    generator = np.array([[-0.1, 0.07, 0.03], [0.05, -0.1, 0.05], [0.02, 0.18, -0.2]])
    true = atmsim.MMPP(generator=generator, rates=[1_600, 900, 100])
    random, moves, found = np.random.default_rng(1), (np.eye(3) + generator).cumsum(axis=1), []
    for _ in range(10):
        path = [0]
        for draw in random.random(10_000):
            path.append(moves[path[-1]].searchsorted(draw))
        counts = random.poisson(np.take(true.rates, path))
        source = lambda_.fit(Trace.from_counts(counts, 1.0), width=0.5).source
        found.append([*shares_outside(source, 400, 1_250), source.mean_rate, source.time_scale])
    # Poisson noise adds to the variance, which shortens the memory by under 0.5%.
    expected = [*true.time_shares[::2], true.mean_rate, true.time_scale]
    for column, value in zip(np.transpose(found), expected, strict=True):
        assert_mean(column, value)


def test_recovers_the_rate_distribution_of_an_mmpp():
    true = atmsim.MMPP(generator=[[-1, 1], [2, -2]], rates=[8_000, 1_000])
    sources = []
    for seed in range(10):
        ticks = true.ticks(None, 150, seed)[0]
        sources.append(lambda_.fit(Trace(ticks - ticks[0]), bin=0.02).source)
    assert_mean([shares_outside(source, 0, 4_500)[0] for source in sources], 2 / 3)
    # Of the jumps that pass through a band between, about half turn back.
    assert 1 < np.mean([source.time_scale for source in sources]) / true.time_scale < 2


def test_a_state_seen_only_last_and_bands_never_visited():
    source = lambda_.fit(Trace.from_counts(np.array([5, 5, 5, 5, 900]), 1.0)).source
    assert chains.reachable(source.matrices()[0]).all()
    assert source.time_shares == pytest.approx([0.2, 0.8])


def test_huge_counts_get_wider_bands():
    trace = Trace.from_counts(np.random.default_rng(1).integers(1e9, 8e9, 5_000), 300.0)
    found = lambda_.fit(trace)
    assert len(found.source.rates) == lambda_.MOST_BANDS
    assert found.source.mean_rate == pytest.approx(trace.mean_rate, rel=1e-3)
    assert "width was raised" in found.notes[0]


@pytest.mark.parametrize("option", [{"bin": 60.0}, {"bin": 1e-9}, {"width": 1e-300}])
def test_bad_options_are_named(option):
    with pytest.raises(InputError) as error:
        lambda_.fit(Trace.from_counts(np.arange(100), 1.0), **option)
    assert error.value.key == tuple(option)
