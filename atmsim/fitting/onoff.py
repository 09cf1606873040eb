"""The Markov on-off source from the gaps between arrivals, after Chen.

Each gap is the spacing T, plus with probability alpha T an exponential silence of mean b. That
holds for one source seen near its origin, not for a mix of flows. Two things are added:

- The paper assumes no jitter. Here a gap within `tolerance` of T counts as T. That hides the
  silences shorter than the tolerance; since silences are exponential, their number follows from
  the others, and is added back. Without jitter the estimates are the paper's.
- Evenly spaced packets of several cells are fitted as packets, and their cells are then spread
  over the spacing. If packets come unevenly, each is taken as a burst at the line rate.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv, gammaincinv

from atmsim.errors import InputError
from atmsim.fitting.base import Fit, NotApplicable
from atmsim.fitting.checks import build, mean_rate_notes
from atmsim.kernels import Array
from atmsim.sources.onoff import OnOff
from atmsim.traces.trace import Trace
from atmsim.units import show_time

_TAILS = np.array([0.025, 0.975])


class _Sample(NamedTuple):
    """A trace's gaps, sorted into spacings and silences. Times are in seconds."""

    gaps: int
    spacing: float
    tolerance: float
    silences: int  # seen: longer than the tolerance
    mean_silence: float
    mean_excess: float  # of all gaps, over the spacing
    variance: float  # of all gaps, without the jitter's
    cells: float  # to an arrival
    notes: list[str]

    @property
    def hiding(self) -> float:
        """Minus the logarithm of the chance that a silence is seen."""
        return self.tolerance / self.mean_silence


def fit_likelihood(
    trace: Trace, *, tolerance: float | None = None, gap: float | None = None
) -> Fit:
    """Maximum likelihood (equations 8 and 9), with standard errors and 95% intervals.

    The errors are those of equation 12, given the number of silences. The intervals are exact
    for a source without jitter: Clopper and Pearson's for alpha, and the gamma law's for b.
    """
    sample = _sample(trace, tolerance, gap)
    count, seen, off = sample.gaps, sample.silences, sample.mean_silence
    chance = seen / count
    alpha = chance * math.exp(sample.hiding) / sample.spacing
    relative_error = math.sqrt((1 - chance + sample.hiding**2) / seen)
    least = betaincinv(seen, count - seen + 1, _TAILS[0])
    most = betaincinv(seen + 1, count - seen, _TAILS[1]) if seen < count else 1.0
    # The doubt about hidden silences widens the interval, on a logarithmic scale.
    reach = np.hypot(np.log(np.array([least, most]) / chance), 1.96 * sample.hiding / seen**0.5)
    alphas = alpha * np.exp(reach * [-1, 1])
    rows = [
        _row("alpha", alpha, relative_error, alphas),
        _row("mean_on_s", 1 / alpha, relative_error, 1 / alphas),
        _row("mean_off_s", off, seen**-0.5, off * seen / gammaincinv(seen, _TAILS)),
    ]
    return _finish(trace, sample, alpha, off, rows)


def fit_moments(trace: Trace, *, tolerance: float | None = None, gap: float | None = None) -> Fit:
    """Match the gaps' mean and variance (equations 14 and 15). It varies more than likelihood."""
    sample = _sample(trace, tolerance, gap)
    if sample.mean_excess <= 0 or sample.variance <= 0:
        raise NotApplicable(
            "the silences are lost in the jitter: they add nothing to the gaps' mean or variance. "
            "Use method onoff-mle or auto."
        )
    off = (sample.variance + sample.mean_excess**2) / (2 * sample.mean_excess)
    alpha = sample.mean_excess / off / sample.spacing
    values = {"alpha": alpha, "mean_on_s": 1 / alpha, "mean_off_s": off}
    rows = [{"parameter": name, "value": value} for name, value in values.items()]
    return _finish(trace, sample, alpha, off, rows)


def _row(name: str, value: float, relative_error: float, ends: Array) -> dict[str, Any]:
    low, high = sorted(ends.tolist())
    error = value * relative_error
    return {"parameter": name, "value": value, "standard_error": error, "low": low, "high": high}


def _finish(
    trace: Trace, sample: _Sample, alpha: float, off: float, rows: list[dict[str, Any]]
) -> Fit:
    if alpha * sample.spacing > 1 + 1e-9:
        raise NotApplicable(
            "the gaps would need more than one silence each, so there are no bursts of evenly "
            "spaced cells. Use method auto."
        )
    on = max(1 / alpha, sample.spacing)
    source = build(OnOff, mean_on=on, mean_off=off, gap=sample.spacing / sample.cells)
    notes = sample.notes + mean_rate_notes(
        source, trace, "gaps within the tolerance do not average the spacing"
    )
    if sample.silences < 30:
        notes.append(
            f"The means rest on {sample.silences} silence{'s' * (sample.silences > 1)}, so each "
            f"has a standard error of about {sample.silences**-0.5:.0%}."
        )
    found = {"gap_s": sample.spacing, "silences": sample.silences}
    rows = [{"parameter": name, "value": value} for name, value in found.items()] + rows
    return Fit(source, {"gap_s": sample.spacing, "tolerance_s": sample.tolerance}, notes, rows)


