"""Seeded random scenarios of every kind that sampling covers. The link under test is `l`."""

from collections.abc import Callable
from typing import Any

import numpy as np

import atmsim
from atmsim.traces.trace import Trace

Random = np.random.Generator
Tables = dict[str, Any]


def between(random: Random, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def whole(random: Random, low: int, high: int) -> int:
    return round(between(random, low, high))


def on_off(random: Random, burst: float = 0, activity: float = 0) -> atmsim.Source:
    gap = between(random, 5e-4, 5e-3)
    on = gap * (burst or between(random, 2, 60))
    return atmsim.OnOff(
        gap=gap, mean_on=on, mean_off=on / (activity or between(random, 0.05, 0.6)) - on
    )


def markov(random: Random, burst: float = 0, activity: float = 0) -> atmsim.Source:
    if burst or random.random() < 0.4:
        like = on_off(random, burst, activity)
        return atmsim.IPP(mean_gap=like.gap, mean_on=like.mean_on, mean_off=like.mean_off)
    states = int(random.integers(2, 6))
    flows = np.exp(random.uniform(0, 5, (states, states)))
    rates = random.exponential(15, states) ** 2
    return atmsim.MMPP(generator=flows - np.diag(flows.sum(axis=1)), rates=rates)


def three_level(random: Random, burst: float = 0, activity: float = 0) -> atmsim.Source:
    gap, law = (
        between(random, 5e-4, 3e-3),
        str(random.choice(["exponential", "constant", "uniform"])),
    )
    if burst:
        ending, quantum = 3 / burst, 3 * gap
        waking = ending * activity / (1 - activity)
        return atmsim.ThreeLevel(
            transitions=[[1 - ending, ending], [waking, 1 - waking]],
            quantum=quantum, mean_gap=[gap, "inf"], gap_law=law,
        )  # fmt: skip
    later_stages = {"time_unit": gap / 10, "min_gap": gap / 5} if random.random() < 0.5 else {}
    return atmsim.ThreeLevel(
        transitions=random.dirichlet([1, 1, 1], 3),
        quantum=gap * random.uniform(2, 15, 3), mean_gap=[gap, 5 * gap, "inf"], gap_law=law,
        **later_stages,
    )  # fmt: skip


def self_similar(random: Random) -> atmsim.Source:
    rate = between(random, 200, 2000)
    return atmsim.SelfSimilar(
        rate=rate, deviation=rate * between(random, 0.2, 1), hurst=random.uniform(0.5, 0.85),
        step=between(random, 5, 40) / rate,
    )  # fmt: skip


def constant(random: Random) -> atmsim.Source:
    return atmsim.CBR(rate=between(random, 30, 500))


def pareto(random: Random) -> atmsim.Source:
    return atmsim.Pareto(rate=between(random, 50, 500), shape=random.uniform(1.5, 3))


def trace(random: Random) -> atmsim.Source:
    """Packets in bursts, or frames whose sizes drift."""
    if random.random() < 0.5:
        drift = np.convolve(random.normal(size=619), np.ones(20) / 20**0.5, "valid")
        cells = 15 * np.exp(0.4 * drift + 0.3 * random.normal(size=600)) * np.tile([3, 1, 1], 200)
        return atmsim.Replay(Trace.from_counts(cells.round(), 0.04, kind="frames"), repeat=True)
    gaps = random.exponential(np.repeat(random.choice([0.003, 0.04], 150), 10))
    sizes = random.choice([1, 2, 12, 32], len(gaps))
    ticks = ((gaps.cumsum() - gaps[0]) * 1e12).astype(np.int64)
    packets = Trace(ticks, record_cells=sizes, line_rate=between(random, 2e4, 3e5))
    return atmsim.Replay(packets, repeat=True)


def any_model(random: Random) -> atmsim.Source:
    return [on_off, markov, three_level, on_off, markov, self_similar][random.integers(6)](random)


def one_link(buffer: int, *connections: tuple[atmsim.Source, int, Tables], **link: Any) -> Tables:
    return {
        "sources": {f"s{n}": source for n, (source, _, _) in enumerate(connections)},
        "links": {"l": {"from": "b", "to": "c", "rate": "E3", "buffer": buffer, **link}},
        "connections": {
            f"c{n}": {"source": f"s{n}", "count": count, "from": "b", "to": "c", **keys}
            for n, (_, count, keys) in enumerate(connections)
        },
    }


def copies_of(make: Callable[[Random], atmsim.Source]) -> Callable[[Random], Tables]:
    return lambda random: one_link(whole(random, 15, 400), (make(random), whole(random, 2, 40), {}))


def in_packets(random: Random) -> atmsim.Source:
    source, kinds = (
        [markov, on_off, self_similar][random.integers(3)](random),
        random.integers(1, 4),
    )
    packets = {
        "sizes": [whole(random, 40, 1500) for _ in range(kinds)],
        "shares": random.dirichlet(np.ones(kinds)),
        "spacing": random.uniform(0, 0.5) / source.mean_rate * random.random(),
        "line_rate": f"{between(random, 5, 200) * source.mean_rate} cell/s",
    }
    return type(source)(**source.given(), packets=packets)


def in_frames(random: Random) -> atmsim.Source:
    source = [markov, on_off, self_similar][random.integers(3)](random)
    return type(source)(
        **source.given(), packets={"period": between(random, 3, 60) / source.mean_rate}
    )


def markovian_arrivals(random: Random) -> atmsim.Source:
    states = int(random.integers(2, 5))
    quiet, d1 = np.exp(random.uniform(0, 7, (2, states, states))) * [[[0.1]], [[1]]]
    d1 *= (random.random(d1.shape) < 0.4) | np.eye(states, k=1, dtype=bool)
    return atmsim.MAP(d0=quiet - np.diag((quiet + d1).sum(axis=1)), d1=d1)


def packets_discarded(random: Random) -> Tables:
    tables = copies_of([in_packets, in_frames][random.integers(2)])(random)
    tables["links"]["l"]["packet_discard"] = str(random.choice(["partial", "early"]))
    return tables


def constant_rates(random: Random) -> Tables:
    connections = [
        (constant(random), whole(random, 20, 150), {}) for _ in range(random.integers(1, 3))
    ]
    return one_link(whole(random, 4, 8), *connections)


def mix(random: Random) -> Tables:
    makers = any_model, any_model, [trace, constant, pareto][random.integers(3)]
    return one_link(
        whole(random, 15, 300), *((make(random), whole(random, 1, 20), {}) for make in makers)
    )


def hundreds(random: Random) -> Tables:
    return one_link(whole(random, 6, 25), (any_model(random), whole(random, 150, 600), {}))


def one_bursty(random: Random) -> Tables:
    make, burst = [on_off, markov, three_level][random.integers(3)], between(random, 20, 150)
    source = make(random, burst, between(random, 0.002, 0.1))
    return one_link(round(burst * random.uniform(2, 7)), (source, int(random.integers(1, 3)), {}))


def small_beside_large(random: Random) -> Tables:
    small = [on_off, markov][random.integers(2)](random, between(random, 10, 40), 0.003)
    large = atmsim.Poisson(rate=small.peak_rate * between(random, 0.2, 0.8))
    return one_link(whole(random, 30, 100), (large, 1, {}), (small, 1, {}))


def contract_for(source: atmsim.Source, random: Random, category: str = "nrt-vbr") -> Tables:
    peak = max(source.peak_rate, 2 * source.mean_rate)
    sustained = source.mean_rate * random.uniform(1.05, 1.8)
    return {
        "category": category,
        "pcr": peak,
        "cdvt": 5 / peak,
        "scr": sustained,
        "mbs": whole(random, 10, 150),
    }


def classes(random: Random) -> Tables:
    connections = [
        (
            source := any_model(random),
            whole(random, 2, 20),
            {"contract": contract_for(source, random, name)},
        )
        for name in ("rt-vbr", "nrt-vbr")
    ]
    buffer = whole(random, 40, 300)
    limits = {"rt-vbr": whole(random, 5, 30), "nrt-vbr": round(buffer * random.uniform(0.6, 1))}
    scheduler = str(random.choice(["priority", "wrr"]))
    weights = {"rt-vbr": int(random.integers(1, 5))}
    return one_link(
        buffer, *connections, scheduler=scheduler, class_buffers=limits, weights=weights
    )


def thresholds(random: Random) -> Tables:
    tagged, buffer = any_model(random), whole(random, 20, 150)
    keys = {"contract": contract_for(tagged, random), "police": "tag"}
    connections = (
        (tagged, whole(random, 2, 20), keys),
        (any_model(random), whole(random, 2, 15), {}),
    )
    return one_link(buffer, *connections, tagged_threshold=round(buffer * random.uniform(0.4, 0.9)))


def packet_discard(random: Random) -> Tables:
    own = (
        (trace(random), {})
        if random.random() < 0.3
        else (any_model(random), {"packet": whole(random, 200, 4000)})
    )
    connections = [(own[0], whole(random, 3, 25), own[1])]
    connections += [(any_model(random), whole(random, 1, 8), {})] * int(random.integers(2))
    return one_link(
        whole(random, 40, 300),
        *connections,
        packet_discard=str(random.choice(["partial", "early"])),
    )


def enforced(how: Tables) -> Callable[[Random], Tables]:
    def make(random: Random) -> Tables:
        source = [on_off, markov, trace][random.integers(3)](random)
        keys = {"contract": contract_for(source, random), **how}
        return one_link(whole(random, 10, 120), (source, whole(random, 5, 40), keys))

    return make


def downstream(random: Random) -> Tables:
    """One or two links feed the port. Each has cross traffic, and a load from light to heavy."""
    feeders = int(random.integers(1, 3))
    through = [
        (
            random.choice([any_model, any_model, constant])(random),
            whole(random, 3, 20),
            {"from": f"a{n}"},
        )
        for n in range(feeders)
    ]
    cross = [
        (
            on_off(random, between(random, 10, 80)),
            whole(random, 3, 15),
            {"from": f"a{n}", "to": "b"},
        )
        for n in range(feeders)
    ]
    local = [(any_model(random), whole(random, 1, 10), {})] * int(random.integers(2))
    tables = one_link(whole(random, 10, 120), *through, *cross, *local)
    for n, pair in enumerate(zip(through, cross, strict=True)):
        rate = sum(source.mean_rate * count for source, count, _ in pair) / random.uniform(
            0.35, 0.8
        )
        link = {
            "rate": f"{rate} cell/s",
            "buffer": whole(random, 50, 1000),
            "delay": random.uniform(0, 0.02),
        }
        tables["links"][f"up{n}"] = {"from": f"a{n}", "to": "b", **link}
    return tables


def ring(random: Random) -> Tables:
    source, count, nodes = any_model(random), whole(random, 2, 10), "bcad"
    link = {
        "rate": f"{3 * count * source.mean_rate / random.uniform(0.45, 0.7)} cell/s",
        "buffer": whole(random, 30, 150),
        "delay": 0.02,
    }
    return {
        "sources": {"s": source},
        "links": {
            "lmno"[n]: {"from": nodes[n], "to": nodes[(n + 1) % 4], **link} for n in range(4)
        },
        "connections": {
            f"c{n}": {"source": "s", "count": count, "route": list((nodes * 2)[n : n + 4])}
            for n in range(4)
        },
    }


def exactly_solvable(random: Random) -> Tables:
    connections = [
        (
            markov(random, between(random, 3, 50), between(random, 0.01, 0.5)),
            whole(random, 1, 9),
            {},
        )
        for _ in range(2)
    ]
    return one_link(whole(random, 10, 200), *connections)


KINDS: dict[str, Callable[[Random], Tables]] = {
    "exact": exactly_solvable,
    "trace": copies_of(trace),
    "on-off": copies_of(on_off),
    "constant": constant_rates,
    "three-level": copies_of(three_level),
    "Markov": copies_of(markov),
    "self-similar": copies_of(self_similar),
    "mix": mix,
    "hundreds": hundreds,
    "one bursty": one_bursty,
    "small beside large": small_beside_large,
    "classes": classes,
    "thresholds": thresholds,
    "packet discard": packet_discard,
    "policer": enforced({"police": "discard"}),
    "shaper": enforced({"shape": True, "shape_limit": 2}),
    "downstream": downstream,
    "ring": ring,
}
MORE_KINDS: dict[str, Callable[[Random], Tables]] = {  # for seeds from 10,000 on
    "packets": copies_of(in_packets),
    "frames": copies_of(in_frames),
    "MAP": copies_of(markovian_arrivals),
    "own packets discarded": packets_discarded,
}


def scenario_of(seed: int, kinds: dict[str, Any] | None = None) -> tuple[str, atmsim.Scenario]:
    kinds = kinds or (KINDS if seed < 10_000 else MORE_KINDS)
    kind = list(kinds)[seed % len(kinds)]
    return kind, atmsim.Scenario(run={"seed": seed}, **kinds[kind](np.random.default_rng(seed)))
