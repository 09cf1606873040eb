"""The default fitter, which aims at the queue and not at the traffic's statistics."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from atmsim.fitting import mmpp2, onoff
from atmsim.fitting.base import Fit, NotApplicable
from atmsim.fitting.evidence import (
    BUFFERS,
    TARGETS,
    TRACE_TO_BUFFER,
    Yardstick,
    standard_buffers,
)
from atmsim.fitting.packets import packet_factors, packets_like
from atmsim.fitting.sampling import cells_of, is_fluid
from atmsim.fitting.sharing import Sharing
from atmsim.fitting.tuning import Aim, Tuned, ladder, retuned
from atmsim.kernels import Array
from atmsim.queueing.replayed import capacity
from atmsim.sources import chains
from atmsim.sources.base import Source
from atmsim.sources.cbr import CBR
from atmsim.sources.markov import MMPP, Poisson
from atmsim.sources.onoff import OnOff
from atmsim.sources.packets import Packets
from atmsim.traces.statistics import dispersion
from atmsim.traces.trace import Trace

_FEWEST_CELLS = 3 * TRACE_TO_BUFFER
_TARGET_WEIGHTS = {
    1e-1: 0.3,
    3e-2: 0.5,
    1e-2: 1,
    3e-3: 0.8,
    1e-3: 1,
    3e-4: 0.6,
    1e-4: 0.6,
    1e-5: 0.3,
}
_TESTED_CELLS = 1_000_000
_REPLICAS = 10
_POOR = 0.2  # a capacity error at which a simple model may do better


class Effort(NamedTuple):
    sizes: tuple[int, ...]  # of the chains that are tried
    tries: int  # at each size
    corrections: int  # for what packets change
    many: bool  # whether to tune for many copies too


FULL, QUICK = Effort((2, 3, 4, 6, 8, 11, 14), 4, 3, True), Effort((2, 4, 7), 2, 1, False)


def fit(trace: Trace, *, packets: bool = True) -> Fit:
    """A source with the trace's mean rate, and its need of capacity at every buffer and loss.

    A simple model is returned if the trace could well have come from it. Otherwise reversible
    MMPPs of growing size are tuned to the capacities of one copy of the trace, to the numbers of
    copies that share a link and, lightly, to its dispersion. The smallest that does about as well
    as any is kept, with the trace's `packets`. Its states are a means to that end and need not be
    seen in the traffic. Below the trace's lowest loss, one copy of it is an extrapolation.
    """
    return fit_with(FULL, trace, packets=packets)


def fit_with(effort: Effort, trace: Trace, *, packets: bool = True) -> Fit:
    if trace.cells < _FEWEST_CELLS or not (trace.duration or trace.step):
        raise NotApplicable(
            f"{trace.cells} cells in {trace.duration:g} s say too little of a queue. Bring "
            f"{_FEWEST_CELLS} or more, at different times, or replay them as a 'trace' source."
        )
    if trace.step and trace.record_cells is not None and np.ptp(trace.record_cells) <= 1:
        return Fit(CBR(rate=trace.mean_rate), notes=["The counts are constant."])
    tested = (
        trace.part(0, min(trace.records, _TESTED_CELLS)) if trace.record_cells is None else None
    )
    simple_models = list(_simple_models(trace)) if tested else []
    for simple in simple_models:
        if tested and _could_have_made(simple.source, tested):
            note = "The trace is as this simple model would make it, so no larger one was tried."
            return Fit(simple.source, simple.settings, [note, *simple.notes], simple.estimates)
    grouping = packets_like(trace) if packets else None
    aim = _aim(trace, grouping)._replace(
        sharing=Sharing.of(trace, grouping) if effort.many else None
    )
    if grouping:
        return _with_packets(trace, aim, grouping, effort)
    tuned = list(ladder(aim, effort.sizes, effort.tries))
    chosen = _smallest_good(tuned, aim)
    if tested and _could_have_made(_as_source(tuned[0], trace), tested):
        chosen = tuned[0]
    if np.abs(chosen.errors[aim.weights == aim.weights.max()]).max() > _POOR and simple_models:
        yardstick = Yardstick(trace)  # no MMPP is smoother than Poisson; on-off and CBR can be
        simple_models.append(Fit(_as_source(chosen, trace)))
        best = min(
            simple_models, key=lambda fit: np.abs(np.log1p(yardstick.errors(fit.source))).sum()
        )
        if best is not simple_models[-1]:
            return best
    return _result(_as_source(chosen, trace), aim, chosen.errors)


def _smallest_good(tuned: list[Tuned], aim: Aim) -> Tuned:
    least = min(rung.cost for rung in tuned)
    return next(rung for rung in tuned if rung.cost <= 1.05 * least + 3e-5 * len(aim.buffers))


def _result(source: MMPP, aim: Aim, errors: Array) -> Fit:
    settings: dict[str, float] = {
        "least_buffer": int(aim.buffers.min()),
        "largest_buffer": int(aim.buffers.max()),
        "least_target_clr": float(aim.targets.min()),
    }
    if packets := source.packets:
        settings |= packets.summary()
    return Fit(source, settings, list(_weak_spots(aim, errors)))


def _with_packets(trace: Trace, aim: Aim, packets: Packets, effort: Effort) -> Fit:
    """The tuning sees only the chain's own cells. So what packets change is measured on a sample of
    each model, and taken out of the aim for the next.
    """

    small = aim.buffers <= 50 * (packets.longest if packets.sizes else trace.cells / trace.records)
    logs: list[Array] = []

    def corrected(tuned: Tuned) -> Aim:
        source = _as_source(tuned, trace, packets)
        logs.append(np.zeros(len(small)))
        if small.any():
            factors = packet_factors(source, aim.buffers[small], aim.targets[small], [len(logs)])
            logs[-1][small] = np.log(factors)
        # Later models are much alike, so their samples are pooled.
        needed = aim.capacities / np.exp(np.mean(logs[1:] or logs, axis=0))
        return aim._replace(capacities=np.maximum(needed, 1.001 - aim.targets))

    roomy = aim.buffers > 3 * packets.longest if packets.sizes else True
    now = aim._replace(weights=aim.weights * np.where(roomy, 1, 0.05))
    *_, tuned = ladder(now, effort.sizes[: len(effort.sizes) // 2], effort.tries)
    tuned = retuned(now := corrected(tuned), tuned.chain, 20)
    larger = ladder(now, effort.sizes[len(effort.sizes) // 2 :], effort.tries, tuned)
    tuned = _smallest_good([tuned, *larger], aim)
    for _ in range(effort.corrections):
        tuned = retuned(corrected(tuned), tuned.chain, 25)
    return _result(_as_source(tuned, trace, packets), aim, tuned.errors)


def _simple_models(trace: Trace) -> Iterator[Fit]:
    yield Fit(CBR(rate=trace.mean_rate))
    yield Fit(Poisson(rate=trace.mean_rate))
    for method in onoff.fit_likelihood, mmpp2.fit_moments:
        with contextlib.suppress(NotApplicable):
            found = method(trace)
            model, excess = found.source, found.source.mean_rate / trace.mean_rate
            if isinstance(model, OnOff) and abs(excess - 1) < 0.05:  # mend it by the silences
                off = (model.mean_on + model.mean_off) * excess - model.mean_on
                if off > 0:
                    model = OnOff(mean_on=model.mean_on, mean_off=off, gap=model.gap)
            if abs(model.mean_rate / trace.mean_rate - 1) < 0.01:
                yield Fit(model, found.settings, estimates=found.estimates)


def _could_have_made(source: Source, trace: Trace) -> bool:
    """A parametric bootstrap: is the trace like the model's own traces of the same length?

    They are compared by capacity and by dispersion. A model whose traces differ wildly would pass
    on that alone, so the capacities must also be close outright.
    """
    buffers, targets = np.array([(b, t) for b in standard_buffers(trace) for t in TARGETS]).T

    def features(sample: Trace) -> Array:
        """Relative to the sample's own mean rate, which the model shares with the trace."""
        needed = np.minimum(capacity(sample, buffers, targets) / sample.mean_rate, 1e9)
        counts = [sample.counts(cells / sample.mean_rate) for cells in sizes]
        return np.log([*needed, *(0.3 + each.var() / (each.mean() + 1e-9) for each in counts)])

    sizes = [cells for cells in 4.0 ** np.arange(10) if cells <= trace.cells / 30]
    seen, replicas = features(trace), []
    for seed in range(_REPLICAS):
        replicas.append(features(cells_of(source, trace.cells, seed + 100)))
        apart = seen - np.mean(replicas, axis=0)
        outright = np.abs(apart[: len(buffers)]).mean()
        if outright > (0.3 if seed < _REPLICAS - 1 else 0.1):
            return False
    floor = np.repeat([0.01, 0.03], [len(buffers), len(sizes)])
    scores = apart / np.hypot(np.std(replicas, axis=0, ddof=1), floor)
    return bool(np.mean(scores**2) < 3 and np.abs(scores).max() < 4.5)


