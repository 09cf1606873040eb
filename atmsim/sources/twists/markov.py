"""The twist of Poisson cells whose rate a Markov chain sets.

Under a slope s, cells come e^s times as fast, and the chain moves from i to j at its own rate times
h_j / h_i, where h_i is the mean of exp(s A) over what is left of the window, from state i. Far from
the window's end that is the twist of Chang, Heidelberger, Juneja and Shahabuddin. Following h up to
the end makes it right for many sources in a short span too. h is held constant on a grid.
In a MAP, a move that sends a cell is e^s times as likely too.
"""

import functools
import hashlib
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from atmsim.kernels import Array, helper, kernel
from atmsim.randomness import Random, exponential, uniform
from atmsim.sources import chains
from atmsim.sources.twists.base import (
    FIRST_STEP,
    MOST_CELLS,
    SLOPES,
    SPANS,
    Paths,
    Tilt,
    Twist,
    choices,
    draw_copies,
    draw_with,
    kept,
    last_not_above,
    put,
)
from atmsim.sources.twists.lumping import Lumped, lumped
from atmsim.units import PICOSECONDS

_STEPS_AN_OCTAVE = 8
_TINY = 1e-140


class _Tables(NamedTuple):
    """Rates are per picosecond."""

    edges: Array
    slopes: Array
    boosts: Array  # of the rate of cells, in each piece
    rates: Array
    leaving: Array
    step_slopes: Array  # by step of the grid
    grid: Array
    lumps: Array  # of each state
    prospects: Array  # h, by step of the grid and by lump
    twisted_leaving: Array  # by step and state
    hazards: Array  # by state: the integral of that up to each point of the grid
    first_states: Array
    first_log_weights: Array


@dataclass(frozen=True)
class MarkovTwist(Twist):
    """Equal `identity` means equal matrices. For a large chain, h is that of a lumped one."""

    identity: bytes
    # Rates between states, a picosecond, with zero diagonals: without a cell, and with one.
    moves: tuple[Array, Array] = field(compare=False)
    rates: Array = field(compare=False)  # of the cells that leave the state as it is
    shares: Array = field(compare=False)
    guide: Lumped = field(compare=False)

    @classmethod
    def of(cls, d0: Array, d1: Array, shares: Array) -> "MarkovTwist":
        identity = hashlib.sha256(d0.tobytes() + d1.tobytes()).digest()
        moves = chains.off_diagonal(d0) / PICOSECONDS, chains.off_diagonal(d1) / PICOSECONDS
        guide = lumped(chains.as_generator(d0 + d1), d1, shares)
        return cls(identity, moves, d1.diagonal() / PICOSECONDS, shares, guide)

    @functools.cached_property
    def log_moments(self) -> Array:
        return modulated_moments(self.guide.generator, self.guide.d1, np.expm1(SLOPES))

    @functools.cached_property
    def moves_to_lumps(self) -> Array:
        return np.array(self.moves) @ np.eye(len(self.guide.d1))[self.guide.lumps]

    def draw(self, tilt: Tilt, copies: int, key: int) -> Paths:
        return draw_with(_draw, (_tables(self, tilt), self.moves), copies, key)


def _growth(generator: Array, d1: Array, factors: Array, ticks: float) -> tuple[Array, Array]:
    """exp((Q + factor D1) t) for each factor, as a matrix and the log of its scale."""
    from scipy.linalg import expm

    shifted, top = chains.without_growth(generator, d1, factors)
    seconds = ticks / PICOSECONDS
    return np.maximum(expm(shifted * seconds), 0), top * seconds


def _squared(step: Array) -> tuple[Array, Array]:
    step = step @ step
    top = step.max(axis=(-2, -1), keepdims=True)
    return np.where(step > _TINY * top, step / top, 0), np.log(top[..., 0, 0])


def modulated_moments(generator: Array, d1: Array, factors: Array) -> Array:
    """log E (1 + factor)^A(t), for each of SPANS and each factor.

    Where D1 is diagonal, that is log E exp(factor times the integral of the rate).
    """
    step, step_scale = _growth(generator, d1, factors, FIRST_STEP)
    vector = np.tile(chains.stationary(generator), (len(factors), 1, 1))
    scale, logs = np.zeros(len(factors)), []
    for index in range(-3, len(SPANS)):
        vector = vector @ step + _TINY**2
        total = vector.sum(axis=(1, 2))
        vector, scale = vector / total[:, None, None], scale + step_scale + np.log(total)
        logs.append(scale)
        if index > 0 and index % 4 == 0:
            step, log_top = _squared(step)
            step_scale = 2 * step_scale + log_top
    return np.array(logs[3:])


