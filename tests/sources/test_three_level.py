"""The generator of Neves and Leitão, against their equations and plain models of its stages."""

import itertools
from collections import deque

import numpy as np
import pytest
from support import SCENARIOS, assert_mean, counts_of_copies, first_rows, one_link

import atmsim

SERVICES = atmsim.Scenario.load(SCENARIOS / "three_level_services.toml").sources
LAWS = [
    "exponential",
    "constant",
    "uniform",
    {"law": "gamma", "cv": 2},
    {"law": "lognormal", "cv": 1},
    {"law": "pareto", "shape": 2.5},
]


def changed(source, **keys):
    return atmsim.ThreeLevel(**source.given() | keys)


@pytest.mark.parametrize(
    ("service", "rate"), [(1, 33_333.3), (2, 11_111.1), (3, 6_787.9), (4, 9_737.1)]
)
def test_the_papers_services_have_their_rates(service, rate):
    source = SERVICES[f"service{service}"]
    assert source.mean_rate == pytest.approx(rate, abs=0.05)
    times = atmsim.generate(source, duration=200)
    assert len(times) / 200 == pytest.approx(rate, rel=0.005)
    assert_mean(np.histogram(times, 50, (0, 200))[0] / 4, rate)
    units = np.round(times * 1e12).astype(int) / 2_700_000
    assert (units == units.round()).all()
    assert np.diff(units).min() >= 1


@pytest.mark.parametrize("law", [*LAWS, LAWS[:3], LAWS[3:]])
@pytest.mark.parametrize("seconds", [50e-6, 10e-3])
def test_equation_12_holds_from_the_start_for_every_law_though_gaps_exceed_quanta(law, seconds):
    source = changed(SERVICES["service3"], gap_law=law, time_unit=None, min_gap=None)
    assert_mean(counts_of_copies(source, seconds), 6787.9 * seconds)


def test_a_state_lasts_a_geometric_number_of_quanta():
    source = atmsim.ThreeLevel(
        transitions=[[0, 1], [0.25, 0.75]],
        quantum=[0, 1],
        mean_gap=[0, "inf"],
        time_unit=1,
        start=1,
    )
    quanta = np.diff(atmsim.generate(source, count=50_000)) - 1
    for count in 1, 2, 5:
        assert_mean(quanta == count, 0.25 * 0.75 ** (count - 1))


def test_zero_and_infinite_gaps_make_a_fixed_pattern():
    source = atmsim.ThreeLevel(
        transitions=[[0, 1], [1, 0]],
        quantum=[2, 3],
        mean_gap=[0, "inf"],
        time_unit=1,
        max_per_unit=2,
        start=1,
    )
    assert list(atmsim.generate(source, duration=10)) == [0, 0, 1, 1, 5, 5, 6, 6]
    assert source.mean_rate == pytest.approx(0.8)


def test_each_stage_does_to_its_input_what_a_plain_queue_does():
    source = atmsim.ThreeLevel(
        transitions=[[0.5, 0.5], [0.5, 0.5]], quantum=10, mean_gap=[0.4, 9], time_unit=1,
        max_per_unit=2, min_gap=1.5, fifo=4, start=1,
    )  # fmt: skip
    generated, synchronised, adapted = (
        atmsim.generate(source, duration=5000, level=level)
        for level in ("generation", "synchronisation", "adaptation")
    )
    waiting = deque(generated)
    units = [
        unit
        for unit in range(5000)
        for _ in range(2)
        if waiting and waiting[0] <= unit and waiting.popleft()
    ]
    assert list(synchronised) == units
    leaving, waits, dropped = [-9], [], 0
    for time in units:
        if sum(leaves > time for leaves in leaving[-9:]) == 4:
            dropped += 1
        else:
            leaving.append(max(time, leaving[-1] + 1.5))
            waits.append(leaving[-1] - time)
    assert list(adapted) == [time for time in leaving[1:] if time < 5000]
    _, flow = first_rows(one_link(source, rate="T1", buffer=5, duration=5000, replications=40))
    assert flow.fifo_overflow / flow.offered == pytest.approx(dropped / len(waits), rel=0.15)
    assert flow.mean_fifo_delay_s == pytest.approx(np.mean(waits), rel=0.05)


def test_the_fifo_reports_its_overflow_and_delay():
    """Each second five events come at once: one leaves, two wait and two are dropped."""
    source = atmsim.ThreeLevel(
        transitions=[[1]],
        quantum=1,
        mean_gap=0,
        time_unit=1,
        max_per_unit=5,
        min_gap=0.1,
        fifo=2,
        start=1,
    )
    _, flow = first_rows(one_link(source, rate="T1", buffer=5, duration=10, warmup=3))
    assert (flow.offered, flow.fifo_overflow) == (30, 20)
    assert flow.mean_fifo_delay_s == pytest.approx(0.1)


def test_the_equations_of_each_state():
    source = atmsim.ThreeLevel(
        transitions=[[0.5, 0.5], [0.25, 0.75]],
        quantum=[6, 1],
        mean_gap=[2, 4],
        mean_duration=[10, 100],
    )
    figures = atmsim.describe(source)
    states = figures.states
    assert list(states.quantum_share) == pytest.approx([1 / 3, 2 / 3])
    assert list(states.mean_stay_s) == [12, 4]
    assert list(states.events_per_quantum) == [3, 0.25]
    assert list(states.events_per_stay) == [6, 1]
    assert list(states.mean_active) == [5, 25]
    assert figures.mean_gap_s == pytest.approx(8 / 3.5)
    assert figures.mean_duration_s == pytest.approx((60 + 200) / 8)
    assert figures.mean_active == pytest.approx((30 + 50) / 8)
    assert source.mean_active(after=2) == pytest.approx(2 * 3.5 / 8)
    assert figures.peak_rate == 0.5


@pytest.mark.parametrize("seed", range(8))
def test_the_burst_rate_is_the_best_of_all_windows_on_all_paths(seed):
    random = np.random.default_rng(seed)
    allowed = np.roll(np.eye(3), 1, axis=1) + (random.random((3, 3)) < 0.3) > 0
    quanta, gaps = random.integers(2, 5, 3), random.uniform(0.1, 3, 3)
    source = atmsim.ThreeLevel(
        transitions=allowed / allowed.sum(axis=1, keepdims=True), quantum=quanta, mean_gap=gaps
    )
    paths = [
        np.repeat(1 / gaps[list(path)], quanta[list(path)])
        for path in itertools.product(range(3), repeat=7)
        if allowed[path[:-1], path[1:]].all()
    ]
    for window in 1, 3, 5, 8, 11:
        best = max(np.convolve(rates, np.ones(window)).max() for rates in paths)
        assert source.burst_rate(window) == pytest.approx(best / window)


def test_over_a_long_window_the_burst_rate_is_that_of_the_best_cycle():
    best_cycle = (1 / 30e-6 + 1 / 500e-6 + 1 / 600) / 3
    assert SERVICES["service3"].burst_rate("1 h") == pytest.approx(best_cycle, rel=1e-3)
