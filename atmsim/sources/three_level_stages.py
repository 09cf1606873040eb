"""The three-level generator at work. Each stage keeps events in order, so one pass does all."""

import math
from typing import Any, NamedTuple

import numpy as np

from atmsim.kernels import Array, Record, helper, kernel
from atmsim.randomness import Random, choice_tables, choose, exponential, uniform
from atmsim.sources.chains import off_diagonal
from atmsim.sources.emitter import (
    ALONE,
    NO_CELL,
    Cursor,
    Engine,
    Event,
    Window,
    advance_copies,
    after,
    later,
)
from atmsim.sources.laws import Law, draw, draw_residual, law_arrays
from atmsim.units import NEVER, spacing_ticks, to_ticks


class Generation(NamedTuple):
    transitions: Array
    first_state: Array  # its distribution
    quanta: Array
    mean_gaps: list[float]
    laws: list[Law]
    stationary: bool


class Synchronisation(NamedTuple):
    time_unit: float | None
    max_per_unit: int
    active: bool


class Adaptation(NamedTuple):
    min_gap: float | None
    fifo: int | None


_STATE = np.dtype(
    [("quantum", "i8"), ("stays", "f8"), ("gap", "f8"), ("clock", "i8"), ("batch", "i8")]
)
_COPY = (
    *((name, "i8") for name in ("state", "generated", "leaves", "batch_left")),
    *((name, "i8") for name in ("unit_start", "unit_events", "fifo_free", "fifo_wait")),
    *((name, "i8") for name in ("adapted", "overflow")),
    ("waited", "f8"),
)
_NOT_AN_EVENT, _DROPPED = -1, -2  # values of fifo_wait


def engine(
    generation: Generation,
    synchronisation: Synchronisation,
    adaptation: Adaptation,
    per_second: int,
) -> Engine:
    """Lay the parameters out for the kernel.

    States with the same law share a clock, which holds what is left of the current gap in mean
    gaps, and runs at the speed of the current state. A gap that outlasts its state is so carried
    on, never cut short, and equation 12 holds for every law. Clock 0 serves the zero gaps.
    """
    unit = max(to_ticks(synchronisation.time_unit or 0, per_second), 1)
    most = min(synchronisation.max_per_unit, NEVER)
    laws = list({law.code(): law for law in generation.laws}.values())
    clocks = {law.code(): clock for clock, law in enumerate(laws, start=1)}
    between = off_diagonal(generation.transitions)
    states = np.zeros(len(between), _STATE)
    for state, quantum, leaving, gap, law in zip(
        states, generation.quanta, between.sum(axis=1), generation.mean_gaps, generation.laws,
        strict=True,
    ):  # fmt: skip
        state["quantum"] = max(to_ticks(quantum, per_second), 1)
        state["stays"] = -1 / math.log1p(-max(leaving, 1e-100)) if leaving < 1 else 0
        state["gap"] = gap * per_second if gap else unit
        state["clock"], state["batch"] = (clocks[law.code()], 1) if gap else (0, most)
    min_gap = spacing_ticks(1 / adaptation.min_gap, per_second) if adaptation.min_gap else 0
    longest_wait = NEVER if adaptation.fifo is None else min(adaptation.fifo * min_gap, NEVER)
    parameters = (
        (
            states,
            choice_tables(np.vstack([between, generation.first_state])),
            law_arrays([Law(law="constant"), *laws]),
            generation.stationary,
        ),
        (unit if synchronisation.time_unit and synchronisation.active else 0, most),
        (min_gap, longest_wait),
    )
    # Each length of the record needs its own compilation, so lengths come in few sizes.
    room = next(size for size in (4, 32, 2048) if size > len(laws))
    return Engine(_advance, parameters, (*_COPY, ("gap_left", "f8", (room,))))


