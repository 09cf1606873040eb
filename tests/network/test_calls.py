import numpy as np
import pytest
from support import VOICE, assert_mean, calls_on_link, peak_memory

import atmsim
from atmsim.sources.laws import Law, Sampler

LAWS = ["exponential", "constant", {"law": "lognormal", "cv": 1.5}]


def circuits(size, erlangs, **keys):
    return {"arrivals": erlangs, "holding": 1, "contract": {"category": "cbr", "pcr": size}, **keys}


def assert_within_interval(rows, exact):
    """Within twice the 95% interval, which is four standard errors."""
    assert np.all(np.abs(rows.blocking - exact) <= rows.blocking_high - rows.blocking_low), rows


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    ("units", "classes", "exact"),
    [
        (30, [(1, 20)], [8.457498e-3]),
        (5, [(1, 2), (2, 1)], [0.1721854, 0.3818984]),
        (100, [(1, 30), (6, 4), (15, 1.5)], [0.0102917, 0.0687847, 0.2044103]),
    ],
)
def test_blocking_is_exact_whatever_the_law_of_holding(units, classes, exact, law):
    calls = {f"c{size}": circuits(size, erlangs, holding_law=law) for size, erlangs in classes}
    seconds = 100_000 / sum(erlangs for _, erlangs in classes)
    rows = atmsim.run(calls_on_link(f"{units} cell/s", calls, duration=seconds, warmup=30)).calls
    assert_within_interval(rows, exact)
    assert np.all(rows.blocking_high - rows.blocking_low < 0.6 * np.array(exact))
    carried = rows.offered_erlangs * (1 - np.array(exact))
    assert np.all(
        np.abs(rows.mean_active - carried) <= rows.mean_active_high - rows.mean_active_low
    )


def test_trunk_reservation_makes_a_birth_and_death_chain():
    calls = {"first": circuits(1, 2), "second": circuits(1, 3, reserve=2)}
    weights = np.cumprod([1, 5 / 1, 5 / 2, 5 / 3, 2 / 4, 2 / 5])
    exact = np.array([weights[5], weights[3:].sum()]) / weights.sum()
    assert_within_interval(
        atmsim.run(calls_on_link("5 cell/s", calls, duration=20_000)).calls, exact
    )


def test_each_port_of_a_route_is_asked_and_a_refusal_reserves_nothing():
    """The wide first link would fill at once if calls that the second refuses kept it."""
    scenario = calls_on_link("4 cell/s", {"far": circuits(1, 3, to="c")}, duration=20_000)
    thin = {"from": "b", "to": "c", "rate": "3 cell/s", "buffer": 5}
    leased = {"source": "s", "from": "b", "to": "c"}
    results = atmsim.run(
        scenario,
        set={"links.m": thin, "sources.s": atmsim.CBR(rate=1), "connections.leased": leased},
    )
    assert_within_interval(results.calls, 4.5 / 8.5)  # 3 erlangs on the 2 circuits left
    blocked = results.call_ports.set_index("port").blocked
    assert (blocked["a>b"], blocked["b>c"]) == (0, results.calls.blocked[0])


def test_a_call_that_does_not_fit_falls_back_on_its_second_contract_and_source():
    video = circuits(40, "steady", holding=100, holding_law="constant", source="rich")
    video |= {"fallback": {"category": "cbr", "pcr": 10}, "fallback_source": "poor"}
    sources = {
        "steady": atmsim.CBR(rate=1, phase=0),
        "rich": atmsim.CBR(rate=40),
        "poor": atmsim.CBR(rate=10),
    }
    results = atmsim.run(
        calls_on_link("100 cell/s", {"video": video}, sources=sources, duration=10)
    )
    assert list(results.calls.loc[0, ["attempts", "fallbacks", "blocked"]]) == [10, 2, 6]
    assert list(results.connections.offered) == [40 * (10 + 9), 10 * (8 + 7)]
    assert results.calls.carried_rate[0] == pytest.approx(91)
    assert results.calls.mean_active[0] == pytest.approx((10 + 9 + 8 + 7) / 10)


def test_lost_cells_are_not_carried():
    calls = {"c": {"arrivals": 1, "holding": 50, "source": "s"}}
    scenario = calls_on_link(
        "100 cell/s", calls, sources={"s": atmsim.CBR(rate=10)}, policy="none", buffer=20,
        duration=200, warmup=100,
    )  # fmt: skip
    assert atmsim.run(scenario).calls.carried_rate[0] == pytest.approx(100, abs=0.2)


MINUTE = 60
CASES = {
    1: ([[1]], 60 * MINUTE, 20),
    2: ([[0, 1], [1, 0]], 10 * MINUTE, [20, 1e6]),
    3: ([[0, 0.5, 0.5], [0, 0.3, 0.7], [0.7, 0, 0.3]], 10 * MINUTE, [20, 60, 1e6]),
    4: ([[0, 1, 0], [0, 0, 1], [0, 1, 0]], [6, 60 * MINUTE, 60 * MINUTE], [0, 20, 1e6]),
}


