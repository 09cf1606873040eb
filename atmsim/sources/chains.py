"""Finite Markov chains: checking a matrix, and its stationary distribution."""

import numpy as np

from atmsim import limits
from atmsim.errors import InputError
from atmsim.kernels import Array

Matrix = tuple[tuple[float, ...], ...]


def check_matrix(rows: Matrix, row_sum: int) -> Matrix:
    """Check a generator (rows sum to 0) or a matrix of probabilities (rows sum to 1)."""
    limits.check(len(rows), limits.STATES, "states", "Merge states with similar rates.")
    if not rows:
        raise InputError("is empty. Give one row for each state.")
    for index, row in enumerate(rows):
        if len(row) != len(rows):
            raise InputError(
                f"row {index + 1} has {len(row)} entries, but there are {len(rows)} rows. "
                "Give each row one entry for each state."
            )
        others = sum(row) - row[index]
        if min(row if row_sum else (0, *row[:index], *row[index + 1 :])) < 0:
            where = "Give probabilities" if row_sum else "Only the diagonal may be negative"
            raise InputError(f"row {index + 1} has a negative entry. {where}.")
        if abs(sum(row) - row_sum) > 1e-6 * (row_sum or others):
            cure = (
                "Correct its entries" if row_sum else f"Its diagonal entry should be {-others:.9g}"
            )
            raise InputError(f"row {index + 1} sums to {sum(row):.9g}, not {row_sum}. {cure}.")
    recurrent_states(np.array(rows))
    return rows


def reachable(matrix: Array) -> Array:
    """Whether each state (column) can be reached from each state (row)."""
    reach = (matrix > 0) | np.eye(len(matrix), dtype=bool)
    while True:
        paths = reach.astype(np.float32)
        further = paths @ paths > 0
        if (further == reach).all():
            return reach
        reach = further


def recurrent_states(matrix: Array) -> Array:
    """The states that the chain keeps coming back to. There must be one such class."""
    reach = reachable(matrix)
    recurrent = np.flatnonzero(reach.all(axis=0))
    if not len(recurrent):
        closed = np.flatnonzero((reach <= reach.T).all(axis=1))
        apart = closed[~reach[closed[0], closed]][0]
        raise InputError(
            f"states {closed[0] + 1} and {apart + 1} never reach each other, so the source has no "
            "one mean rate. Add a transition between them, or make them two sources."
        )
    return recurrent


def stationary(matrix: Array) -> Array:
    """The stationary distribution of a generator or a matrix of probabilities.

    States are eliminated as Grassmann, Taksar and Heyman do, without subtraction, so that the
    smallest probabilities keep all their digits. The diagonal is never read.
    """
    states = recurrent_states(matrix)
    flows = matrix[np.ix_(states, states)].astype(float)
    for last in range(len(states) - 1, 0, -1):
        flows[:last, last] /= flows[last, :last].sum()
        flows[:last, :last] += np.outer(flows[:last, last], flows[last, :last])
    weights = np.ones(len(states))
    for state in range(1, len(states)):
        weights[state] = weights[:state] @ flows[:state, state]
        weights[: state + 1] /= weights[: state + 1].sum()
    shares = np.zeros(len(matrix))
    shares[states] = weights
    return shares


def off_diagonal(matrix: Array) -> Array:
    return np.where(np.eye(len(matrix), dtype=bool), 0.0, matrix)


def as_generator(flows: Array) -> Array:
    """The generator with these rates between states."""
    between = off_diagonal(flows)
    return between - np.diag(between.sum(axis=1))


def without_growth(generator: Array, d1: Array, factors: Array) -> tuple[Array, Array]:
    """Q + factor D1 for each factor, less a rate of growth that keeps its exponential in range.

    Also those rates. For a diagonal D1, each is that of the state which gains most.
    """
    gains, unit = factors[:, None, None] * d1, np.eye(len(d1))
    if off_diagonal(d1).any():
        tops = np.linalg.eigvals(generator + gains).real.max(axis=1)
    else:
        tops = gains.diagonal(axis1=1, axis2=2).max(axis=1)
    return generator + (gains - tops[:, None, None] * unit), tops


def memory_time(generator: Array, rates: Array) -> float:
    """The integral over time of the autocorrelation of a rate that the chain modulates."""
    shares = stationary(generator)
    centred = rates - shares @ rates
    variance = shares @ centred**2
    if variance <= 1e-18 * (shares @ rates) ** 2:
        return 0.0
    anchor = np.abs(generator).max() * shares  # makes the generator invertible
    return float((shares * centred) @ np.linalg.solve(anchor - generator, centred) / variance)
