"""Likelihood against moments, for the on-off source."""

from typing import Any

import numpy as np
from scipy.stats import binom

import atmsim
from reproduction.claims import AGREES, BELOW, CLOSE, METHOD, Array, Claim, Estimate, Points, points
from reproduction.figures import BLACK, BLUE, RED, curve
from reproduction.page import Section
from reproduction.queues import fitted, seed

TITLE = 'Chen, "Characterization of ATM On-Off Traffic from Cell Traffic Measurements"'
SUMMARY = "Chen | The likelihood estimators are unbiased, and vary less than those by moments."

ALPHA, B = 0.2, 1.0  # with T = 1
SOURCE = atmsim.OnOff(mean_on=1 / ALPHA, mean_off=B, gap=1)
SIZES = (50, 100, 200, 500, 1000)
METHODS = ("onoff-mle", "onoff-moments")
_AUTO_TRACES = 8


def variances(gaps: int) -> tuple[float, float]:
    """Equation 12: of the likelihood estimators of alpha and b."""
    silences = np.arange(1, gaps + 1)
    of_b = B**2 * float(binom.pmf(silences, gaps, ALPHA) @ (1 / silences))
    return ALPHA * (1 - ALPHA) / gaps, of_b


def _trace(gaps: int, number: int) -> atmsim.Trace:
    times = atmsim.generate(SOURCE, count=gaps + 1, seed=seed("chen", gaps, number))
    return atmsim.read_trace(times, kind="times")


def _parameters(model: Any) -> tuple[float, float]:
    return 1 / model.mean_on, model.mean_off


def estimates(gaps: int, traces: int) -> Array:
    """By method, trace and parameter. A trace that either method refuses is left out."""
    found = []
    for number in range(traces):
        trace = _trace(gaps, number)
        try:
            found.append([_parameters(fitted(trace, each, gap=1).source) for each in METHODS])
        except atmsim.InputError:
            continue
    return np.array(found).swapaxes(0, 1)


def _squares(values: Array) -> Array:
    """Terms whose mean is the sample variance."""
    return (values - values.mean(axis=0)) ** 2 * len(values) / (len(values) - 1)


def _variance_ratio(top: Array, bottom: Array) -> Estimate:
    """For paired samples, with the interval of a ratio of sums."""
    top, bottom = _squares(top), _squares(bottom)
    ratio = top.mean() / bottom.mean()
    return Estimate.of(ratio + (top - ratio * bottom) / bottom.mean())


def reproduce(section: Section, traces: int = 2000) -> None:
    found = {gaps: estimates(gaps, traces) for gaps in SIZES}
    refused = sum(traces - each.shape[1] for each in found.values())
    models = [fitted(_trace(SIZES[-1], n), "auto").source for n in range(_AUTO_TRACES)]
    on_off = [_parameters(model) for model in models if isinstance(model, atmsim.OnOff)]
    section.text(
        f"""The paper's source has T = 1, alpha = {ALPHA} and b = {B:g}. We fit {traces:,} traces of
        each size N, where the paper has 8, and give the fitters T; {refused} traces were refused.
        `auto` is told nothing, and chose an on-off model for {len(on_off)} of {_AUTO_TRACES}
        traces at N = {SIZES[-1]:,}."""
    )
    means: list[dict[str, Estimate]] = [{}, {}]
    spread, gain = dict[str, Estimate](), dict[str, Estimate]()
    for gaps, both in found.items():
        labels = [f"for {name} at N = {gaps:,}" for name in ("alpha", "b")]
        for mean, values in zip(means, both, strict=True):
            mean |= points(labels, values / [ALPHA, B])
        spread |= points(labels, _squares(both[0]) / variances(gaps))
        gain |= {label: _variance_ratio(*both[:, :, at]) for at, label in enumerate(labels)}
    auto: Points | None = None
    if len(on_off) > 1:
        auto = points(["for alpha", "for b"], np.array(on_off) / [ALPHA, B])
    late = {label: mean for label, mean in means[1].items() if label.endswith(f"{SIZES[-1]:,}")}
    biased = f"""{METHOD}Equations 14 and 15 are ratios of sample moments, so they are biased where
        a trace has few silences. The bias fades: the worse mean is {AGREES.describe(late)}."""
    section.claims(
        Claim("likelihood: mean over true value", "unbiased", AGREES, means[0], auto),
        Claim("likelihood: variance over equation 12", "consistent", CLOSE, spread),
        Claim("moments: mean over true value", "bias small or none", AGREES, means[1], why=biased),
        Claim("variance by likelihood over that by moments", "much less", BELOW, gain),
    )
    with section.figure("estimators", "Mean and variance against sample size", 1, 4) as grid:
        _draw(grid[0], found)


def _draw(row: Any, found: dict[int, Array]) -> None:
    kept = min(each.shape[1] for each in found.values())
    values = np.stack([each[:, :kept] for each in found.values()], axis=-1)
    for at, (name, truth) in enumerate({"alpha": ALPHA, "b": B}.items()):
        mean, variance = row[at], row[2 + at]
        for method, samples, shade in zip(METHODS, values[:, :, at], [BLUE, RED], strict=True):
            curve(mean, SIZES, samples, method, shade)
            curve(variance, SIZES, _squares(samples), method, shade)
        curve(mean, SIZES, [truth] * len(SIZES), "equations 11 and 12", BLACK)
        curve(variance, SIZES, [variances(n)[at] for n in SIZES], "equations 11 and 12", BLACK)
        mean.set(title=f"Mean of {name}", xlabel="gaps, N", xscale="log")
        variance.set(title=f"Variance of {name}", xlabel="gaps, N", xscale="log", yscale="log")
