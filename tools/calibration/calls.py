"""Seeded random scenarios with calls. Their calls last far longer than their bursts."""

from collections.abc import Callable

import atmsim
from calibration.scenarios import Random, Tables, between, markov, on_off, whole

_HOLDING = 8.0


def _calls(random: Random, classes: int, policy: str, **admission: float) -> Tables:
    sources, calls = {}, {}
    for number in range(classes):
        make = on_off if random.random() < 0.6 else markov
        burst, activity = between(random, 2, 15), between(random, 0.1, 0.5)
        sources[f"s{number}"] = source = make(random, burst, activity)
        peak, mean = 1.01 * max(source.envelope.rates), source.mean_rate
        rates = {"pcr": peak, "scr": min(1.4 * mean, peak)}
        calls[f"c{number}"] = {
            "source": f"s{number}", "from": "b", "to": "c", "holding": _HOLDING,
            "arrivals": between(random, 3, 40) / _HOLDING,
            "contract": {"category": "nrt-vbr", **rates, "mbs": 200},
        }  # fmt: skip
    link = {"from": "b", "to": "c", "rate": "T1", "buffer": whole(random, 10, 80)}
    settings = {"policy": policy, **admission}
    return {"sources": sources, "links": {"l": link}, "calls": calls, "admission": settings}


def unrefused(random: Random) -> Tables:
    return _calls(random, whole(random, 1, 5), "none")


def by_mean_rates(random: Random) -> Tables:
    return _calls(random, whole(random, 1, 3), "mean", utilization=random.uniform(0.8, 1.1))


def by_chernoff(random: Random) -> Tables:
    return _calls(random, 2, "chernoff", target_clr=0.1)


def by_measurement(random: Random) -> Tables:
    return _calls(random, 2, "measured", utilization=1.2, interval=0.5, intervals=3)


def reserved(random: Random) -> Tables:
    tables = _calls(random, 2, "mean", utilization=1.1)
    tables["calls"]["c0"]["reserve"] = 2 * tables["sources"]["s1"].mean_rate
    return tables


def in_classes(random: Random) -> Tables:
    tables = _calls(random, 2, "mean", utilization=1.1)
    tables["calls"]["c0"]["contract"]["category"] = "rt-vbr"
    tables["calls"]["c0"]["police"] = "discard"
    tables["calls"]["c1"] |= {"police": "tag", "packet": 300}
    tables["calls"]["c1"]["contract"] |= {"cdvt": "50 ms", "mbs": 40}
    link = tables["links"]["l"]
    link["buffer"] *= 3
    link |= {
        "scheduler": "priority",
        "packet_discard": "early",
        "tagged_threshold": link["buffer"] // 4,
    }
    return tables


def bursty_attempts(random: Random) -> Tables:
    tables = by_mean_rates(random)
    rate = tables["calls"]["c0"]["arrivals"]
    swing = between(random, 0.3, 3) / _HOLDING
    generator = [[-swing, swing], [swing, -swing]]
    tables["sources"]["rush"] = atmsim.MMPP(generator=generator, rates=[0.6 * rate, 1.4 * rate])
    tables["calls"]["c0"]["arrivals"] = "rush"
    return tables


def over_two_links(random: Random) -> Tables:
    tables = _calls(random, 3, "mean", utilization=1.1)
    calls, sources = tables["calls"], tables["sources"]
    calls["c0"]["from"] = "a"
    calls["c2"] |= {"from": "a", "to": "b"}
    load = sum(calls[f"c{n}"]["arrivals"] * _HOLDING * sources[f"s{n}"].mean_rate for n in (0, 2))
    tables["links"]["up"] = {"from": "a", "to": "b", "rate": f"{1.5 * load} cell/s", "buffer": 60}
    return tables


CALL_KINDS: dict[str, Callable[[Random], Tables]] = {  # for seeds from 20,000 on
    "calls, none": unrefused,
    "calls, mean": by_mean_rates,
    "calls, chernoff": by_chernoff,
    "calls, measured": by_measurement,
    "calls, reserved": reserved,
    "calls in classes": in_classes,
    "bursty attempts": bursty_attempts,
    "calls, two links": over_two_links,
}
