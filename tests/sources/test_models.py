import itertools

import numpy as np
import pytest
import simpy
from scipy import linalg, stats
from support import ERLANG, MMPP_A, VOICE, assert_mean, counts_of_copies, first_rows, one_link

import atmsim
from atmsim.randomness import next_word
from atmsim.sources.laws import Law, Sampler
from atmsim.sources.self_similar import noise_recipe

MODELS = {
    "cbr": (atmsim.CBR(rate=7), 7),
    "poisson": (atmsim.Poisson(rate="3 /min"), 0.05),
    "onoff": (atmsim.OnOff(mean_on=0.3, mean_off=0.6, gap=0.1), 10 / 3),
    "ipp": (VOICE, 0.35 / 0.012),
    "mmpp": (MMPP_A, (5000 * 5 + 800 * 12) / 17),
    "mmpp with a slow state": (
        atmsim.MMPP(generator=[[-1, 1], [1, -1]], rates=[0.01, 1000]),
        500.005,
    ),
    "cmpp": (atmsim.CMPP(circulant=[-3, 2, 1], rates=[0, 10, 80]), 30),
    "map": (ERLANG, 800),
    "in packets": (atmsim.Poisson(rate=3, packets={"sizes": [40, 1500], "shares": [3, 1]}), 3),
    "pareto": (atmsim.Pareto(rate=5, shape=1.4), 5),
    "self-similar": (atmsim.SelfSimilar(rate=100, deviation=90, hurst=0.8, step=0.1), 100),
    "trace": (atmsim.Replay([0, 0.1, 0.2, 3], repeat=True), 1),
}


@pytest.mark.parametrize("cells", [0.3, 2.5, 40.5])
@pytest.mark.parametrize("name", MODELS)
def test_a_source_has_its_mean_rate_from_the_first_instant(name, cells):
    source, rate = MODELS[name]
    assert source.mean_rate == pytest.approx(rate)
    assert_mean(counts_of_copies(source, cells / rate), cells)


def test_a_change_of_state_acts_at_once():
    times = atmsim.generate(MODELS["mmpp with a slow state"][0], duration=10_000)
    assert_mean(np.histogram(times, 100, (0, 10_000))[0] / 100, 500)


def test_mmpp_gaps_have_the_exact_moments():
    gaps = np.diff(atmsim.generate(MMPP_A, count=4_000_001)).reshape(100, -1)
    for power, moment in enumerate([4.91329480e-4, 9.21064583e-7, 3.25323977e-9], start=1):
        assert_mean((gaps**power).mean(axis=1), moment)


def test_a_chain_of_a_hundred_states_has_the_exact_variance_of_counts():
    random = np.random.default_rng(3)
    flows = random.random((100, 100)) * (random.random((100, 100)) < 0.1)
    generator = flows - np.diag(flows.sum(axis=1))
    rates = random.gamma(0.5, 60, 100)
    shares = linalg.null_space(generator.T)[:, 0]
    shares /= shares.sum()
    blocks = np.kron(np.eye(3), generator) + np.kron(np.eye(3, k=1), np.diag(rates))
    pairs = shares @ linalg.expm(blocks)[:100, 200:].sum(axis=1)
    counts = counts_of_copies(atmsim.MMPP(generator=generator, rates=rates), 1, 100_000)
    assert_mean(counts * (counts - 1) / 2, pairs)


def test_the_dispersion_of_an_ipp_is_kuczuras():
    on, off, rate = 1 / 0.35, 1 / 0.65, 1 / 0.012
    assert atmsim.describe(VOICE).limiting_dispersion == pytest.approx(
        1 + 2 * rate * on / (on + off) ** 2
    )


def test_onoff_bursts_are_evenly_spaced_between_exponential_silences():
    gaps = np.diff(atmsim.generate(MODELS["onoff"][0], count=200_000))
    silent = gaps > 0.1 + 1e-9
    assert gaps[~silent] == pytest.approx(0.1)
    assert_mean(silent, 1 / 3)
    assert stats.kstest(gaps[silent] - 0.1, stats.expon(scale=0.6).cdf).pvalue > 0.001


