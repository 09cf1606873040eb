"""What a loss near 1e-9 costs, beside a plain run of a billion voice cells, as whole commands."""

import itertools
import os
import tempfile
import time
from pathlib import Path
from random import Random

import networkx as nx
import tomli_w

import atmsim
from atmsim.admission.policies import POLICIES
from atmsim.analysis.boundaries import with_boundaries
from atmsim.execution.workers import Workers, no_progress
from atmsim.network.simulation import Simulation
from atmsim.scenario.build import build_run
from benchmarks.footprint import usage
from benchmarks.workloads import SCENARIOS

DATA = Path(os.environ.get("ATMSIM_TEST_DATA", ""))
TRACES = {  # and the copies that lose about 1e-9 on an OC-3, by buffer
    "Bellcore": ("arrivals/bellcore_pAug89_first100k.TL", {100: 9, 1000: 47}),
    "Star Wars": ("video/tub_mpeg4_starwars4_verbose.dat", {100: 417, 1000: 440}),
}


def show(name: str, unit: float, *arguments: object) -> None:
    _, cpu, megabytes = usage(*arguments, "--workers", 1)
    print(f"  {name:44}{cpu:6.1f} CPU-s {cpu / unit:5.2f} billion {megabytes:6.0f} MB", flush=True)


def _billion_cells() -> float:
    voice = ["run", SCENARIOS / "voice_mux.toml", "--set", "run.replications=1", "--set"]
    usage(
        "plan", SCENARIOS / "lan_sample.csv", "--link", "E3", "--buffer", 50, "--target-clr", 1e-6
    )
    usage(*voice, "run.duration=1")  # these two compile
    unit = usage(*voice, f"run.duration={1e9 / 3500}")[1]
    print(f"  {'a billion voice cells':44}{unit:6.1f} CPU-s")
    return unit


def report() -> None:
    if not all((DATA / path).is_file() for path, _ in TRACES.values()):
        print("  skipped: ATMSIM_TEST_DATA must hold the Bellcore and Star Wars traces")
        return
    unit = _billion_cells()
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder, "s.toml")
        for name, (path, copies) in TRACES.items():
            for buffer, count in copies.items():
                ends = {"from": "a", "to": "b"}
                tables = {
                    "sources": {"s": {"model": "trace", "file": str((DATA / path).resolve())}},
                    "links": {"l": {**ends, "rate": "OC-3", "buffer": buffer}},
                    "connections": {"c": {**ends, "source": "s", "count": count}},
                }
                scenario.write_text(tomli_w.dumps(tables))
                show(f"solve, {count} × {name}, buffer {buffer}", unit, "solve", scenario)
                question = "--link", "OC-3", "--buffer", buffer, "--target-clr", 1e-9
                show(f"plan, {name}, buffer {buffer}", unit, "plan", DATA / path, *question)
        wall = [usage("plan", DATA / path, *question, "--workers", n)[0] for n in (1, 2)]
    print(f"  the last on one worker and on two: {wall[0]:.0f} and {wall[1]:.0f} s")
    if (topology := DATA / "topologies" / "Atmnet.gml").is_file():
        backbone(topology, unit)


def sizing() -> None:
    """Comparing all policies on the access node, and sizing Atmnet for every single failure."""
    unit = _billion_cells()
    with tempfile.TemporaryDirectory() as folder:
        vary = "--vary", f"admission.policy={','.join(POLICIES)}", "--by", "solver"
        # A target of its own keeps the measured region from being found in the cache.
        target = "--set", f"admission.target_clr={1e-9 * (1 + time.time() % 1 / 1e6)}"
        show("all policies at 1e-9", unit, "sweep", SCENARIOS / "access_node.toml", *vary, *target)
        if (topology := DATA / "topologies" / "Atmnet.gml").is_file():
            pairs, random = itertools.permutations(nx.read_gml(topology), 2), Random(1)
            rows = (f'"{a}","{b}",{random.randint(8, 40)}\n' for a, b in pairs)
            Path(folder, "demands.csv").write_text("from,to,count\n" + "".join(rows))
            source = {"model": "onoff", "mean_on": "10 ms", "mean_off": "40 ms", "gap": "1.1 ms"}
            tables = {
                "sources": {"s": source},
                "topology": {"file": str(topology.resolve()), "buffer": 100},
                "demands": {"d": {"file": "demands.csv", "source": "s"}},
            }
            Path(folder, "s.toml").write_text(tomli_w.dumps(tables))
            question = "--find", "links.*.rate", "--target-clr", 1e-9, "--failures", "links"
            show(
                "Atmnet, 420 demands, all failures", unit, "plan", Path(folder, "s.toml"), *question
            )
    _decisions()


def _decisions() -> None:
    """Calls decided a second, without cells, once the region is known."""
    speeds = {}
    for policy in "peak", "sampled":
        changes = {"admission.policy": policy, "run.duration": "4 d"}
        network = build_run(atmsim.Scenario.load(SCENARIOS / "access_sizing.toml", changes))
        network, began = with_boundaries(network, Workers(1)), time.process_time()
        outcome = Simulation(network, 0, no_progress, cells=False).run()
        speeds[policy] = outcome.readings["calls"]["attempts"][-1].sum() / (
            time.process_time() - began
        )
    print(f"  calls a second, sampled over peak: {speeds['sampled'] / speeds['peak']:.2f}")


def backbone(path: Path, unit: float) -> None:
    """24 on-off sources from every city to every other load the busiest of 44 ports to 80%."""
    pairs = itertools.permutations(nx.read_gml(path), 2)
    scenario = atmsim.Scenario(
        sources={"s": atmsim.OnOff(mean_on="10 ms", mean_off="40 ms", gap="1.1 ms")},
        topology={"file": path, "buffer": 100, "payload_rates": False},
        connections={
            f"{a}-{b}": {"source": "s", "count": 24, "from": a, "to": b} for a, b in pairs
        },
    )
    began = time.process_time()
    ports = atmsim.solve(scenario, workers=1).ports
    cpu, bounded = time.process_time() - began, ports[ports.method != "sampled"]
    print(
        f"  {'solve, Atmnet with 420 demands':44}{cpu:6.1f} CPU-s {cpu / unit:5.2f} billion; "
        f"{len(ports) - len(bounded)} ports sampled, the worst {ports.clr.max():.1e}; "
        f"{len(bounded)} at most {bounded.clr.max():.1e}"
    )
