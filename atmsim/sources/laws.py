"""Probability laws of gaps and durations, each scaled to a mean of one."""

import math
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from atmsim.errors import InputError
from atmsim.kernels import Array, helper, kernel
from atmsim.randomness import Random, exponential, gamma, normal, seeded_states, uniform
from atmsim.schema import Number, Table

LawName = Literal["exponential", "constant", "uniform", "gamma", "lognormal", "pareto"]
EXPONENTIAL, CONSTANT, UNIFORM, GAMMA, LOGNORMAL, PARETO = range(6)
_WIDEST_UNIFORM = 3**-0.5


class Law(Table):
    """A law, with its spread as a coefficient of variation (`cv`) or, for two laws, a `shape`."""

    law: LawName
    cv: Annotated[Number, Field(ge=1e-3, le=30)] | None = None
    shape: Annotated[Number, Field(ge=1e-3, le=1e6)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [key for key in ("cv", "shape") if getattr(self, key) is not None]
        takes = {"uniform": ["cv"], "lognormal": ["cv"], "exponential": [], "constant": []}.get(
            self.law, ["cv", "shape"]
        )
        if len(given) > 1 or not set(given) <= set(takes):
            raise InputError(
                f"the {self.law} law takes {' or '.join(takes) or 'no parameter'}. Remove this.",
                given[-1],
            )
        if not given and self.law in ("gamma", "lognormal", "pareto"):
            raise InputError(f'needs its spread. Write {{ law = "{self.law}", {takes[-1]} = 2 }}.')
        if self.law == "pareto" and self.shape is not None and self.shape <= 1:
            raise InputError("must be above 1, or the law has no mean.", "shape")
        if self.law == "uniform" and (self.cv or 0) > _WIDEST_UNIFORM + 1e-3:
            raise InputError("cannot exceed 0.577, or values would be negative.", "cv")
        return self

    def code(self) -> tuple[int, float]:
        """The law's number and its one parameter, as the kernels take them."""
        cv = self.cv or _WIDEST_UNIFORM
        parameter = {
            "uniform": min(cv / _WIDEST_UNIFORM, 1.0),
            "gamma": self.shape or cv**-2,
            "lognormal": math.sqrt(math.log1p(cv**2)),
            "pareto": self.shape or 1 + math.sqrt(1 + cv**-2),
        }
        return get_args(LawName).index(self.law), float(parameter.get(self.law, 0))

    @property
    def is_mild(self) -> bool:
        """Whether the law varies no more than the exponential, out to its tail."""
        number, parameter = self.code()
        return number < GAMMA or (number == GAMMA and parameter >= 1)

    @property
    def variance(self) -> float:
        number, a = self.code()
        if number == PARETO:
            return 1 / (a * (a - 2)) if a > 2 else math.inf
        if number == GAMMA:
            return 1 / a
        return math.expm1(a**2) if number == LOGNORMAL else (1.0, 0.0, a**2 / 3)[number]

    def capped_mean(self, cap: Array) -> Array:
        """The mean of the lesser of a value and `cap`."""
        from scipy.special import gammainc, gammaincc, ndtr

        number, a = self.code()
        cap = np.maximum(cap, 1e-300)
        if number == CONSTANT:
            return np.minimum(cap, 1)
        if number == UNIFORM:
            return np.minimum(cap, 1 + a) - np.clip(cap - 1 + a, 0, 2 * a) ** 2 / (4 * a)
        if number == LOGNORMAL:
            return ndtr(np.log(cap) / a - a / 2) + cap * ndtr(-np.log(cap) / a - a / 2)
        if number == PARETO:
            least = 1 - 1 / a
            return np.where(cap < least, cap, 1 - (least / np.maximum(cap, least)) ** (a - 1) / a)
        a = a or 1  # the exponential is a gamma
        return gammainc(a + 1, a * cap) + cap * gammaincc(a, a * cap)


LawOrName = Annotated[
    Law, BeforeValidator(lambda value: {"law": value} if isinstance(value, str) else value)
]


def law_arrays(laws: list[Law]) -> tuple[Array, Array]:
    numbers, parameters = zip(*(law.code() for law in laws), strict=True)
    return np.array(numbers), np.array(parameters)


@helper
def _draw(law: int, parameter: float, bias: float, random: Random) -> tuple[float, Random]:
    """A value of the law (bias 0), or of the law weighted by length (bias 1)."""
    if law == CONSTANT:
        return 1.0, random
    if law == UNIFORM:
        value, random = uniform(random)
        if bias:
            return math.sqrt((1 - parameter) ** 2 + 4 * parameter * value), random
        return 1 + parameter * (2 * value - 1), random
    if law == GAMMA:
        value, random = gamma(random, parameter + bias)
        return value / parameter, random
    if law == LOGNORMAL:
        value, random = normal(random)
        return math.exp(parameter * (value + parameter * (bias - 0.5))), random
    value, random = exponential(random)
    return (1 - 1 / parameter) * math.exp(min(value / (parameter - bias), 600)), random


@helper
def draw(law: int, parameter: float, random: Random) -> tuple[float, Random]:
    if law == EXPONENTIAL:
        return exponential(random)
    return _draw(law, parameter, 0.0, random)


@helper
def draw_residual(law: int, parameter: float, random: Random) -> tuple[float, Random]:
    """What is left of the gap that covers a random instant: the start of a stationary stream."""
    if law == EXPONENTIAL:
        return exponential(random)
    whole, random = _draw(law, parameter, 1.0, random)
    share, random = uniform(random)
    return share * whole, random


class Sampler:
    """Draws from a list of laws on one keyed stream."""

    def __init__(self, laws: list[Law], key: int) -> None:
        self._laws = law_arrays(laws)
        self._state = seeded_states(np.array([key], np.uint64), np.zeros(1, np.int64))[0]

    def draw(self, which: Array) -> Array:
        """One value from each of the laws that `which` picks."""
        values = np.empty(len(which))
        _sample(self._laws, which, self._state, values)
        return values


@kernel
def _sample(laws: Any, which: Array, state: Array, values: Array) -> None:
    random = (state[0], state[1], state[2], state[3])
    for index, pick in enumerate(which):
        values[index], random = draw(laws[0][pick], laws[1][pick], random)
    state[0], state[1], state[2], state[3] = random
