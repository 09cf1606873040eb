import numpy as np
import pytest
from scipy.linalg import expm
from support import MMPP_A, VOICE, assert_mean

import atmsim
from atmsim.errors import InputError
from atmsim.fitting import circulant, cmpp, prony
from atmsim.sources import chains
from atmsim.traces.trace import Trace

RING = atmsim.CMPP(
    circulant=[-400, 300, *[0] * 97, 100],
    rates=2_000 + 1_200 * np.cos(2 * np.pi * np.arange(100) / 100),
)
THREE = atmsim.MMPP(generator=[[-40, 39, 1], [39, -40, 1], [1, 1, -2]], rates=[9_000, 3_000, 1_000])


def sample(source, cells, seed=1):
    ticks, per_second = source.ticks(cells, None, seed)
    return Trace(ticks - ticks[0], per_second=per_second)


def covariance(source, seconds):
    generator, rates = source.matrices()
    centred = rates - source.mean_rate
    return (centred * source.time_shares) @ expm(generator * seconds) @ centred


def count_covariances(eigenvalues, powers, lags):
    """By averaging the rate's covariance over two bins, numerically."""
    offsets = (np.arange(2_000) + 0.5) / 1_000 - 1
    times = np.abs(np.arange(lags)[:, None] + offsets)
    return (np.exp(times[..., None] * eigenvalues) @ powers).real @ (1 - np.abs(offsets)) / 1_000


@pytest.mark.parametrize(
    ("eigenvalues", "count"),
    [([-0.02, -0.3], 2), ([-0.01 + 0.1j, -0.2], 3), ([-0.01, -0.1, -1], 3)],
)
def test_prony_finds_exact_exponentials(eigenvalues, count):
    powers = np.arange(2.0, 2 + len(eigenvalues))
    modes = prony.sum_of_exponentials(count_covariances(eigenvalues, powers, 200), count, 30)
    assert modes.eigenvalues == pytest.approx(eigenvalues, rel=1e-3)
    assert modes.powers == pytest.approx(powers, rel=1e-3)


def test_a_negative_power_falls_back_to_non_negative_least_squares():
    modes = prony.sum_of_exponentials(count_covariances([-0.05, -0.1], [2, -0.3], 100), 2, 30)
    assert (modes.powers > 0).all()
    assert modes.misfit < 0.03


def test_the_fall_back_may_use_exponents_between_those_found():
    covariances = count_covariances([-0.2], [3.0], 100)
    modes = prony._with_powers(covariances, np.array([-0.1, -0.3, -0.9], complex))
    assert modes.expanded
    assert modes.eigenvalues == pytest.approx([-0.2])
    assert modes.powers == pytest.approx([3], rel=1e-3)


@pytest.mark.parametrize("states", [100, 31])
@pytest.mark.parametrize("eigenvalues", [[-0.01, -0.5], [-0.02 + 0.05j, -0.1]])
def test_the_circulant_has_the_covariance_asked_for(states, eigenvalues):
    wanted = 10 + np.linspace(0, 1, states) ** 3
    powers = np.array([0.7, 0.3]) * wanted.var()
    design = circulant.design(prony.Modes(np.array(eigenvalues, complex), powers, 0), wanted)
    source = atmsim.CMPP(circulant=design.row, rates=design.rates)
    assert chains.reachable(source.matrices()[0]).all()
    for time in (0, 3, 20, 100):
        expected = (powers @ np.exp(np.multiply(eigenvalues, time))).real
        assert covariance(source, time) == pytest.approx(expected, abs=1e-5 * wanted.var())


@pytest.mark.parametrize("true", [MMPP_A, VOICE, THREE, RING], ids=["two", "ipp", "three", "ring"])
def test_recovers_the_rate_distribution_and_autocovariance(true):
    rates, shares = true.matrices()[1], np.array(true.time_shares)
    order, deviation = rates.argsort(), covariance(true, 0) ** 0.5
    wanted = rates[order][shares[order].cumsum().searchsorted((np.arange(100) + 0.5) / 100)]
    times = [0.03, 0.1, 0.25]
    sources = [cmpp.fit(sample(true, 200_000, seed)).source for seed in range(10)]
    assert_mean([source.mean_rate for source in sources], true.mean_rate)
    for time in times:
        found = np.array([covariance(source, time) for source in sources])
        # Beyond the sampling error, the method has a bias of up to 1% of the variance.
        allowed = 4 * found.std(ddof=1) / len(found) ** 0.5 + 0.01 * deviation**2
        assert found.mean() == pytest.approx(covariance(true, time), abs=allowed)
    # Bins that straddle a change of state blur the distribution.
    assert np.mean([np.abs(np.sort(s.rates) - wanted).mean() for s in sources]) < 0.2 * deviation


def test_poisson_noise_is_not_counted_twice():
    true = atmsim.MMPP(generator=[[-1, 1], [1, -1]], rates=[1_100, 900])  # noise is 2.5 times this
    sources = [cmpp.fit(sample(true, 400_000, seed), bin=0.04).source for seed in range(6)]
    assert_mean([covariance(source, 0) for source in sources], 100**2)


@pytest.mark.parametrize("option", [{"states": 2}, {"states": 2_000}, {"exponentials": 51}])
def test_bad_options_are_named(option):
    with pytest.raises(InputError) as error:
        cmpp.fit(sample(MMPP_A, 1_000), **option)
    assert error.value.key == tuple(option)
