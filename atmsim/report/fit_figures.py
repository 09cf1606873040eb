"""A trace beside a sample of its model."""

import itertools
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from atmsim.fitting.evidence import standard_buffers
from atmsim.queueing.replayed import loss_and_wait
from atmsim.report.canvas import COLOURS, chart
from atmsim.traces.statistics import autocorrelation, dispersion, natural_bin
from atmsim.traces.trace import Trace


def fit_figures(trace: Trace, samples: Iterator[Trace]) -> dict[str, Figure]:
    sample = next(samples)
    figures: dict[str, Figure] = {}
    # Bins are made from up to 20 lengths of the trace; the queues are fed the whole sample.
    lengths = min(20 * trace.span / sample.span, 1)
    pair = {"trace": trace, "model": sample.part(0, max(int(sample.records * lengths), 2))}
    width = min(natural_bin(trace), pair["model"].span / 2)
    rates = {name: each.counts(width) / width for name, each in pair.items()}
    per_bin = f"cells/s in bins of {width:.3g} s"

    coarse = max(len(rates["trace"]) // 400, 1) * width
    with chart(figures, "Rate over time", "seconds", f"cells/s in bins of {coarse:.3g} s") as axes:
        for name, each in pair.items():
            shown = each.counts(coarse)[: int(trace.span / coarse)] / coarse
            axes.plot(np.arange(len(shown)) * coarse, shown, label=name, linewidth=0.7, alpha=0.85)
    shares = np.geomspace(1, 1 / len(rates["trace"]), 200)
    with chart(figures, "Distribution of the rate", per_bin, "share of bins above", "y") as axes:
        for name, values in rates.items():
            axes.plot(np.quantile(values, 1 - shares), shares, label=name)
    with chart(figures, "Q-Q plot of the rate", f"trace: {per_bin}", "model") as axes:
        levels = np.append(np.linspace(0.01, 0.99, 50), 1 - shares[shares < 0.01][::8])
        across, up = (np.quantile(values, levels) for values in rates.values())
        axes.axline((across[0], across[0]), slope=1, color="grey", linewidth=0.8)
        axes.plot(across, up, ".")
    with chart(figures, "Autocorrelation of the rate", "lag in seconds", "", "x") as axes:
        for name, values in rates.items():
            found = autocorrelation(values, max(len(rates["trace"]) // 20, 1))
            lags = np.unique(np.geomspace(1, len(found) - 1, 300).astype(int))
            axes.plot(lags * width, found[lags], label=name, linewidth=1)
    with chart(figures, "Index of dispersion", "bin in seconds", "variance / mean", "xy") as axes:
        for name, each in pair.items():
            widths, indices = dispersion(each)
            within = (widths < trace.span / 10) & (widths >= (trace.step or 0))
            axes.plot(widths[within], np.maximum(indices[within], 1e-3), ".-", label=name)
    _add_queue_figures(figures, trace, [sample, *itertools.islice(samples, 5)])
    return figures


def _add_queue_figures(figures: dict[str, Figure], trace: Trace, samples: list[Trace]) -> None:
    buffers = np.array(standard_buffers(trace)[::2] or [2])[:, None]
    loads = np.linspace(0.06, 0.96, 16)
    own, *others = (
        loss_and_wait(each, trace.mean_rate / loads, buffers) for each in [trace, *samples]
    )
    curves = own, np.mean(others, axis=0)
    for which, (title, unit) in enumerate([("Loss", "loss ratio"), ("Mean wait", "seconds")]):
        with chart(figures, f"{title} against load", "load (dashed: model)", unit, "y") as axes:
            for row, (buffer, colour) in enumerate(zip(buffers[:, 0], COLOURS[2:], strict=False)):
                measured, modelled = (
                    np.where(c[which][row] > 0, c[which][row], np.nan) for c in curves
                )
                axes.plot(loads, measured, ".-", color=colour, label=f"buffer {buffer:,}")
                axes.plot(loads, modelled, "--", color=colour)
