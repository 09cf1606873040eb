"""What a script needs to set a model beside its trace."""

import math
import tomllib

import numpy as np
import pytest

import atmsim

VOICE = atmsim.IPP(mean_on="350 ms", mean_off="650 ms", mean_gap="12 ms")


def test_copies_are_independent_and_repeatable():
    times = atmsim.generate(VOICE, copies=120, duration=400)
    assert (np.diff(times) >= 0).all()
    assert len(times) / 400 == pytest.approx(120 * VOICE.mean_rate, rel=0.02)
    variance = 120 * atmsim.describe(VOICE).rate_deviation ** 2 * 0.01**2 + 35
    assert atmsim.read_trace(times).counts(0.01).var() == pytest.approx(variance, rel=0.1)
    assert (atmsim.generate(VOICE, copies=120, count=1000) == times[:1000]).all()
    assert atmsim.generate(VOICE, copies=120, count=1, seed=2)[0] != times[0]


def test_copies_of_a_trace_are_shifted_and_end():
    source = atmsim.Replay(np.arange(10.0) ** 2)
    assert len(set(atmsim.generate(source, copies=3, duration=1000))) == 30
    with pytest.raises(atmsim.InputError, match="ends after 30 cells"):
        atmsim.generate(source, copies=3, count=31)


@pytest.mark.parametrize("copies", [0, -1, 1.5, "many", 10**7])
def test_bad_copies(copies):
    with pytest.raises(atmsim.InputError, match="copies"):
        atmsim.generate(VOICE, copies=copies, count=10)


def test_a_fit_without_evidence_has_the_same_model(tmp_path):
    times = atmsim.generate(VOICE, count=5000)
    quick = atmsim.fit(times, "mmpp2-moments", evidence=False, out=tmp_path / "model.toml")
    assert quick.source.to_dict() == atmsim.fit(times, "mmpp2-moments").source.to_dict()
    assert math.isnan(quick.mean_capacity_error) and quick.capacity.empty
    assert "mean_capacity_error" not in tomllib.loads((tmp_path / "model.toml").read_text())["fit"]
    assert "too short" not in repr(quick)
    with pytest.raises(atmsim.InputError, match="compare"):
        atmsim.fit(times, compare=True, evidence=False)


def test_the_loss_curve_is_the_simulators():
    times = atmsim.generate(VOICE, copies=20, count=20_000)
    curve = atmsim.loss_curve(times, rate=["600 cell/s", "700 cell/s"], buffer=np.array([2, 40]))
    assert list(curve.buffer) == [2, 2, 40, 40]
    for row in curve.itertuples():
        link = {"from": "a", "to": "b", "rate": f"{row.rate} cell/s", "buffer": row.buffer}
        scenario = atmsim.Scenario(
            run={"duration": 100},
            sources={"trace": atmsim.Replay(times)},
            links={"link": link},
            connections={"all": {"source": "trace", "from": "a", "to": "b"}},
        )
        port = atmsim.run(scenario).ports.iloc[0]
        assert (row.offered, row.lost) == (port.offered, port.lost)
        assert row.mean_wait_s == pytest.approx(port.mean_wait_s, rel=1e-6)


def test_an_unlimited_buffer_has_the_wait_of_pollaczek_and_khinchine():
    times = atmsim.generate(atmsim.Poisson(rate=500), count=400_000)
    (row,) = atmsim.loss_curve(times, load=0.5).itertuples()
    assert (row.buffer, row.lost) == (math.inf, 0)
    assert row.mean_wait_s == pytest.approx(0.5 / 1000, rel=0.03)


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({}, "either"),
        ({"load": 0.5, "rate": "T1"}, "either"),
        ({"load": 0}, "load"),
        ({"load": math.nan}, "load"),
        ({"rate": 500}, "unit"),
        ({"load": 0.5, "buffer": 1}, "buffer"),
        ({"load": 0.5, "buffer": []}, "buffer"),
        ({"load": [0.5] * 200, "buffer": range(2, 200)}, "limit"),
    ],
)
def test_bad_curves(keys, named):
    with pytest.raises(atmsim.InputError, match=named):
        atmsim.loss_curve([0.0, 1.0, 3.0], **keys)


def test_a_source_has_no_loss_curve():
    with pytest.raises(atmsim.InputError, match="generate"):
        atmsim.loss_curve(VOICE, load=0.5)
