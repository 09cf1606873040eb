"""How long the answers of solve and plan take, and what a second worker gives a sweep."""

import time
from collections.abc import Callable

import atmsim
from benchmarks.workloads import SCENARIOS, one_link, shipped


def seconds(
    name: str, work: Callable[..., object], *arguments: object, **keywords: object
) -> float:
    began = time.perf_counter()
    work(*arguments, **keywords)
    taken = time.perf_counter() - began
    print(f"  {name:52}{taken:7.2f} s", flush=True)
    return taken


def report() -> None:
    voice = shipped("voice_mux", 10_000)
    atmsim.solve(SCENARIOS / "single_queue.toml")  # loads the kernels
    seconds("solve, 120 voice sources", atmsim.solve, voice)
    seconds("plan, voice sources for 1e-6", atmsim.plan, voice, "connections.phones.count", 1e-6)
    model = atmsim.fit(SCENARIOS / "lan_sample.csv", "cmpp", cells="one").source
    for copies, buffer in (1, 100), (1, 1000), (50, 100):
        scenario = one_link(model, 1, copies, 1e6).with_changes({"links.l.buffer": buffer})
        name = f"plan, rate for {copies} × 100 states, buffer {buffer}"
        seconds(name, atmsim.plan, scenario, "links.l.rate", 1e-9)
    grid = {"links.uplink.buffer": range(10, 490, 10)}
    one, two = (
        seconds(f"sweep of 48 points, {count} at a time", atmsim.sweep, voice, grid, workers=count)
        for count in (1, 2)
    )
    print(f"  two workers over one: {one / two:.2f} times")
