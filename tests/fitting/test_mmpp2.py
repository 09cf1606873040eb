import numpy as np
import pytest
from support import MMPP_A, VOICE, assert_mean

import atmsim
from atmsim.fitting import mmpp2
from atmsim.fitting.base import NotApplicable
from atmsim.traces.trace import Trace

METHODS = [mmpp2.fit_cdf, mmpp2.fit_moments]


def sample(source, cells, seed=1):
    ticks, per_second = source.ticks(cells, None, seed)
    return Trace(ticks - ticks[0], per_second=per_second)


def parameters(source):
    return np.array([*source.rates, source.generator[0][1], source.generator[1][0]])


@pytest.mark.parametrize("rates", [(5000, 800), (80, 0), (1e6, 1e-3)])
def test_exact_moments_give_the_exact_source(rates):
    generator, arrivals = np.array([[-12, 12], [5, -5.0]]), np.diag(rates)
    waiting = np.linalg.inv(arrivals - generator)
    after_a_cell = np.multiply([5, 12], rates) / np.dot([5, 12], rates)
    m1, m2, m3 = (after_a_cell @ np.linalg.matrix_power(waiting, k).sum(1) for k in (1, 2, 3))
    share, long, short = mmpp2.match_moments(m2 / m1**2, m3 / m1**3)
    decay = np.linalg.det(waiting @ arrivals)  # the other eigenvalue is 1
    source = mmpp2.two_states(mmpp2.Mixture(share, long * m1, short * m1), decay)
    assert parameters(source) == pytest.approx([*rates, 12, 5], rel=1e-5)


@pytest.mark.parametrize("fit", METHODS)
def test_recovers_an_mmpp2(fit):
    found = np.array([parameters(fit(sample(MMPP_A, 200_000, seed)).source) for seed in range(10)])
    for column, true in zip(found.T, parameters(MMPP_A), strict=True):
        assert_mean(column, true)
        assert column.std() < 0.15 * true  # about 350 stays in each state: 5%, and some more


@pytest.mark.parametrize("fit", METHODS)
def test_recovers_an_interrupted_poisson_source(fit):
    found = np.array([parameters(fit(sample(VOICE, 50_000, seed)).source) for seed in range(10)])
    assert found[:, 1].max() < 0.01 / VOICE.mean_gap
    for column, mean in [(0, VOICE.mean_gap), (2, VOICE.mean_on), (3, VOICE.mean_off)]:
        assert_mean(1 / found[:, column], mean)


@pytest.mark.parametrize("fit", METHODS)
def test_packets_count_as_their_cells(fit):
    cells = np.random.default_rng(1).integers(1, 33, 60_000)  # more than one piece of gaps
    packets = Trace(sample(MMPP_A, len(cells)).ticks, record_cells=cells)
    expanded = parameters(fit(Trace(packets.cell_ticks())).source)
    assert parameters(fit(packets).source) == pytest.approx(expanded, rel=1e-4)


@pytest.mark.parametrize("fit", METHODS)
def test_smooth_or_poisson_traffic_is_refused(fit):
    with pytest.raises(NotApplicable, match=r"smoother than Poisson.*onoff-mle"):
        fit(sample(atmsim.OnOff(mean_on=5, mean_off=1, gap=1), 1_000))
    with pytest.raises(NotApplicable, match=r"not clearly burstier than Poisson.*auto"):
        fit(sample(atmsim.Poisson(rate=100), 10_000))


def test_the_distribution_method_fits_the_autocorrelation_and_warns_of_packets(data):
    """Comparing autocovariances, of which the trace's is three times the mixture's, gives 508%."""
    fitted = atmsim.fit(data / "arrivals/bellcore_pAug89_first100k.TL", "mmpp2-cdf")
    assert fitted.mean_capacity_error == pytest.approx(1.18, abs=0.02)
    assert sum("does not suit" in warning for warning in fitted.warnings) == 2
