"""The exact MAP/D/1/K queue, of which MMPP/D/1/K is the commonest case.

Seen just after departures, the queue falls by at most one level at a time. So levels are folded
away from the top down, each in a few products of matrices, and the cost is linear in the buffer.
Nothing is ever subtracted: pivots are sums, as Grassmann, Taksar and Heyman take them, and loss is
the expected overflow, not one less the throughput. A loss of 1e-100 thus keeps all its digits.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, pdtrc

from atmsim.kernels import Array, helper, kernel, matrix_kernel
from atmsim.queueing.search import boundary
from atmsim.sources import chains

_TINY = 1e-150  # smaller entries are dropped, as their products would be subnormal and slow
_WORK_A_CALL = 4e9  # so that Ctrl-C is heard


class Queue(NamedTuple):
    loss: float
    mean_wait: float  # seconds, of the cells admitted
    time_shares: Array  # by the number of cells held, 0 to K
    arrival_shares: Array  # of admitted cells, by the number they find
    full_shares: Array  # of time, that the buffer is full in each phase


def _most_arrivals(busiest: float) -> int:
    """How many arrivals in one cell time to allow for, if the busiest state averages so many.

    A rare overflow comes about by a spell of overload, the heavier the lighter the load is, so
    the cut is made in the tail of that spell.
    """
    spell = busiest + 1 + 1.5 * max(-math.log(busiest), 0)
    return math.ceil(spell + 7 * math.sqrt(spell) + 5)


def _steps(events: float, most: int) -> int:
    return math.ceil(events + 7 * math.sqrt(events)) + most


def cost(states: int, busiest: float, events: float, buffer: int) -> tuple[float, float]:
    """Operations and bytes, given the most cells and the most events in one cell time."""
    most = _most_arrivals(busiest)
    products = (buffer + 3 * _steps(events, most)) * (most + 4)
    return products * (2.0 * states**3 + 8_000), 8.0 * states**2 * (2 * buffer + 4 * most)


def solve_queue(d0: Array, d1: Array, capacity: float, buffer: int) -> Queue:
    """The diagonal of `d0` is not read. So for an MMPP, its generator and its rates will do."""
    states, d1 = len(d1), (np.diag(d1) if d1.ndim == 1 else d1) / capacity
    flows = chains.off_diagonal(d0) / capacity
    arrivals, spells = _in_one_cell_time(flows, d1)
    idle = np.empty((states, states))  # the time in each phase until the next arrival
    _invert(flows.copy(), d1.sum(axis=1), idle)
    first = idle @ d1

    down, visits = np.zeros((2, buffer + 1, states, states))
    step = max(int(_WORK_A_CALL / (len(arrivals) * (2 * states**3 + 8_000))), 1)
    for top in range(buffer - 1, 0, -step):
        _fold(arrivals, down, visits, top, max(top - step, 0), np.empty((3, states, states)))
    empty = chains.stationary(first @ (down[1] if buffer > 1 else arrivals.sum(axis=0)))

    left = np.zeros((buffer + len(arrivals) + 1, states))  # by a departure: level and phase
    left[1 : len(arrivals)] = empty @ first @ arrivals[1:]
    left[0] = empty
    _unfold(arrivals, down, visits, left, np.empty((2, states)))
    left = left[:buffer] / left[:buffer].sum()

    starts = np.vstack([left, np.zeros(states)])  # of service, by the cells then held
    starts[1] += left[0] @ first
    starts[0] = 0
    times, full, lost = np.zeros(buffer + 1), np.zeros(states), 0.0
    times[0] = (left[0] @ idle).sum()
    for count, (chance, spell) in enumerate(zip(arrivals.sum(axis=2), spells, strict=True)):
        held = np.arange(buffer + 1) + count
        times += np.bincount(np.minimum(held, buffer), starts @ spell.sum(axis=1))
        full += starts[held >= buffer].sum(axis=0) @ spell
        lost += np.maximum(held - buffer, 0) @ (starts @ chance)
    waiting = float(times[1:] @ np.arange(buffer))
    found = np.append(left.sum(axis=1), 0)
    return Queue(
        lost / (1 + lost), waiting / capacity, times / times.sum(), found, full / times.sum()
    )


def least_capacity(
    generator: Array, rates: Array, buffer: int, target: float, guess: float
) -> float:
    """The least link rate that meets a loss target, within 0.1%."""

    @functools.cache
    def excess(capacity: float) -> float:
        return math.log(solve_queue(generator, rates, capacity, buffer).loss / target + 1e-300)

    mean = float(chains.stationary(generator) @ rates)
    return boundary(excess, max(guess, mean), 1e6 * rates.max(), mean / 2, whole=False) or math.inf


def _in_one_cell_time(flows: Array, d1: Array) -> tuple[Array, Array]:
    """By count of arrivals: the chance of each change of phase, and the time spent at it in each.

    Both come from uniformisation, whose terms are all positive.
    """
    rates, is_mmpp = d1.sum(axis=1), not chains.off_diagonal(d1).any()
    events = flows.sum(axis=1) + rates
    pace, most = 1.01 * events.max(), _most_arrivals(rates.max())
    quiet = (flows + np.diag(pace - events)) / pace
    after = np.zeros((most + 1, *flows.shape))
    after[0] = np.eye(len(rates))
    arrivals, spells = np.zeros_like(after), np.zeros_like(after)
    for step in range(_steps(pace, most)):
        live = after[: step + 2]
        arrivals[: step + 2] += math.exp(step * math.log(pace) - pace - gammaln(step + 1)) * live
        spells[: step + 2] += pdtrc(step, pace) / pace * live
        counted = live[:-1] * (rates / pace) if is_mmpp else live[:-1] @ (d1 / pace)
        live[:] = live @ quiet
        live[1:] += counted
        live[live < _TINY] = 0
    arrivals[arrivals < _TINY] = 0
    return arrivals, spells


@helper
def _flush(values: Array) -> None:
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            if values[row, column] < _TINY:
                values[row, column] = 0.0


@helper
def _add(total: Array, values: Array, factor: float) -> None:
    for index in range(len(total)):
        total[index] += factor * values[index]


@helper
def _scale(values: Array, factor: float) -> None:
    for index in range(len(values)):
        values[index] *= factor


@kernel
def _invert(moves: Array, exits: Array, visits: Array) -> None:
    """Fill `visits` with the expected stay in each state before an exit. Spoils its inputs."""
    visits[:] = 0
    for state in range(len(exits)):
        visits[state, state] = 1
    for state in range(len(exits)):
        onward, own = moves[state, state + 1 :], visits[state, : state + 1]
        stay = 1 / max(exits[state] + onward.sum(), _TINY)
        _scale(onward, stay)
        _scale(own, stay)
        exits[state] *= stay
        for other in range(len(exits)):
            share = moves[other, state]
            if other != state and share > _TINY:
                _add(moves[other, state + 1 :], onward, share)
                _add(visits[other, : state + 1], own, share)
                exits[other] += share * exits[state]


@matrix_kernel
def _fold(arrivals: Array, down: Array, visits: Array, top: int, bottom: int, work: Array) -> None:
    """For each level: its visits before the queue first falls below it, and the phase then."""
    buffer, states, exits = len(down) - 1, arrivals.shape[1], work[2, 0]
    for level in range(top, bottom, -1):
        back, spare = work[0], work[1]  # the phase in which the queue is next at this level
        back[:] = 0
        for count in range(len(arrivals) - 1, 0, -1):
            if level + count < buffer:
                np.dot(back, down[level + count], spare)
                back, spare = spare, back
            for row in range(states):
                _add(back[row], arrivals[count, row], 1.0)
            _flush(back)
        for row in range(states):
            exits[row] = arrivals[0, row].sum()
        _invert(back, exits, visits[level])
        _flush(visits[level])
        np.dot(visits[level], arrivals[0], down[level])
        _flush(down[level])


@matrix_kernel
def _unfold(arrivals: Array, down: Array, visits: Array, left: Array, work: Array) -> None:
    """From the bottom up, turn what flows into each level from below into its share."""
    buffer = len(down) - 1
    for level in range(1, buffer):
        inflow, spare = work[0], work[1]
        inflow[:] = 0
        for above in range(level + len(arrivals) - 1, level - 1, -1):
            if above + 1 < buffer:
                np.dot(inflow, down[above + 1], spare)
                inflow, spare = spare, inflow
            _add(inflow, left[above], 1.0)
        np.dot(inflow, visits[level], left[level])
        for count in range(2, len(arrivals)):
            np.dot(left[level], arrivals[count], spare)
            _add(left[level + count - 1], spare, 1.0)
        total = left[level].sum()
        if total > 1e20:  # an overloaded queue grows from level to level
            for other in range(level + len(arrivals) - 1, -1, -1):
                if other < level and left[other].sum() == 0:
                    break
                _scale(left[other], 1 / total)
        if total < _TINY:
            left[level] = 0
