"""The spans and tilts at which log E exp(s A(t)) is tabulated, where A(t) counts cells in a span.

A table has a row for each span t and a column for each tilt s. It holds upper bounds.
"""

import numpy as np

from atmsim.kernels import Array

STEP, ROWS_AN_OCTAVE, OCTAVES = 2.0**-26, 64, 46
# Even steps from 0 to a microsecond, then even steps within each octave, up to two years.
SPANS = STEP * np.append(
    np.arange(ROWS_AN_OCTAVE),
    np.outer(2.0 ** np.arange(OCTAVES), np.arange(ROWS_AN_OCTAVE, 2 * ROWS_AN_OCTAVE)),
)
TILTS_AN_OCTAVE = 4
TILTS = 2.0 ** (np.arange(-42 * TILTS_AN_OCTAVE, 4 * TILTS_AN_OCTAVE + 1) / TILTS_AN_OCTAVE)
UNBOUNDED = 1e30  # finite, so that it can be taken off a sum without making a NaN


def rows_of(spans: Array | float) -> Array:
    """The first row that is no shorter than each span; past the last, `len(SPANS)`."""
    return np.asarray(SPANS.searchsorted(spans))


def between(spans: Array, logs: Array) -> Array:
    """A whole table from the rows of a few rising spans. Past the last it has no bound.

    E exp(s A(t)) is convex in t for any stationary stream: by the Palm-Khinchin equations its
    slope is the rate, times exp(s) - 1, times the same moment of the span before a cell. So it
    lies under its chords.
    """
    spans, logs = np.append(0, spans), np.vstack([np.zeros(len(TILTS)), logs])
    inside = SPANS[: SPANS.searchsorted(spans[-1], "right")]
    after = np.maximum(spans.searchsorted(inside), 1)
    share = ((inside - spans[after - 1]) / np.diff(spans)[after - 1])[:, None]
    table = np.full((len(SPANS), len(TILTS)), UNBOUNDED)
    with np.errstate(divide="ignore"):
        table[: len(inside)] = np.logaddexp(
            np.log1p(-share) + logs[after - 1], np.log(share) + logs[after]
        )
    return table