@helper
def _enter(copy: Record, generation: Any, row: int, time: int, random: Random) -> Random:
    """Move to the next state, and draw at once the geometric number of quanta it will last."""
    states, tables, _, _ = generation
    copy.state, random = choose(random, tables, row)
    state = states[copy.state]
    quanta = 1.0
    if state.stays > 0:
        stay, random = exponential(random)
        quanta += np.floor(stay * state.stays)
    fits = quanta * state.quantum < NEVER - time
    copy.generated, copy.leaves = time, time + int(quanta) * state.quantum if fits else NEVER
    return random


@helper
def generate(copy: Record, generation: Any, random: Random) -> tuple[bool, Random]:
    """Move `copy.generated` to the next event (True) or change of state (False)."""
    states, _, (laws, law_parameters), _ = generation
    if copy.batch_left > 0:
        copy.batch_left -= 1
        return True, random
    state = states[copy.state]
    if state.gap < np.inf:
        clock = state.clock
        time = later(copy.generated, copy.gap_left[clock] * state.gap)
        if time < copy.leaves:
            copy.generated, copy.batch_left = time, state.batch - 1
            copy.gap_left[clock], random = draw(laws[clock], law_parameters[clock], random)
            return True, random
        spent = (copy.leaves - copy.generated) / state.gap
        copy.gap_left[clock] = max(copy.gap_left[clock] - spent, 0.0)
    return False, _enter(copy, generation, copy.state, copy.leaves, random)


@helper
def synchronise(copy: Record, synchronisation: Any, time: int) -> int:
    """The start of the first time unit, from `time` on, that has room for another event."""
    unit, most = synchronisation
    if unit == 0:
        return time
    if time > copy.unit_start:
        copy.unit_start, copy.unit_events = after(time, (copy.unit_start - time) % unit), 0
    elif copy.unit_events == most:
        copy.unit_start, copy.unit_events = after(copy.unit_start, unit), 0
    copy.unit_events += 1
    return copy.unit_start


@helper
def adapt(copy: Record, adaptation: Any, time: int) -> int:
    """How long an event waits in the FIFO, or _DROPPED if that is full."""
    min_gap, longest_wait = adaptation
    wait = max(copy.fifo_free - time, 0)
    if wait > longest_wait:
        return _DROPPED
    copy.fifo_free = after(time + wait, min_gap)
    return wait


@helper
def _begin(copy: Record, parameters: Any, time: int, random: Random) -> Event:
    generation, (unit, _), _ = parameters
    states, _, (laws, law_parameters), stationary = generation
    random = _enter(copy, generation, len(states), time, random)
    copy.unit_start, copy.fifo_wait = time, _NOT_AN_EVENT
    for clock in range(len(laws)):
        if stationary:
            copy.gap_left[clock], random = draw_residual(laws[clock], law_parameters[clock], random)
        elif clock > 0:
            copy.gap_left[clock], random = draw(laws[clock], law_parameters[clock], random)
    if stationary:
        used, random = uniform(random)
        if copy.leaves < NEVER:
            copy.leaves -= int(used * states[copy.state].quantum)
        share, random = uniform(random)
        if copy.number != ALONE:  # copies that shared their time units would send in step
            copy.unit_start = after(time, int(share * unit))
    return time, NO_CELL, random


@helper
def _step(copy: Record, parameters: Any, time: int, random: Random) -> Event:
    generation, synchronisation, adaptation = parameters
    # The last event is counted only now that the clock has passed it.
    copy.overflow += copy.fifo_wait == _DROPPED
    copy.adapted += copy.fifo_wait >= 0
    copy.waited += max(copy.fifo_wait, 0)
    is_event, random = generate(copy, generation, random)
    if not is_event:
        copy.fifo_wait = _NOT_AN_EVENT
        return max(time, copy.generated), NO_CELL, random
    ready = synchronise(copy, synchronisation, copy.generated)
    copy.fifo_wait = adapt(copy, adaptation, ready)
    if copy.fifo_wait == _DROPPED:
        return max(time, ready), NO_CELL, random
    return ready + copy.fifo_wait, copy.state << 1, random


@kernel
def _advance(copies: Array, parameters: Any, window: Window) -> Cursor:
    return advance_copies(_begin, _step, copies, parameters, window)
