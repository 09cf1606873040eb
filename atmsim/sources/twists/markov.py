"""The twist of Poisson cells whose rate a Markov chain sets.

Under a slope s, cells come e^s times as fast, and the chain moves from i to j at its own rate times
h_j / h_i, where h_i is the mean of exp(s A) over what is left of the window, from state i. Far from
the window's end that is the twist of Chang, Heidelberger, Juneja and Shahabuddin. Following h up to
the end makes it right for many sources in a short span too. h is held constant on a grid.
"""

import functools
import math
from dataclasses import dataclass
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
    last_not_above,
    put,
)
from atmsim.units import PICOSECONDS

MOST_STATES = 150  # the cost of a twist grows as their cube
_STEPS_AN_OCTAVE = 16
_TINY = 1e-140


class _Tables(NamedTuple):
    """Rates are per picosecond."""

    edges: Array
    slopes: Array
    boosts: Array  # of the rate of cells, in each piece
    rates: Array
    moves: Array  # between states, with a zero diagonal
    leaving: Array
    grid: Array
    prospects: Array  # h, in each step of the grid
    twisted_leaving: Array  # by step and state
    hazards: Array  # by state: the integral of that up to each point of the grid
    first_states: Array
    first_log_weights: Array


@dataclass(frozen=True, eq=False)
class MarkovTwist(Twist):
    generator: Array
    rates: Array

    @functools.cached_property
    def log_moments(self) -> Array:
        return modulated_moments(self.generator, self.rates, np.expm1(SLOPES))

    def draw(self, tilt: Tilt, copies: int, key: int) -> Paths:
        model = self.generator.tobytes(), self.rates.tobytes()
        return draw_with(_draw, _tables(*model, tilt), copies, key)


def _growth(generator: Array, gains: Array, ticks: float) -> tuple[Array, Array]:
    """exp((Q + diag(gains)) t) for each row of gains, as a matrix and the log of its scale."""
    from scipy.linalg import expm

    top = gains.max(axis=-1)
    shifted = generator + (gains - top[..., None])[..., None] * np.eye(len(generator))
    seconds = ticks / PICOSECONDS
    return np.maximum(expm(shifted * seconds), 0), top * seconds


def _squared(step: Array) -> tuple[Array, Array]:
    step = step @ step
    top = step.max(axis=(-2, -1), keepdims=True)
    return np.where(step > _TINY * top, step / top, 0), np.log(top[..., 0, 0])


def modulated_moments(generator: Array, rates: Array, factors: Array) -> Array:
    """log E exp(factor times the integral of the rate), for each of SPANS and each factor."""
    step, step_scale = _growth(generator, np.outer(factors, rates), FIRST_STEP)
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


@functools.lru_cache(maxsize=256)
def _tables(generator_bytes: bytes, rates_bytes: bytes, tilt: Tilt) -> _Tables:
    """The model comes as bytes, so that a worker finds its tables again in the next task."""
    rates = np.frombuffer(rates_bytes)
    generator = np.frombuffer(generator_bytes).reshape(len(rates), -1)
    grid, values = [float(tilt.length)], [np.ones(len(rates))]
    for start, end, slope in reversed(
        list(zip(tilt.edges, tilt.edges[1:], tilt.slopes, strict=False))
    ):
        # Backwards from each piece's end, h changes first on the scale of the fastest rate.
        gains = math.expm1(slope) * rates
        events = (np.ptp(gains) - generator.diagonal().min()) * (end - start) / PICOSECONDS
        octaves = math.ceil(math.log2(max(events, 1))) if slope or np.ptp(values[-1]) else 0
        ticks = (end - start) / _STEPS_AN_OCTAVE / 2**octaves
        step = _growth(generator, gains, ticks)[0]
        for octave in range(octaves + 1):
            if octave > 1:
                step, ticks = _squared(step)[0], 2 * ticks
            for _ in range(_STEPS_AN_OCTAVE):
                value = step @ values[-1]
                values.append(np.maximum(value / value.max(), _TINY))
                grid.append(grid[-1] - ticks)
        grid[-1] = start
    points, at_points = np.array(grid[::-1]), np.array(values[::-1])
    prospects = np.sqrt(at_points[1:] * at_points[:-1])
    moves = chains.off_diagonal(generator) / PICOSECONDS
    twisted = prospects @ moves.T / prospects
    hazards = np.vstack(
        [np.zeros(len(rates)), np.cumsum(twisted * np.diff(points)[:, None], axis=0)]
    )
    first_states, log_total = choices(
        np.log(chains.stationary(generator) * at_points[0] + _TINY**2)
    )
    return _Tables(
        np.array(tilt.edges, float), np.array(tilt.slopes, float), np.exp(tilt.slopes),
        rates / PICOSECONDS, moves, moves.sum(axis=1), points, prospects, twisted, hazards.T.copy(),
        first_states, log_total - np.log(at_points[0]),
    )  # fmt: skip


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
    tables: Any, times: Array, _: Array, count: int, random: Random
) -> tuple[int, float, Random]:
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
        prospects, before = tables.prospects[step], state
        share, random = uniform(random)
        left = share * tables.twisted_leaving[step, before] * prospects[before]
        for other in range(len(prospects)):
            if tables.moves[before, other] > 0:
                state = other
                left -= tables.moves[before, other] * prospects[other]
                if left < 0:
                    break
        log_weight += math.log(prospects[before] / prospects[state])
    return count, log_weight, random


@kernel
def _draw(tables: Any, state: Array, times: Array, flags: Array, ends: Array, logs: Array) -> None:
    draw_copies(_draw_one, tables, state, times, flags, ends, logs)
