import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import MMPP_A, SCENARIOS, VOICE, assert_mean, calls_on_link, first_rows, one_link

import atmsim


def solved(source, **keys):
    return atmsim.solve(one_link(source, **keys)).ports.iloc[0]


@pytest.mark.parametrize(
    ("source", "count", "rate", "buffer", "exact"),
    [
        (atmsim.Poisson(rate=500), 1, "1000 cell/s", 1, 1 / 3),
        (atmsim.Poisson(rate=800), 1, "1000 cell/s", 10, 3.639231e-3),
        (atmsim.Poisson(rate=800), 1, "1000 cell/s", 11, 2.353368e-3),
        (atmsim.Poisson(rate=8), 100, "1000 cell/s", 50, 1.175540e-10),
        (atmsim.Poisson(rate=800), 1, "1000 cell/s", 100, 5.183436e-20),
        (MMPP_A, 1, "1.5 Mbit/s", 100, 1.017078e-1),
        (MMPP_A, 1, "1.5 Mbit/s", 500, 7.289816e-3),
        (MMPP_A, 1, "2.5 Mbit/s", 50, 8.74753e-9),
        (VOICE, 120, "1.5 Mbit/s", 100, 3.095364e-2),
        (VOICE, 100, "1.5 Mbit/s", 100, 7.09862e-4),
        (VOICE, 83, "1.5 Mbit/s", 100, 1.30777e-6),
        (VOICE, 82, "1.5 Mbit/s", 100, 7.99666e-7),
    ],
)
def test_known_losses_to_five_digits(source, count, rate, buffer, exact):
    port = solved(source, count=count, rate=rate, buffer=buffer)
    assert (port.clr, port.method) == (pytest.approx(exact, rel=5e-6, abs=0), "exact")


@pytest.mark.parametrize("load", ["1/1000", "1/10", "19/20", "3"])
def test_md1k_against_arithmetic_of_many_digits(load):
    from decimal import Decimal, localcontext
    from fractions import Fraction
    from math import factorial

    with localcontext(prec=400):
        rho = Decimal(Fraction(load).numerator) / Fraction(load).denominator
        b = sum(
            (-1) ** k * (24 - k) ** k * rho**k * ((24 - k) * rho).exp() / factorial(k)
            for k in range(24)
        )
        exact = float(1 - b / (1 + rho * b))  # Brun and Garcia's closed form
    port = solved(atmsim.Poisson(rate=float(rho)), rate="1 cell/s", buffer=25)
    assert port.clr == pytest.approx(exact, rel=1e-7, abs=0)


def test_each_connections_exact_loss_is_what_a_run_finds():
    small = atmsim.IPP(mean_on="5 ms", mean_off="500 ms", mean_gap="100 us")
    scenario = one_link(
        atmsim.Poisson(rate=3000), rate="E1", buffer=60, duration=500, replications=10
    )
    scenario = scenario.with_changes(
        {"sources.t": small, "connections.d": {"source": "t", "from": "a", "to": "b"}}
    )
    exact, run = atmsim.solve(scenario), atmsim.run(scenario).connections
    own = exact.connections.clr
    assert own[1] > 20 * own[0]
    assert (abs(own - run.clr) < run.clr_high - run.clr_low).all()
    assert np.average(own, weights=[3000, small.mean_rate]) == pytest.approx(
        exact.ports.clr[0], rel=1e-9
    )
    assert exact.classes.clr[0] == pytest.approx(exact.ports.clr[0], rel=1e-9)


def test_a_large_buffer_gives_the_wait_of_md1_or_the_excess_of_an_overload():
    assert solved(
        atmsim.Poisson(rate=7), rate="10 cell/s", buffer=20_000
    ).mean_wait_s == pytest.approx(0.7 / 6)
    assert solved(MMPP_A, count=2, rate="2000 cell/s", buffer=20_000).clr == pytest.approx(
        1 - 1000 / MMPP_A.mean_rate
    )


