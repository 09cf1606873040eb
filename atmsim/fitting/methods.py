"""Fitting methods by name, and their options."""

import inspect
from collections.abc import Callable
from typing import Any

from atmsim.errors import InputError, quote, suggest
from atmsim.fitting import auto, cmpp, lambda_, lambda_plus, mmpp2, onoff, state_sets
from atmsim.fitting.base import Fit
from atmsim.schema import Count, Number, PositiveTime, Table, Time

METHODS: dict[str, Callable[..., Fit]] = {
    "auto": auto.fit,
    "mmpp2-cdf": mmpp2.fit_cdf,
    "mmpp2-moments": mmpp2.fit_moments,
    "cmpp": cmpp.fit,
    "lambda": lambda_.fit,
    "lambda-plus": lambda_plus.fit,
    "state-sets": state_sets.fit,
    "onoff-mle": onoff.fit_likelihood,
    "onoff-moments": onoff.fit_moments,
}


class FitOptions(Table):
    """Each goes to the methods that have a keyword of its name."""

    bin: PositiveTime | None = None
    states: Count | None = None
    exponentials: Count | None = None
    width: Number | None = None
    window: Count | None = None
    dominance: Number | None = None
    delay_tolerance: Number | None = None
    tolerance: Time | None = None
    gap: PositiveTime | None = None
    packets: bool | None = None

    def taken_by(self, method: str) -> dict[str, Any]:
        takes = inspect.signature(METHODS[method]).parameters
        return {key: value for key, value in self.given().items() if key in takes}

    def check(self, method: str, *, alone: bool) -> None:
        """Refuse an unknown method and, if it is the only one to run, options that it ignores."""
        if method not in METHODS:
            raise InputError(
                f"{quote(method)} is not a method. {suggest(method, METHODS)}", "method"
            )
        for key in self.given().keys() - self.taken_by(method).keys() if alone else ():
            takers = ", ".join(name for name in METHODS if key in self.taken_by(name))
            raise InputError(f"is an option of {takers}, not of {method}. Leave it out.", key)
