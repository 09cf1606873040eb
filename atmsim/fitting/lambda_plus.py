"""LAMBDA+: LAMBDA with its width chosen by feedback from the mean queueing delay.

The search starts at width 2. It goes to wider bands if the Hurst parameter is above 0.775 and to
narrower ones if not, and stops once the model's delay is near enough to the trace's. The
paper leaves the rest open. Here the delay is the wait in an unlimited buffer, with model and trace
each at the same five loads, and the test is on the geometric mean of the five ratios. A test of
each would fail the true model, as a trace's delay at high load is far from its long-run mean. The
other direction is tried if the first fails; and if that fails too, the nearest width is kept.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from atmsim.errors import InputError
from atmsim.fitting import lambda_
from atmsim.fitting.base import Fit
from atmsim.fitting.binning import binned
from atmsim.fitting.checks import mean_rate_notes
from atmsim.kernels import Array
from atmsim.queueing.replayed import loss_and_wait
from atmsim.sources.markov import MMPP
from atmsim.traces.statistics import hurst_caution, hurst_estimates
from atmsim.traces.trace import Trace

LOADS = np.array([0.5, 0.6, 0.7, 0.8, 0.9])
_HURST_DIVIDE = 0.775
_NARROWER = (1.8, 1.6, 1.4, 1.2, 1.0)
_WIDER = (2.2, 2.4, 2.6, 2.8, 3.0, 3.2, 3.4, 3.6, 3.8, 4.0)


class _Trial(NamedTuple):
    ratios: Array  # of the model's delay to the trace's, by load
    width: float
    source: MMPP

    @property
    def error(self) -> float:
        return math.expm1(np.log(self.ratios).mean())


def fit(trace: Trace, *, bin: float | None = None, delay_tolerance: float = 0.1) -> Fit:
    """Search the width. `delay_tolerance` (epsilon) is a share of the trace's delay."""
    if not 0 < delay_tolerance < 1:
        raise InputError("is a share of the delay. Give one between 0 and 1.", "delay_tolerance")
    counts, bin = binned(trace, bin, 2)
    hursts = hurst_estimates(counts.astype(float))
    estimate = hursts["hurst"]
    guided, other = (_WIDER, _NARROWER) if estimate > _HURST_DIVIDE else (_NARROWER, _WIDER)
    stretch = max(1.0, lambda_.least_width(counts, lambda_.MOST_BANDS) / min(_NARROWER))
    links = trace.mean_rate / LOADS
    # Delays are in cell times. A cell's own is counted, so a trace that never waits has one too.
    delays = loss_and_wait(trace, links, trace.cells + 2.0)[1] * links + 1
    trials: list[_Trial] = []
    for width in (2.0, *guided, *other):
        bands = lambda_.lay_bands(counts, width * stretch)
        if len(bands.means) > 1:
            source = lambda_.chain(bands.visits, bands.means, bin)
            own = [mean_wait(source, link) * link + 1 for link in source.mean_rate / LOADS]
            trials.append(_Trial(own / delays, width, source))
            if abs(trials[-1].error) <= delay_tolerance:
                break
    if not trials:
        raise lambda_.one_band(counts)
    met = abs(trials[-1].error) <= delay_tolerance
    best = trials[-1] if met else min(trials, key=lambda trial: abs(math.log1p(trial.error)))
    worst = float(max(best.ratios, key=lambda ratio: abs(math.log(ratio))))
    notes = mean_rate_notes(best.source, trace, "a state has the rate of its band")
    if stretch > 1:
        notes.append(
            f"Counts of up to {int(counts.max()):,} a bin would need too many rates, so every "
            f"width was multiplied by {stretch:.4g}."
        )
    if not met:
        notes.append(
            f"No width brings the mean delay within {delay_tolerance * 100:g}% of the trace's over "
            f"loads 0.5 to 0.9. The nearest has {1 + best.error:.3g} times it."
        )
    if not 0.5 < worst < 2:
        notes.append(f"At its worst load the model has {worst:.3g} times the trace's delay.")
    notes += filter(None, [hurst_caution(estimate)])
    if math.isnan(estimate):
        notes.append("There are too few bins for a Hurst parameter; narrower bands came first.")
    elif best.width in other:
        notes.append("The best width lies on the side that the Hurst parameter does not suggest.")
    settings = {
        "bin_s": bin,
        "delay_tolerance": delay_tolerance,
        "width": best.width * stretch,
        "states": len(best.source.rates),
    }
    values = hursts | {
        "delay_error": best.error,
        "worst_delay_error": worst - 1,
        "widths_tried": len(trials),
    }
    rows = [{"parameter": k, "value": v} for k, v in values.items() if not math.isnan(v)]
    return Fit(best.source, settings, notes, rows)


def mean_wait(source: MMPP, link_rate: float) -> float:
    """Seconds that a cell waits in the MMPP/D/1 queue, by Lucantoni's mean-workload equations.

    They need the state in which the port is idle. That is found with each cell's work replaced
    by a Poisson pair of exponential halves, which has the same two moments and turns an iteration
    into one Schur decomposition. So it is exact for Poisson cells and in the fluid limit.
    """
    generator, rates = source.matrices()
    loads, load, states = rates / link_rate, source.mean_rate / link_rate, len(rates)
    if load >= 1:
        return math.inf
    # With millions of cells to a stay the queue is a fluid, and larger cells keep more digits.
    unit = max(1 / link_rate, 1e-6 / (float(np.abs(generator).max()) or link_rate))
    generator = generator * unit
    # The chain seen only while idle has the generator U with U^2 = (2 + Q - 2 L) U - 2 Q.
    # Its zero eigenvalue is moved to -1, clear of the small positive ones.
    companion = np.block(
        [
            [np.full((states, states), -1 / states), np.eye(states)],
            [-2 * generator, generator + np.diag(2 - 2 * loads)],
        ]
    )
    basis = schur(companion, sort="lhp")[1][:, :states]
    idle = np.linalg.solve(basis[:states].T, basis[states:].T).T
    empty = (1 - load) * np.linalg.solve((idle - 1).T, -np.ones(states))
    equations, sides = generator.copy(), np.array(source.time_shares) * (1 - loads) - empty
    equations[:, 0], sides[0] = 1 - loads, load / 2
    work = np.linalg.solve(equations.T, sides)
    return max(float(work @ loads) / load * unit, 0.0)
