"""Blocking of Poisson calls of several sizes: on one link, and on routes over several."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple, Protocol

import numpy as np

from atmsim.kernels import Array, kernel

_MOST_UNITS = 2_000_000


class Refusing(Protocol):
    """A link that can say how often it refuses each of the classes that pass it."""

    @property
    def classes(self) -> Array: ...

    def blocking(self, erlangs: Array) -> Array: ...


class Link(NamedTuple):
    """For each class that passes: its number, its size, and the capacity that it may fill."""

    classes: Array
    sizes: Array
    ceilings: Array

    def in_units(self) -> tuple["Link", bool]:
        """The same link in whole units, and whether that could be done without rounding."""
        least = self.sizes.min()
        ratios = [Fraction(size / least).limit_denominator(10_000) for size in self.sizes]
        unit = least / math.lcm(*(ratio.denominator for ratio in ratios))
        finest = self.ceilings.max() / _MOST_UNITS
        exact = unit >= finest and np.allclose(np.array(ratios, float), self.sizes / least, 1e-9, 0)
        unit = unit if exact else max(finest, least / 2_000)
        sizes = np.maximum(np.round(self.sizes / unit), 1).astype(np.int64)
        ceilings = np.floor(np.maximum(self.ceilings, 0) / unit * (1 + 1e-9)).astype(np.int64)
        return Link(self.classes, sizes, ceilings), exact

    def blocking(self, erlangs: Array) -> Array:
        """By the recursion of Kaufman and Roberts, which is exact for any law of holding time.

        Where ceilings differ, as under trunk reservation, it is Roberts's approximation.
        """
        weights = np.zeros(self.ceilings.max() + 1)
        _occupancy(self.sizes, self.ceilings, erlangs * self.sizes, weights)
        full = [
            weights[max(top - size + 1, 0) :].sum()
            for size, top in zip(self.sizes, self.ceilings, strict=True)
        ]
        return np.array(full) / weights.sum()


@kernel
def _occupancy(sizes: Array, ceilings: Array, loads: Array, weights: Array) -> None:
    weights[0], alive = 1.0, 0
    for used in range(1, len(weights)):
        for kind, size in enumerate(sizes):
            if size <= used <= ceilings[kind]:
                weights[used] += loads[kind] * weights[used - size] / used
        if weights[used] > 1e100:
            while weights[alive] == 0:
                alive += 1
            for earlier in range(alive, used + 1):
                weights[earlier] *= 1e-100


def reduced_load(links: Sequence[Refusing], erlangs: Array) -> tuple[Array, bool]:
    """Each class's blocking at each link, and whether the iteration settled.

    This is the fixed point of Kelly, and of Dziong and Roberts: links block independently, and
    each is offered what the others let through.
    """
    blocking = np.zeros((len(links), len(erlangs)))
    for round_ in range(500):
        before = blocking.copy()
        for place, link in enumerate(links):
            passed = np.prod(1 - np.delete(blocking, place, axis=0), axis=0)
            found = link.blocking((erlangs * passed)[link.classes])
            step = 1 if round_ < 20 else 0.5  # damped, if it swings
            blocking[place, link.classes] = (1 - step) * before[place, link.classes] + step * found
        if np.allclose(blocking, before, rtol=1e-9, atol=0):
            return blocking, True
    return blocking, False
