"""Fresh traffic from a fitted model, as a trace."""

import itertools
from collections.abc import Iterator

import numpy as np

from atmsim import limits
from atmsim.kernels import Array
from atmsim.randomness import choice_tables, stream_key
from atmsim.sources import chains
from atmsim.sources.base import Source
from atmsim.sources.markov import MarkovSource
from atmsim.traces.trace import Trace
from atmsim.units import NANOSECONDS, PICOSECONDS, to_ticks

_SAMPLE_CELLS = 4_000_000
_STRETCHES, _STRETCH_CELLS = 150, 10_000
_FLUID_STEP = 1_000  # cells in a step of counts, from which single cells no longer matter
_FLUID_STEPS = 1_000_000


def is_fluid(trace: Trace) -> bool:
    return trace.step is not None and trace.cells > _FLUID_STEP * trace.records


def cells_of(source: Source, count: int, seed: int) -> Trace:
    count = min(count, int(source.mean_rate * limits.CALL_RUN_SECONDS / 3))
    ticks, per_second = source.ticks(count, None, seed)
    ticks -= ticks[0]
    return Trace(ticks, per_second=per_second)


def stretches_of(source: Source, seed: int) -> Trace:
    """Independent stretches laid end to end, which see more of a slow chain than one run does."""
    seconds = min(_STRETCH_CELLS / source.mean_rate, limits.CALL_RUN_SECONDS / 2 / _STRETCHES)
    per_second = PICOSECONDS if seconds * _STRETCHES < limits.CELL_RUN_SECONDS else NANOSECONDS
    length = to_ticks(seconds, per_second)
    ticks = np.concatenate(
        [
            piece + number * length
            for number in range(_STRETCHES)
            for piece, _ in source.events(stream_key(seed, number), length, per_second)
        ]
    )
    return Trace(ticks - ticks[:1], per_second=per_second)


def copies_of(source: Source, copies: int, seconds: float) -> Trace:
    """Independent copies of a source together."""
    per_second = PICOSECONDS if seconds < limits.CELL_RUN_SECONDS else NANOSECONDS
    emitter = source.emitter(per_second)
    emitter.add([stream_key(copies)], np.arange(1, copies + 1))
    ticks, _ = emitter.emit(to_ticks(seconds, per_second))
    return Trace(ticks - ticks[:1], per_second=per_second)


def samples_like(source: Source, trace: Trace) -> Iterator[Trace]:
    """Independent samples of a model, without end."""
    for seed in itertools.count():
        if trace.step and is_fluid(trace):
            counts = counts_of(source, trace.step / 8, seed)  # short steps show a state's full rate
            yield source.packets.applied_to(counts) if source.packets else counts
        else:
            yield cells_of(source, _SAMPLE_CELLS, seed)


def counts_of(source: Source, step: float, seed: int) -> Trace:
    edges = np.arange(_FLUID_STEPS + 1) * step
    flowed = (
        _flow(source, edges, seed) if isinstance(source, MarkovSource) else edges * source.mean_rate
    )
    per_second = int(min(1e12, 10 ** np.floor(np.log10(9e18 / edges[-1]))))
    ticks = np.arange(_FLUID_STEPS) * round(step * per_second)
    counts = np.diff(flowed.round()).astype(np.int64)
    return Trace(ticks, "counts", counts, step=step, per_second=per_second)


def _flow(source: MarkovSource, times: Array, seed: int) -> Array:
    """The cells sent by each time, if each state's rate were a steady flow."""
    generator, rates = source.matrices()
    random = np.random.default_rng(seed)
    cumulative, _ = choice_tables(chains.off_diagonal(generator))
    stays = 1 / np.maximum(-generator.diagonal(), 0.1 / times[-1])
    expected = min(times[-1] * (source.time_shares @ (1 / stays)), _FLUID_STEPS)
    states = [random.choice(len(rates), p=source.time_shares)]
    for draw in random.random(int(1.5 * expected) + 100):
        states.append(cumulative[states[-1]].searchsorted(draw, "right"))
    lengths = random.exponential(stays[states])
    ends, sent = (np.append(0, np.cumsum(part)) for part in (lengths, lengths * rates[states]))
    rounds, within = np.divmod(times, ends[-1])  # a path that is too short is repeated
    return rounds * sent[-1] + np.interp(within, ends, sent)
