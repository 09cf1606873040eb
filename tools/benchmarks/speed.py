"""Cell-hops a CPU-second, with default statistics, beside ns-3."""

import time

import atmsim
from benchmarks.rivals import Timing, ns3, plain_simpy
from benchmarks.workloads import shipped, workloads

REPEATS = 3


def timed(scenario: atmsim.Scenario) -> Timing:
    """The best of some runs, each from the scenario to its finished tables."""
    timings = []
    for _ in range(REPEATS):
        began = time.process_time()
        ports = atmsim.run(scenario, workers=1).ports
        timings.append(Timing(ports.offered.sum(), ports.lost.sum(), time.process_time() - began))
    return max(timings, key=lambda timing: timing.speed)


def report() -> None:
    rival = ns3(1000, REPEATS)

    def line(name: str, timing: Timing) -> None:
        ratio = f"{timing.speed / rival.speed:6.1f} × ns-3" if rival else ""
        loss = timing.lost / timing.cells
        print(f"  {name:36}{timing.speed / 1e6:7.2f} M/s {ratio}   loss {loss:.2e}", flush=True)

    if rival:
        line("ns-3, voice multiplexer", rival)
    else:
        print("  ns-3 skipped: it needs g++ and libns3-dev")
    line("plain SimPy, voice multiplexer", plain_simpy(300))
    for name, scenario in workloads():
        if scenario is None:
            print(f"  {name} skipped: ATMSIM_TEST_DATA must hold topologies/Atmnet.gml")
        else:
            line(name, timed(scenario))
    began = time.process_time()
    attempts = atmsim.run(shipped("trunk_group", 3e7)).calls.attempts.sum()
    print(f"  {'calls alone':36}{attempts / (time.process_time() - began):,.0f} attempts/s")
