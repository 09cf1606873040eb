"""Poisson cells at a rate that a continuous-time Markov chain sets: Poisson, IPP, MMPP, CMPP."""

from abc import abstractmethod
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from atmsim import limits
from atmsim.errors import InputError, located
from atmsim.kernels import Array, Record, helper, kernel
from atmsim.randomness import Random, choice_tables, choose, exponential
from atmsim.schema import FromArray, Number, PositiveRate, PositiveTime, Rate
from atmsim.sources import chains
from atmsim.sources.base import Source
from atmsim.sources.emitter import (
    CELL,
    NO_CELL,
    Cursor,
    Engine,
    Event,
    Window,
    advance_copies,
    later,
)
from atmsim.sources.envelope import Envelope
from atmsim.sources.twists.markov import MarkovTwist

Rates = Annotated[tuple[Rate, ...], FromArray]
Row = Annotated[tuple[Number, ...], FromArray]
_FOREVER = 1e100  # finite, so that a draw of zero times it is still a number


class MarkovSource(Source):
    """A source that is fully given by a Markov chain and the rates at which it sends cells."""

    @abstractmethod
    def matrices(self) -> tuple[Array, Array]:
        """The generator (Q, per second) and the rate in each state (lambda)."""

    def arrival_matrices(self) -> tuple[Array, Array]:
        """D0 and D1: the rates of the moves that send no cell, and of those that send one."""
        generator, rates = self.matrices()
        return generator - np.diag(rates), np.diag(rates)

    @cached_property
    def time_shares(self) -> tuple[float, ...]:
        """The share of time spent in each state."""
        return tuple(chains.stationary(self.matrices()[0]).tolist())

    @cached_property
    def mean_rate(self) -> float:
        return float(self.matrices()[1] @ self.time_shares)

    @cached_property
    def peak_rate(self) -> float:
        return float(self.matrices()[1][np.array(self.time_shares) > 0].max())

    @cached_property
    def event_rate(self) -> float:
        generator, rates = self.matrices()
        leaving = -generator.diagonal()
        events = rates + leaving
        # A state that is left after a few cells cannot fill a step, however high its rate.
        lasting = events[rates > 1000 * leaving].max(initial=0)
        return float(max(lasting, min(events.max(), 30 * events @ self.time_shares)))

    @cached_property
    def time_scale(self) -> float:
        return chains.memory_time(*self.matrices())

    @cached_property
    def envelope(self) -> Envelope:
        d1 = self.arrival_matrices()[1]
        return Envelope(
            *self.matrices(), "poisson", d1=d1 if chains.off_diagonal(d1).any() else None
        )

    @cached_property
    def twist(self) -> MarkovTwist:
        return MarkovTwist.of(*self.lasting(), np.array([x for x in self.time_shares if x > 0]))

    def lasting(self) -> tuple[Array, Array]:
        """D0 and D1 without the states that the chain only starts in."""
        (d0, d1), kept = self.arrival_matrices(), np.array(self.time_shares) > 0
        return d0[np.ix_(kept, kept)], d1[np.ix_(kept, kept)]

    @property
    def is_poisson(self) -> bool:
        return self.time_scale == 0

    def details(self) -> dict[str, Any]:
        generator, rates = self.matrices()
        variance = (rates - self.mean_rate) ** 2 @ self.time_shares
        with np.errstate(divide="ignore"):
            stays = 1 / np.abs(generator.diagonal())
        return {
            "rate_deviation": variance**0.5,
            "memory_s": self.time_scale,
            "limiting_dispersion": 1 + 2 * variance * self.time_scale / (self.mean_rate or 1),
            "states": [
                {"state": state + 1, "rate": rate, "time_share": share, "mean_stay_s": stay}
                for state, (rate, share, stay) in enumerate(
                    zip(rates, self.time_shares, stays, strict=True)
                )
            ],
        }

    def engine(self, per_second: int) -> Engine:
        generator, rates = self.matrices()
        gaps = per_second / np.maximum(rates, 1 / _FOREVER)
        stays = per_second / np.maximum(-generator.diagonal(), 1 / _FOREVER)
        tables = choice_tables(np.vstack([chains.off_diagonal(generator), self.time_shares]))
        fields = (("state", "i8"), ("leaves", "i8"), ("gap", "f8"))
        return Engine(_advance, (gaps, stays, tables), fields)


class Poisson(MarkovSource):
    """Independent exponential gaps."""

    model = "poisson"
    rate: PositiveRate

    def matrices(self) -> tuple[Array, Array]:
        return np.zeros((1, 1)), np.array([self.rate])


class IPP(MarkovSource):
    """Interrupted Poisson process: exponential on and off periods, Poisson cells while on."""

    model = "ipp"
    mean_on: PositiveTime
    mean_off: PositiveTime
    mean_gap: PositiveTime

    def matrices(self) -> tuple[Array, Array]:
        flows = np.array([[0, 1 / self.mean_on], [1 / self.mean_off, 0]])
        return chains.as_generator(flows), np.array([1 / self.mean_gap, 0])


def _check_one_rate_a_state(rates: tuple[float, ...], states: int) -> None:
    if len(rates) != states:
        raise InputError(
            f"has {len(rates)} entries. Give one for each of {states} states.", "rates"
        )


class MMPP(MarkovSource):
    """Markov-modulated Poisson process."""

    model = "mmpp"
    generator: Annotated[
        tuple[Row, ...], FromArray, AfterValidator(lambda rows: chains.check_matrix(rows, 0))
    ]
    rates: Rates

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_one_rate_a_state(self.rates, len(self.generator))
        return self

    def matrices(self) -> tuple[Array, Array]:
        return chains.as_generator(np.array(self.generator)), np.array(self.rates)


class CMPP(MarkovSource):
    """An MMPP whose generator is circulant: each row is the one above, moved one place right."""

    model = "cmpp"
    circulant: Row
    rates: Rates

    @model_validator(mode="after")
    def _check(self) -> Self:
        with located("circulant"):
            limits.check(len(self.circulant), limits.STATES, "states", "Use fewer.")
            chains.check_matrix(tuple(map(tuple, self._rows().tolist())), 0)
        _check_one_rate_a_state(self.rates, len(self.circulant))
        return self

    def _rows(self) -> Array:
        return np.array([np.roll(self.circulant, shift) for shift in range(len(self.circulant))])

    def matrices(self) -> tuple[Array, Array]:
        return chains.as_generator(self._rows()), np.array(self.rates)


@helper
def _enter(copy: Record, parameters: Any, row: int, time: int, random: Random) -> Random:
    gaps, stays, tables = parameters
    state, random = choose(random, tables, row)
    stay, random = exponential(random)
    copy.state, copy.gap, copy.leaves = state, gaps[state], later(time, stay * stays[state])
    return random


@helper
def _begin(copy: Record, parameters: Any, time: int, random: Random) -> Event:
    stationary_row = len(parameters[0])
    return time, NO_CELL, _enter(copy, parameters, stationary_row, time, random)


@helper
def _step(copy: Record, parameters: Any, time: int, random: Random) -> Event:
    gap, random = exponential(random)
    gap *= copy.gap
    if gap < copy.leaves - time:
        return time + int(gap + 0.5), CELL, random
    # A gap that outlasts the state is thrown away: the new rate acts at once.
    time = max(time, copy.leaves)
    return time, NO_CELL, _enter(copy, parameters, copy.state, time, random)


@kernel
def _advance(copies: Array, parameters: Any, window: Window) -> Cursor:
    return advance_copies(_begin, _step, copies, parameters, window)
