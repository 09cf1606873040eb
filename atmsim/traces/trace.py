"""A measured trace, and the cells that it stands for."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from atmsim.kernels import Array
from atmsim.units import PICOSECONDS, parse_rate, spacing_ticks


class Bursts(NamedTuple):
    """Runs of evenly spaced cells, in order and not overlapping. Times are in picoseconds."""

    starts: Array
    cells: Array  # at least one in each
    spacings: Array


def aal5_cells(sizes: Array) -> Array:
    """Cells that carry packets of these sizes in bytes: 48 to a cell, after an 8-byte trailer."""
    return (sizes + 8 + 47) // 48


@dataclass(frozen=True, eq=False)
class Trace:
    """Records in order of time. `read_trace` makes one."""

    ticks: Array = field(repr=False)  # picoseconds from the first record
    sizes: Array | None = field(default=None, repr=False)  # bytes
    kind: Literal["times"] = "times"
    segmented: bool = False  # whether a record is its AAL5 cells, or one cell
    line_rate: float = parse_rate("OC-3")
    name: str = "trace"
    reading: str = ""  # how the file was read, for the user

    @property
    def records(self) -> int:
        return len(self.ticks)

    @property
    def times(self) -> Array:
        """Seconds from the first record."""
        return self.ticks / PICOSECONDS

    @property
    def duration(self) -> float:
        """Seconds from the first record to the last."""
        return int(self.ticks[-1]) / PICOSECONDS

    @property
    def has_packets(self) -> bool:
        return self.segmented

    @cached_property
    def bursts(self) -> Bursts:
        """A packet's cells leave at the line rate, and wait for those of earlier packets."""
        if not self.segmented or self.sizes is None:
            return Bursts(self.ticks, np.ones(self.records, np.int64), np.zeros(self.records))
        cells, spacing = aal5_cells(self.sizes), spacing_ticks(self.line_rate)
        sent_before = (np.cumsum(cells) - cells) * spacing
        starts = np.maximum.accumulate(self.ticks - sent_before) + sent_before
        return Bursts(starts, cells, np.full(self.records, float(spacing)))

    @cached_property
    def cells(self) -> int:
        return int(self.bursts.cells.sum())

    @cached_property
    def period(self) -> int:
        """Picoseconds until the trace could start again: its cells, and one mean gap more."""
        starts, cells, spacings = self.bursts
        gap = int(self.ticks[-1]) // max(self.records - 1, 1)
        return int(starts[-1]) + max(gap, int(cells[-1] * spacings[-1]), 1)

    @property
    def mean_rate(self) -> float:
        """Cells a second."""
        return self.cells * PICOSECONDS / (self.period if self.duration else PICOSECONDS)

    @cached_property
    def peak_rate(self) -> float:
        """One over the least gap between cells that is not zero."""
        starts, cells, spacings = self.bursts
        gaps = np.concatenate([np.diff(starts) - (cells * spacings - spacings)[:-1], spacings])
        return PICOSECONDS / float(gaps[gaps > 0].min(initial=PICOSECONDS / self.mean_rate))

    def summary(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "records": self.records,
            "cells": self.cells,
            "duration_s": self.duration,
            "reading": self.reading,
        }