@kept
def _tables(twist: MarkovTwist, tilt: Tilt) -> _Tables:
    generator, d1, lumps = twist.guide
    rates = d1.sum(axis=1)
    grid, values = [np.array([float(tilt.length)])], [np.ones((1, len(rates)))]
    for piece in reversed(range(len(tilt.slopes))):
        start, end = tilt.edges[piece : piece + 2]
        # Backwards from each piece's end, h changes first on the scale of the fastest rate.
        factor = math.expm1(tilt.slopes[piece])
        gains = factor * rates
        events = (np.ptp(gains) - generator.diagonal().min()) * (end - start) / PICOSECONDS
        flat = not (gains.any() or np.ptp(values[-1][-1]))
        octaves = 0 if flat else math.ceil(math.log2(max(events, 1)))
        ticks = (end - start) / _STEPS_AN_OCTAVE / 2**octaves
        step = _growth(generator, d1, np.array([factor]), ticks)[0][0]
        for octave in range(octaves + 1):
            if octave > 1:
                step, ticks = _squared(step)[0], 2 * ticks
            values.append(np.empty((_STEPS_AN_OCTAVE, len(rates))))
            _step_back(step, values[-2][-1], values[-1])
            grid.append(grid[-1][-1] - ticks * np.arange(1, _STEPS_AN_OCTAVE + 1))
        grid[-1][-1] = start
    points, at_points = np.concatenate(grid)[::-1].copy(), np.vstack(values)[::-1]
    by_lump = np.sqrt(at_points[1:] * at_points[:-1])
    first = at_points[0, lumps]
    slopes = np.array(tilt.slopes, float)
    step_slopes = slopes[np.searchsorted(tilt.edges[1:-1], (points[1:] + points[:-1]) / 2)]
    quiet, sending = by_lump @ twist.moves_to_lumps.mT
    twisted = (quiet + np.exp(step_slopes)[:, None] * sending) / by_lump[:, lumps]
    hazards = np.zeros((len(lumps), len(points)))
    hazards[:, 1:] = np.cumsum(twisted.T * np.diff(points), axis=1)
    first_states, log_total = choices(np.log(twist.shares) + np.log(first))
    return _Tables(
        np.array(tilt.edges, float), slopes, np.exp(slopes), twist.rates,
        twist.moves_to_lumps.sum(axis=(0, 2)), step_slopes, points, lumps, by_lump, twisted,
        hazards, first_states, log_total - np.log(first),
    )  # fmt: skip


@kernel
def _step_back(step: Array, after: Array, values: Array) -> None:
    """Fill each row with the step times the row before, scaled to a largest entry of one."""
    for row in range(len(values)):
        value, top = values[row], 0.0
        for state in range(len(value)):
            value[state] = 0.0
            for other in range(len(value)):
                value[state] += step[state, other] * after[other]
            top = max(top, value[state])
        for state in range(len(value)):
            value[state] = max(value[state] / top, _TINY)
        after = value


@helper
def _stay(
    tables: Any, state: int, time: float, step: int, random: Random
) -> tuple[float, int, float, Random]:
    """When the state is left, the step of the grid then, and the hazard that was used up."""
    hazards, grid = tables.hazards[state], tables.grid
    hazard, random = exponential(random)
    rate = tables.twisted_leaving[step, state]
    if hazard < rate * (grid[step + 1] - time):
        return time + hazard / rate, step, hazard, random
    so_far = hazards[step] + (time - grid[step]) * rate
    step = last_not_above(hazards, so_far + hazard, step + 1)
    if step == len(grid) - 1:
        return grid[step], step, hazards[step] - so_far, random
    within = (so_far + hazard - hazards[step]) / tables.twisted_leaving[step, state]
    return grid[step] + max(within, 0.0), step, hazard, random


@helper
def _draw_one(
    parameters: Any, times: Array, _: Array, count: int, random: Random
) -> tuple[int, float, Random]:
    tables, (quiet, sending) = parameters
    share, random = uniform(random)
    state = last_not_above(tables.first_states, share, 0)
    log_weight, time, step, piece = tables.first_log_weights[state], 0.0, 0, 0
    while count <= MOST_CELLS:
        leaves, step, hazard, random = _stay(tables, state, time, step, random)
        log_weight += hazard - tables.leaving[state] * (leaves - time)
        while time < leaves and piece < len(tables.slopes):
            end, rate = min(leaves, tables.edges[piece + 1]), tables.rates[state]
            log_weight += rate * (tables.boosts[piece] - 1) * (end - time)
            if rate > 0:
                mean_gap, before = 1 / (rate * tables.boosts[piece]), count
                while count <= MOST_CELLS:
                    gap, random = exponential(random)
                    time += gap * mean_gap
                    if time >= end:
                        break
                    count = put(times, count, int(time))
                log_weight -= tables.slopes[piece] * (count - before)
            time, piece = end, piece + (end == tables.edges[piece + 1])
        if step == len(tables.prospects):
            break
        prospects, lumps, before = tables.prospects[step], tables.lumps, state
        share, random = uniform(random)
        left = share * tables.twisted_leaving[step, before] * prospects[lumps[before]]
        sends = False
        for other in range(len(lumps)):
            if quiet[before, other] > 0:
                state, sends = other, False
                left -= quiet[before, other] * prospects[lumps[other]]
            if left >= 0 and sending[before, other] > 0:
                state, sends = other, True
                boost = math.exp(tables.step_slopes[step])
                left -= boost * sending[before, other] * prospects[lumps[other]]
            if left < 0:
                break
        if sends:
            count = put(times, count, int(min(time, tables.edges[-1] - 1)))
            log_weight -= tables.step_slopes[step]
        log_weight += math.log(prospects[lumps[before]] / prospects[lumps[state]])
    return count, log_weight, random


@kernel
def _draw(
    parameters: Any, state: Array, times: Array, flags: Array, ends: Array, logs: Array
) -> None:
    draw_copies(_draw_one, parameters, state, times, flags, ends, logs)