@settings(max_examples=12)
@given(st.integers(0, 9999), st.integers(1, 25), st.floats(0.6, 1.3))
def test_random_mixes_of_markov_sources_agree_with_simulation(seed, buffer, load):
    random = np.random.default_rng(seed)
    flows = random.uniform(1, 40, (3, 3))
    sources = {
        "s": atmsim.MMPP(
            generator=flows - np.diag(flows.sum(axis=1)), rates=random.uniform(0, 500, 3)
        ),
        "t": atmsim.CMPP(circulant=[-30, 30, 0], rates=[0, 0, random.uniform(0, 900)]),
    }
    count = int(random.integers(1, 4))
    rate = (count * sources["s"].mean_rate + sources["t"].mean_rate) / load
    scenario = one_link(
        sources["s"], count=count, rate=f"{rate} cell/s", buffer=buffer, duration=2000
    )
    scenario = scenario.with_changes(
        {"sources": sources, "connections.d": {"source": "t", "from": "a", "to": "b"}}
    )
    exact, run = atmsim.solve(scenario), atmsim.run(scenario)
    port = run.ports.iloc[0]
    assert abs(exact.ports.clr[0] - port.clr) <= port.clr_high - port.clr_low
    assert (
        abs(exact.ports.mean_wait_s[0] - port.mean_wait_s)
        <= port.mean_wait_high_s - port.mean_wait_low_s
    )
    for column in "time_share", "arrival_share":
        assert list(run.queues[column]) == pytest.approx(
            list(exact.queues[column][: len(run.queues)]), abs=0.006
        )


def test_constant_rates_alone_agree_with_many_draws_of_their_phases():
    scenario = one_link(
        atmsim.CBR(rate=1),
        count=18,
        rate="20 cell/s",
        buffer=18,
        warmup=2,
        duration=1,
        replications=300,
    )
    run = atmsim.run(scenario)
    port = atmsim.solve(scenario).ports.iloc[0]
    assert (port.clr, port.method) == (0, "exact")
    assert run.ports.mean_wait_low_s[0] < port.mean_wait_s < run.ports.mean_wait_high_s[0]
    # An arrival's wait is the most by which those before it exceed the time since they came.
    before = np.sort(np.random.default_rng(1).uniform(0, 20, (200_000, 17)))
    small = atmsim.solve(scenario, set={"links.l.buffer": 4}, by="bound").ports.iloc[0]
    assert_mean((np.arange(1, 18) - before).max(axis=1) > 3, small.clr)
    assert small.method == "bound"


SERVICES = atmsim.Scenario.load(SCENARIOS / "three_level_services.toml").sources


@pytest.mark.parametrize(
    ("source", "count", "buffer"),
    [
        (atmsim.OnOff(mean_on=0.35, mean_off=0.65, gap=0.012), 60, 100),
        (atmsim.OnOff(mean_on=0.35, mean_off=0.65, gap=0.012), 400, 15),
        (atmsim.OnOff(mean_on=0.01, mean_off=0.09, gap=0.001), 5, 200),
        (SERVICES["service2"], 10, 150),
        (SERVICES["service3"], 20, 30),
        (MMPP_A, 400, 100),
    ],
)
def test_a_bound_lies_above_the_simulated_loss(source, count, buffer):
    rate = count * source.mean_rate
    load = 0.97 if source is MMPP_A else 0.8
    scenario = one_link(
        source, count=count, rate=f"{rate / load} cell/s", buffer=buffer, duration=1e7 / rate
    )
    bound = atmsim.solve(scenario, by="bound").ports.iloc[0]
    assert bound.method == "bound"
    assert 0 < first_rows(scenario)[0].clr_low < bound.clr < 1


def test_a_later_port_is_sampled_unless_it_cannot_lose():
    onward = {
        "links.m": {"from": "b", "to": "c", "rate": "E1", "buffer": 1},
        "links.n": {"from": "c", "to": "d", "rate": "3000 cell/s", "buffer": 50},
    }
    ports = atmsim.solve(
        one_link(MMPP_A, rate="T1", buffer=9), set=onward | {"connections.c.to": "d"}
    ).ports
    assert list(ports.method) == ["exact", "exact", "sampled"]
    assert ports.clr[1] == 0


