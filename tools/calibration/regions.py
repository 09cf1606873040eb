"""The edge of the policy `sampled`, against plain runs with the numbers of calls held still."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import atmsim
from atmsim.analysis.boundaries import with_boundaries
from atmsim.execution.workers import Workers, no_progress
from atmsim.network.blueprint import Blueprint
from atmsim.runs.replicating import findings, replicate
from atmsim.scenario.build import build_network

SCENARIOS = Path(__file__).parents[2] / "scenarios"
ONE_KIND = {
    "voice, T1": (atmsim.OnOff(mean_on=0.35, mean_off=0.65, gap=0.006), "T1", 100),
    "2 Mbit/s, DS3": (atmsim.OnOff(mean_on=0.0212, mean_off=0.1908, gap=212e-6), "DS3", 500),
    "10 Mbit/s, OC-3": (atmsim.OnOff(mean_on=8.48e-3, mean_off=0.16112, gap=42.4e-6), "OC-3", 1000),
}


def cases() -> Iterator[tuple[str, atmsim.Scenario, list[list[float]]]]:
    """Each with the mixes of calls at which it is tried. None of the mixes is a measured one."""
    for name, (source, rate, buffer) in ONE_KIND.items():
        ends = {"from": "a", "to": "b"}
        scenario = atmsim.Scenario(
            sources={"s": source},
            links={"l": {**ends, "rate": rate, "buffer": buffer}},
            calls={"c": {**ends, "source": "s", "arrivals": 1, "holding": 180}},
            admission={"policy": "sampled", "target_clr": 1e-4},
        )
        yield name, scenario, [[1]]
    for name, target, mixes in (
        ("access_sizing", 1e-4, [[30, 1, 3], [6, 1, 6], [20, 1, 0], [2, 0, 1]]),
        ("access_node", 1e-3, [[40, 1, 2], [10, 1, 3], [25, 1, 0]]),
    ):
        changes = {"admission.policy": "sampled", "admission.target_clr": target}
        yield name, atmsim.Scenario.load(SCENARIOS / f"{name}.toml", changes), mixes


def worst_loss(network: Blueprint, counts: list[int], cells: float, workers: Workers) -> str:
    """Runs last twice as long as a call, so that their policers are as young as those of calls."""
    held = network.holding_still(counts)
    seconds = min(2 * min(flow.lifetime for flow in network.flows), cells / held.hop_rate / 10)
    runs = round(cells / held.hop_rate / seconds)
    run = replace(held, duration=seconds, warmup=0.5, replications=runs, seed=10**6)
    rows = findings(run, replicate(run, workers, no_progress)).tables["connections"]
    row, target = (
        max(rows, key=lambda row: row["lost"] and row["clr"]),
        network.admission.target_clr,
    )
    value, low, high = (row[key] / target for key in ("clr", "clr_low", "clr_high"))
    return f"{' + '.join(map(str, counts))} | {value:.2f} ({low:.2f} to {high:.2f})"


def report(cells: float, workers: Workers) -> None:
    print("| scenario | most calls admitted | loss over target | 3% more | loss over target |")
    print("|---" * 5 + "|")
    for name, scenario, mixes in cases():
        network = with_boundaries(build_network(scenario), workers)
        (edge,) = network.boundaries
        assert edge
        for mix in mixes:
            counts = [int(part / edge.fill(mix)) for part in mix]
            while edge.fill([counts[0] + 1, *counts[1:]]) <= 1:
                counts[0] += 1
            # Or one call more, and then one more again, as a limit within one call is allowed.
            more = np.round(1.03 * np.array(counts)).astype(int).tolist()
            rates = [flow.source.mean_rate for flow in network.flows]
            short = np.dot(1.03 * np.array(counts) - more, rates) / rates[0]
            more[0] = max(more[0] + math.ceil(short), counts[0] + 2)
            found = (worst_loss(network, each, cells, workers) for each in (counts, more))
            print(f"| {name} | {' | '.join(found)} |", flush=True)