def _sample(trace: Trace, tolerance: float | None, gap: float | None) -> _Sample:
    if trace.step:
        raise NotApplicable(
            "an on-off fit needs arrival times, and this trace has one record for each step. "
            "Use method lambda or auto."
        )
    if trace.records < 3 or not trace.duration:
        raise NotApplicable(
            "an on-off fit needs at least 2 gaps, not all zero. Give a longer trace, or use "
            "method auto."
        )
    second, cells = trace.per_second, trace.cells / trace.records
    if gap is not None and gap * second < 1:
        raise InputError("is shorter than a tick of the trace's clock. Give a longer one.", "gap")
    gaps = np.sort(np.diff(trace.ticks))
    centre, reach = _cluster(gaps, gap and gap * second, tolerance and tolerance * second)
    if centre:
        spread = f"Packets have {cells:.3g} cells on average; the model spreads them evenly."
        notes = [spread] if trace.cells != trace.records else []
        return _split(gaps - centre, len(gaps), centre, reach, second, cells, notes)
    if cells < 2 or gap is not None or tolerance is not None:
        raise NotApplicable(
            "the gaps do not gather at one spacing, as an on-off source's do. Select one flow, "
            "or use method mmpp2-moments or auto."
        )
    starts, sizes, spacings = trace.bursts
    idle = np.diff(starts) - sizes[:-1] * spacings[0]
    notes = ["Packets are not evenly spaced, so each is taken as a burst at the line rate."]
    # Starts are rounded to ticks, and past 2^53 ticks to more.
    rounding = 1 + 4 * float(np.spacing(float(starts[-1])))
    return _split(idle, trace.cells - 1, float(spacings[0]), rounding, second, 1, notes)


def _cluster(gaps: Array, centre: float | None, reach: float | None) -> tuple[float, float]:
    """The spacing at which sorted gaps gather (0 if none) and how far jitter takes them from it.

    Only jitter can make a gap shorter than the spacing, so the short side shows how large it is.
    """
    known = centre is not None
    centre = centre or _mode(gaps)
    # A coarse clock rounds some spacings up, and the gaps one tick longer then stand out.
    clock = float(np.gcd.reduce(gaps))
    rounded, longer = np.diff(gaps.searchsorted(centre + clock * np.array([0.5, 1.5, 2.5])))
    rounding = clock if clock < centre and rounded > 3 * longer else 1.0
    for _ in range(1 if known else 4):
        jitter = max(2 * (centre - float(gaps[0])), rounding)
        within = jitter if reach is None else reach
        near = gaps[
            gaps.searchsorted(centre - within) : gaps.searchsorted(centre + within, "right")
        ]
        if not known and len(near):
            centre = float(near[(len(near) - 1) // 2])
    short = gaps[: gaps.searchsorted(centre, "right")]
    gathered = len(near) >= max(2, 0.02 * len(gaps))
    # Exponential gaps fall short of any centre by half of it on average.
    tight = not len(short) or short.mean() >= 0.75 * centre
    if not tight or not (known or gathered):
        return 0.0, within
    if not known:  # a mean sees between the clock's ticks, but must leave out bunched arrivals
        apart = np.abs(near - centre)
        centre += float((near - centre)[apart <= max(5 * np.median(apart), rounding)].mean())
    return centre, within


def _mode(ordered: Array) -> float:
    """Bickel's half-sample mode: the narrowest half of the narrowest half, and so on."""
    while len(ordered) > 2:
        half = len(ordered) // 2 + 1
        first = int(np.argmin(ordered[half - 1 :] - ordered[: len(ordered) - half + 1]))
        ordered = ordered[first : first + half]
    return float(ordered[0])


def _split(
    excess: Array, count: int, spacing: float, reach: float, second: int, cells: float,
    notes: list[str],
) -> _Sample:  # fmt: skip
    """From the ticks by which gaps exceed the spacing. Those of `count` not listed equal it."""
    long, short = excess[excess > reach], excess[excess < 0]
    if not len(long):
        raise NotApplicable(
            f"there is no silence: no gap is more than {show_time(reach / second)} over the "
            f"spacing of {show_time(spacing / second)}. Use a cbr source, or method auto."
        )
    off, mean = float(long.mean()) - reach, float(excess.sum()) / count
    if off < reach:
        raise NotApplicable(
            f"the silences cannot be told from jitter of up to {show_time(reach / second)}. "
            "Give a smaller tolerance, or use method auto."
        )
    variance = float(excess @ excess - 2 * short @ short - count * mean**2) / (count - 1)
    if (hidden := -math.expm1(-reach / off)) > 0.01:
        notes = [*notes, f"The tolerance hides about {hidden:.0%} of the silences; they are added."]
    if (early := int((short < -reach).sum())) > 0:
        notes = [*notes, f"{early:,} gaps are shorter than the tolerance allows; they count as T."]
    times = (spacing / second, reach / second, len(long), off / second, mean / second)
    return _Sample(count, *times, variance / second**2, cells, notes)
