"""Cell-hops a CPU-second, with default statistics, beside ns-3."""

import time
from collections.abc import Callable
from functools import partial
from statistics import median

import atmsim
from benchmarks.rivals import Timing, built_ns3, plain_simpy
from benchmarks.workloads import shipped, workloads

ROUNDS = 5


def timed(scenario: atmsim.Scenario) -> Timing:
    """From the scenario to its finished tables."""
    began = time.process_time()
    ports = atmsim.run(scenario, workers=1).ports
    return Timing(ports.offered.sum(), ports.lost.sum(), time.process_time() - began)


def compare(name: str, work: Callable[[], Timing], ns3: Callable[[], Timing] | None) -> None:
    """The two take turns, so that a machine whose speed drifts treats them alike."""
    timings, ratios = [], []
    for _ in range(ROUNDS):
        timings.append(work())
        ratios += [timings[-1].speed / ns3().speed] if ns3 else []
    speed, loss = median(each.speed for each in timings), timings[0].lost / timings[0].cells
    beside = f"{median(ratios):6.1f} × ns-3 ({min(ratios):.1f} to {max(ratios):.1f})" if ns3 else ""
    print(f"  {name:36}{speed / 1e6:7.2f} M/s, loss {loss:.2e} {beside}", flush=True)


def report() -> None:
    timed(shipped("voice_mux", 1))  # loads the libraries
    with built_ns3(seconds=300) as ns3:
        if ns3:
            compare("ns-3, voice multiplexer", ns3, None)
        else:
            print("  ns-3 skipped: it needs g++ and libns3-dev")
        compare("plain SimPy, voice multiplexer", partial(plain_simpy, 100), ns3)
        for name, scenario in workloads():
            if scenario is None:
                print(f"  {name} skipped: ATMSIM_TEST_DATA must hold topologies/Atmnet.gml")
            else:
                compare(name, partial(timed, scenario), ns3)
    began = time.process_time()
    attempts = atmsim.run(shipped("trunk_group", 3e7)).calls.attempts.sum()
    print(f"  {'calls alone':36}{attempts / (time.process_time() - began):,.0f} attempts/s")
