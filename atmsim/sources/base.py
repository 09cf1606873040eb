"""What every source model offers."""

import math
from abc import abstractmethod
from collections.abc import Callable, Generator, Iterator
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
import simpy
from pydantic import BeforeValidator

from atmsim import limits
from atmsim.display import facts_html
from atmsim.errors import InputError, located
from atmsim.kernels import Array
from atmsim.randomness import stream_key
from atmsim.schema import Table
from atmsim.sources.emitter import ALONE, STATE_MARK_BITS, Emitter, Engine
from atmsim.sources.envelope import Envelope
from atmsim.sources.fit_record import FitRecord
from atmsim.sources.packets import Packets
from atmsim.sources.packing import PacketEmitter, Rules
from atmsim.sources.twists.base import Twist
from atmsim.units import NANOSECONDS, NEVER, PICOSECONDS, parse_time, show_rates, to_ticks

# A step of time is short enough that even with all copies at their busiest it has no more events.
MOST_EVENTS_IN_A_STEP = 4_000_000


class Source(Table):
    """An immutable description of traffic. Rates are in events a second, times in seconds.

    A model's figures are those of its own cells, before any `packets` group them. The network meets
    it through `grouped.as_sent`.
    """

    model: ClassVar[str]
    # False takes away those of a model file.
    packets: Annotated[Packets | None, BeforeValidator(lambda x: None if x is False else x)] = None

    def __init__(self, /, **keys: Any) -> None:
        super().__init__(**keys)
        self._prepare()
        packets = self.grouping
        if packets and packets.sizes and self.mean_rate >= packets.lasting_rate:
            raise InputError(
                f"lets {packets.lasting_rate:.6g} cells a second leave, but the source makes "
                f"{self.mean_rate:.6g}. Shorten the spacing, or raise the line rate.",
                "packets",
            )

    def _prepare(self) -> None:
        """Whatever must be read or worked out before the source's rates are known."""

    @property
    def grouping(self) -> Packets | None:
        """The packets that each copy must form as it runs."""
        return self.packets

    @property
    @abstractmethod
    def mean_rate(self) -> float:
        """The long-run rate, from the parameters."""

    @property
    @abstractmethod
    def peak_rate(self) -> float:
        """The mean rate in the busiest state."""

    @property
    def event_rate(self) -> float:
        """Cells and state changes a second at the source's busiest: a bound on the work."""
        return self.peak_rate

    @property
    def time_scale(self) -> float:
        """Roughly how long the source remembers its state. A run must be many times longer."""
        return 0.0

    @property
    def is_poisson(self) -> bool:
        return False

    @property
    def heavy_tailed(self) -> bool:
        """Whether gaps have infinite variance, so that averages settle very slowly."""
        return False

    @property
    def length(self) -> float:
        """Seconds until the source runs out."""
        return math.inf

    @property
    def has_packets(self) -> bool:
        """Whether the source marks the last cell of each AAL5 packet."""
        return self.packets is not None

    @property
    def envelope(self) -> Envelope | None:
        """The source as bounds on loss see it, if they can. Cache it: it is a key of theirs."""
        return None

    @property
    def twist(self) -> Twist | None:
        """How to draw its rare paths. Without one, they are picked from a long sample. Cache it."""
        return None

    @property
    def keeps_step(self) -> bool:
        """Whether copies share their timing, and so are not independent."""
        return False

    @property
    def starts_stationary(self) -> bool:
        return True

    @cached_property
    def fit_record(self) -> FitRecord | None:
        """Of a fitted model. It is no key, and takes no part in comparisons."""
        return None

    @cached_property
    def files(self) -> tuple[Path, ...]:
        """Those that it was read from. They too take no part in comparisons."""
        return ()

    def remember_file(self, path: Path) -> None:
        vars(self)["files"] = (*self.files, path.absolute())

    def remember_fit(self, table: Any) -> None:
        vars(self)["fit_record"] = FitRecord.of(table, self.has_packets)

    @abstractmethod
    def engine(self, per_second: int) -> Engine:
        """The kernel and its parameters, for a clock with this many ticks a second."""

    def emitter(self, per_second: int, mark_bits: int = 1) -> Emitter:
        """With no copies yet."""
        if self.grouping:
            rules = Rules.of(self.grouping, per_second)
            return PacketEmitter(self.engine(per_second), rules, mark_bits)
        return Emitter(self.engine(per_second), mark_bits)

    def _repr_html_(self) -> str:
        rates = {"mean rate": self.mean_rate, "peak rate": self.peak_rate}
        shown = {key: show_rates(rate) for key, rate in rates.items() if rate < math.inf}
        keys = {key: value for key, value in self.to_dict().items() if key not in ("model", "fit")}
        return facts_html(f"Source: {self.model}", shown | keys)

    def details(self) -> dict[str, Any]:
        """Analytic figures beyond the rates, for `describe`. A list of rows is a table."""
        return {}

    def check_copies(self, copies: float) -> None:
        """Raise an InputError if the source cannot give this many independent copies."""

    def to_dict(self) -> dict[str, Any]:
        return {"model": self.model, **super().to_dict()}

    def events(
        self, key: int, until: int, per_second: int = PICOSECONDS, number: int = ALONE
    ) -> Iterator[tuple[Array, Array]]:
        """One copy's events before tick `until`, in pieces: their ticks and their states."""
        emitter = self.emitter(per_second, STATE_MARK_BITS)
        emitter.add([key], [number])
        seconds = min(
            16_384 / max(self.mean_rate, 1e-12), MOST_EVENTS_IN_A_STEP / max(self.event_rate, 1e-12)
        )
        step = math.ceil(seconds * per_second)
        while (following := int(emitter.next_events()[0])) < until:
            emitter.now = following
            ticks, marks = emitter.emit(min(following + step, until))
            yield ticks, marks >> 1

    def times(
        self, *, count: int | None = None, duration: float | str | None = None, seed: int = 1
    ) -> Array:
        """The times in seconds of the first `count` cells, or of all before `duration`."""
        ticks, per_second = self.ticks(count, duration, seed)
        return ticks / per_second

    def ticks(
        self, count: int | None, duration: float | str | None, seed: int
    ) -> tuple[Array, int]:
        """As `times`, in whole ticks, with the ticks a second: 1e12, or 1e9 past 100 days."""
        if (count is None) == (duration is None):
            raise InputError("give either a count or a duration (--count N or --duration T).")
        if count is not None:
            if not count >= 1 or count % 1 or self.mean_rate == 0:
                raise InputError("must be a whole number from 1, of a source that sends.", "count")
            count = int(count)
        with located("duration"):
            seconds = parse_time(duration) if count is None else count / self.mean_rate
        seconds = min(seconds, 2 * self.length + 1) if count else seconds
        cells = count or min(seconds, self.length) * self.mean_rate
        limits.check(cells, limits.GENERATED_CELLS, "cells", "Ask for fewer.")
        limits.check(seconds, limits.CALL_RUN_SECONDS, "seconds", "Ask for a shorter time.")
        limits.check(seconds * self.event_rate, limits.RUN_EVENTS, "events", "Ask for fewer.")
        fits = seconds <= limits.CELL_RUN_SECONDS / (100 if count else 1)
        # Heavy-tailed gaps may outrun the finer clock even where the mean is far inside it.
        for per_second in (PICOSECONDS, NANOSECONDS) if fits else (NANOSECONDS,):
            until = NEVER if count else to_ticks(seconds, per_second)
            pieces, found = [np.empty(0, np.int64)], 0
            for ticks, _ in self.events(stream_key(seed), until, per_second):
                pieces.append(ticks)
                found += len(ticks)
                if count and found >= count:
                    break
            if not count or found >= count:
                return np.concatenate(pieces)[:count], per_second
        raise InputError(f"the source ends after {found:,} cells. Ask for no more.", "count")

    def process(
        self, env: simpy.Environment, on_cell: Callable[[float], object], *, seed: int | None = None
    ) -> simpy.Process:
        """Run the source in your own SimPy model, whose unit of time is the second.

        `on_cell(now)` is called for each cell. Without a seed, the sources of one environment
        get the seeds 1, 2, 3 and so on, so that they are independent and repeatable.
        """
        vars(env)["atmsim_sources"] = started = vars(env).get("atmsim_sources", 0) + 1
        key = stream_key(started if seed is None else seed)
        slow = self.peak_rate < 1e3 and math.isinf(self.length)  # then years matter more
        per_second = NANOSECONDS if slow else PICOSECONDS

        def cells() -> Generator[simpy.Event, None, None]:
            began = env.now
            for ticks, _ in self.events(key, NEVER, per_second):
                for time in (began + ticks / per_second).tolist():
                    yield env.timeout(max(time - env.now, 0))
                    on_cell(env.now)

        return env.process(cells())
