"""Memory and start-up time of the command line."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.workloads import SCENARIOS


def measure(*arguments: object, **environment: str) -> tuple[float, float]:
    """The wall-clock seconds and the peak megabytes of one command."""
    return usage(*arguments, **environment)[::2]


def usage(*arguments: object, **environment: str) -> tuple[float, float, float]:
    """Likewise, with the CPU-seconds between the two."""
    # A small go-between starts it, as a child's peak would begin at this process's own.
    between = (
        "import resource, subprocess as s, sys;"
        "s.run(sys.argv[1:], check=True, stdout=s.DEVNULL, stderr=s.DEVNULL);"
        "u = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(u.ru_utime + u.ru_stime, u.ru_maxrss)"
    )
    command = [sys.executable, "-Sc", between, sys.executable, "-m", "atmsim", *map(str, arguments)]
    began = time.perf_counter()
    cpu, peak = map(float, subprocess.check_output(command, env=os.environ | environment).split())
    return (
        time.perf_counter() - began,
        cpu,
        peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024),
    )


def show(name: str, seconds: float, megabytes: float) -> None:
    print(f"  {name:44}{seconds:7.2f} s {megabytes:6.0f} MB", flush=True)


def report() -> None:
    voice = ["run", SCENARIOS / "voice_mux.toml", "--set", "run.replications=1", "--set"]
    show("atmsim --help", *min(measure("--help") for _ in range(3)))
    with tempfile.TemporaryDirectory() as empty:
        show("first run, compiling", *measure(*voice, "run.duration=1", ATMSIM_CACHE=empty))
    show("tiny run", *min(measure(*voice, "run.duration=1") for _ in range(4)))
    for cells in 10**8, 10**9:
        show(f"{cells:,} cells", *measure(*voice, f"run.duration={cells / 3500}"))