def _aim(trace: Trace, packets: Packets | None) -> Aim:
    standard = standard_buffers(trace)
    if is_fluid(trace):
        sizes = [1_000, *(standard[-1] * 10.0 ** (np.arange(-6, 3) / 2) if standard else [])]
    else:
        sizes = [*standard, 10, 18, 55, 170, 550, 1_700, *10 ** np.arange(3.75, 7.1, 0.5)]
    lowest, points = trace.lowest_loss, []
    for size in sorted({round(size) for size in sizes if size <= trace.cells / TRACE_TO_BUFFER}):
        # Real ports lie between these; outside, a miss must not cost accuracy within.
        weight = min((size / BUFFERS[0]) ** 3, (3 * BUFFERS[-1] / size) ** 0.3, 1)
        weight = 1 if is_fluid(trace) else weight
        if packets and size not in standard:  # each point costs time to correct for packets
            weight /= 2
            if size < 60:
                continue
        points += [
            (size, target, weight * more)
            for target, more in _TARGET_WEIGHTS.items()
            if target >= lowest or target in TARGETS
        ]
    buffers, targets, weights = np.array(
        points or [(trace.cells / TRACE_TO_BUFFER, TARGETS[0], 1)]
    ).T
    needed = capacity(trace, buffers, targets) / trace.mean_rate
    if not (met := np.isfinite(needed)).any():
        raise NotApplicable(
            "so many cells share each instant that no link would carry them. Use a finer clock, "
            "or count the cells in each tick and read them with --kind counts."
        )
    widths, indices = dispersion(trace, least_bins=100)
    widths = widths * trace.mean_rate
    coarse = widths >= 10  # finer detail is left to the capacities of small buffers
    return Aim(
        buffers[met],
        targets[met],
        needed[met],
        weights[met],
        widths[coarse],
        indices[coarse],
        trace.cells,
        fastest=trace.records / trace.cells if is_fluid(trace) else 10 * needed[met].max(),
        highest_rate=packets.lasting_rate / trace.mean_rate
        if packets and packets.sizes
        else np.inf,
    )


