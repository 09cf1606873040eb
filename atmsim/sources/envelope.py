"""A source as the bounds on loss see it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from atmsim.kernels import Array
from atmsim.sources import chains
from atmsim.sources.packets import Packets


class Bucket(NamedTuple):
    """No span of t seconds holds more than `depth + rate * t` cells."""

    rate: float
    depth: float


def most_cells(buckets: tuple[Bucket, ...], spans: Array) -> Array:
    """The most whole cells that the buckets pass in each span, both ends included."""
    return np.floor(np.min([depth + rate * spans for rate, depth in buckets], axis=0) + 1e-9)


@dataclass(frozen=True, eq=False)
class Envelope:
    """A Markov-modulated rate that is at least as bursty as a source, with the same mean.

    Cells come at that rate at random, or evenly. With "none", only the buckets bound them, and
    the chain serves where a model is needed all the same.
    """

    generator: Array
    rates: Array
    cells: Literal["poisson", "even", "none"]
    buckets: tuple[Bucket, ...] = ()
    d1: Array | None = None  # of a MAP, some of whose cells come with a change of state
    packets: Packets | None = None  # into which these cells are then grouped

    @cached_property
    def shares(self) -> Array:
        return chains.stationary(self.generator)

    @cached_property
    def mean_rate(self) -> float:
        return float(self.shares @ self.rates)

    @cached_property
    def lasting(self) -> tuple[Array, Array, Array]:
        """The generator, D1 and the shares, without the states that the chain only starts in."""
        kept = np.ix_(self.shares > 0, self.shares > 0)
        d1 = np.diag(self.rates) if self.d1 is None else self.d1
        return self.generator[kept], d1[kept], self.shares[self.shares > 0]
