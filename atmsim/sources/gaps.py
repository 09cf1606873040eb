"""A user's own source, from Python."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pydantic import PrivateAttr

from atmsim.errors import InputError, quote
from atmsim.kernels import Array
from atmsim.schema import PositiveRate
from atmsim.sources.base import Source
from atmsim.sources.emitter import CELL, NEW, Cursor, Engine, Window
from atmsim.units import NEVER

_SAMPLE = 10_000


class Gaps(Source):
    """Cells separated by your own gaps, in seconds. The first cell comes after the first gap.

    `gaps` is an iterable, or a function that makes one from a NumPy random generator. Only a
    function can give independent copies and replications. Without `rate`, the mean rate is
    estimated from the first 10,000 gaps.
    """

    model = "gaps"
    gaps: Any
    rate: PositiveRate | None = None
    _head: list[float] = PrivateAttr()
    _spent: bool = PrivateAttr(False)

    def __init__(self, gaps: Any, **keys: Any) -> None:
        super().__init__(**keys | {"gaps": gaps})

    def _prepare(self) -> None:
        gaps = self.gaps
        sample = gaps(np.random.default_rng(0)) if callable(gaps) else gaps
        if not isinstance(sample, Iterable) or isinstance(sample, str):
            raise InputError("give an iterable of seconds, or a function that returns one.", "gaps")
        self._head = [_checked(gap) for gap in itertools.islice(sample, _SAMPLE)]
        if not self._head:
            raise InputError("is empty. Give at least one gap.", "gaps")

    @property
    def mean_rate(self) -> float:
        return self.rate or len(self._head) / (sum(self._head) or 1.0)

    @property
    def peak_rate(self) -> float:
        return 1 / min((gap for gap in self._head if gap), default=1.0)

    @property
    def event_rate(self) -> float:
        return 30 * self.mean_rate

    @property
    def length(self) -> float:
        if callable(self.gaps):
            return math.inf
        if isinstance(self.gaps, Iterator):
            return sum(self._head) if len(self._head) < _SAMPLE else math.inf
        return float(np.sum(self.gaps))

    @property
    def starts_stationary(self) -> bool:
        return False

    def check_copies(self, copies: float) -> None:
        if copies > 1 and not callable(self.gaps):
            raise InputError(
                "one iterable of gaps cannot give independent copies or replications. Pass a "
                "function that makes the gaps from a random generator: Gaps(lambda rng: ...)."
            )

    def to_dict(self) -> dict[str, Any]:
        return {"model": self.model, "rate": self.mean_rate}

    def _open(self, random_state: Array) -> Iterator[float]:
        if callable(self.gaps):
            return iter(self.gaps(np.random.default_rng(random_state)))
        if not isinstance(self.gaps, Iterator):
            return iter(self.gaps)
        if self._spent:
            raise InputError("the iterator of gaps is used up. Pass a list or a function.")
        self._spent = True
        return itertools.chain(self._head, self.gaps)

    def engine(self, per_second: int) -> Engine:
        def following(gaps: Iterator[float], time: int) -> int:
            return min(time + round(min(_checked(next(gaps, math.inf)) * per_second, NEVER)), NEVER)

        def advance(copies: Array, _: None, window: Window) -> Cursor:
            """The work of `advance_copies`, in Python."""
            keys, first, count, origin, until, time_shift, mark_bits = window
            for row in range(first, len(copies)):
                copy = copies[row]
                time, end = int(copy["time"]), min(until, int(copy["stop"]))
                if copy["mark"] == NEW:
                    copy["gaps"], copy["mark"] = self._open(copy["random"]), CELL
                    time = following(copy["gaps"], time)
                gaps, before = copy["gaps"], count
                while time < end and count < len(keys):
                    keys[count] = (time - origin) << time_shift | row << mark_bits
                    count += 1
                    time = following(gaps, time)
                copy["time"] = time
                copy["emitted"] += count - before
                if time < end:
                    return row, count
            return len(copies), count

        return Engine(advance, None, (("gaps", "O"),))


def _checked(gap: Any) -> float:
    try:
        if gap >= 0:
            return float(gap)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{quote(gap)} is not a gap. Give seconds, zero or more.", "gaps")