def _as_source(tuned: Tuned, trace: Trace, packets: Packets | None = None) -> MMPP:
    order = np.argsort(tuned.chain.rates)
    rounded = np.vectorize(lambda value, digits: float(f"{value:.{digits}g}"))
    flows = rounded(tuned.chain.generator[np.ix_(order, order)] * trace.mean_rate, 5)
    rates = rounded(tuned.chain.rates[order] * trace.mean_rate, 6)
    if packets and packets.spacing * rates[-1] > 1:  # by a hair; then no long queue can form
        packets = packets.model_copy(update={"spacing": float(rounded(0.9999 / rates[-1], 5))})
    generator = rounded(chains.as_generator(flows), 10)
    return MMPP(generator=generator, rates=rates, **({"packets": packets} if packets else {}))


def _weak_spots(aim: Aim, log_errors: Array) -> Iterator[str]:
    """What the standard grid does not show."""
    errors = np.expm1(log_errors)
    small = aim.buffers < BUFFERS[0]
    if (least := errors[small].min(initial=0)) < -0.12:
        yield f"At buffers under {BUFFERS[0]} cells the model needs up to {-least:.0%} too little."
    errors[small] = 0
    for point in errors.argmin(), errors.argmax():
        if abs(errors[point]) > 0.12:
            way = "more" if errors[point] > 0 else "less"
            yield (
                f"At a buffer of {aim.buffers[point]:,.0f} and a loss of {aim.targets[point]:g}, "
                f"the model needs {abs(errors[point]):.0%} {way} capacity than the trace."
            )
