"""How many copies of a trace and of its model fit on a few links: estimates, to compare the two."""

import itertools
from typing import Any

import numpy as np

from atmsim.fitting.sampling import stretches_of
from atmsim.fitting.sharing import BUFFERS, TARGETS, Moments, moments_of
from atmsim.sources.base import Source
from atmsim.sources.grouped import as_sent
from atmsim.sources.replay import Replay
from atmsim.sources.twists.base import SECONDS, SLOPES
from atmsim.traces.trace import Trace
from atmsim.units import parse_rate

_LINES = [parse_rate(name) for name in ("T1", "DS3", "OC-3", "OC-12", "OC-48", "OC-192")]


def copies_rows(trace: Trace, source: Source) -> list[dict[str, Any]]:
    measured = moments_of(trace)
    if measured is None or (modelled := _moments(source)) is None:
        return []
    points = np.array(list(itertools.product(_links(trace), TARGETS, BUFFERS)))[:, [0, 2, 1]]
    counts = (
        moments.estimate(points / [rate, 1, 1], trace.cells / 4).copies
        for moments, rate in ((measured, trace.mean_rate), (modelled, source.mean_rate))
    )
    return [
        {
            "link_rate": link,
            "buffer": int(buffer),
            "target_clr": target,
            "trace_copies": int(own),
            "model_copies": int(of_model),
        }
        for (link, buffer, target), own, of_model in zip(points.tolist(), *counts, strict=True)
    ]


def _links(trace: Trace) -> list[float]:
    """An OC-3, unless that would carry very few or very many copies; and a line on each side."""
    fitting = [rate for rate in _LINES if 15 <= rate / trace.mean_rate <= 5_000]
    usual = min(fitting, key=lambda rate: abs(rate - _LINES[2]), default=100 * trace.mean_rate)
    slower = max((rate for rate in _LINES if usual / 5 < rate < usual), default=usual / 4)
    return [slower, usual, 4 * usual]


def _moments(source: Source) -> Moments | None:
    """From its twist, and where that has none, from a sample whose chance mean is put right."""
    twist, rate = as_sent(source).twist, source.mean_rate
    known = twist.log_moments if twist else np.array(np.inf)
    if np.isfinite(known).all():
        return Moments(known, rate)
    sample = stretches_of(source.model_copy(update={"packets": None}), 0)
    sample = source.packets.applied_to(sample) if source.packets else sample
    if not (seen := Replay(sample).twist):
        return None
    table = seen.log_moments + np.outer(SECONDS * (rate - sample.mean_rate), SLOPES)
    return Moments(np.where(np.isfinite(known), known, table), rate)
