"""The three-level generator of Neves and Leitão: its parameters and its equations."""

import math
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, model_validator

from atmsim.errors import InputError, located, suggest
from atmsim.kernels import Array
from atmsim.schema import Count, FromArray, PositiveTime, Time, TimeOrInfinity, Whole, listed
from atmsim.sources import chains, three_level_stages
from atmsim.sources.base import Source
from atmsim.sources.bursts import most_events
from atmsim.sources.emitter import Engine
from atmsim.sources.envelope import Bucket, Envelope
from atmsim.sources.laws import Law, LawOrName
from atmsim.sources.markov import Row
from atmsim.sources.twists.three_level import MOST_STATES, ThreeLevelTwist
from atmsim.units import PICOSECONDS, parse_time, to_ticks

Level = Literal["generation", "synchronisation", "adaptation"]


PerState = BeforeValidator(listed)  # one value stands for all states


class ThreeLevel(Source):
    """Events, which may be cells or calls, from three stages in a row.

    Generation: after each `quantum` (D) the state changes by `transitions` (P); events come a
    `mean_gap` (T) apart and last `mean_duration` (C). Synchronisation: an event waits for the
    start of a `time_unit` (TU), which takes at most `max_per_unit` (NE). Adaptation: up to `fifo`
    (FL) events wait to leave at least `min_gap` (MT) apart, and the rest are dropped.
    """

    model = "three_level"
    transitions: Annotated[
        tuple[Row, ...], FromArray, AfterValidator(lambda rows: chains.check_matrix(rows, 1))
    ]
    quantum: Annotated[tuple[Time, ...], PerState]
    mean_gap: Annotated[tuple[TimeOrInfinity, ...], PerState]
    gap_law: Annotated[tuple[LawOrName, ...], PerState] | None = None
    mean_duration: Annotated[tuple[Time, ...], PerState] | None = None
    duration_law: Annotated[tuple[LawOrName, ...], PerState] | None = None
    time_unit: PositiveTime | None = None
    max_per_unit: Count = 1
    fifo: Whole | None = None
    min_gap: PositiveTime | None = None
    start: Annotated[Count | None, BeforeValidator(lambda x: None if x == "stationary" else x)] = (
        None
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        states = len(self.transitions)
        for key in "quantum", "mean_gap", "gap_law", "mean_duration", "duration_law":
            if (values := getattr(self, key)) is not None and len(values) not in (1, states):
                cure = f"Give one for each of {states} states, or one for all."
                raise InputError(f"has {len(values)} entries. {cure}", key)
        if self.start and self.start > states:
            raise InputError(f"there is no state {self.start}. Give 1 to {states}.", "start")
        for needed, by, wanted in [
            ("time_unit", "a zero gap or quantum", min(*self.quantum, *self.mean_gap) < 1e-12),
            ("time_unit", "max_per_unit", self.max_per_unit > 1),
            ("min_gap", "fifo", self.fifo is not None),
            ("mean_duration", "duration_law", self.duration_law is not None),
        ]:
            if wanted and getattr(self, needed) is None:
                raise InputError(f"this key is missing, and {by} needs it. Add it.", needed)
        rate = self.mean_rate * (1 - 1e-9)
        backlog = f"the mean rate of {self.mean_rate:.6g} /s, so events would wait ever longer."
        if self.time_unit and rate * self.time_unit > self.max_per_unit:
            cure = "Shorten it, or raise max_per_unit."
            raise InputError(f"is too long for {backlog} {cure}", "time_unit")
        if self.min_gap and self.fifo is None and rate * self.min_gap > 1:
            cure = "Shorten it (a bare number is seconds), or set fifo."
            raise InputError(f"is too long for {backlog} {cure}", "min_gap")
        return self

    def _per_state(self, values: tuple[Any, ...]) -> list[Any]:
        return list(values) * (len(self.transitions) // len(values))

    def laws(self, of: Literal["gap", "duration"]) -> list[Law]:
        given = self.gap_law if of == "gap" else self.duration_law
        return self._per_state(given or (Law(law="exponential"),))

    @property
    def quanta(self) -> Array:
        """Each state's quantum; a zero one lasts one time unit."""
        return np.array([quantum or self.time_unit for quantum in self._per_state(self.quantum)])

    @property
    def state_rates(self) -> Array:
        """Events a second in each state; a zero gap fills every time unit."""
        full = self.max_per_unit / (self.time_unit or 1)
        return np.array([1 / gap if gap else full for gap in self._per_state(self.mean_gap)])

    @property
    def durations(self) -> Array | None:
        return np.array(self._per_state(self.mean_duration)) if self.mean_duration else None

    @cached_property
    def quantum_shares(self) -> tuple[float, ...]:
        """The share of all quanta that each state has (pi, equation 1)."""
        return tuple(chains.stationary(np.array(self.transitions)).tolist())

    @property
    def time_shares(self) -> Array:
        weights = self.quanta * self.quantum_shares
        return weights / weights.sum()

    @property
    def visited(self) -> Array:
        """Whether the source can ever be in each state."""
        if self.start:
            return chains.reachable(np.array(self.transitions))[self.start - 1]
        return self.time_shares > 0

    def matrices(self) -> tuple[Array, Array]:
        """The continuous-time chain with the same mean stays, and each state's rate."""
        flows = np.array(self.transitions) / self.quanta[:, None]
        return chains.as_generator(flows), self.state_rates

    @cached_property
    def mean_rate(self) -> float:
        """Equation 12. Events that the FIFO drops are not taken off."""
        return float(self.time_shares @ self.state_rates)

    @cached_property
    def peak_rate(self) -> float:
        """Equation 14: the burst rate over a window shorter than any quantum."""
        return float(self.state_rates[self.visited].max())

    @property
    def event_rate(self) -> float:
        return self.peak_rate + float(self.time_shares @ -self.matrices()[0].diagonal())

    @cached_property
    def time_scale(self) -> float:
        return chains.memory_time(*self.matrices())

    @property
    def is_poisson(self) -> bool:
        plain = not (self.time_unit or self.min_gap or self.time_scale)
        return plain and all(law.law == "exponential" for law in self.laws("gap"))

    @property
    def heavy_tailed(self) -> bool:
        return any(law.law == "pareto" and law.code()[1] <= 2 for law in self.laws("gap"))

    @cached_property
    def envelope(self) -> Envelope | None:
        """Exponential stays and gaps are worse than its own, unless it has batches or long tails.

        Copies that are given a state to start in keep step with each other, and have none.
        """
        mild = all(law.is_mild for law in self.laws("gap"))
        if not mild or self.max_per_unit > 1 or self.start:
            return None
        least = max(self.time_unit or 0, self.min_gap or 0)
        return Envelope(*self.matrices(), "poisson", (Bucket(1 / least, 1),) if least else ())

    @cached_property
    def twist(self) -> ThreeLevelTwist | None:
        """None for wild gaps, or later stages that hold events back: both would undo a twist."""
        pairs = zip(self.laws("gap"), self._per_state(self.mean_gap), strict=True)
        laws = [law if gap else Law(law="constant") for law, gap in pairs]
        variances = np.array([law.variance for law in laws])
        least = max(self.time_unit or 0, self.min_gap or 0)
        held_back = (self.state_rates * least > np.where(variances > 0, 0.5, 1 + 1e-9)).any()
        if held_back or self.start or len(laws) > MOST_STATES or not all(x.is_mild for x in laws):
            return None
        poisson = np.array([law.law == "exponential" for law in laws])
        return ThreeLevelTwist(
            repr(self.given()), self.engine(PICOSECONDS), np.array(self.transitions),
            self.time_shares, self.state_rates, poisson, variances, to_ticks(least),
        )  # fmt: skip

    @property
    def keeps_step(self) -> bool:
        return self.start is not None

    @property
    def starts_stationary(self) -> bool:
        return self.twist is not None or not (self.start or self.time_unit or self.min_gap)

    def burst_rate(self, window: float | str) -> float:
        """Equations 13 to 16: the highest mean rate over a window, on any possible path."""
        with located("window"):
            seconds = parse_time(window)
            if not 0 < seconds < math.inf:
                raise InputError("must be a finite time above zero.")
            keep = self.visited
            allowed = np.array(self.transitions)[np.ix_(keep, keep)] > 0
            return (
                most_events(allowed, self.quanta[keep], self.state_rates[keep], seconds) / seconds
            )

    def mean_active(self, after: float | str = math.inf) -> float:
        """Mean events in progress: the lower of the asymptotes of equations 9 and 10.

        Each state's duration is weighted by its events, as Little's law requires. Equation 9
        weights by time, which is the same only if all states have one duration.
        """
        if (durations := self.durations) is None:
            raise InputError("this key is missing, so events have no length.", "mean_duration")
        steady = float(self.time_shares @ (self.state_rates * durations))
        return min(steady, parse_time(after) * self.mean_rate) if steady else 0.0

    def up_to(self, level: Level) -> "ThreeLevel":
        """The source without the stages after `level`. The same seed gives the same events."""
        keys: dict[str, Any] = self.given() | {"fifo": None, "min_gap": None}
        if level == "generation":
            return _Unsynchronised(**keys)
        if level not in ("synchronisation", "adaptation"):
            cure = suggest(level, ["generation", "synchronisation", "adaptation"])
            raise InputError(f"there is no such level. {cure}", "level")
        return self if level == "adaptation" else ThreeLevel(**keys)

    def details(self) -> dict[str, Any]:
        events = self.quanta * self.state_rates
        with np.errstate(divide="ignore", invalid="ignore"):
            quanta_a_stay = 1 / chains.off_diagonal(np.array(self.transitions)).sum(axis=1)
            columns = {
                "state": np.arange(len(events)) + 1,
                "rate": self.state_rates,
                "quantum_share": np.array(self.quantum_shares),  # equation 1
                "time_share": self.time_shares,
                "mean_stay_s": self.quanta * quanta_a_stay,  # 2
                "events_per_quantum": events,  # 3 and 8
                "events_per_stay": events * quanta_a_stay,  # 4
            }
        facts: dict[str, Any] = {}
        if (durations := self.durations) is not None:
            columns["mean_active"] = durations * self.state_rates  # 7
            facts["mean_duration_s"] = self.time_shares @ durations  # 6
            facts["mean_active"] = self.mean_active()
        if self.min_gap:
            facts["adapted_peak_rate"] = 1 / self.min_gap
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return facts | {"states": [dict(zip(columns, row, strict=True)) for row in rows]}

    def engine(self, per_second: int) -> Engine:
        return self._engine(per_second, synchronised=True)

    def _engine(self, per_second: int, *, synchronised: bool) -> Engine:
        first = np.eye(len(self.quanta))[self.start - 1] if self.start else self.time_shares
        return three_level_stages.engine(
            three_level_stages.Generation(
                np.array(self.transitions),
                first,
                self.quanta,
                self._per_state(self.mean_gap),
                self.laws("gap"),
                stationary=self.start is None,
            ),
            three_level_stages.Synchronisation(self.time_unit, self.max_per_unit, synchronised),
            three_level_stages.Adaptation(self.min_gap, self.fifo),
            per_second,
        )


class _Unsynchronised(ThreeLevel):
    """The generation level alone. It keeps the time unit, which zero gaps and quanta need."""

    def engine(self, per_second: int) -> Engine:
        return self._engine(per_second, synchronised=False)
