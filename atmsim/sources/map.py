"""The Markovian arrival process (MAP) of Neuts, in Lucantoni's notation."""

from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import model_validator

from atmsim import limits
from atmsim.errors import InputError, located
from atmsim.kernels import Array, Record, helper, kernel
from atmsim.randomness import Random, choice_tables, choose, exponential
from atmsim.schema import FromArray, PositiveRate
from atmsim.sources import chains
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
from atmsim.sources.map_files import read_matrices
from atmsim.sources.markov import MarkovSource, Row

Matrix = Annotated[tuple[Row, ...], FromArray]
_ROUNDING = 1e-3  # of a row's rates: published matrices have only a few digits


class MAP(MarkovSource):
    """`d1` has the rates of the moves that send a cell, and `d0` of those that do not.

    The matrices are per second, unless `rate` scales time to give that mean rate. They may come
    from a `file` instead.
    """

    model = "map"
    d0: Matrix
    d1: Matrix
    rate: PositiveRate | None = None

    def __init__(self, /, file: Any = None, **keys: Any) -> None:
        if file is None:
            super().__init__(**keys)
            return
        if given := sorted(keys.keys() & {"d0", "d1"}):
            raise InputError("is in the file already. Leave one out.", given[0])
        if not isinstance(file, str | Path):
            raise InputError("give the name of a .mat or .npz file, in quotes.", "file")
        with located(file=file):
            super().__init__(**read_matrices(Path(file)), **keys)
        self.remember_file(Path(file))

    @classmethod
    def of(cls, source: MarkovSource) -> "MAP":
        """Any Markov source as its D0 and D1."""
        if not isinstance(source, MarkovSource):
            raise InputError(
                "only a Markov model has a D0 and a D1: poisson, ipp, mmpp, cmpp or map. Fit one."
            )
        d0, d1 = source.arrival_matrices()
        return cls(d0=d0, d1=d1, **({"packets": source.packets} if source.packets else {}))

    @model_validator(mode="after")
    def _check(self) -> Self:
        with located("d0"):
            limits.check(len(self.d0), limits.STATES, "states", "Use fewer.")
        for key, rows in ("d0", self.d0), ("d1", self.d1):
            _check_entries(key, rows, len(self.d0))
        d0, d1 = np.array(self.d0), np.array(self.d1)
        leaving = (chains.off_diagonal(d0) + d1).sum(axis=1)
        for row in np.flatnonzero(np.abs(leaving + d0.diagonal()) > _ROUNDING * leaving):
            raise InputError(
                f"row {row + 1}, column {row + 1} is {d0[row, row]:.9g}, but should be "
                f"{-leaving[row]:.9g}, so that the rows of d0 and d1 together sum to 0.",
                "d0",
            )
        with located("d0"):
            limits.check(leaving.max(), limits.RATE, "events a second", "Check the unit of time.")
            lasting = chains.recurrent_states(chains.off_diagonal(d0) + d1)
        if not d1[lasting].any():
            raise InputError("has no move that the chain keeps making, so no cell comes.", "d1")
        limits.check(self.peak_rate, limits.RATE, "events a second", "Lower the rate.")
        return self

    def arrival_matrices(self) -> tuple[Array, Array]:
        quiet, d1 = chains.off_diagonal(np.array(self.d0)), np.array(self.d1)
        scale = self.rate / (chains.stationary(quiet + d1) @ d1).sum() if self.rate else 1.0
        return scale * (quiet - np.diag((quiet + d1).sum(axis=1))), scale * d1

    def matrices(self) -> tuple[Array, Array]:
        d0, d1 = self.arrival_matrices()
        return chains.as_generator(d0 + d1), d1.sum(axis=1)

    def details(self) -> dict[str, Any]:
        """With the gaps' moments, from the phase just after a cell."""
        d0, d1 = self.lasting()
        stays, shares = np.linalg.inv(-d0), np.array([x for x in self.time_shares if x > 0])
        rate, to_a_cell = self.mean_rate, stays.sum(axis=1)
        variance = 2 * rate * shares @ to_a_cell - 1  # in mean gaps, as is the next
        covariance = rate * shares @ stays @ d1 @ to_a_cell - 1
        deviations = np.linalg.solve(rate * shares - (d0 + d1), d1.sum(axis=1) - rate)
        return super().details() | {
            "limiting_dispersion": float(1 + 2 * shares @ d1 @ deviations / rate),
            "gap_cv": float(variance**0.5),
            "gap_autocorrelation": float(covariance / variance),
        }

    def engine(self, per_second: int) -> Engine:
        d0, d1 = self.arrival_matrices()
        if not chains.off_diagonal(d1).any():
            return super().engine(per_second)
        moves = np.hstack([chains.off_diagonal(d0), d1])
        first = np.append(self.time_shares, np.zeros(len(d0)))
        parameters = per_second / -d0.diagonal(), choice_tables(np.vstack([moves, first]))
        return Engine(_advance, parameters, (("state", "i8"),))


def _check_entries(key: str, rows: chains.Matrix, states: int) -> None:
    if not states or len(rows) != states:
        raise InputError(f"has {len(rows)} rows. Give d0 and d1 one row for each state.", key)
    for row, entries in enumerate(rows):
        if len(entries) != states:
            cure = f"Give one for each of {states} states."
            raise InputError(f"row {row + 1} has {len(entries)} entries. {cure}", key)
        for column, entry in enumerate(entries):
            if entry < 0 and (key == "d1" or row != column):
                raise InputError(
                    f"row {row + 1}, column {column + 1} is {entry:.9g}, but only the diagonal of "
                    "d0 may be negative. Correct it, or check that d0 and d1 are not swapped.",
                    key,
                )


@helper
def _begin(copy: Record, parameters: Any, time: int, random: Random) -> Event:
    stays, tables = parameters
    copy.state, random = choose(random, tables, len(stays))
    return time, NO_CELL, random


@helper
def _step(copy: Record, parameters: Any, time: int, random: Random) -> Event:
    stays, tables = parameters
    stay, random = exponential(random)
    time = later(time, stay * stays[copy.state])
    move, random = choose(random, tables, copy.state)
    sends = np.int64(move) >= len(stays)
    copy.state = np.int64(move) - sends * len(stays)
    return time, CELL if sends else NO_CELL, random


@kernel
def _advance(copies: Array, parameters: Any, window: Window) -> Cursor:
    return advance_copies(_begin, _step, copies, parameters, window)
