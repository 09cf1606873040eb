"""The process that makes the cells of all flows that share a source and a first port."""

import numpy as np
import simpy
from numpy import uint64

from atmsim.kernels import Array, kernel
from atmsim.network.ledger import Ledger
from atmsim.network.stage import Channel, Stage
from atmsim.sources.base import Source
from atmsim.sources.emitter import Emitter
from atmsim.trains import FLOW_SHIFT, NUMBER_SHIFT, PACKET_END, Train
from atmsim.units import PICOSECONDS


class Generator(Stage):
    def __init__(
        self, env: simpy.Environment, rank: int, source: Source, output: Channel, ledger: Ledger
    ) -> None:
        super().__init__(env, rank)
        self.output, self.ledger = output, ledger
        self.emitter = Emitter(source.engine(PICOSECONDS))
        self.tags = np.zeros(0, np.int64)  # of each copy, rising, so that ties sort rightly

    def add(self, flows: Array, keys: Array, numbers: Array) -> None:
        """Start copies, each given by its flow, its flow's random key and its number."""
        self.emitter.add(keys, numbers)
        self.tags = np.concatenate([self.tags, flows << FLOW_SHIFT | numbers << NUMBER_SHIFT])

    def catch_up(self, now: int) -> None:
        times, labels = self.emitter.emit(now)
        _tag(labels, self.tags, self.ledger.flows, int(self.done >= self.ledger.opens))
        self.done = now
        self.output.put(Train(times, times, labels), now)


@kernel
def _tag(labels: Array, tags: Array, flows: Array, measured: int) -> None:
    """Turn the emitter's labels into tags, in place, and count the cells as offered."""
    for index in range(len(labels)):
        tag = tags[uint64(labels[index] >> 1)]
        labels[index] = tag | (labels[index] & PACKET_END)
        flows[uint64(tag >> FLOW_SHIFT)].offered += measured
