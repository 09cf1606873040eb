"""The process that makes the cells of all flows that share a source and a first port."""

from typing import Any

import numpy as np
import simpy

from atmsim.kernels import Array
from atmsim.network.entry import CIRCUIT, enter, enter_as_packed, enter_plainly
from atmsim.network.ledger import Ledger
from atmsim.network.stage import Channel, Stage
from atmsim.sources.base import Source
from atmsim.trains import EMPTY, FLOW_SHIFT, Train, join
from atmsim.units import NEVER, PICOSECONDS


class Generator(Stage):
    def __init__(
        self, env: simpy.Environment, rank: int, source: Source, output: Channel, ledger: Ledger,
        rules: Array | None, *, as_packed: bool,
    ) -> None:  # fmt: skip
        super().__init__(env, rank)
        self.output, self.ledger, self.rules = output, ledger, rules
        self.as_packed = as_packed
        self.emitter = source.emitter(PICOSECONDS)
        self.circuits = np.zeros(0, CIRCUIT)  # a row for each of the emitter's copies
        self.shapes = False
        self.held = EMPTY  # by shapers, in order of birth
        self.calls: list[tuple[int, ...]] = []  # admitted since the last step: arguments of `add`
        self.switched = False

    def add(self, keys: Any, tags: Any, numbers: Any, starts: Any = 0, stops: Any = NEVER) -> None:
        """Start copies. Simultaneous cells will go in the order in which these were added."""
        self.emitter.add(keys, numbers, starts, stops)
        new = np.zeros(len(numbers), CIRCUIT)
        new["tag"], new["stop"] = tags, stops
        self.circuits = np.concatenate([self.circuits, new])

    def catch_up(self, now: int) -> None:
        if self.calls:
            self.add(*zip(*self.calls, strict=True))
            self.calls, self.switched = [], True
        born, labels = self.emitter.emit(now)
        flows, measured = self.ledger.flows, int(self.done >= self.ledger.opens)
        if self.rules is None:
            tags, emitted = self.circuits["tag"].copy(), self.emitter.copies["emitted"]
            enter_plainly(labels, tags, emitted, flows, measured)
            train = Train(born, born, labels)
        elif self.as_packed:
            packets = np.zeros(len(self.circuits), np.int64)
            enter_as_packed(labels, self.circuits, packets, flows, measured)
            train = Train(born, born, labels)
        else:
            times = np.empty_like(born)
            kept = enter(born, labels, times, self.circuits, self.rules, flows, measured)
            train = Train(times, born, labels).part(slice(kept))
        self.done = now
        self.output.put(self._let_go(train) if self.shapes else train, now)
        if self.switched and (ended := self.emitter.copies["stop"] <= now).any():
            self.ledger.add_adaptation(self.emitter.copies[ended], self.circuits["tag"][ended])
            self.emitter.remove(ended)
            self.circuits = self.circuits[~ended]

    def _let_go(self, train: Train) -> Train:
        """The cells whose time in the shaper is up, back in order."""
        waiting = join([self.held, train])
        due = waiting.time < self.done
        self.held, train = waiting.part(~due), waiting.part(due)
        return train.part(np.lexsort((train.tag >> FLOW_SHIFT, train.time)))

    def collect_adaptation(self) -> None:
        self.ledger.add_adaptation(self.emitter.copies, self.circuits["tag"])
