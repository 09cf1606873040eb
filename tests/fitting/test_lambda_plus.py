import numpy as np
import pytest
from support import MMPP_A, assert_mean

import atmsim
from atmsim.fitting import lambda_, lambda_plus
from atmsim.queueing.replayed import loss_and_wait
from atmsim.traces.trace import Trace


def sample(source, cells, seed=1):
    ticks = source.ticks(cells, None, seed)[0]
    return Trace(ticks - ticks[0])


def test_wait_of_poisson_cells_is_pollaczek_and_khinchines():
    for source in (
        atmsim.MMPP(generator=[[0]], rates=[80]),
        atmsim.MMPP(generator=[[-1, 1], [3, -3]], rates=[80, 80]),
    ):
        assert lambda_plus.mean_wait(source, 100) == pytest.approx(0.8 / (2 * 0.2) / 100)


def test_wait_of_huge_rates_is_the_fluid_queues():
    source = atmsim.MMPP(generator=[[-1e-3, 1e-3], [1e-3, -1e-3]], rates=[4e9, 0])
    # The content is exponential with mean 1.5e12 two thirds of the time; the mean rate is 2e9.
    assert lambda_plus.mean_wait(source, 3e9) == pytest.approx(1e12 / 2e9, rel=1e-4)


def test_wait_agrees_with_a_simulated_port():
    links = [3_000, 5_500, 8_000]
    waits = [loss_and_wait(sample(MMPP_A, 200_000, seed), links, 1e9)[1] for seed in range(20)]
    for column, link in zip(np.transpose(waits), links, strict=True):
        assert_mean(column, lambda_plus.mean_wait(MMPP_A, link))


def test_feedback_brings_the_simulated_delay_closer():
    trace = sample(MMPP_A, 300_000)
    links = trace.mean_rate / lambda_plus.LOADS
    plain, tuned = (
        np.log(loss_and_wait(sample(fit(trace).source, 4_000_000), links, 1e9)[1])
        - np.log(loss_and_wait(trace, links, 1e9)[1])
        for fit in (lambda_.fit, lambda_plus.fit)
    )
    assert tuned @ tuned < plain @ plain


@pytest.mark.parametrize(("hurst", "second"), [(0.77, 1.8), (0.78, 2.2)])
def test_the_hurst_parameter_sets_the_direction(monkeypatch, hurst, second):
    widths, lay = [], lambda_.lay_bands
    monkeypatch.setattr(lambda_, "lay_bands", lambda *args: widths.append(args[1]) or lay(*args))
    monkeypatch.setattr(lambda_plus, "hurst_estimates", lambda counts: {"hurst": hurst})
    found = lambda_plus.fit(sample(MMPP_A, 50_000), delay_tolerance=1e-6)
    assert widths[:2] == [2, second]
    assert any("No width" in note for note in found.notes)


@pytest.mark.parametrize("seed", range(5))
def test_the_true_model_meets_the_tolerance_whatever_its_mean_rate(monkeypatch, seed):
    faster = atmsim.MMPP(generator=[[-15, 15], [6.25, -6.25]], rates=[6250, 1000])
    monkeypatch.setattr(lambda_, "chain", lambda *_: faster)  # MMPP_A, with time sped up
    found = lambda_plus.fit(sample(MMPP_A, 2_000_000, seed))
    values = {row["parameter"]: row["value"] for row in found.estimates}
    assert (values["widths_tried"], found.settings["width"]) == (1, 2)
    assert not any("No width" in note for note in found.notes)