def paper_case(case, minutes, **run):
    transitions, quantum, mean_gap = CASES[case]
    source = atmsim.ThreeLevel(
        transitions=transitions, quantum=quantum, mean_gap=mean_gap, mean_duration=minutes * MINUTE,
        time_unit=0.1, min_gap=0.1, start=1,
    )  # fmt: skip
    return calls_on_link(
        "T1", {"c": {"arrivals": "s"}}, sources={"s": source}, policy="none", **run
    )


@pytest.mark.parametrize("minutes", [1, 20, 60, 180])
@pytest.mark.parametrize(("case", "a_minute"), [(1, 3), (2, 1.5), (3, 212.73 / 180), (4, 1.5)])
def test_the_papers_four_cases_have_their_mean_calls_in_progress(case, a_minute, minutes):
    scenario = paper_case(case, minutes, duration="480 h", warmup="24 h")
    (row,) = atmsim.run(scenario).calls.itertuples()
    exact = a_minute * minutes
    analytic = scenario.sources["s"].mean_active(), row.offered_erlangs
    assert analytic == pytest.approx((exact, exact), rel=1e-4)
    assert abs(row.mean_active - exact) < row.mean_active_high - row.mean_active_low < 0.1 * exact


def test_case_4_opens_with_a_burst_of_sixty_calls():
    results = atmsim.run(paper_case(4, 180, duration=6))
    assert results.calls.attempts[0] == 60
    assert results.call_timeline.active.iloc[-1] == 60


def test_holding_times_follow_the_state_of_the_attempts():
    source = atmsim.ThreeLevel(
        transitions=[[0, 1], [1, 0]], quantum=[6, 2], mean_gap=[2, 0.25], mean_duration=[10, 1],
        duration_law=["uniform", "constant"],
    )  # fmt: skip
    scenario = calls_on_link(
        "T1", {"c": {"arrivals": "s"}}, sources={"s": source}, policy="none", duration=40_000
    )
    (row,) = atmsim.run(scenario).calls.itertuples()
    assert (
        abs(row.mean_active - (3 * 10 + 8 * 1) / 8)
        < row.mean_active_high - row.mean_active_low
        < 0.2
    )


def test_calls_build_up_as_the_analytic_mean_says_and_the_run_warns_of_it():
    scenario = calls_on_link(
        "T1", {"c": {"arrivals": 50, "holding": 10}}, policy="none", duration=20, replications=20
    )
    with pytest.warns(atmsim.AtmsimWarning, match="still building up"):
        timeline = atmsim.run(scenario).call_timeline
    exact = 500 * (1 - np.exp(-timeline.time_s / 10))
    assert list(timeline.analytic_active) == pytest.approx(list(exact))
    assert np.all(np.abs(timeline.mean_active - exact) <= 4 * np.sqrt(exact / 20))


@pytest.mark.parametrize(
    "law",
    [
        {"law": "uniform", "cv": 0.3},
        {"law": "gamma", "cv": 2},
        LAWS[2],
        {"law": "pareto", "shape": 1.5},
    ],
)
def test_the_capped_mean_of_each_law(law):
    values = Sampler([Law(**law)], key=1).draw(np.zeros(200_000, int))
    for cap in 0.6, 1.2, 4:
        assert_mean(np.minimum(values, cap), Law(**law).capped_mean(np.array(cap)))


def test_calls_alone_run_for_decades():
    calls = {"c": circuits(1, "1 /d", holding="1 d")}
    rows = atmsim.run(calls_on_link("1 cell/s", calls, duration="18000 d")).calls
    assert_within_interval(rows, 0.5)


def test_two_policies_see_the_same_attempts_and_the_same_cells():
    calls = {"c": {"arrivals": 3, "holding": 2, "source": "s"}}
    runs = [
        atmsim.run(
            calls_on_link("400 cell/s", calls, sources={"s": VOICE}, policy=policy, duration=60),
            record=True,
        )
        for policy in ("peak", "none")
    ]
    assert runs[0].calls.attempts[0] == runs[1].calls.attempts[0]
    assert runs[0].calls.blocked[0] > 20
    assert set(runs[0].cells.born_s) < set(runs[1].cells.born_s)


@pytest.mark.long
def test_memory_does_not_grow_with_the_calls_completed():
    def peak(seconds):
        calls = {"c": {"arrivals": 100, "holding": 0.1, "source": "s", "packet": 100}}
        sources = {"s": atmsim.CBR(rate=100)}
        return peak_memory(
            calls_on_link("T1", calls, sources=sources, duration=seconds, train_cells=1000)
        )

    peak(1)
    assert peak(800) - peak(500) < 4 * 30_000  # under four bytes for each further call
