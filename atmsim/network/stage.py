"""The SimPy process that generators and ports share, and the channel between two of them.

The clock moves in steps. At the end of each, every stage catches up with it, in order of rank,
upstream first. A port in a ring gets only as far as its inputs are known, and is woken again
when they are known further, so trains go round the ring until all its ports have caught up.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Generator

import simpy
from simpy.events import EventPriority

from atmsim.trains import Train, join

# Ranks are priorities below SimPy's own: at any instant, cells are dealt with before all else.
CAUGHT_UP = -1


class Alarm(simpy.Event):
    """An event whose place among those of the same instant is set by a rank."""

    def ring(self, rank: int, delay: int = 0) -> "Alarm":
        self._ok, self._value = True, None
        self.env.schedule(self, EventPriority(rank), delay)
        return self


class Stage(ABC):
    def __init__(self, env: simpy.Environment, rank: int) -> None:
        self.env, self.rank = env, rank
        self.done = 0  # all cells before this time have been dealt with
        self._alarm = Alarm(env)
        env.process(self._run())

    def wake(self) -> None:
        if self.done < self.env.now and not self._alarm.triggered:
            self._alarm.ring(self.rank)

    def _run(self) -> Generator[simpy.Event, None, None]:
        while True:
            yield self._alarm
            self._alarm = Alarm(self.env)
            self.catch_up(int(self.env.now))

    @abstractmethod
    def catch_up(self, now: int) -> None:
        """Deal with cells before `now`, as far as they are known, and move `done` on."""


class Channel:
    """Cells on their way from one stage to the next."""

    def __init__(self, receiver: Stage, known: int = 0) -> None:
        self.receiver = receiver
        self.known = known  # no further cell will arrive before this time
        self.trains: deque[Train] = deque()

    def put(self, train: Train, known: int) -> None:
        if len(train.time):
            self.trains.append(train)
        self.known = known
        self.receiver.wake()

    def take(self, until: int) -> Train:
        taken = []
        while self.trains and self.trains[0].time[-1] < until:
            taken.append(self.trains.popleft())
        if self.trains and (cut := self.trains[0].time.searchsorted(until)):
            taken.append(self.trains[0].part(slice(cut)))
            self.trains[0] = self.trains[0].part(slice(cut, None))
        return join(taken)
