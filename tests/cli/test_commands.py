import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import SCENARIOS, VOICE

import atmsim

VOICE_MUX = SCENARIOS / "voice_mux.toml"


def test_json_csv_and_python_hold_the_same_tables_and_the_recorded_scenario_runs_again(cli):
    done = cli("run", VOICE_MUX, "--set", "run.duration=20 s", "--json", "--out", "out")
    printed = json.loads(done.out, parse_constant=pytest.fail)
    assert (printed["seed"], printed["version"]) == (1, atmsim.__version__)
    again = atmsim.run(printed["scenario"])
    assert again.to_dict() == printed == json.loads(Path("out/results.json").read_text())
    for name in "ports", "connections", "queues":
        written = pd.read_csv(f"out/{name}.csv", keep_default_na=False)
        pd.testing.assert_frame_equal(written, again[name], check_dtype=False)


@pytest.mark.parametrize(
    ("name", "read"),
    [("x.npy", np.load), ("x.csv", pd.read_csv), ("x.parquet", pd.read_parquet)],
)
def test_generate_writes_the_cell_times(cli, name, read):
    assert (
        cli("generate", f"{VOICE_MUX}:voice", "--count", 500, "--seed", 4, "--out", name).status
        == 0
    )
    expected = atmsim.generate(VOICE, count=500, seed=4)
    assert np.ravel(read(name)) == pytest.approx(expected, abs=1e-13, rel=0)


def test_describe_reads_a_model_file(cli):
    Path("m.toml").write_text(
        'format = 1\nmodel = "poisson"\nrate = "424 kbit/s"\n[fit]\nmethod = "x"'
    )
    assert json.loads(cli("describe", "m.toml", "--json").out)["mean_rate"] == 1000
    assert "1,000 /s (424 kbit/s" in cli("describe", "m.toml").out


def test_examples_are_copied_out_but_never_over_a_users_changes(cli):
    assert "voice_mux.toml" in cli("examples").out
    assert cli("examples", "here").status == cli("examples", "here").status == 0
    Path("here/voice_mux.toml").write_text("mine")
    assert "left as it is" in cli("examples", "here").err
    assert Path("here/voice_mux.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "needless"),
    [
        (["--help"], ("numpy", "numba", "pandas", "pydantic")),
        (["run", VOICE_MUX, "--set", "run.duration=1", "--workers", "1"], ("pyarrow", "pandas")),
    ],
)
def test_a_command_imports_nothing_heavy_that_it_does_not_need(arguments, needless):
    command = [sys.executable, "-X", "importtime", "-m", "atmsim", *arguments]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "typer" in imported
    assert not any(heavy in imported for heavy in needless)


@pytest.mark.parametrize("workers", ["1", "2"])
def test_ctrl_c_stops_a_run_that_would_take_hours(tmp_path, workers):
    arguments = [
        "run",
        VOICE_MUX,
        "--set",
        "run.duration=90 d",
        "--workers",
        workers,
        "--out",
        tmp_path / "o",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "atmsim", *arguments],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        while not (tmp_path / "o").exists() and process.poll() is None:
            time.sleep(0.1)
        time.sleep(1)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        _, err = process.communicate(timeout=60)
    assert process.returncode == 130
    assert "Traceback" not in err


def test_the_bellcore_trace_replays_with_exactly_the_known_loss(cli, data):
    Path("s.toml").write_text(f"""
        sources.lan = {{ model = "trace", file = '{data}/arrivals/bellcore_pAug89_first100k.TL', cells = "one" }}
        links.l = {{ from = "a", to = "b", rate = "500 cell/s", buffer = 20 }}
        connections.c = {{ source = "lan", from = "a", to = "b" }}
    """)  # noqa: E501
    (port,) = json.loads(cli("run", "s.toml", "--json").out)["ports"]
    assert (port["offered"], port["lost"]) == (100_001, 6_731)
    assert port["mean_wait_s"] == pytest.approx(15.056687e-3, abs=1e-9)


def test_the_bellcore_trace_crosses_the_atmnet_backbone_as_aal5_cells(cli, data):
    Path("s.toml").write_text(f"""
        run.duration = 253
        topology = {{ file = '{data}/topologies/Atmnet.gml', buffer = 32 }}
        sources.lan = {{ model = "trace", file = '{data}/arrivals/bellcore_pAug89_first100k.TL' }}
        sources.other = {{ model = "onoff", mean_on = "1 ms", mean_off = "50 ms", gap = "4 us" }}
        connections.lan = {{ source = "lan", from = "Seattle", to = "New York" }}
        connections.other = {{ source = "other", count = 3, from = "Denver", to = "Houston" }}
    """)
    results = json.loads(cli("run", "s.toml", "--json").out)
    lan = results["connections"][0]
    assert lan["offered"] == lan["delivered"] + lan["lost"] == 1_019_499
    assert lan["lost"] > 0
    assert 1 < lan["min_delay_s"] * 200_000 / 3870 < 2  # the direct line is 3,870 km
    assert results["ports"][0]["port"] == "Seattle>Oakland"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs a device that is always full")
def test_output_to_a_full_disk_gets_a_message():
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "atmsim", "describe", f"{VOICE_MUX}:voice"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.splitlines()[-1][:30]) == (
        2,
        "Error: the output cannot be wr",
    )
