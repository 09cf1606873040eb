"""What a model file knows of how far its model can be trusted."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

_POOR = 0.1  # of capacity, too little
_NEAR = 3.2  # a buffer within this factor of a checked one is judged by it
_FEW_PACKETS = 50  # a buffer that holds fewer is filled by packets that coincide


@dataclass(frozen=True)
class FitRecord:
    trace: str
    lowest_loss: float
    largest_buffer: float
    packet_cells: float  # the mean, if the trace had packets and the model has none; else 0
    shortfalls: tuple[tuple[float, float, float, bool], ...]  # buffers from, to; share; for copies

    @classmethod
    def of(cls, table: Any, has_packets: bool) -> "FitRecord | None":
        """From the [fit] table. It is only a record, so one that has been spoilt is passed over."""
        with suppress(AttributeError, KeyError, TypeError, ValueError, ZeroDivisionError):
            trace = table["trace"]
            packets = (
                "step_s" not in trace and trace["cells"] > trace["records"] and not has_packets
            )
            return cls(
                str(trace["name"]),
                float(table["lowest_supported_clr"]),
                float(table.get("settings", {}).get("largest_buffer", math.inf)),
                trace["cells"] / trace["records"] if packets else 0.0,
                tuple(_shortfalls(table)),
            )
        return None

    def cautions(
        self, name: str, loss: float | None, buffers: set[int], copies: float
    ) -> Iterator[str]:
        """`loss` is the target or the figure, and `copies` the most that share a port."""
        about = f"The model {name} was fitted to {self.trace}"
        if loss is not None and loss < self.lowest_loss:
            yield (
                f"{about}, which is too short to show a loss below {self.lowest_loss:.2g}. At "
                f"{loss:.2g} the model is an extrapolation."
            )
        for buffer in sorted(buffers):
            short = [
                share
                for least, most, share, of_copies in self.shortfalls
                if least <= buffer <= most and (copies > 1 or not of_copies)
            ]
            if short:
                yield (
                    f"{about}, and near a buffer of {buffer:,} cells the fit was poor: it asks for "
                    f"up to {max(short):.0%} too little capacity. Use the trace itself."
                )
                break
        if copies > 1 and min(buffers) < _FEW_PACKETS * self.packet_cells:
            yield (
                f"{about}, but has none of its packets. Copies of the trace overflow a buffer of "
                f"{min(buffers):,} cells when packets coincide, so they may lose far more than "
                "copies of the model. Use the trace itself."
            )
        if max(buffers) > _NEAR * self.largest_buffer:
            largest = f"{self.largest_buffer:,.0f} cells"
            yield f"{about} for buffers up to {largest}, and is untried at {max(buffers):,}."


def _shortfalls(table: Mapping[str, Any]) -> Iterator[tuple[float, float, float, bool]]:
    for row in table.get("capacity", []):
        for key in "capacity_error", "copies_capacity_error":
            if row.get(key, 0) < -_POOR:
                near = row["buffer"] / math.sqrt(_NEAR), row["buffer"] * math.sqrt(_NEAR)
                yield *near, -row[key], key != "capacity_error"
    for row in table.get("copies", []):
        own, model = row["trace_copies"], row["model_copies"]
        if model > max(own / (1 - _POOR), own + 1, 4):
            near = row["buffer"] / math.sqrt(_NEAR), row["buffer"] * math.sqrt(_NEAR)
            yield *near, 1 - own / model, True
    # What lies off that grid is only in the notes, as is all that the first release recorded.
    for note in table.get("notes", []):
        if found := re.match(
            r"At buffers under (\d+) cells the model needs up to (\d+)% too", note
        ):
            yield 0, int(found[1]) - 1, int(found[2]) / 100, False
        if found := re.match(r"At a buffer of ([\d,]+) and .* needs (\d+)% less", note):
            buffer = int(found[1].replace(",", ""))
            yield buffer / math.sqrt(_NEAR), buffer * math.sqrt(_NEAR), int(found[2]) / 100, False
    if "capacity" not in table and (worst := table.get("worst_capacity_error", 0)) < -_POOR:
        yield 0, math.inf, -worst, False
