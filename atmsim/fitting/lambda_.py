"""LAMBDA, Heyman and Lucantoni's fit of an MMPP to counts.

A Poisson count of mean m lies mostly within m +- a sqrt(m), where a is the `width`. Such bands
are laid edge to edge from the largest count down to the smallest; each is a state, and the
transitions between successive bins give the generator. It holds while the next band depends on
the present one only, so it loses long memory, daily cycles and bursts shorter than a bin. A bin
that straddles a jump forgets which way it was going, which can double the memory of the model.

Three things are added. Bands that no count visits are dropped. The last bin is taken to lead to
the first, which makes the chain irreducible, with the trace's own share of time in each state.
And the width grows where the bands would be too many.
"""

import math
from typing import NamedTuple

import numpy as np

from atmsim.errors import InputError
from atmsim.fitting.base import Fit, NotApplicable
from atmsim.fitting.binning import binned
from atmsim.fitting.checks import build, mean_rate_notes
from atmsim.kernels import Array
from atmsim.sources import chains
from atmsim.sources.markov import MMPP
from atmsim.traces.trace import Trace

MOST_BANDS = 128
MEAN_CAUSE = "a state has the rate of its band, not the mean of its counts. Try a smaller width"


class Bands(NamedTuple):
    means: Array  # cells a bin, falling
    visits: Array  # the band of each bin
    width: float


def fit(trace: Trace, *, bin: float | None = None, width: float = 2.0) -> Fit:
    """One state for each band of counts in bins of `bin` seconds."""
    counts, bin = binned(trace, bin, 2)
    bands, notes = usable_bands(counts, width, MOST_BANDS)
    source = chain(bands.visits, bands.means, bin)
    settings = {"bin_s": bin, "width": bands.width, "states": len(source.rates)}
    return Fit(source, settings, notes + mean_rate_notes(source, trace, MEAN_CAUSE))


def least_width(counts: Array, most: int) -> float:
    """A width at which no more than `most` bands cover the counts."""
    return (math.sqrt(counts.max()) - math.sqrt(counts.min())) / (most - 0.5)


def lay_bands(counts: Array, width: float) -> Bands:
    """Bands that hold their upper edge and not their lower."""
    # The root of the mean whose band ends at each count. Successive roots are `width` apart.
    roots = counts / (np.sqrt(counts + width**2 / 4) + width / 2)
    visits = ((roots.max() - roots) / width + 1e-9).astype(np.int64)
    return Bands((roots.max() - width * np.arange(visits.max() + 1)) ** 2, visits, width)


def usable_bands(counts: Array, width: float, most: int) -> tuple[Bands, list[str]]:
    """From 2 to `most` bands, with a note if the width had to grow."""
    if not 1e-3 <= width <= 1e9:
        raise InputError("must be from 0.001 to 1e9. The usual width is 2.", "width")
    least = least_width(counts, most)
    bands = lay_bands(counts, max(width, least))
    if len(bands.means) == 1:
        raise one_band(counts)
    if least <= width:
        return bands, []
    return bands, [
        f"Counts of up to {int(counts.max()):,} a bin would need about {most * least / width:,.0f} "
        f"rates at width {width:g}, so the width was raised to {least:.4g}, which gives "
        f"{len(bands.means)}."
    ]


def one_band(counts: Array) -> NotApplicable:
    return NotApplicable(
        f"one band holds every count ({int(counts.min()):,} to {int(counts.max()):,} a bin), so "
        "the model would be a Poisson stream. Try another bin or a smaller width, or use method "
        "auto."
    )


def chain(visits: Array, means: Array, bin: float) -> MMPP:
    """The MMPP of the states visited, with Q = (P - I) / bin. `means` are cells a bin."""
    used = np.bincount(visits, minlength=len(means)) > 0
    path, states = (np.cumsum(used) - 1)[visits], int(used.sum())
    moves = np.bincount(path * states + np.roll(path, -1), minlength=states**2).reshape(states, -1)
    generator = chains.as_generator(moves / moves.sum(axis=1, keepdims=True) / bin)
    return build(MMPP, generator=generator, rates=means[used] / bin)
