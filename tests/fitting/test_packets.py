"""Fits that keep a trace's packets or frames, and what `fit` says of them."""

import numpy as np
import pytest
from support import MMPP_A, one_link

import atmsim
from atmsim.fitting import auto
from atmsim.fitting.copies import copies_rows
from atmsim.fitting.evidence import Yardstick
from atmsim.fitting.packets import packets_like
from atmsim.fitting.sampling import cells_of
from atmsim.fitting.verdict import verdict
from atmsim.sources.catalogue import load_model
from atmsim.traces.trace import Trace


def loss(source, count, rate, buffer):
    scenario = one_link(source, count=count, rate=rate, buffer=buffer)
    return atmsim.solve(scenario, workers=1, precision=0.3).ports.clr[0]


@pytest.mark.parametrize("stamped", ["start", "end"])
def test_sizes_and_spacing_are_those_of_the_measured_line(stamped):
    random = np.random.default_rng(1)
    cells = random.choice([2, 32], 20_000, p=[0.75, 0.25])
    idle = random.exponential(2e9, 20_000) * (random.random(20_000) < 0.8)
    ticks = np.cumsum(idle + 4e7 * np.roll(cells, stamped == "start")).astype(np.int64)
    packets = packets_like(Trace(ticks - ticks[0], record_cells=cells))
    assert (packets.sizes, packets.spacing) == ((88, 1528), 4e-5)
    assert packets.shares[1] == pytest.approx((cells == 32).mean(), abs=1e-4)


@pytest.mark.long
def test_copies_of_bellcores_model_lose_as_copies_of_bellcore_do(data, tmp_path):
    """On an OC-3, 27 lose 6.1e-6 with 100 cells; with 1,000, 46 fit at 1e-9."""
    trace = atmsim.read_trace(data / "arrivals/bellcore_pAug89_first100k.TL")
    fitted = atmsim.fit(trace, out=tmp_path / "lan.toml")
    model = load_model(tmp_path / "lan.toml")
    assert type(model) is atmsim.MMPP and model == fitted.source
    assert loss(model, 27, "OC-3", 100) == pytest.approx(6.1e-6, rel=0.4)
    assert loss(model, 44, "OC-3", 1000) < 1e-9 < loss(model, 49, "OC-3", 1000)
    assert np.abs(Yardstick(trace).sampled_errors(model, 4)).mean() < 0.03
    said = fitted.copies.query("350_000 < link_rate < 360_000 and buffer == 1000").trace_copies
    assert said.tolist() == pytest.approx([56, 46], abs=1)
    assert fitted.unseen_capacity_error == pytest.approx(fitted.halves_capacity_error, abs=0.04)
    assert not any("packets" in each for each in model.fit_record.cautions("m", None, {100}, 9))
    bare = load_model(tmp_path / "lan.toml", {"packets": False})
    assert any("packets" in each for each in bare.fit_record.cautions("m", None, {100}, 9))


@pytest.mark.long
def test_a_films_model_is_as_even_as_its_frames(data):
    """On a DS3 with 100 cells, 98 copies of the film fit at 1e-9."""
    trace = atmsim.read_trace(data / "video/tub_mpeg4_starwars4_verbose.dat")
    model = auto.fit(trace).source
    sample, errors = cells_of(model, 2_000_000, seed=1), Yardstick(trace).errors(model)
    for width in 0.001, 0.004:
        own, measured = (np.diff(each.counts(width)).var() for each in (sample, trace))
        assert own < 1.1 * measured
    assert np.abs(errors).mean() < 0.025
    assert loss(model, 94, "DS3", 100) < 1e-9 < loss(model, 103, "DS3", 100)


def test_the_estimate_of_copies_is_near_the_exact_count():
    fewer = 0
    for row in copies_rows(cells_of(MMPP_A, 500_000, seed=1), MMPP_A):
        if row["link_rate"] < 1e5 and row["buffer"] <= 300:
            scenario = one_link(MMPP_A, rate="DS3", buffer=row["buffer"])
            exact = atmsim.plan(scenario, "connections.c.count", row["target_clr"], workers=1).value
            assert row["model_copies"] == pytest.approx(exact, abs=1)
            assert row["trace_copies"] == pytest.approx(exact, abs=2)
            fewer += 1
    assert fewer == 4


def test_the_unseen_half_is_not_fitted():
    """The second half is twice as fast, so a model of the first asks for about half enough."""
    times = atmsim.generate(MMPP_A, count=60_000)
    fitted = atmsim.fit(
        np.append(times[:20_000], times[20_000] + (times[20_000:] - times[20_000]) / 2), "lambda"
    )
    assert fitted.unseen_capacity_error == pytest.approx(0.5, abs=0.08)


def one(errors):
    return [
        {"buffer": buffer, "target_clr": 1e-3, "capacity_error": error}
        for buffer, error in zip((30, 100, 300), errors, strict=True)
    ]


def many(counts):
    return [
        {"buffer": buffer, "target_clr": 1e-9, "trace_copies": 8, "model_copies": count}
        for buffer, count in zip((100, 1000), counts, strict=True)
    ]


@pytest.mark.parametrize(
    ("errors", "counts", "expected"),
    [
        ((0, 0.04, 0), (9, 7), "(buffers of 30 to 300 cells, up to about 4% off), and for many"),
        ((0, 0, 0), (29, 8), "many copies at losses down to 1e-9 (buffers of 1,000 cells"),
        ((0, -0.11, 0), (29, 10), "30 or 300 cells, up to about 1% off), but not for many;"),
        ((0.3, -0.2, -0.5), (8, 8), "but not for one copy; on a half"),
        ((0.3, -0.2, -0.5), (29, 4), "Do not size a link from this model"),
    ],
)
def test_the_verdict_names_only_what_the_evidence_supports(errors, counts, expected):
    assert expected in verdict(one(errors), many(counts), 0.09)