def test_the_least_pareto_gap_follows_from_the_mean():
    gaps = np.diff(atmsim.generate(MODELS["pareto"][0], count=50_000))
    assert gaps.min() == pytest.approx(0.0571, abs=5e-5)
    assert stats.kstest(gaps, stats.pareto(1.4, scale=0.2 * 0.4 / 1.4).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        ({"law": "exponential"}, stats.expon()),
        ({"law": "uniform"}, stats.uniform(0, 2)),
        ({"law": "uniform", "cv": 0.5 / 3**0.5}, stats.uniform(0.5, 1)),
        ({"law": "gamma", "shape": 3}, stats.gamma(3, scale=1 / 3)),
        ({"law": "gamma", "cv": 2}, stats.gamma(0.25, scale=4)),
        ({"law": "lognormal", "cv": 1}, stats.lognorm(np.log(2) ** 0.5, scale=2**-0.5)),
        ({"law": "pareto", "cv": 3**-0.5}, stats.pareto(3, scale=2 / 3)),
    ],
)
def test_laws_have_their_distributions_out_to_the_tail(law, exact):
    values = Sampler([Law(**law)], key=5).draw(np.zeros(2_000_000, int))
    shares = np.array([*np.linspace(0, 0.999, 400), 0.9995, 0.9999, 0.99999, 1])
    counts = np.histogram(exact.cdf(values), shares)[0]
    assert stats.chisquare(counts, np.diff(shares) * len(values)).pvalue > 0.001


@np.errstate(over="ignore")
def test_the_generator_is_xoshiro256_plus_plus():
    state, words = tuple(np.array([1, 2, 3, 4], np.uint64)), []
    for _ in range(4):
        word, state = next_word.py_func(state)
        words.append(word)
    assert words == [41943041, 58720359, 3588806011781223, 3591011842654386]


@pytest.mark.parametrize("hurst", [0.501, 0.6, 0.8, 0.99])
def test_the_noise_has_the_autocovariance_of_fractional_gaussian_noise(hurst):
    poles, _, deviations, _ = noise_recipe(hurst)
    for lag in 1, 2, 3, 10, 1000, 10**6, 10**9:
        near = ((lag + 1) ** (2 * hurst) + (lag - 1) ** (2 * hurst)) / 2 - lag ** (2 * hurst)
        exact = near if lag < 1000 else hurst * (2 * hurst - 1) * lag ** (2 * hurst - 2)
        assert poles ** (lag - 1) @ (deviations * (1 + poles)) ** 2 == pytest.approx(
            exact, rel=2e-3
        )


@pytest.mark.parametrize("hurst", [0.5, 0.7, 0.9])
def test_the_variance_of_self_similar_counts_grows_with_the_hurst_parameter(hurst):
    source = atmsim.SelfSimilar(rate=30, deviation=3, hurst=hurst, step=1)
    counts = counts_of_copies(source, 100, 3000)
    assert_mean((counts - 3000.0) ** 2, 9 * 100 ** (2 * hurst))


def test_each_copy_of_a_trace_sends_all_its_cells_once():
    source = atmsim.Replay([0, 0.1, 0.2, 3])
    assert set(counts_of_copies(source, 20, 500)) == {4}
    assert list(atmsim.generate(source, duration=20)) == [0, 0.1, 0.2, 3]
    assert set(counts_of_copies(atmsim.Replay([0, 0.1, 3], aligned=True), 1, 500)) == {2}


def test_gaps_may_be_a_list_an_iterator_or_a_function():
    assert list(atmsim.generate(atmsim.Gaps([1, 0, 0.5]), duration=9)) == [1, 1, 1.5]
    endless = atmsim.Gaps(itertools.cycle([0.25, 0.75]))
    assert atmsim.generate(endless, count=30_000)[-1] == 15_000
    with pytest.raises(atmsim.InputError, match="used up"):
        atmsim.generate(endless, count=1)
    drawn = atmsim.Gaps(lambda random: random.exponential(1 / 250, 30_000))
    port, _ = first_rows(
        one_link(drawn, count=2, rate="1000 cell/s", buffer=1, duration=50, replications=8)
    )
    assert port.clr_low < 1 / 3 < port.clr_high < 0.34


@pytest.mark.parametrize("gaps", [[1, -1], [float("nan")], ["1"], [], 5])
def test_bad_gaps_are_refused(gaps):
    with pytest.raises(atmsim.InputError, match="gaps"):
        atmsim.Gaps(gaps)


def test_one_list_of_gaps_cannot_pass_for_independent_copies():
    with pytest.raises(atmsim.InputError, match="independent copies"):
        atmsim.run(one_link(atmsim.Gaps([1, 2]), count=2, rate="T1", buffer=5))


def test_sources_run_cell_by_cell_in_a_users_own_environment():
    env, first, second = simpy.Environment(initial_time=5), [], []
    MMPP_A.process(env, first.append)
    MMPP_A.process(env, second.append)
    env.run(until=15)
    for seed, times in enumerate([first, second], start=1):
        assert times == pytest.approx(5 + atmsim.generate(MMPP_A, duration=10, seed=seed), abs=1e-9)
