"""Figures with 95% intervals, and the verdicts that follow from them."""

import math
from collections.abc import Iterable, Mapping
from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import stdtrit

Array = NDArray[np.float64]
LEAST_RATIO = 1e-3  # for errors, so that a replica which loses nothing has a finite one


class Verdict(Enum):
    """From best to worst."""

    HOLDS = "holds"
    UNDECIDED = "undecided"
    FAILS = "fails"


def show(value: float) -> str:
    if value and abs(value) < 1e-3:
        return f"{value:.1e}".replace("e-0", "e-")
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    @classmethod
    def exact(cls, value: float) -> "Estimate":
        return cls(value, value, value)

    @classmethod
    def of(cls, samples: ArrayLike) -> "Estimate":
        """The mean of independent samples with Student's interval, above zero if they all are."""
        values = np.asarray(samples, float)
        if len(values) < 2 or not np.isfinite(values).all():
            raise ValueError(f"an interval needs two or more finite samples, not {values}")
        mean = float(values.mean())
        reach = float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / len(values) ** 0.5)
        floor = 0.0 if values.min() >= 0 else -math.inf
        return cls(mean, max(mean - reach, floor), mean + reach)

    def over(self, divisor: float) -> "Estimate":
        return Estimate(*(end / divisor for end in self))

    def __str__(self) -> str:
        if self.high - self.low <= 1e-12 * abs(self.value):
            return show(self.value)
        return f"{show(self.value)} ({show(self.low)} to {show(self.high)})"


Points = Mapping[str, Estimate]  # by where each was measured


def points(labels: Iterable[str], samples: ArrayLike) -> Points:
    """An estimate from each column of samples."""
    columns = np.asarray(samples, float).T
    return {label: Estimate.of(column) for label, column in zip(labels, columns, strict=True)}


def errors(ratios: Array) -> Array:
    """The mean of |ln ratio| along the last axis: half is as far off as double."""
    return np.abs(np.log(np.maximum(ratios, LEAST_RATIO))).mean(axis=-1)


class Band(NamedTuple):
    """The values with which a claim is true."""

    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def around(cls, centre: float, share: float) -> "Band":
        return cls(centre * (1 - share), centre * (1 + share))

    def verdict(self, found: Estimate) -> Verdict:
        if self.low <= found.low and found.high <= self.high:
            return Verdict.HOLDS
        if found.high < self.low or self.high < found.low:
            return Verdict.FAILS
        return Verdict.UNDECIDED

    def worst(self, found: Points) -> str:
        """Of the points with the worst verdict, the farthest out or else the nearest to an end."""

        def badness(label: str) -> tuple[int, float]:
            value = found[label].value
            if self.low > 0 and value > 0:
                beyond = max(self.low / value, value / self.high) - 1
            else:
                beyond = math.inf if self.low > 0 else max(self.low - value, value - self.high)
            return list(Verdict).index(self.verdict(found[label])), beyond

        return max(found, key=badness)

    def describe(self, found: Points) -> str:
        label = self.worst(found)
        return f"{found[label]} {label}".strip()

    def __str__(self) -> str:
        if math.isinf(self.low) or math.isinf(self.high):
            return f"≤ {show(self.high)}" if math.isinf(self.low) else f"≥ {show(self.low)}"
        return show(self.low) if self.low == self.high else f"{show(self.low)} to {show(self.high)}"


# The papers say "close" without a number.
AGREES = Band.around(1, 0.05)  # a simulation over a formula
CLOSE = Band.around(1, 0.2)  # a model over its trace
CLOSE_LOSS = Band(0.5, 2)
ABOVE, BELOW = Band(low=1), Band(high=1)
MORE, LESS = Band(low=0), Band(high=0)  # a difference

# A reason for a failure opens with whose fault it is.
PAPER, METHOD, UNSTATED, OURS = FAULTS = (
    "The paper is in error. ",
    "The method falls short. ",
    "The paper leaves out what is needed. ",
    "A choice of ours is the cause. ",
)


class Claim(NamedTuple):
    """It holds if it does at every point. `why` is shown only if it fails."""

    figure: str
    published: str
    band: Band
    ours: Points
    auto: Points | None = None  # the same figure for the default fitter
    why: str = ""

    @property
    def verdict(self) -> Verdict:
        return self.band.verdict(self.ours[self.band.worst(self.ours)])
