"""Times and rates as users write them, and the integer clock that the engine keeps."""

import math
import numbers
import re
from decimal import Decimal

from atmsim import limits
from atmsim.errors import InputError, quote

PICOSECONDS = 10**12
NANOSECONDS = 10**9
NEVER = 2**63 - 2**40  # later than any run's end, on either clock
CELL_BITS = 424

TIME_UNITS = {
    name: Decimal(seconds)
    for names, seconds in [
        ("ps", "1e-12"),
        ("ns", "1e-9"),
        ("us µs μs", "1e-6"),
        ("ms", "1e-3"),
        ("s", "1"),
        ("min", "60"),
        ("h", "3600"),
        ("d", "86400"),
    ]
    for name in names.split()
}
_PREFIXES = {"": 1, "k": 10**3, "K": 10**3, "M": 10**6, "G": 10**9}
_RATE_UNITS = {
    **{
        prefix + name: Decimal(factor) / CELL_BITS
        for name in ("b/s", "bps", "bit/s")
        for prefix, factor in _PREFIXES.items()
    },
    **{
        f"{prefix}{name}/s": Decimal(factor)
        for name in ("cells", "cell")
        for prefix, factor in _PREFIXES.items()
    },
    **{
        f"{name}/{unit}": 1 / seconds
        for name in ("", "cell", "cells", "call", "calls")
        for unit, seconds in TIME_UNITS.items()
    },
}
# Bits a second left for cells once the line's framing is taken off.
LINES = {
    "T1": 1_536_000,
    "DS1": 1_536_000,
    "E1": 1_920_000,
    "E3": 33_920_000,
    "DS3": 40_704_000,
    "T3": 40_704_000,
    "OC-3": 149_760_000,
    "STM-1": 149_760_000,
    "OC-12": 599_040_000,
    "STM-4": 599_040_000,
    "OC-48": 2_396_160_000,
    "STM-16": 2_396_160_000,
    "OC-192": 9_584_640_000,
    "STM-64": 9_584_640_000,
}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(.*)", re.ASCII | re.S)


class LinkRate(float):
    """Cells a second that were given with a unit, as a link's rate must be."""


def _split(value: object, example: str) -> tuple[Decimal, str]:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        value = str(value)
    found = _QUANTITY.fullmatch(" ".join(value.split())) if isinstance(value, str) else None
    if not found or re.match(r"[,.]?\d", found[2]):
        raise InputError(
            f"cannot read {quote(value)}. Write a number and a unit, such as {example}, "
            "with a decimal point and no thousands separator."
        )
    if found[1].startswith("-"):
        raise InputError(f"{quote(value)} is negative. Give zero or more.")
    return Decimal(found[1]), found[2].replace(" ", "")


def parse_time(value: object) -> float:
    """Seconds, from "350 ms", "inf" or a bare number of seconds."""
    if isinstance(value, str | float) and str(value).strip().lower() == "inf":
        return math.inf
    number, unit = _split(value, '"350 ms"')
    if unit and unit not in TIME_UNITS:
        raise InputError(
            f"{quote(unit)} is not a unit of time. Use ps, ns, us, ms, s, min, h or d."
        )
    return float(number * TIME_UNITS[unit or "s"])


def parse_rate(value: object, *, needs_unit: bool = False) -> float:
    """Events a second, from "1.5 Mbit/s", "3500 cell/s", "3 /min", "OC-3" or a bare number."""
    if isinstance(value, LinkRate):
        return float(value)
    if isinstance(value, str) and value.strip()[:1].isalpha():
        for name, bits in LINES.items():
            if value.strip().upper().replace("-", "") == name.replace("-", ""):
                return bits / CELL_BITS
        raise InputError(
            f"{quote(value)} is not a known line. Give a bit rate, or one of: {', '.join(LINES)}."
        )
    number, unit = _split(value, '"1.5 Mbit/s"')
    if needs_unit and not unit:
        raise InputError(
            f'a link\'s rate needs a unit. Write "{number} bit/s", "{number} Mbit/s" or '
            f'"{number} cell/s", or name a line, such as "OC-3".'
        )
    if unit and unit not in _RATE_UNITS:
        raise InputError(
            f"{quote(unit)} is not a unit of rate. Use bit/s, kbit/s, Mbit/s, Gbit/s, cell/s, "
            "/s, /min or /h; upper and lower case differ."
        )
    rate = float(number * _RATE_UNITS[unit or "/s"])
    limits.check(rate, limits.RATE, "events a second", "Check the unit.")
    return rate


def exact_ticks(seconds: float, per_second: int = PICOSECONDS) -> int:
    """Whole ticks of the clock, exact for any time written in decimals."""
    return round(Decimal(repr(float(seconds))) * per_second)


def to_ticks(seconds: float, per_second: int = PICOSECONDS) -> int:
    """As `exact_ticks`, but no later than NEVER, so that a kernel can hold it."""
    return NEVER if seconds * per_second >= NEVER else exact_ticks(seconds, per_second)


def service_ticks(rate: float) -> int:
    """Picoseconds a cell at a rate that serves or polices, rounded down.

    Sources round their spacing up, so rounding never overloads a link or breaks a contract
    that the traffic fits exactly.
    """
    return min(math.floor(PICOSECONDS / rate * (1 + 2e-15)), NEVER)


def spacing_ticks(rate: float, per_second: int = PICOSECONDS) -> int:
    """Ticks between the events of a constant rate, rounded up. See `service_ticks`."""
    return math.ceil(min(per_second / rate * (1 - 2e-15), NEVER))


def show_time(seconds: float) -> str:
    if seconds == 0 or math.isinf(seconds):
        return f"{seconds:g} s"
    steps = {"d": 2 * limits.DAY, "h": 7200, "s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
    unit = next((name for name, least in steps.items() if abs(seconds) >= least), "ps")
    return f"{seconds / float(TIME_UNITS[unit]):.4g} {unit}"


def show_bit_rate(cell_rate: float) -> str:
    bits = cell_rate * CELL_BITS
    prefix = next((name for name in "GMk" if bits >= _PREFIXES[name]), "")
    return f"{bits / _PREFIXES[prefix]:.5g} {prefix}bit/s"


def show_rates(cell_rate: float) -> str:
    return f"{cell_rate:,.6g} cell/s ({show_bit_rate(cell_rate)})"


def show_line(cell_rate: float) -> str:
    """A standard line by its name, and any other by its bit rate."""
    names = (name for name, bits in LINES.items() if math.isclose(bits, cell_rate * CELL_BITS))
    return next(names, show_bit_rate(cell_rate))


def next_line(cell_rate: float) -> str | None:
    """The slowest standard line that has this rate; None past the fastest."""
    return next(
        (name for name, bits in LINES.items() if bits >= cell_rate * CELL_BITS / (1 + 1e-9)), None
    )
