"""What holds for every published method."""

import json

import numpy as np
import pytest
from support import MMPP_A

import atmsim
from atmsim.fitting import methods
from atmsim.fitting.base import NotApplicable
from atmsim.traces.trace import Trace

METHODS = {name: fit for name, fit in methods.METHODS.items() if name != "auto"}
RANDOM = np.random.default_rng(1)


def from_gaps(seconds, **fields):
    return Trace(np.r_[0, np.cumsum(np.round(np.multiply(seconds, 1e12)))].astype(int), **fields)


def from_counts(counts, step=1.0):
    return Trace.from_counts(np.asarray(counts), step)


AWKWARD = {
    "one record": from_gaps([]),
    "two records": from_gaps([1]),
    "one instant": from_gaps([0] * 50),
    "packets at one instant": from_gaps([0] * 50, record_cells=np.full(51, 10)),
    "zero gaps": from_gaps([1e-6, 0, 0, 1e-6]),
    "batches": from_gaps(RANDOM.exponential(1e-3, 5_000) * (RANDOM.random(5_000) < 0.2)),
    "an hour's gap": from_gaps(np.insert(RANDOM.exponential(1e-3, 5_000), 2_000, 3_600)),
    "an hour among even gaps": from_gaps([1e-3] * 500 + [3_600] + [1e-3] * 500),
    "even gaps": from_gaps([1e-3] * 1_000),
    "one count": from_counts([7]),
    "constant counts": from_counts([5] * 500),
    "last state": from_counts([5, 5, 5, 5, 900]),
    "one cell": from_counts([0] * 300 + [1] + [0] * 300),
    "one spike": from_counts([0] * 3_000 + [10**6]),
    "alternating": from_counts([0, 100] * 200),
    "ramp": from_counts(np.arange(1_000)),
    "huge counts": from_counts(4e9 + 1e7 * RANDOM.normal(size=2_000).cumsum(), 300.0),
    "too fast": from_counts(RANDOM.integers(1e9, 8e9, 200), 0.01),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", AWKWARD)
def test_a_sound_fit_or_a_message_that_names_another_method(method, name):
    trace = AWKWARD[name]
    try:
        found = METHODS[method](trace)
    except NotApplicable as refusal:
        assert "auto" in str(refusal)
        return
    json.dumps([found.source.to_dict(), found.settings, found.estimates], allow_nan=False)
    if found.source.mean_rate != pytest.approx(trace.mean_rate, rel=0.011):
        assert any("mean rate" in note for note in found.notes)


@pytest.mark.parametrize("method", METHODS)
def test_scaled_times_give_the_same_model_scaled(method):
    source = atmsim.OnOff(mean_on=0.35, mean_off=0.65, gap=0.016) if "onoff" in method else MMPP_A
    ticks = source.ticks(50_000, None, 1)[0] // 10_000
    slow, fast = (METHODS[method](Trace((ticks - ticks[0]) * k)).source for k in (10_000, 1))
    assert fast.mean_rate == pytest.approx(slow.mean_rate * 1e4, rel=1e-4)
    assert fast.peak_rate == pytest.approx(slow.peak_rate * 1e4, rel=1e-4)
    assert fast.time_scale == pytest.approx(slow.time_scale / 1e4, rel=1e-4)
