"""The even steps that counts and frames come at."""

import numpy as np

from atmsim.kernels import Array
from atmsim.traces.tables.patterns import usual_step

NO_STEP = 'nothing says how long a step lasts. Give --step, such as --step "{}".'


def grid_of(ticks: Array, per_second: int) -> tuple[Array, float, Array]:
    """For sorted ticks: each one's step number, the step in seconds, and which are off the grid."""
    changes = np.diff(ticks)
    usual = usual_step(changes) or 1.0
    near = changes[np.abs(changes - usual) <= usual / 4]
    mean = float(near.mean()) if len(near) else usual  # times are rounded: 33, 34, 33 ms
    steps = np.rint(changes / mean)
    off = (np.abs(changes / mean - steps) > 0.25) | (steps == 0)
    slots = np.concatenate([[0], np.cumsum(steps)]).astype(np.int64)
    step = usual if abs(mean - usual) < 1e-4 * usual else mean
    return slots, step / per_second, np.concatenate([[False], off])
