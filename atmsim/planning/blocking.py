"""The boldest value at which no class of calls is blocked more often than a target."""

import bisect
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from atmsim.analysis import call_runs
from atmsim.analysis.admitted import Admitted, admitted
from atmsim.analysis.blocking import blocking
from atmsim.analysis.boundaries import with_boundaries
from atmsim.errors import InputError
from atmsim.execution.workers import Workers
from atmsim.network.blueprint import Blueprint
from atmsim.queueing.guided import guided_boundary
from atmsim.queueing.search import boundary
from atmsim.units import CELL_BITS

_BLOCKED_TO_SHOW, _FEWEST_BLOCKED = 1_000, 30  # of the rarest class, in a run at the target
_NOISE, _REGION_NOISE = 0.15, 0.4  # of the blocking's logarithm: from a run; from a measured region


class Blocked(NamedTuple):
    """The class of calls whose blocking may be highest."""

    name: str
    value: float
    low: float
    high: float
    method: str
    note: str

    def columns(self) -> dict[str, Any]:
        ends = ("", "_low", "_high", "_method", "_note")
        return dict(zip(("worst_class", *(f"blocking{end}" for end in ends)), self, strict=True))


def by_formula(model: Admitted) -> Blocked:
    found = blocking(model)
    method, note = (
        "approximation" if found.doubts else "exact",
        "; ".join([found.method, *found.doubts]),
    )
    value, name = float(found.shares.max()), model.calls[found.shares.argmax()].name
    return Blocked(name, value, value, value, method, note)


def worst_blocking(network: Blueprint, target: float, *, simulate: bool) -> Blocked:
    """By a formula, unless that could err far on the low side. Then the calls are simulated."""
    model = admitted(network)
    if not (simulate or model.why_no_formula) and blocking(model).is_dependable:
        return by_formula(model)
    rates = {each.name: rate for each in network.calls if (rate := each.arrivals.mean_rate)}
    rarest = min(rates, key=rates.__getitem__)
    seconds = call_runs.affordable_seconds(network, _BLOCKED_TO_SHOW / target / rates[rarest])
    if seconds * rates[rarest] * target < _FEWEST_BLOCKED:
        raise InputError(
            f"no formula gives this blocking safely, and a run that could show {target:g} for "
            f"{rarest} would take too long. Raise the target, or use `atmsim sweep`.",
            "target_blocking",
        )
    rows = (row for row in call_runs.run_calls(network, seconds).rows if row["attempts"])
    row = max(rows, key=lambda row: row["blocking_high"])
    note = "a run of the calls, judged by the top of the 95% interval"
    return Blocked(
        row["name"], row["blocking"], row["blocking_low"], row["blocking_high"], "simulation", note
    )


class BlockingSearch:
    def __init__(
        self, at: Callable[[float], Blueprint], target: float, workers: Workers,
        tick: Callable[[], None], *, simulate: bool,
    ) -> None:  # fmt: skip
        self.at, self.target, self.workers, self.tick, self.simulate = (
            at,
            target,
            workers,
            tick,
            simulate,
        )
        self.trials: dict[float, Blocked] = {}
        self.guess = functools.cache(self._guessed)

    def excess(self, value: float) -> float:
        if value not in self.trials:
            network = with_boundaries(self.at(value), self.workers)
            self.trials[value] = worst_blocking(network, self.target, simulate=self.simulate)
            self.tick()
        return math.log(max(self.trials[value].high / self.target, 1e-300))

    def _guessed(self, value: float) -> float:
        network = self.at(value)
        if network.admission.measures:  # it admits roughly as by mean rates
            settings = {
                "policy": "mean",
                "utilization": 0.95 * (network.admission.utilization or 0.9),
            }
            network = replace(network, admission=network.admission.model_copy(update=settings))
        found = by_formula(admitted(with_boundaries(network, None)))
        return math.log(max(found.value / self.target, 1e-300))

    def answer(
        self, start: float, safest: float, boldest: float, *, whole: bool, is_rate: bool
    ) -> float:
        value = boundary(self.guess, start, safest, boldest, whole=whole)
        first = safest if value is None else value
        if self.excess(first) != self.guess(first):
            noise = _REGION_NOISE if self.at(first).lacks_boundaries else _NOISE
            value = guided_boundary(
                self.excess, self.guess, first, safest, boldest, whole=whole, noise=noise
            )
        elif value is not None and is_rate and admitted(self.at(value)).is_flat:
            self.excess(value := self._at_the_step(value))
        if value is None:
            worst = self.trials[safest]
            raise InputError(
                f"no value meets the target: {worst.value:.3g} of the calls of {worst.name} are "
                "still blocked. Raise the rates on their route, or lessen the other traffic.",
                "target_blocking",
            )
        return value

    def _at_the_step(self, rate: float) -> float:
        """Blocking falls in steps, where one more call comes to fit. Find it to six digits."""
        bits = rate * CELL_BITS
        unit = 10.0 ** (math.floor(math.log10(bits)) - 5)
        steps = range(int(0.998 * bits / unit), math.ceil(bits / unit) + 1)
        first = bisect.bisect(steps, False, key=lambda at: self.guess(at * unit / CELL_BITS) <= 0)
        return steps[first] * unit / CELL_BITS if first < len(steps) else rate
