"""Passing cells that were made elsewhere through the ports of a network."""

from collections.abc import Generator, Mapping

import numpy as np
import simpy

from atmsim.kernels import Array
from atmsim.network.blueprint import Blueprint
from atmsim.network.ledger import Ledger
from atmsim.network.port import Port
from atmsim.network.scheduled_port import ScheduledPort
from atmsim.network.stage import CAUGHT_UP, Alarm, Channel
from atmsim.network.wiring import build_ports
from atmsim.trains import Train, join
from atmsim.units import NEVER


def feed(
    blueprint: Blueprint, trains: Mapping[int, Train], until: int, midway: Array, laps: int = 0
) -> tuple[Train, Array]:
    """The cells that reach the first port, and when each reaches the next node, or LOST.

    `trains` holds all that enters at each port, and the network must be empty again by `until`.
    `midway` says of each circuit whether its first cell is in the middle of a packet.

    A ring advances only by its own delay at a time, which is slow if that is short. With `laps`,
    rings are cut open instead, and all the cells are passed through so many times, each time with
    what came out of the cuts the time before. Only what a cell does to others after so many turns
    of a ring is then lost.
    """
    through_cuts: list[Train] = []
    for _ in range(max(laps, 1)):
        env = simpy.Environment()
        ports = _fresh_ports(env, blueprint, midway)
        for place, train in trains.items():
            ports[place].inputs.append(channel := Channel(ports[place]))
            channel.put(train, NEVER)
        cuts = _cut_rings(ports, through_cuts) if laps else []
        log: list[tuple[Train, Array]] = []
        ports[0].recording = log
        env.run(env.process(_clock(env, ports, until)))
        through_cuts = [join(list(cut.trains)) for cut in cuts]
    if len(log) == 1:
        return log[0]
    return join([train for train, _ in log]), np.concatenate([due for _, due in log])


def _fresh_ports(env: simpy.Environment, blueprint: Blueprint, midway: Array) -> list[Port]:
    ledger = Ledger(blueprint, opens=NEVER, closes=NEVER)  # it routes, and enters nothing
    ledger.has_packets[:] = False
    ledger.new_circuits(len(midway))
    ports = build_ports(env, blueprint, ledger)
    for port in ports:
        if isinstance(port, ScheduledPort):
            port.resume_packets(midway)
    return ports


def _cut_rings(ports: list[Port], before: list[Train]) -> list[Channel]:
    """Fill each channel that leads back upstream in advance, and catch its cells in another."""
    cuts: list[Channel] = []
    for port in ports:
        for way, channel in enumerate(port.outputs):
            if channel.receiver.rank < port.rank:
                channel.put(join(before[len(cuts) : len(cuts) + 1]), NEVER)
                port.outputs[way] = Channel(port)
                cuts.append(port.outputs[way])
    return cuts


def _clock(
    env: simpy.Environment, ports: list[Port], until: int
) -> Generator[simpy.Event, None, None]:
    yield Alarm(env).ring(CAUGHT_UP, until)
    for port in ports:
        port.wake()
    yield Alarm(env).ring(CAUGHT_UP)
