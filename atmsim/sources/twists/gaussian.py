"""The twist of self-similar traffic.

But for its floor at zero, the count in a span is a linear function of the normal shocks that make
the noise. Tilting it moves the mean of each shock by that shock's coefficient.
"""

import functools
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from atmsim.kernels import Array, helper, kernel
from atmsim.randomness import Random, normal, uniform
from atmsim.sources.twists.base import (
    SECONDS,
    SLOPES,
    SPANS,
    Paths,
    Tilt,
    Twist,
    Untrusted,
    choices,
    draw_copies,
    draw_with,
    last_not_above,
    phases_matter,
    put,
    rounding_moments,
)
from atmsim.units import PICOSECONDS

_MOST_STEPS, _FEW_STEPS, _PHASES = 1_000_000, 40, 32


@dataclass(frozen=True, eq=False)
class GaussianTwist(Twist):
    """The rate is the positive part of `level` plus `scale` times the noise, in cells a second."""

    mean_rate: float
    deviation: float
    level: float
    scale: float
    hurst: float
    step: int  # picoseconds
    recipe: tuple[Array, Array, Array, float]

    def _variance(self, ticks: Any) -> Any:
        """Of the integral of the noise over a span, in square seconds."""
        steps = ticks / self.step
        near = steps**2 - (2 - 2 ** (2 * self.hurst - 1)) * steps**3 / 3
        return np.where(steps < 1, near, steps ** (2 * self.hurst)) * (self.step / PICOSECONDS) ** 2

    @functools.cached_property
    def log_moments(self) -> Array:
        """Near the mean the source's own moments hold; far above it the floor plays no part."""
        spread = np.outer(self._variance(SPANS), SLOPES**2 / 2)
        near, far = (
            np.outer(SECONDS * mean, SLOPES) + spread * deviation**2
            for mean, deviation in ((self.mean_rate, self.deviation), (self.level, self.scale))
        )
        falling = np.minimum.accumulate(near[:, ::-1], axis=1)[:, ::-1]  # no count is below zero
        return np.where(SLOPES > 0, np.maximum(near, far), falling) + rounding_moments(
            self.mean_rate
        )

    def steers(self, tilt: Tilt, copies: int) -> bool:
        below = NormalDist().cdf(-self.level / self.scale)
        floored = sum(  # the variance of the score that the floor accounts for
            (slope * self.scale) ** 2 * self._variance(end - start) * below * (1 - below) / 3
            for start, end, slope in tilt.pieces
        )
        many = copies >= 8 and copies * floored > 2
        return not (many or phases_matter(tilt, copies, self.mean_rate))

    def draw(self, tilt: Tilt, copies: int, key: int) -> Paths:
        if (steps := tilt.length // self.step + 2) > _MOST_STEPS:
            raise Untrusted("an overflow takes too many steps of a self-similar source to build up")
        gains = np.zeros(len(tilt.slopes))
        for piece, (slope, ticks) in enumerate(zip(tilt.slopes, np.diff(tilt.edges), strict=True)):
            # A shock counts only while the rate is above its floor.
            lift = slope * self.scale * self._variance(ticks) * PICOSECONDS / ticks
            above = NormalDist().cdf(self.level / self.scale + lift / 2)
            gains[piece] = slope * self.scale * above / PICOSECONDS
        model = (self.step, self.level / PICOSECONDS, self.scale / PICOSECONDS, self.recipe)
        work = np.zeros((3, steps + 1))
        parameters = (model, np.array(tilt.edges), gains, self._phases(tilt, gains), work)
        return draw_with(_draw, parameters, copies, key)

    def _phases(self, tilt: Tilt, gains: Array) -> tuple[Array, Array]:
        """Bands of the steps' phase to draw from, and their log weights.

        A short span is easier to overload if it lies within one step than across two.
        """
        variances = np.zeros(_PHASES)
        if tilt.pieces:
            first, last = tilt.pieces[0][0] // self.step, tilt.pieces[-1][1] // self.step + 3
        if tilt.pieces and last - first < _FEW_STEPS:
            phases = (np.arange(_PHASES)[:, None] + 0.5) / _PHASES
            weights = np.diff(tilt.integral(gains, (np.arange(first, last) - phases) * self.step))
            lags = np.abs(np.subtract.outer(*[np.arange(last - first - 1)] * 2))
            sides = [np.abs(lags + side) ** (2 * self.hurst) for side in (-1, 0, 1)]
            covariances = (sides[0] + sides[2]) / 2 - sides[1]
            variances = np.einsum("pi,ij,pj->p", weights, covariances, weights)
        shares, log_total = choices(variances / 2)
        return shares, log_total - math.log(_PHASES) - variances / 2


@helper
def _shock(mean: float, log_weight: float, random: Random) -> tuple[float, float, Random]:
    value, random = normal(random)
    return value + mean, log_weight - mean * (value + mean / 2), random


@helper
def _draw_one(
    parameters: Any, times: Array, _: Array, count: int, random: Random
) -> tuple[int, float, Random]:
    model, edges, gains, (phases, phase_log_weights), work = parameters
    step, level, scale, (poles, innovations, deviations, white) = model
    direct, carried, noise = work[0], work[1], work[2]
    share, random = uniform(random)
    band = last_not_above(phases, share, 0)
    share, random = uniform(random)
    origin, steps = -int((band + share) / len(phases) * step), len(noise) - 1
    log_weight = phase_log_weights[band]
    for index in range(steps):
        start, direct[index] = origin + index * step, 0.0
        for piece in range(len(gains)):
            overlap = min(start + step, edges[piece + 1]) - max(start, edges[piece])
            direct[index] += gains[piece] * max(overlap, 0)
        shock, log_weight, random = _shock(white * direct[index], log_weight, random)
        noise[index] = white * shock
    for part, pole in enumerate(poles):
        if deviations[part] > 0:
            for index in range(steps - 1, -1, -1):
                carried[index] = direct[index] + direct[index + 1] + pole * carried[index + 1]
            mean = deviations[part] * (direct[0] + pole * carried[0])
            shock, log_weight, random = _shock(mean, log_weight, random)
            before = deviations[part] * shock
            for index in range(steps):
                mean = innovations[part] * carried[index]
                shock, log_weight, random = _shock(mean, log_weight, random)
                after = pole * before + innovations[part] * shock
                noise[index], before = noise[index] + before + after, after
    owed, random = uniform(random)
    for index in range(steps):
        start, end = max(origin + index * step, 0), min(origin + (index + 1) * step, edges[-1])
        rate = max(level + scale * noise[index], 0.0)
        flowed = rate * max(end - start, 0)
        for cell in range(max(math.ceil(flowed - owed), 0)):
            count = put(times, count, min(start + int((owed + cell) / rate), end - 1))
        owed = (owed - flowed) % 1.0
    return count, log_weight, random


@kernel
def _draw(
    parameters: Any, state: Array, times: Array, flags: Array, ends: Array, logs: Array
) -> None:
    draw_copies(_draw_one, parameters, state, times, flags, ends, logs)
