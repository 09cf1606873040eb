"""Self-similar traffic: a rate that follows fractional Gaussian noise."""

import math
from functools import cache, cached_property
from statistics import NormalDist
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from atmsim.errors import InputError
from atmsim.kernels import Array, Record, helper, kernel
from atmsim.randomness import Random, normal, uniform
from atmsim.schema import Number, PositiveRate, PositiveTime
from atmsim.sources.base import Source
from atmsim.sources.emitter import (
    CELL,
    NO_CELL,
    Cursor,
    Engine,
    Event,
    Window,
    advance_copies,
    after,
)
from atmsim.sources.twists.gaussian import GaussianTwist
from atmsim.units import to_ticks

_DECAYS = np.geomspace(1e-11, 6, 28)  # per step, of the autoregressions that make up the noise


class SelfSimilar(Source):
    """A rate with this mean and standard `deviation`, held for one `step` at a time.

    Cells are evenly spaced within a step. Where the noise would make the rate negative it is
    zero; the noise is shifted and scaled so that the mean and the deviation still hold.
    """

    model = "self_similar"
    rate: PositiveRate
    hurst: Annotated[Number, Field(ge=0.5, le=0.99)]
    deviation: PositiveRate
    step: PositiveTime

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.deviation > 2 * self.rate:
            raise InputError(
                "is more than twice the rate, which Gaussian noise cannot model. Lower it, or use "
                "a longer step.",
                "deviation",
            )
        return self

    @property
    def mean_rate(self) -> float:
        return self.rate

    @property
    def peak_rate(self) -> float:
        """The noise is unbounded; this rate is exceeded in one step in a billion."""
        level, scale = self._level_and_scale()
        return level + 6 * scale

    @property
    def event_rate(self) -> float:
        return self.peak_rate + len(_DECAYS) / self.step

    @property
    def time_scale(self) -> float:
        return self.step if self.hurst == 0.5 else math.inf

    @property
    def noise_deviation(self) -> float:
        """The deviation of the rate before its negative part is cut off."""
        return self._level_and_scale()[1]

    @cached_property
    def twist(self) -> GaussianTwist:
        return GaussianTwist(
            self.rate, self.deviation, *self._level_and_scale(), self.hurst,
            max(to_ticks(self.step), 1), noise_recipe(self.hurst),
        )  # fmt: skip

    def details(self) -> dict[str, Any]:
        level, scale = self._level_and_scale()
        silent = NormalDist().cdf(-level / scale)
        return {"hurst": self.hurst, "rate_deviation": self.deviation, "silent_share": silent}

    def _level_and_scale(self) -> tuple[float, float]:
        """The mean and deviation of the normal whose positive part has the source's own."""
        from scipy.optimize import brentq

        if self.rate > 8 * self.deviation:
            return self.rate, self.deviation

        def moments(level: float) -> tuple[float, float]:
            above, density = NormalDist().cdf(level), NormalDist().pdf(level)
            mean = level * above + density
            return mean, math.sqrt(level * mean + above - mean**2)

        def excess(level: float) -> float:
            mean, deviation = moments(level)
            return deviation / mean - self.deviation / self.rate

        level = brentq(excess, -2, 9)
        scale = self.rate / moments(level)[0]
        return level * scale, scale

    def engine(self, per_second: int) -> Engine:
        step = max(to_ticks(self.step, per_second), 1)
        level, scale = (rate / per_second for rate in self._level_and_scale())
        fields = (("ends", "i8"), ("rate", "f8"), ("owed", "f8"), ("parts", "f8", (len(_DECAYS),)))
        return Engine(_advance, (step, level, scale, noise_recipe(self.hurst)), fields)


@cache
def noise_recipe(hurst: float) -> tuple[Array, Array, Array, float]:
    """Fractional Gaussian noise as white noise plus a sum of first-order autoregressions.

    Each autoregression counts at both ends of a step, as the noise is an average over the step.
    Their variances are fitted, by non-negative least squares, to the noise's autocovariance,
    which they match within 0.2% at every lag up to a billion steps. Unlike a transform of the
    whole series, this runs for ever in constant memory. Returns each autoregression's pole,
    innovation deviation and own deviation, then the deviation of the white noise.
    """
    from scipy.optimize import nnls

    poles, variances = np.exp(-_DECAYS), np.zeros(len(_DECAYS))
    if hurst > 0.5001:
        lags, power = np.unique(np.geomspace(1, 1e9, 300).round()), 2 * hurst
        with np.errstate(divide="ignore"):
            sides = [np.expm1(power * np.log1p(side / lags)) for side in (1, -1)]
        covariance = lags**power * (sides[0] + sides[1]) / 2
        basis = np.exp(-np.outer(lags - 1, _DECAYS)) * (1 + poles) ** 2 / covariance[:, None]
        sizes = basis.max(axis=0)
        variances = nnls(basis / sizes, np.ones(len(lags)), maxiter=10_000)[0] / sizes
    white = math.sqrt(1 - variances @ (2 + 2 * poles))
    return poles, np.sqrt(-variances * np.expm1(-2 * _DECAYS)), np.sqrt(variances), white


@helper
def _next_rate(copy: Record, parameters: Any, random: Random) -> Random:
    _, level, scale, (poles, innovations, _, white) = parameters
    noise, random = normal(random)
    noise *= white
    for part in range(len(poles)):
        shock, random = normal(random)
        before = copy.parts[part]
        copy.parts[part] = poles[part] * before + innovations[part] * shock
        noise += before + copy.parts[part]
    copy.rate = max(level + scale * noise, 1e-100)
    return random


@helper
def _begin(copy: Record, parameters: Any, time: int, random: Random) -> Event:
    for part, deviation in enumerate(parameters[3][2]):
        shock, random = normal(random)
        copy.parts[part] = deviation * shock
    copy.owed, random = uniform(random)
    share, random = uniform(random)
    copy.ends = after(time, int(share * parameters[0]))
    return time, NO_CELL, _next_rate(copy, parameters, random)


@helper
def _step(copy: Record, parameters: Any, time: int, random: Random) -> Event:
    """`owed` is the part of a cell that must still flow before the next one is sent."""
    wait = copy.owed / copy.rate
    if wait < copy.ends - time:
        copy.owed = 1.0
        return time + int(wait + 0.5), CELL, random
    copy.owed = max(copy.owed - (copy.ends - time) * copy.rate, 0.0)
    time = max(time, copy.ends)
    copy.ends = after(time, parameters[0])
    return time, NO_CELL, _next_rate(copy, parameters, random)


@kernel
def _advance(copies: Array, parameters: Any, window: Window) -> Cursor:
    return advance_copies(_begin, _step, copies, parameters, window)
