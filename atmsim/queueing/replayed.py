"""Loss, wait and needed capacity of one port that is fed a trace.

The rule is the simulator's: a cell is lost if it finds more than K - 1 cell times of work. A whole
burst of evenly spaced cells is dealt with in one step, so a series of large counts becomes a fluid
queue, and many ports are run side by side. Buffers must be at least 2. Losses are exact; waits in a
burst that fills the buffer are right within half a cell time.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from atmsim.kernels import Array, helper, vector_kernel
from atmsim.traces.trace import Trace

_LANES = 16  # the processor's vector loop takes ports in groups of this many
_PRECISION = 0.007  # a standard error of capacity that is small enough
_ROOT = 0.3  # loss may fall exponentially or, near a peak rate, linearly; this root suits both
_BURSTS_A_CALL = 2_000_000  # so that Ctrl-C is heard


def _run(trace: Trace, rates: ArrayLike, buffers: ArrayLike, waits: bool) -> tuple[Array, Array]:
    """The cells admitted by each port, and their total wait in cell times."""
    speeds, sizes = np.broadcast_arrays(np.divide(rates, trace.per_second), buffers)
    ports = np.zeros((5, -(-speeds.size // _LANES) * _LANES))
    ports[0, : speeds.size], ports[1, : speeds.size] = speeds.ravel(), sizes.ravel()
    bursts = len(trace.bursts.starts)
    for first in range(0, bursts, _BURSTS_A_CALL):
        last = min(first + _BURSTS_A_CALL, bursts)
        (_feed_with_waits if waits else _feed)(*trace.bursts, first, last, *ports)
    admitted, waited = (row[: speeds.size].reshape(speeds.shape) for row in ports[3:])
    return admitted, waited


def loss(trace: Trace, rates: ArrayLike, buffers: ArrayLike) -> Array:
    """The loss ratio at each link rate (cells a second) and buffer; the two are broadcast."""
    return 1 - _run(trace, rates, buffers, waits=False)[0] / trace.cells


def loss_and_wait(trace: Trace, rates: ArrayLike, buffers: ArrayLike) -> tuple[Array, Array]:
    """As `loss`, with the mean wait in seconds of the cells admitted."""
    admitted, waited = _run(trace, rates, buffers, waits=True)
    return 1 - admitted / trace.cells, waited / admitted / np.asarray(rates)


def capacity(trace: Trace, buffers: ArrayLike, targets: ArrayLike, *, rough: bool = False) -> Array:
    """The least link rate that meets each target with each buffer, within 0.1%.

    It is infinite where more cells come at one instant than the buffer and the target allow.
    A `rough` one takes half the time, and is interpolated within 7%.
    """
    buffers, targets = np.broadcast_arrays(buffers, targets)
    low = np.full(buffers.shape, trace.mean_rate / 4)
    high = np.full(buffers.shape, 16 * trace.mean_rate)
    over = np.ones(buffers.shape)  # the loss at `low`, as `under` is at `high`
    while True:
        short = (under := loss(trace, high, buffers)) > targets
        if not short.any() or high.max() >= 1e3 * trace.per_second:
            break
        low, high = np.where(short, high, low), np.where(short, high * 64, high)
    for _ in range(6 if rough else 12):
        middle = np.sqrt(low * high)
        enough = (found := loss(trace, middle, buffers)) <= targets
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        over, under = np.where(enough, over, found), np.where(enough, found, under)
    if rough:
        fall = np.maximum(over**_ROOT - under**_ROOT, 1e-12)
        high = low + (high - low) * np.minimum((over**_ROOT - targets**_ROOT) / fall, 1)
    return np.where(short, np.inf, high)


def pooled_capacity(samples: Iterator[Trace], buffers: Array, targets: Array) -> Array:
    """As `capacity`, for the loss over many samples, of which only one is held at a time.

    The first sets a range of rates for each buffer; the answer is interpolated between 16 of them.
    Samples must be of one size. No more are taken once every answer is precise.
    """
    first = next(samples)
    guesses = capacity(first, buffers, targets)
    if (second := next(samples, None)) is None or not np.isfinite(guesses).all():
        return guesses
    sizes, rows = np.unique(buffers, return_inverse=True)
    spans = [guesses[buffers == size] for size in sizes]
    rates = np.array([np.geomspace(0.7 * span.min(), 1.45 * span.max(), _LANES) for span in spans])

    def interpolated(losses: Array) -> Array:
        points = zip(-(targets**_ROOT), -(losses[rows] ** _ROOT), rates[rows], strict=True)
        return np.array([np.interp(*point) for point in points])

    losses = []
    for sample in itertools.chain([first, second], samples):
        losses.append(loss(sample, rates, sizes[:, None]))
        spread = np.log([interpolated(each) for each in losses]).std(axis=0).max()
        if len(losses) >= 4 and spread < _PRECISION * (len(losses) - 1) ** 0.5:
            break
    return interpolated(np.mean(losses, axis=0))


def deepest(trace: Trace, rates: Array) -> Array:
    """The most work, in cells, that a port with no limit ever holds at each of some rates."""
    ports = np.zeros((3, -(-len(rates) // _LANES) * _LANES))
    ports[0, : len(rates)] = rates / trace.per_second
    _feed_unlimited(*trace.bursts, *ports)
    return ports[2, : len(rates)]


@helper
def _timing(starts: Array, cells: Array, spacings: Array, burst: int) -> tuple[float, float]:
    """Ticks since the last cell of the burst before, and from this one's first cell to its last."""
    before = max(burst - 1, 0)
    idle = (starts[burst] - starts[before]) - (cells[before] - 1) * spacings[before]
    return max(idle, 0.0), (cells[burst] - 1) * spacings[burst]


