"""What a column's heading, or a unit in its cells, says about its role and its unit."""

import re
from typing import NamedTuple

from atmsim.traces.options import PREFIXES

TIME_ROLES, SIZE_ROLES = ("time", "end", "gap", "duration"), ("length", "volume", "count")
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
_PREFIXES |= {"ki": "Ki", "kibi": "Ki", "mi": "Mi", "mebi": "Mi", "gi": "Gi", "gibi": "Gi"}
_SOURCE, _DESTINATION = "(src|source|s)", "(dst|dest|destination|d)"
_ADDRESS = "( ?(ip|addr|address|host))*"
_END = "end|stop|finish|release|disconnect|hangup|last ?seen|te"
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
    # Known to say nothing of when or how much was sent.
    "other": r"(\w+ ){0,2}(seq|nxtseq|ack|ttl|tos|dscp|flags?|checksum|id|index|qp|vlan|up ?time)"
    r"( (no|num|number|raw))?|(\w+ )?(window|hdr|header) ?(size|len|length)( value)?"
    r"|tcp (stream|window)|key ?frame|(\w+ )?(psnr|ssim|vmaf).*",
    "end": rf"((date|time) )?(flow |call )?({_END})( ?(time|date))?( ?stamp)?",
}
_GAP = r"gaps?|delta|inter ?arrivals?|iat|ipg|dt|spacing|since previous|intervals?(?! (start|end))"
_TIME = r"times?|time ?stamps?|ts|t|date|datetime|epoch|arrival|start|pts|zeit|temps|tiempo"
_TIME += "|first ?seen|calldate"
_DURATION = r"durations?|dur|td|holding|billsec|(hold|talk) ?time|call length"
_PACKETS = "cells|packets|pkts?(?= count|$)|pkts|pck|pps|(cell|packet) (count|rate)"
# How interfaces' meters are named: ifHCInOctets, rx_bytes, bytes in, node_..._total.
_METER = (
    r"if ?(hc)? ?(in|out)|[rt]x|sent|recv|receive[d]?|transmit(ted)?|^(in|out)|(in|out)$|octets"
)
_METER += "|total|cumulative|cum|counter"
_JOINED = re.compile(  # a direction and a unit, with nothing between them
    r"(?i)(?<![a-z])((?:if)?(?:hc)?(?:[rt]x|in|out|sent|recv|total|num)|[ion](?=byt|pkt))"
    r"(?:n?ucast)?(?=(?:[kmg]i?)?(?:b(?:yt|its?\b|ps|\b)|octets|pkt|pck|packets|cells|pps))"
)
_CELL_SIZE = re.compile(
    r"(|[kKMGT]i?|m(?=bps))(B|[Bb]ytes?|octets?|[Bb]its?|b(?=/|ps)|(?<=[MGTi])b"
    r"|p(?=/|ps)|packets?|pkts?|cells?)(?:/(s|sec|min|h)|(ps))?"
)
_MULTIPLES = {**PREFIXES, "Mil": 1e6, "Bil": 1e9, "Tri": 1e12}


class Heading(NamedTuple):
    # time, end, gap, duration, length (of one packet), volume, count, index, other, a flow's field
    role: str = ""
    time_unit: str | None = None
    size_unit: str | None = None
    is_rate: bool = False
    is_meter: bool = False  # it may hold totals, over a step or running


class CellUnit(NamedTuple):
    """What follows a number in its cell: so many of a unit of time, a unit of size, or neither."""

    factor: float
    time_unit: str | None = None
    size_unit: str | None = None


def cell_unit(text: str) -> CellUnit | None:
    if text in _MULTIPLES:
        return CellUnit(_MULTIPLES[text])
    if found := _CELL_SIZE.fullmatch(text):
        prefix, base, per = found[1].replace("m", "M"), found[2], found[3] or found[4]
        name = {"b": "bits", "p": "packets", "c": "cells"}.get(base[0].lower(), "bytes")
        name = "bytes" if base == "B" or "yte" in base else name
        seconds = {"min": 60, "h": 3600}.get(per, 1)
        return CellUnit(
            PREFIXES[prefix.replace("ki", "Ki")] / seconds, None, name + "/s" * bool(per)
        )
    units = (unit for unit, pattern in _TIME_UNITS.items() if re.fullmatch(pattern, text))
    return next((CellUnit(1, unit) for unit in units), None)


