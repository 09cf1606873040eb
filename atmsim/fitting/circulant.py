"""A circulant chain with given eigenvalues, and rates with given powers and distribution.

The Fourier vector of index l is an eigenvector of every circulant, and N - l has the conjugate
eigenvalue, so only indices 1 to N / 2 are handled. A *layout* gives each of them the number of
the mode that it carries, or -1 for none: that eigenvalue is free and its power is zero.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from atmsim.fitting.prony import Modes
from atmsim.kernels import Array

_NEAR_ENOUGH = 0.1  # a distance from the rates wanted that ends the search
_PLACEMENTS, _ATTEMPTS = 8, 120  # feasible ones compared, and all tried
_STARTS, _ROUNDS = 12, 60  # of the search for phases


class Design(NamedTuple):
    row: Array  # the generator's first, per bin
    rates: Array
    layout: Array
    distance: float  # the mean of equation 18, over the standard deviation


def design(modes: Modes, wanted: Array) -> Design | None:
    """The chain whose sorted rates are nearest to `wanted`, or None if no layout is feasible.

    The paper gives each mode one index, so its rates are a sum of a few cosines. These cannot
    follow a skewed distribution, and would go negative. Then each mode is given many indices.
    """
    states, random = len(wanted), np.random.default_rng(0)

    def realised(layouts: Iterator[Array]) -> Iterator[Design]:
        for layout in layouts:
            if (row := first_row(modes.eigenvalues, layout, states)) is not None:
                rates, distance = _rates(modes.powers, layout, wanted, random)
                yield Design(row, rates, layout, distance)

    def nearest(designs: list[Design]) -> Design:
        return min(designs, key=lambda found: round(found.distance, 6))

    attempts = min(_ATTEMPTS, 30_000 // states)
    singles = realised(itertools.islice(_placements(len(modes.powers), states, random), attempts))
    found = list(itertools.islice(singles, _PLACEMENTS))
    starts = [single.layout for single in found[:2]]
    for layouts in (_nested(modes, states), (_grown(modes, start, states) for start in starts)):
        if found and nearest(found).distance <= _NEAR_ENOUGH:
            break
        found += realised(layouts)
    return nearest(found) if found else None


def first_row(eigenvalues: Array, layout: Array, states: int) -> Array | None:
    """Solve equation 14 for rates that are not negative, by a linear program; None if none are.

    Where eigenvalues are free, every jump has a least rate. That keeps the chain irreducible, and
    none of them much slower than the slowest mode. This solution changes state least often.
    """
    if layout.min() >= 0 and not eigenvalues.imag.any():  # nothing is free: one transform solves it
        row = np.fft.irfft(np.r_[0, eigenvalues.real[layout]], states)
        return row if row[1:].min() > 0 else None
    indices = np.flatnonzero(layout >= 0) + 1
    slowest = -eigenvalues.real.max()
    # Jumps to all states alike move every eigenvalue by the same amount.
    least = 0.1 * slowest / states
    targets = eigenvalues[layout[indices - 1]] + least * states
    terms = np.exp(2j * np.pi * np.outer(indices, np.arange(1, states)) / states) - 1
    scale = np.abs(targets) / slowest
    terms, targets = terms / scale[:, None], targets / scale / slowest
    terms = np.vstack([terms.real, terms.imag])
    terms[np.abs(terms) < 1e-12] = 0
    solved = linprog(np.ones(states - 1), A_eq=terms, b_eq=np.r_[targets.real, targets.imag])
    if solved.status != 0:
        return None
    jumps = np.maximum(solved.x, 0) * slowest + least
    return np.r_[-jumps.sum(), jumps]


def _placements(modes: int, states: int, random: np.random.Generator) -> Iterator[Array]:
    """The index search: one index to a mode, the lowest first and then at random."""
    half = states // 2
    if modes > half:
        return
    lowest = itertools.islice(itertools.permutations(range(min(half, modes + 1)), modes), 6)
    drawn = (tuple(random.permutation(half)[:modes]) for _ in range(_ATTEMPTS))
    for places in dict.fromkeys(itertools.chain(lowest, drawn)):
        layout = np.full(half, -1)
        layout[list(places)] = range(modes)
        yield layout


def _nested(modes: Modes, states: int) -> Iterator[Array]:
    """Layouts that use every index. They are always feasible for real eigenvalues.

    Jumps by multiples of N / d leave the indices that d divides untouched. So with divisors that
    divide each other, the slowest mode has the multiples of the largest, and so on down to 1.
    """
    if modes.eigenvalues.imag.any():
        return
    divisors = [d for d in range(2, states) if states % d == 0]
    nests: list[tuple[int, ...]] = [(1,)]
    for _ in modes.powers[1:]:
        nests = [(*n, d) for n in nests for d in divisors if d > n[-1] and d % n[-1] == 0]
    indices = np.arange(1, states // 2 + 1)
    for nest in nests[:: len(nests) // 12 + 1]:
        yield sum((indices % d != 0 for d in nest), np.zeros_like(indices))


def _grown(modes: Modes, layout: Array, states: int) -> Array:
    """The layout with more indices, each offered first to the mode with fewest for its power."""
    layout = layout.copy()
    for index in np.flatnonzero(layout < 0)[: 5_000 // states]:
        held = np.bincount(layout[layout >= 0])
        for mode in np.argsort(held / modes.powers)[:3]:
            layout[index] = mode
            if first_row(modes.eigenvalues, layout, states) is not None:
                break
        else:
            layout[index] = -1
    return layout


def _rates(
    powers: Array, layout: Array, wanted: Array, random: np.random.Generator
) -> tuple[Array, float]:
    """Equation 19 with the phases that make equation 18 least, and that distance.

    From several starts, it gives the rates in turn the distribution and the powers wanted.
    """
    states, mean = len(wanted), wanted.mean()
    members = layout[:, None] == np.arange(len(powers))
    halves = np.where(2 * np.arange(1, len(layout) + 1) == states, 1, 2) / states**2
    spectrum = random.normal(size=(_STARTS, len(layout), 2)) @ np.array([1, 1j])
    for _ in range(_ROUNDS):
        held = (np.abs(spectrum) ** 2 * halves) @ members
        spectrum *= np.sqrt(powers / np.maximum(held, 1e-30 * powers)) @ members.T
        rates = mean + np.fft.irfft(np.pad(spectrum, ((0, 0), (1, 0))), states)
        spectrum = np.fft.rfft(wanted[rates.argsort().argsort()])[:, 1:]
    distances = np.abs(np.sort(rates) - wanted).mean(axis=1) / wanted.std()
    best = distances.round(6).argmin()
    rates = np.maximum(rates[best], 0)
    return rates * mean / rates.mean(), float(distances[best])
