import numpy as np
import pytest
from support import MMPP_A, assert_mean

import atmsim
from atmsim.traces.statistics import hurst, hurst_estimates


def fractional_noise(hurst, size, random):
    """Exact, by Davies and Harte's embedding in a circulant."""
    lags = np.arange(size + 1.0)
    covariance = (np.abs(lags - 1) ** (2 * hurst) + (lags + 1) ** (2 * hurst)) / 2 - lags ** (
        2 * hurst
    )
    spectrum = np.fft.fft(np.append(covariance, covariance[-2:0:-1])).real
    noise = random.normal(size=2 * size) + 1j * random.normal(size=2 * size)
    return np.fft.fft(np.sqrt(spectrum / (2 * size)) * noise).real[:size]


@pytest.mark.parametrize("known", [0.5, 0.7, 0.9])
def test_the_hurst_parameter_of_fractional_noise(known):
    random = np.random.default_rng(1)
    assert_mean([hurst(fractional_noise(known, 2**14, random)) for _ in range(30)], known)


def test_poisson_cells_have_the_statistics_of_poisson_cells():
    found = atmsim.describe(atmsim.generate(atmsim.Poisson(rate=50), count=1_000_000))
    assert found.mean_rate == pytest.approx(50, rel=0.004)
    assert (found.gap_cv, found.gap_skewness) == (
        pytest.approx(1, abs=0.004),
        pytest.approx(2, abs=0.04),
    )
    assert found.peakedness == pytest.approx(1, abs=0.03)
    assert list(found.dispersion.index_of_dispersion[:4]) == pytest.approx([1] * 4, abs=0.02)
    assert found.autocorrelation.of_gaps.abs().max() < 0.004
    assert not found.warnings


def test_an_mmpp2_has_its_known_autocorrelation_and_peakedness():
    found = atmsim.describe(atmsim.generate(MMPP_A, count=4_000_000))
    variance = 9.21064583e-7 - 4.91329480e-4**2
    expected = 2.19127634e-7 * 0.991424181**found.autocorrelation.lag / variance
    assert list(found.autocorrelation.of_gaps) == pytest.approx(list(expected), abs=0.005)
    rate_variance = 4200**2 * 5 * 12 / 17**2
    exact = 1 + rate_variance / MMPP_A.mean_rate / (1 / found.peakedness_holding_s + 17)
    assert found.peakedness == pytest.approx(exact, rel=0.03)


def test_a_coarse_clock_is_warned_of():
    times = atmsim.generate(atmsim.Poisson(rate=900), count=5000).round(3)
    with pytest.warns(atmsim.AtmsimWarning, match="clock is coarse.*1 ms"):
        atmsim.describe(times)


def test_counts_of_packets_are_those_of_their_cells():
    ticks, cells = np.array([0, 10**6, 10**9]), np.array([32, 2, 5])
    trace = atmsim.Trace(ticks, record_cells=cells, line_rate=1e5)
    expected = [*range(0, 340, 10), *range(1000, 1050, 10)]
    assert list(trace.cell_ticks() // 10**6) == expected
    assert list(trace.counts(25e-6)[:50]) == list(
        np.bincount(np.array(expected) // 25, minlength=50)
    )


@pytest.mark.parametrize("known", [0.6, 0.8])
def test_the_two_plots_give_the_hurst_parameter_within_their_known_bias(known):
    random = np.random.default_rng(1)
    found = [hurst_estimates(fractional_noise(known, 2**14, random)) for _ in range(10)]
    for name in "hurst_rescaled_range", "hurst_variance_time":
        assert np.mean([each[name] for each in found]) == pytest.approx(known, abs=0.06)


def test_a_hurst_parameter_at_the_limit_of_its_search_is_called_so():
    walk = 10_000 + np.random.default_rng(1).integers(-9, 10, 5_000).cumsum()
    found = atmsim.describe(walk, kind="counts", step=1)
    assert "0.99 is the limit of its search, not an estimate" in " ".join(found.warnings)
