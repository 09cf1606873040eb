"""Passing cells that were made elsewhere through the ports of a network."""

from collections.abc import Generator, Mapping

import numpy as np
import simpy

from atmsim.kernels import Array
from atmsim.network.blueprint import Blueprint
from atmsim.network.ledger import Ledger
from atmsim.network.scheduled_port import ScheduledPort
from atmsim.network.stage import CAUGHT_UP, Alarm, Channel
from atmsim.network.wiring import build_ports
from atmsim.trains import Train, join
from atmsim.units import NEVER


def feed(
    blueprint: Blueprint, trains: Mapping[int, Train], until: int, midway: Array
) -> tuple[Train, Array]:
    """The cells that reach the first port, and when each reaches the next node, or LOST.

    `trains` holds all that enters at each port, and the network must be empty again by `until`.
    `midway` says of each circuit whether its first cell is in the middle of a packet.
    """
    env = simpy.Environment()
    ledger = Ledger(blueprint, opens=NEVER, closes=NEVER)  # it routes, and enters nothing
    ledger.has_packets[:] = False
    ledger.new_circuits(len(midway))
    ports = build_ports(env, blueprint, ledger)
    for port in ports:
        if isinstance(port, ScheduledPort):
            port.resume_packets(midway)
    for place, train in trains.items():
        ports[place].inputs.append(channel := Channel(ports[place]))
        channel.put(train, NEVER)
    log: list[tuple[Train, Array]] = []
    ports[0].recording = log

    def clock() -> Generator[simpy.Event, None, None]:
        yield Alarm(env).ring(CAUGHT_UP, until)
        for port in ports:
            port.wake()
        yield Alarm(env).ring(CAUGHT_UP)

    env.run(env.process(clock()))
    # Processes and ports refer to each other, so what they hold outlives this call by far.
    ports[0].recording = None
    if len(log) == 1:
        return log[0]
    return join([train for train, _ in log]), np.concatenate([due for _, due in log])