def test_what_cannot_be_solved_points_to_run():
    with pytest.raises(atmsim.InputError, match=r"given once.*Use `atmsim run`"):
        solved(atmsim.Gaps([0.1] * 99), rate="9 cell/s", buffer=3)


def circuits(size, erlangs, **keys):
    return {
        "arrivals": erlangs / 3,
        "holding": 3,
        "contract": {"category": "cbr", "pcr": f"{64 * size} kbit/s"},
        **keys,
    }


@pytest.mark.parametrize(
    ("units", "classes", "exact"),
    [
        (30, [(1, 20)], [8.457498e-3]),
        (5, [(1, 2), (2, 1)], [0.1721854, 0.3818984]),
        (100, [(1, 30), (6, 4), (15, 1.5)], [0.0102917, 0.0687847, 0.2044103]),
    ],
)
def test_known_blocking(units, classes, exact):
    calls = {f"c{size}": circuits(size, erlangs) for size, erlangs in classes}
    rows = atmsim.solve(calls_on_link(f"{64 * units} kbit/s", calls)).calls
    assert list(rows.blocking) == pytest.approx(exact, rel=5e-6)
    assert set(rows.method) == {"exact"}


def erlang_b(erlangs, servers):
    blocking = 1
    for server in range(1, servers + 1):
        blocking = erlangs * blocking / (server + erlangs * blocking)
    return blocking


def test_a_huge_trunk_group_does_not_overflow():
    rows = atmsim.solve(calls_on_link(f"{64 * 50_000} kbit/s", {"c": circuits(1, 49_500)})).calls
    assert rows.blocking[0] == pytest.approx(erlang_b(49_500, 50_000))


def test_sizes_without_a_common_unit_against_the_product_form():
    sizes, erlangs = np.array([1, np.pi]), np.array([9, 3])
    states = np.array([n for n in itertools.product(range(21), range(7)) if n @ sizes <= 20.5])
    weights = np.array(
        [
            np.prod(
                [e**n / np.prod(np.arange(1.0, n + 1)) for e, n in zip(erlangs, s, strict=True)]
            )
            for s in states
        ]
    )
    exact = [weights[states @ sizes + size > 20.5].sum() / weights.sum() for size in sizes]
    calls = {f"c{at}": circuits(sizes[at], erlangs[at]) for at in range(2)}
    rows = atmsim.solve(calls_on_link(f"{64 * 20.5} kbit/s", calls)).calls
    assert list(rows.blocking) == pytest.approx(exact, rel=2e-3)


def test_the_reduced_load_fixed_point_is_near_simulation_and_says_what_it_is():
    calls = {
        "through": circuits(2, 4, to="c"),
        "first": circuits(1, 18),
        "second": circuits(1, 20, to="c") | {"from": "b"},
    }
    scenario = calls_on_link("E1", calls, duration=20_000, warmup=30)
    scenario = scenario.with_changes({"links.m": {"from": "b", "to": "c", "rate": "E1"}})
    rows = atmsim.solve(scenario).calls
    assert list(rows.blocking) == pytest.approx(list(atmsim.run(scenario).calls.blocking), rel=0.12)
    assert set(rows.method) == {"approximation"}
    (alone,) = atmsim.solve(
        scenario, set={"calls": {"t": {"from": "a", **circuits(1, 20, to="c")}}}
    ).calls.itertuples()
    assert (alone.blocking, alone.method) == (pytest.approx(8.457498e-3), "exact")


@pytest.mark.parametrize("policy", ["mean", "effective", "chernoff"])
def test_one_class_under_any_policy_blocks_as_erlang_says(policy):
    calls = {"c": {"arrivals": 40, "holding": 1, "source": "s"}}
    scenario = calls_on_link(
        "1200 cell/s", calls, sources={"s": VOICE}, policy=policy, duration=200
    )
    most = atmsim.run(scenario).call_timeline.active.max()
    assert atmsim.solve(scenario).calls.blocking[0] == pytest.approx(erlang_b(40, most))
