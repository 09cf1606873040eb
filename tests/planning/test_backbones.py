"""The rate that each port needs, and failures of links."""

import networkx as nx
import pytest
from support import one_link

import atmsim

SOURCE = atmsim.Poisson(rate=100)
DEMANDS = {"ab": 5, "bc": 3, "ca": 2, "ad": 4}


def triangle(**traffic):
    """With a spur to d."""
    graph = nx.Graph(["ab", "bc", "ca", "cd"])
    ends = {name: {"from": name[0], "to": name[1]} for name in DEMANDS}
    return atmsim.Scenario(
        run={"duration": 200},
        sources={"s": SOURCE},
        topology={"graph": graph, "rate": "1000 cell/s", "buffer": 10},
        **traffic
        or {"connections": {n: {"source": "s", "count": c, **ends[n]} for n, c in DEMANDS.items()}},
    )


def alone(count):
    return atmsim.plan(
        one_link(SOURCE, count=count, rate="T1", buffer=10), "links.l.rate", 1e-6
    ).value


@pytest.mark.parametrize(
    ("failures", "copies"),
    [
        (None, {"a>b": 5, "b>c": 3, "c>a": 2, "a>c": 4, "c>d": 4}),
        ("links", {"a>b": 9, "b>c": 7, "c>a": 2, "a>c": 9, "c>d": 4, "c>b": 5, "b>a": 3}),
    ],
)
def test_each_port_needs_what_its_heaviest_traffic_does(failures, copies):
    found = atmsim.plan(triangle(), "links.*.rate", 1e-6, failures=failures)
    needs = found.needs.set_index("port")
    assert dict(needs.value) == pytest.approx({p: alone(n) for p, n in copies.items()}, rel=3e-3)
    assert set(needs.line) == {"T1"}
    assert list(needs.value) == sorted(needs.value, reverse=True)
    if failures:
        assert needs.failure["a>c"] == "a - b"
        assert (
            dict(zip(found.failures.link, found.failures.disconnected, strict=True))["c - d"] == 4
        )


def test_a_port_behind_a_queue_that_bunches_its_cells_is_sized_in_place():
    burst = atmsim.OnOff(gap="20 us", mean_on="4 ms", mean_off="1 s")
    scenario = atmsim.Scenario(
        run={"duration": 3000},
        sources={"even": atmsim.CBR(rate=500), "burst": burst},
        links={
            "up": {"from": "a", "to": "b", "buffer": 600},
            "down": {"from": "b", "to": "c", "buffer": 8},
        },
        connections={
            "even": {"source": "even", "from": "a", "to": "c", "count": 2},
            "burst": {"source": "burst", "from": "a", "to": "b", "count": 3},
        },
    )
    needs = atmsim.plan(scenario, "links.*.rate", 1e-3, workers=1).needs.set_index("port").value
    assert needs["b>c"] > 2 * 1000  # alone, its two streams would fit in their own rate
    rates = {"links.up.rate": f"{needs['a>b']} cell/s", "links.down.rate": f"{needs['b>c']} cell/s"}
    assert (atmsim.run(scenario, set=rates).ports.clr_low <= 1e-3).all()


def test_blocking_from_end_to_end_meets_its_target_at_the_rates_found():
    contract = {"category": "cbr", "pcr": 100}
    calls = {
        name: {
            "from": name[0],
            "to": name[1],
            "arrivals": count,
            "holding": 4,
            "contract": contract,
        }
        for name, count in DEMANDS.items()
    }
    scenario = triangle(calls=calls, admission={"policy": "peak"})
    needs = (
        atmsim.plan(scenario, "links.*.rate", target_blocking=0.01).needs.set_index("port").value
    )
    assert needs["a>b"] == pytest.approx(3000, rel=1e-5)  # 20 erlangs need 30 circuits
    graph = nx.DiGraph(
        (*port.split(">"), {"rate": f"{rate} cell/s"}) for port, rate in needs.items()
    )
    assert 0.005 < atmsim.solve(scenario, set={"topology": graph}).calls.blocking.max() <= 0.01


@pytest.mark.parametrize("command", ["solve", "run"])
def test_failures_reroute_and_report_who_is_cut_off(command):
    found = getattr(atmsim, command)(triangle(), failures="links")
    rows = found.failures.set_index("link")
    exact = atmsim.solve(one_link(SOURCE, count=9, rate="1000 cell/s", buffer=10)).ports.clr[0]
    for link, port in ("a - b", "a>c"), ("a - c", "a>b"):
        assert rows.port[link] == port
        assert rows.clr[link] == pytest.approx(exact, rel=1e-9 if command == "solve" else 0.15)
    assert rows.index[0] in ("a - b", "a - c")
    assert dict(rows.disconnected) == {"a - b": 0, "a - c": 0, "b - c": 0, "c - d": 4}
    assert "c - d cuts off d" in " ".join(found.warnings)


def test_one_key_is_found_for_the_worst_failure_and_a_broken_route_is_given_up():
    scenario = triangle().with_changes({"connections.ab.route": ["a", "b"]})
    found = atmsim.plan(scenario, "topology.rate", 1e-6, failures="links")
    assert found.value == pytest.approx(alone(9), rel=3e-3)
    assert found.failure in ("a - b", "a - c")
    assert found.failures.clr.max() <= 1e-6
