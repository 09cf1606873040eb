"""Each mistake gets one message that names the file, the key and the cure."""
# ruff: noqa: E501 (a case to a line)

import json
from pathlib import Path

import pytest
from support import SCENARIOS

VOICE_MUX = (SCENARIOS / "voice_mux.toml").read_text()
IPP = VOICE_MUX[VOICE_MUX.index('model = "ipp"') : VOICE_MUX.index("[links")]
THREE_LEVEL = 'model = "three_level"\ntransitions = [[0, 1], [1, 0]]\nquantum = 1\n'
ISLAND = '[links.far]\nfrom = "x"\nto = "y"\nrate = "T1"\nbuffer = 5\n[connections.far]\nsource = "voice"\n'


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("buffer =", "bufer =", "links.uplink.bufer: unknown key. Did you mean 'buffer'?"),
        ("[run]", "[runs]", "runs: unknown key. Did you mean 'run'?"),
        ("mean_on", "mean_onn", "sources.voice.mean_onn: unknown key. Did you mean 'mean_on'?"),
        ('"ipp"', '"IPPP"', "sources.voice.model: 'IPPP' is not a model. Did you mean 'ipp'?"),
        ('"350 ms"', '"350 Mbit/s"', "sources.voice.mean_on: 'Mbit/s' is not a unit of time. Use"),
        ('"350 ms"', '"0,35 s"', "decimal point"),
        ('"350 ms"', "-1", "mean_on: '-1' is negative"),
        ('"350 ms"', "nan", "mean_on: cannot read"),
        ('"350 ms"', "true", "mean_on: cannot read"),
        ('"350 ms"', '"inf"', "mean_on: cannot be infinite"),
        ('"350 ms"', "350 ms", "line 12"),
        ('"350 ms"', "\u201c350 ms\u201d", "curly quotes"),
        ('"1.5 Mbit/s"', "1500000", "links.uplink.rate: a link's rate needs a unit"),
        ('"1.5 Mbit/s"', '"1.5 MB/s"', "'MB/s' is not a unit of rate"),
        ('"1.5 Mbit/s"', '"OC-33"', "Give a bit rate, or one of: T1"),
        ("buffer = 100", "buffer = 0", "links.uplink.buffer: 0 does not fit"),
        ("buffer = 100", "buffer = 1.5", "Give a whole number"),
        ("buffer = 100", "", "links.uplink.buffer: port mux>core has no buffer"),
        ('duration = "1000 s"', "", "run.duration: this key is missing"),
        ('source = "voice"', 'source = "voise"', "phones.source: there is no source 'voise'. Did"),
        ("[connections.phones]", ISLAND + 'from = "mux"\nto = "cor"\n[connections.p]', "far.to: there is no node 'cor'. Did you mean 'core'?"),
        ("[connections.phones]", ISLAND + 'from = "mux"\nto = "x"\n[connections.p]', "far.to: no path leads from 'mux' to 'x'. Add a link"),
        ("[connections.phones]", ISLAND + 'route = ["mux", "y"]\n[connections.p]', "far.route: no link leads from 'mux' to 'y', only to: core"),
        ("count = 120", 'route = ["mux", "core", "mux", "core"]', "same port twice"),
        ("[run]", "format = 2\n[run]", "format: this release reads format 1"),
        (IPP, 'model = "mmpp"\ngenerator = [[-1, 2], [1, -1]]\nrates = [1, 2]\n', "voice.generator: row 1 sums to 1, not 0. Its diagonal entry should be -2"),
        (IPP, 'model = "mmpp"\ngenerator = [[0, 0], [0, 0]]\nrates = [1, 2]\n', "states 1 and 2 never reach each other"),
        (IPP, 'model = "mmpp"\ngenerator = [[-1, 1], [1, -1]]\nrates = [1]\n', "rates: has 1 entries"),
        (IPP, 'model = "cmpp"\ncirculant = [-1, 2]\nrates = [1, 2]\n', "circulant: row 1 sums to 1"),
        (IPP, THREE_LEVEL.replace("[1, 0]]", "[0.9, 0]]") + "mean_gap = 1\n", "transitions: row 2 sums to 0.9, not 1"),
        (IPP, THREE_LEVEL + "mean_gap = [0, 1]\n", "time_unit: this key is missing"),
        (IPP, THREE_LEVEL + "mean_gap = 0.1\nmin_gap = 1\n", "min_gap: is too long"),
        (IPP, THREE_LEVEL + 'mean_gap = [1, "2 x"]\n', "mean_gap, entry 2: 'x' is not a unit"),
        (IPP, THREE_LEVEL + 'mean_gap = 1\ngap_law = "pareto"\n', "needs its spread"),
        (IPP, 'model = "trace"\nfile = "gone.txt"\n', "sources.voice: gone.txt: no such file"),
        (IPP, 'file = "bad.toml"\n', "model: this key is missing"),
    ],
)  # fmt: skip
def test_a_mistake_in_a_scenario(cli, old, new, expected):
    assert old in VOICE_MUX
    Path("bad.toml").write_text(VOICE_MUX.replace(old, new, 1), encoding="utf-8")
    done = cli("run", "bad.toml")
    assert (done.status, done.out) == (2, "")
    assert done.err.startswith("Error: bad.toml: ")
    assert expected in done.err
    assert done.err.count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("run voice_mux.tml", "Did you mean 'voice_mux.toml'?"),
        ("run .", "is a folder"),
        ("run voice_mux.toml --set seed", "Write KEY=VALUE"),
        ("run voice_mux.toml --set connections.phone.count=3", "Did you mean 'phones'?"),
        ("run voice_mux.toml --set run.seed.x=3", "run.seed: is a value"),
        ("run voice_mux.toml --out voice_mux.toml", "cannot be written"),
        ("describe voice_mux.toml", "voice_mux.toml:NAME"),
        ("describe voice_mux.toml:vioce", "Did you mean 'voice'?"),
        ("generate voice_mux.toml:voice --out x.npy", "--count N or --duration T"),
        ("generate voice_mux.toml:voice --count 5 --out x.doc", ".npy"),
    ],
)
def test_a_mistake_on_the_command_line(cli, arguments, expected):
    Path("voice_mux.toml").write_text(VOICE_MUX)
    done = cli(*arguments.split())
    assert done.status == 2
    assert expected in done.err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_scenario_saved_on_windows_reads_the_same(cli, encoding):
    text = VOICE_MUX.replace("12 ms", "12000 µs").replace("1000 s", "5 s")
    Path("a.toml").write_text(text, encoding="utf-8")
    Path("b.toml").write_text(text, encoding=encoding, newline="\r\n")
    plain, windows = (json.loads(cli("run", name, "--json").out) for name in ("a.toml", "b.toml"))
    assert windows | {"warnings": []} == plain | {"warnings": []}
    assert ("Windows-1252" in windows["warnings"][0]) == (encoding == "cp1252")
