"""Input past a limit is refused before it can take much memory or time."""

import gzip
import json
import re
import subprocess
import sys
import zipfile

import networkx as nx
import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet
from support import ROOT, SCENARIOS, one_link, peak_memory

import atmsim
from atmsim import limits

VOICE = str(SCENARIOS / "voice_mux.toml")
# Runs commands in one process that the system stops at 60 s of CPU or 2 GB of data.
CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
from atmsim.cli import execute
for arguments in json.load(sys.stdin):
    try:
        execute(arguments)
    except SystemExit as ended:
        print("status", ended.code, file=sys.stderr)
"""


def run(*changes, scenario=VOICE):
    return ["run", str(scenario), *(part for change in changes for part in ("--set", change))]


CASES = {
    "states": (run(f"sources.voice={{model='cmpp', circulant={[0] * 99_999}, rates=[1]}}"), 1_024),
    "connections": (run("connections.phones.count=1000001"), 1_000_000),
    "calls": (
        run(
            "admission.policy=none",
            "calls.phones.arrivals=1e5",
            scenario=SCENARIOS / "trunk_group.toml",
        ),
        1_000_000,
    ),
    "tables": (run(scenario="tables.toml"), 100_000),
    "links": (run("topology.file=links.gml", scenario="empty.toml"), 10_000),
    "buffer": (run("links.uplink.buffer=10000001"), 10_000_000),
    "delay": (run("links.uplink.delay=6 d"), 432_000),
    "rate": (run("links.uplink.rate=1e300 cell/s"), 10_000_000_000),
    "run length": (run("run.duration=101 d"), 8_640_000),
    "run of calls": (
        run("run.duration=40000 d", scenario=SCENARIOS / "trunk_group.toml"),
        3_153_600_000,
    ),
    "work": (run("sources.voice.mean_gap=1 ps", "run.duration=1 d"), 10**14),
    "replications": (run("run.replications=10001"), 10_000),
    "recording": ([*run(), "--record", "--out", "o"], 5_000_000),
    "grid": (["sweep", VOICE, "--vary", "run.seed=1..999999999999"], 10_000),
    "runs": (
        ["sweep", VOICE, "--vary", "run.seed=1..200", "--set", "run.replications=10000"],
        1_000_000,
    ),
    "generated": (["generate", f"{VOICE}:voice", "--count", "1e12", "--out", "x.npy"], 200_000_000),
    "scenario size": (run(scenario="huge.toml"), 32 * 2**20),
    "trace size": (["describe", "huge.txt"], 4 * 2**30),
    "unpacked size": (["describe", "bomb.gz"], 4 * 2**30),
    "records": (["describe", "long.npy"], 50_000_000),
    "fixed-size text": (["describe", "wide.parquet"], 2**29),
    "shared strings": (["describe", "wordy.xlsx"], 4_000_000),
    "one long string": (["describe", "runs.xlsx"], 32 * 2**20),
    "dotted key": (run(scenario="dotted.toml"), 100),
    "dotted flag": (run("a." * 5000 + "b=1"), 100),
}


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    for name in "huge.toml", "huge.txt":
        with (folder / name).open("wb") as file:
            file.truncate(5 * 2**30)  # sparse
    (folder / "bomb.gz").write_bytes(gzip.compress(b"1\n" * 2**23) * 300)
    with (folder / "long.npy").open("wb") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": (50_000_001,)}
        np.lib.format.write_array_header_1_0(file, header)
        file.truncate(file.tell() + 50_000_001)
    wide = pa.table({"note": pa.array([bytes(10**6)] * 20, pa.binary(10**6)), "time": range(20)})
    with parquet.ParquetWriter(folder / "wide.parquet", wide.schema, compression="zstd") as file:
        for _ in range(30):
            file.write_table(wide)
    for name, strings in ("wordy", b"<si><t>a</t></si>" * 4_100_000), ("runs", b"<r/>" * 10**7):
        with zipfile.ZipFile(folder / f"{name}.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
            book.writestr("[Content_Types].xml", "")
            book.writestr("xl/sharedStrings.xml", strings)
    (folder / "dotted.toml").write_text("a . 'b'." * 50_000 + "c = 1")
    (folder / "empty.toml").touch()
    (folder / "tables.toml").write_text(
        "[connections]\n" + "".join(f"c{n}.source = 's'\n" for n in range(100_001))
    )
    nodes = "".join(f"node [ id {n} ] edge [ source {n} target 0 ] " for n in range(10_002))
    (folder / "links.gml").write_text(f"graph [ {nodes} ]")
    commands = json.dumps([arguments for arguments, _ in CASES.values()])
    done = subprocess.run(
        [sys.executable, "-c", CAPPED], input=commands, cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return dict(zip(CASES, re.findall(r"(.*)\nstatus (\d+)", done.stderr), strict=True))


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_past_each_limit_the_refusal_names_it(answers):
    for case, (message, status) in answers.items():
        assert status == "2", case
        assert re.search(rf"\b{CASES[case][1]}\b", message.replace(",", "")), (case, message)


@pytest.mark.parametrize("scheduler", ["fifo", "priority"])
def test_the_largest_buffers_take_no_memory_until_they_fill(scheduler):
    line = {"graph": nx.path_graph(41), "rate": "OC-3", "buffer": limits.BUFFER}
    scenario = atmsim.Scenario(
        run={"duration": 1},
        sources={"s": atmsim.Poisson(rate=1000)},
        topology=line | {"scheduler": scheduler},
        connections={"c": {"source": "s", "from": 0, "to": 40}},
    )
    atmsim.run(scenario)  # compiles
    assert peak_memory(scenario) < 100e6


@pytest.mark.parametrize("scheduler", ["fifo", "wrr"])
def test_a_buffer_grows_as_it_fills_and_keeps_its_cells_in_order(scheduler):
    scenario = one_link(
        atmsim.CBR(rate=2000, phase=0), rate="1000 cell/s", buffer=100_000, duration=150,
        link={"scheduler": scheduler}, train_cells=3000,
    )  # fmt: skip
    results = atmsim.run(scenario)
    port, flow = results.ports.iloc[0], results.connections.iloc[0]
    assert (port.max_queue, port.lost) == (100_000, 50_001)
    assert port.mean_queue == pytest.approx((100 * 50_000 + 50 * 100_000) / 150, abs=1)
    assert flow.mean_delay_s == pytest.approx(37.5, abs=0.002)


def test_the_manual_states_every_limit():
    stated = re.findall(r"\| ([\d,]+) \|$", (ROOT / "docs/limits.md").read_text("utf-8"), re.M)
    units = {"SECONDS": limits.DAY, "BYTES": 2**20}
    actual = [
        value / units.get(name.split("_")[-1], 1)
        for name, value in vars(limits).items()
        if name.isupper() and name != "DAY"
    ]
    assert sorted(float(number.replace(",", "")) for number in stated) == sorted(actual)
