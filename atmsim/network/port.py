"""An output port: a finite buffer, a line that sends one cell at a time, and a link's delay."""

from typing import NamedTuple

import numpy as np
import simpy
from numpy import uint64

from atmsim.kernels import Array, helper, kernel
from atmsim.network.blueprint import PortSpec
from atmsim.network.delays import DELAY_FIELDS, Delays, bin_of, bins_for
from atmsim.network.ledger import LOST, Ledger
from atmsim.network.stage import Channel, Stage
from atmsim.trains import EMPTY, Train, merge
from atmsim.units import NEVER

_METER = np.dtype([("offered", "i8"), ("lost", "i8"), *DELAY_FIELDS])
READING = np.dtype([(name, "f8") for name in ("offered", "lost", "started", "waited", "busy")])
_LEAST_ROOM = 2**14  # cells


class Occupancy(NamedTuple):
    """By the number of cells in a port: the time spent there, and the admitted who found it."""

    ticks: Array
    found: Array


class Port(Stage):
    """First in, first out. It needs no queue: when the line next falls free says it all."""

    def __init__(self, env: simpy.Environment, rank: int, spec: PortSpec, ledger: Ledger) -> None:
        super().__init__(env, rank)
        self.spec, self.ledger = spec, ledger
        self.cell, self.hop = spec.cell_ticks, spec.hop_ticks
        self._longest_stay = spec.longest_wait + self.hop
        self.inputs: list[Channel] = []
        self.outputs: list[Channel] = []
        self.next_of = np.zeros(len(ledger.flows), np.int16)  # each flow's place in `outputs`
        self.packets_end: Array | None = None  # which flows with packets end here, if any do
        self.only_flow: int | None = None  # if it alone passes, straight from its source to its end
        self.recording: list[tuple[Train, Array]] | None = None
        self.free = 0  # when the line will have sent all cells whose turn has been settled
        self.received = self.passed_on = 0
        self.start_measuring()

    def start_measuring(self) -> None:
        self.meter = np.zeros(1, _METER)
        self.meter["least"] = NEVER
        self.levels = np.zeros((0, 2), np.int64)
        self.histogram = np.zeros(bins_for(self.spec.longest_wait, self.cell), np.int64)
        self.first_backlog = self.backlog
        self.make_room(0)

    def make_room(self, arriving: int) -> None:
        """A large buffer takes memory only for the cells that may be in it."""
        if len(self.levels) <= self.spec.buffer:
            most = self.backlog // self.cell + 2 + arriving
            if most >= len(self.levels):
                self.grow(min(max(2 * most, _LEAST_ROOM), self.spec.buffer))

    def grow(self, cells: int) -> None:
        levels = np.zeros((cells + 1, 2), np.int64)
        levels[: len(self.levels)] = self.levels
        self.levels = levels

    @property
    def queued(self) -> int:
        """Cells whose turn is not yet settled. In order of arrival, it always is."""
        return 0

    def waiting(self) -> Train:
        """Those cells."""
        return EMPTY

    @property
    def backlog(self) -> int:
        return max(self.free - self.done, 0) + self.queued * self.cell

    def serve(self, arrivals: Train) -> tuple[Train, Array]:
        """The cells whose fate is now known, and when each reaches the next node, or LOST."""
        due = np.empty(len(arrivals.time), np.int64)
        self.free = _serve(
            arrivals.time, due, self.free, self.cell, self.hop, self.spec.buffer,
            self.meter, self.levels, self.histogram,
        )  # fmt: skip
        return arrivals, due

    def catch_up(self, now: int) -> None:
        until = min(now, *(channel.known for channel in self.inputs))
        if until <= self.done:
            return
        arrivals = merge([train for c in self.inputs if len((train := c.take(until)).time)])
        self.make_room(len(arrivals.time))
        self.done = until
        self.received += len(arrivals.time)
        settled, due = self.serve(arrivals)
        if self.recording is not None:
            self.recording.append((settled, due))
        if self.packets_end is not None:
            self.ledger.reassemble(settled, due, self.packets_end)
        # Until cells could be left in flight at the end, a lone flow's figures are the port's.
        if self.only_flow is not None and until + self._longest_stay < self.ledger.closes:
            if until > self.ledger.opens:
                self.ledger.copy_from(self.only_flow, self.meter, self.histogram)
            self.passed_on += len(due)
            return
        trains, ended = self.ledger.dispatch(settled, due, self.next_of, len(self.outputs))
        self.passed_on += ended + sum(len(train.time) for train in trains)
        for channel, train in zip(self.outputs, trains, strict=True):
            channel.put(train, max(until, self.free) + self.hop)

    def reading(self) -> tuple[float, ...]:
        """Totals since measuring began, as a READING."""
        offered, lost, waited, *_ = self.meter.item()
        busy = (offered - lost) * self.cell + self.first_backlog - self.backlog
        return offered, lost, self.histogram.sum(), waited, busy

    def waits(self) -> Delays:
        return Delays(self.histogram, self.cell, 0, *self.meter.item()[2:])

    def occupancy(self, span: int) -> Occupancy:
        """The exact time at each queue length, from what the arrivals found.

        The backlog drains at unit speed, so a cell that lifts it by one cell time adds exactly
        that stretch of backlog to the time spent: its slack at the level it found, and the rest
        at the next. The backlogs at the two ends of the span are added and taken off.
        """
        top = max(
            int(np.flatnonzero(self.levels[:, 0]).max(initial=-1)) + 1,
            -(-self.first_backlog // self.cell),
        )
        found, slack = self.levels[: top + 1].T
        ticks = slack.copy()
        ticks[1:] += (found * self.cell - slack)[:-1]
        floors = np.arange(-1, top) * self.cell
        for backlog, sign in (self.first_backlog, 1), (self.backlog, -1):
            ticks += sign * np.clip(backlog - floors, 0, self.cell)
        ticks[0] = span - ticks[1:].sum()
        return Occupancy(ticks, found.copy())


@helper
def note_admission(levels: Array, backlog: int, cell: int, per_cell: float) -> None:
    """Count a cell under the number it found in the port, with its slack; see `occupancy`."""
    # Division is slow. A product may be out by one, which the remainder then shows.
    whole = int(backlog * per_cell)
    rest = backlog - whole * cell
    found = uint64(whole + (rest > 0) + (rest > cell))
    levels[found, 0] += 1
    levels[found, 1] += np.int64(found) * cell - backlog


@kernel
def _serve(
    times: Array, due: Array, free: int, cell: int, hop: int, buffer: int,
    meters: Array, levels: Array, histogram: Array,
) -> int:  # fmt: skip
    meter, longest_wait, per_cell = meters[0], (buffer - 1) * cell, 1 / cell
    lost, waited, squares, least, most = 0, meter.waited, meter.squares, meter.least, meter.most
    for index, time in enumerate(times):
        start = max(free, time)
        wait = start - time
        if wait > longest_wait:
            due[index] = LOST
            lost += 1
            continue
        due[index], free = start + hop, start + cell
        note_admission(levels, wait, cell, per_cell)
        histogram[bin_of(wait, per_cell)] += 1
        waited += float(wait)
        squares += float(wait) * float(wait)
        least, most = min(least, wait), max(most, wait)
    meter.offered += len(times)
    meter.lost += lost
    meter.waited, meter.squares, meter.least, meter.most = waited, squares, least, most
    return free
