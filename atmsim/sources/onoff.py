"""The Markov on-off source with constant spacing."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from atmsim.errors import InputError
from atmsim.kernels import Array, Record, helper, kernel
from atmsim.randomness import Random, exponential, uniform
from atmsim.schema import PositiveTime
from atmsim.sources import chains
from atmsim.sources.base import Source
from atmsim.sources.emitter import CELL, Cursor, Engine, Event, Window, advance_copies, after, later
from atmsim.sources.envelope import Bucket, Envelope
from atmsim.sources.twists.onoff import OnOffTwist
from atmsim.units import PICOSECONDS, spacing_ticks


class OnOff(Source):
    """Bursts of cells `gap` (T) apart, between exponential silences.

    It is the renewal process of Heffes and Lucantoni: each gap is followed by a silence with
    probability `gap / mean_on`. So a burst has a geometric number of cells, no two cells are
    closer than `gap`, and the mean rate is exactly the share of time on, divided by `gap`.
    """

    model = "onoff"
    mean_on: PositiveTime
    mean_off: PositiveTime
    gap: PositiveTime

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.gap > self.mean_on:
            problem = "is longer than mean_on, yet a burst has at least one cell. Shorten it."
            raise InputError(problem, "gap")
        return self

    @property
    def activity(self) -> float:
        """The share of time spent on."""
        return self.mean_on / (self.mean_on + self.mean_off)

    @property
    def mean_rate(self) -> float:
        return self.activity / self.gap

    @property
    def peak_rate(self) -> float:
        return 1 / self.gap

    @property
    def time_scale(self) -> float:
        return self.activity * self.mean_off

    @cached_property
    def envelope(self) -> Envelope:
        generator = chains.as_generator(np.array([[0, 1 / self.mean_on], [1 / self.mean_off, 0]]))
        return Envelope(
            generator, np.array([self.peak_rate, 0]), "even", (Bucket(self.peak_rate, 1),)
        )

    @cached_property
    def twist(self) -> OnOffTwist:
        gap = spacing_ticks(self.peak_rate)
        return OnOffTwist(gap, self.gap / self.mean_on, self.mean_off * PICOSECONDS)

    def details(self) -> dict[str, Any]:
        return {"activity": self.activity, "mean_burst_cells": self.mean_on / self.gap}

    def engine(self, per_second: int) -> Engine:
        gap = spacing_ticks(self.peak_rate, per_second)
        return Engine(
            _advance, (gap, self.gap / self.mean_on, self.mean_off * per_second, self.activity)
        )


@helper
def _maybe_pause(time: int, chance: float, mean_off: float, random: Random) -> Event:
    draw, random = uniform(random)
    if draw < chance:
        silence, random = exponential(random)
        time = later(time, silence * mean_off)
    return time, CELL, random


@helper
def _begin(copy: Record, parameters: Any, time: int, random: Random) -> Event:
    gap, ending, mean_off, activity = parameters
    draw, random = uniform(random)
    if draw < activity:  # part-way through a gap
        return _maybe_pause(later(time, draw / activity * gap), ending, mean_off, random)
    return _maybe_pause(time, 1.0, mean_off, random)


@helper
def _step(copy: Record, parameters: Any, time: int, random: Random) -> Event:
    gap, ending, mean_off, _ = parameters
    return _maybe_pause(after(time, gap), ending, mean_off, random)


@kernel
def _advance(copies: Array, parameters: Any, window: Window) -> Cursor:
    return advance_copies(_begin, _step, copies, parameters, window)