@helper
def _admit(found: float, cells: float, served: float, buffer: float) -> tuple[float, float]:
    """How many cells of a burst get in, and the work left at its last cell."""
    room = buffer - found + 1e-7
    admitted = min(cells - 1 if room < 1 else cells, np.floor(room + served))
    return admitted, max(found + admitted - served, 1.0)


@vector_kernel
def _feed(
    starts: Array, cells: Array, spacings: Array, first: int, last: int,
    speeds: Array, buffers: Array, work: Array, admitted: Array, _: Array,
) -> None:  # fmt: skip
    for burst in range(first, last):
        idle, length = _timing(starts, cells, spacings, burst)
        count = float(cells[burst])
        for port in range(len(speeds)):
            found = max(work[port] - idle * speeds[port], 0.0)
            taken, work[port] = _admit(found, count, length * speeds[port], buffers[port])
            admitted[port] += taken


@vector_kernel
def _feed_with_waits(
    starts: Array, cells: Array, spacings: Array, first: int, last: int,
    speeds: Array, buffers: Array, work: Array, admitted: Array, waited: Array,
) -> None:  # fmt: skip
    for burst in range(first, last):
        idle, length = _timing(starts, cells, spacings, burst)
        count = float(cells[burst])
        for port in range(len(speeds)):
            found = max(work[port] - idle * speeds[port], 0.0)
            taken, work[port] = _admit(found, count, length * speeds[port], buffers[port])
            admitted[port] += taken
            # Waits change by `slope` from cell to cell, until the buffer is full or empty.
            slope = 1 - spacings[burst] * speeds[port]
            room = buffers[port] - 1 - found if slope > 0 else found
            ramp = min(taken, max(np.floor(room / (abs(slope) + 1e-300)) + 1, 0.0))
            level = buffers[port] - 1 - (1 - slope) / 2 if slope > 0 else 0.0
            waited[port] += ramp * (found + slope * (ramp - 1) / 2) + (taken - ramp) * level


@vector_kernel
def _feed_unlimited(
    starts: Array, cells: Array, spacings: Array, speeds: Array, work: Array, most: Array
) -> None:
    for burst in range(len(starts)):
        idle, length = _timing(starts, cells, spacings, burst)
        count = float(cells[burst])
        for port in range(len(speeds)):
            found = max(work[port] - idle * speeds[port], 0.0)
            work[port] = max(found + count - length * speeds[port], 1.0)
            most[port] = max(most[port], found + 1, work[port])
