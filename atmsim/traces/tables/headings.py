"""What a column's heading says about its role and its unit."""

import re
from typing import NamedTuple

_TIME_UNITS = {
    "ps": "ps|picosec(ond)?s?",
    "ns": "ns|nsecs?|nanos(ec(ond)?s?)?",
    "us": "[uµμ]s|[uµμ]secs?|micros(ec(ond)?s?)?",
    "ms": "ms|msecs?|millis(ec(ond)?s?)?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_PREFIXES = {"": "", "k": "k", "kilo": "k", "m": "M", "mega": "M", "g": "G", "giga": "G"}
_SOURCE, _DESTINATION = "(src|source|s)", "(dst|dest|destination|d)"
_ADDRESS = "( ?(ip|addr|address|host))*"
# Headings that mean one thing as a whole. Wireshark's field names begin with their protocol.
_WHOLE = {
    "source_port": rf"(\w+ )?{_SOURCE} ?port",
    "destination_port": rf"(\w+ )?{_DESTINATION} ?port",
    "source": rf"(ip |ipv6 |ws col )?(src|source){_ADDRESS}",
    "destination": rf"(ip |ipv6 |ws col )?(dst|dest|destination){_ADDRESS}",
    "protocol": "(ws col |ip )?proto(col)?",
    "vpi": "(atm )?vpi",
    "vci": "(atm )?vci",
    "index": r"((frame|packet|pkt|cell|row|seq|sequence) ?)?(no|nr|num|number|index|idx|id|seq)"
    r"|frame|packet|row|bin|slot|step|sample|unnamed \d+",
}
_GAP = r"gaps?|delta|inter ?arrivals?|iat|ipg|dt|spacing|since previous|intervals?(?! (start|end))"
_TIME = r"times?|time ?stamps?|ts|t|date|datetime|epoch|arrival|start|pts|zeit|temps|tiempo"


class Heading(NamedTuple):
    role: str = ""  # time, gap, length (of one packet), volume, count, index, or a flow's field
    time_unit: str | None = None
    size_unit: str | None = None
    is_rate: bool = False


def _has(pattern: str, words: str) -> re.Match[str] | None:
    return re.search(rf"\b(?:{pattern})\b", words)


def time_unit_in(words: str) -> str | None:
    words = re.sub(r"\b(of (the )?day|(\d+|an?|one) (min|h|d)\w*)", "", words)  # "a 1 hour trace"
    return next((unit for unit, pattern in _TIME_UNITS.items() if _has(pattern, words)), None)


def _size_unit(heading: str, words: str) -> str | None:
    if found := _has(r"(|k|kilo|m|mega|g|giga) ?(bit|byte|octet|bps)s?", words):
        base = {"bit": "bits", "bps": "bits/s"}.get(found[2], "bytes")
        return _PREFIXES[found[1]] + ("bytes/s" if "Bps" in heading else base)
    found = re.search(r"(?<![A-Za-z])([kKMG]i?)?(B|b(?=/s)|(?<=[KMG])b)(?![A-Za-z])", heading)
    if found and (found[1] or re.search(r"[(\[]B|[Bb]/s", heading)):
        return (found[1] or "") + ("bytes" if found[2] == "B" else "bits")
    if _has("[kmg]b", words):
        return heading  # bits or bytes? It fails as a unit, and the user is asked.
    return None


def understand(heading: str) -> Heading:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading[:500]).replace("/", " per ")
    words = " ".join(re.findall(r"[^\W_]+", spaced.lower()))
    for role, pattern in _WHOLE.items():
        if re.fullmatch(pattern, words):
            return Heading(role)
    subject, _, per = words.partition(" per ")
    unit, sized = _size_unit(heading, subject), _has("len|length|sizes?|framesize", subject)
    if not unit and not sized:
        if _has(_GAP, subject):
            return Heading("gap", time_unit_in(words))
        if _has(_TIME, subject) or any(re.fullmatch(it, words) for it in _TIME_UNITS.values()):
            return Heading("time", time_unit_in(words))
    if not unit and (counted := _has("cells|packets|pkts|pps|(cell|packet) (count|rate)", subject)):
        unit = "cells" if "cell" in counted[0] else "packets" + "/s" * (counted[0] == "pps")
    if unit and "/" not in unit and (every := time_unit_in(per.partition(" ")[0])):
        unit += f"/{every}"
    is_rate = "/" in (unit or "") or bool(_has("(bit)?rate|throughput|bandwidth", subject))
    if sized and not is_rate:
        return Heading("length", None, unit)
    if is_rate or _has("counts?|cells|packets|pkts|calls", subject):
        return Heading("count", None, unit, is_rate)
    return Heading("volume" if unit else "", time_unit_in(words), unit)