def _has(pattern: str, words: str) -> re.Match[str] | None:
    return re.search(rf"\b(?:{pattern})\b", words)


def time_unit_in(words: str) -> str | None:
    words = re.sub(r"\b(of (the )?day|(\d+|an?|one) (min|h|d)\w*)", "", words)  # "a 1 hour trace"
    return next((unit for unit, pattern in _TIME_UNITS.items() if _has(pattern, words)), None)


def _size_unit(heading: str, words: str) -> str | None:
    if found := _has(rf"({'|'.join(_PREFIXES)}) ?(bit|byte?|octet|bps)s?", words):
        base = {"bit": "bits", "bps": "bits/s"}.get(found[2], "bytes")
        return _PREFIXES[found[1]] + ("bytes/s" if "Bps" in heading else base)
    found = re.search(r"(?<![A-Za-z])([kKMG]i?)?(B|b(?=/s)|(?<=[KMG])b)(?![A-Za-z])", heading)
    if found and (found[1] or re.search(r"[(\[]B|[Bb]/s", heading)):
        return (found[1] or "").replace("ki", "Ki") + ("bytes" if found[2] == "B" else "bits")
    if _has("[kmg]b", words):
        return heading  # bits or bytes? It fails as a unit, and the user is asked.
    return None


def _of_query(heading: str) -> Heading | None:
    """Prometheus's functions turn a counter into a rate a second, or into what a step adds."""
    if not (found := re.search(r"\b(i?rate|increase)\((\w+)", heading)):
        return None
    unit, sums = understand(found[2]).size_unit, re.sub(r"\{.*?\}|\s", "", heading)
    if unit == "bytes" and re.search(r"\*8$|^8\*", sums):
        unit, sums = "bits", re.sub(r"\*8$|^8\*", "", sums)
    is_clear = unit and found[1] != "increase" and not re.search("[*/]", sums)
    return Heading("count", None, f"{unit}/s" if is_clear else None, is_rate=True)


def understand(heading: str) -> Heading:
    if query := _of_query(heading[:500]):
        return query
    heading = _JOINED.sub(r"\1 ", heading[:500])
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[a-z])(?=[A-Z][a-z]{2})", " ", heading)
    spaced = re.sub(r"/|per(?=sec)", " per ", spaced.lower())
    words = " ".join(re.findall(r"[^\W_]+", spaced))
    timeless = re.sub(f" ({'|'.join(_TIME_UNITS.values())})$", "", words)
    for role, pattern in _WHOLE.items():
        if re.fullmatch(pattern, timeless if role == "end" else words):
            return Heading(role, time_unit_in(words) if role == "end" else None)
    subject, _, per = words.partition(" per ")
    unit, sized = _size_unit(heading, subject), _has("len|length|sizes?|framesize", subject)
    if not unit and (_has(_DURATION, subject) or (sized and timeless != words and not per)):
        return Heading("duration", time_unit_in(words))
    if not unit and not sized:
        if _has(_GAP, subject):
            return Heading("gap", time_unit_in(words))
        if _has(_TIME, subject) or any(re.fullmatch(it, words) for it in _TIME_UNITS.values()):
            return Heading("time", time_unit_in(words))
    if not unit and (counted := _has(_PACKETS, subject)):
        unit = "cells" if "cell" in counted[0] else "packets" + "/s" * (counted[0] == "pps")
    if not per and (
        joined := re.search(r"(bits?|bytes?|\b[kmg]i?b|packets|pkts|cells) (s|sec)$", words)
    ):
        per = joined[2]  # bytes_s
    if unit and "/" not in unit and (every := time_unit_in(per.partition(" ")[0])):
        unit += f"/{every}"
    is_rate = "/" in (unit or "") or bool(
        _has(r"(bit)?rate(\d+[smh])?|throughput|bandwidth", subject)
    )
    if sized and not is_rate:
        return Heading("length", None, unit)
    is_meter = bool(_has(_METER, subject)) and not is_rate
    if is_rate or _has("counts?|cells|packets|pkts|calls", subject):
        return Heading("count", None, unit, is_rate, is_meter)
    return Heading("volume" if unit else "", time_unit_in(words), unit, False, is_meter)
