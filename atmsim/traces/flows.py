"""Naming the flows in a trace, and choosing among them."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from atmsim.errors import InputError, printable, quote
from atmsim.kernels import Array

LISTED = 1_000  # the busiest flows
FIELDS = ("protocol", "source", "source_port", "destination", "destination_port", "vpi", "vci")
_SIDES = {
    **dict.fromkeys(["src", "source", "from"], ("source",)),
    **dict.fromkeys(["dst", "destination", "to", ">"], ("destination",)),
}
_EITHER = ("source", "destination")

Test = Callable[[str, str], Any]  # which records have this value in this field


def label(fields: Mapping[str, str]) -> str:
    """A flow's name: "10/103", or "udp 10.0.0.1:8000 > 10.0.0.2:40376"."""
    if fields.get("vci"):
        return f"{fields.get('vpi') or 0}/{fields['vci']}"
    ends = []
    for side in _EITHER:
        address, port = fields.get(side, ""), fields.get(f"{side}_port", "")
        address = f"[{address}]" if port and ":" in address else address
        ends.append(":".join(filter(None, [address, port])))
    route = " > ".join(ends) if any(ends) else ""
    return f"{fields.get('protocol', '').lower()} {route}".strip() or "other"


def matching(flow: str, test: Test) -> Any:
    """The records that meet every word of `flow`. A side, once named, holds until the next."""
    words = re.sub("-?>|→", " > ", flow.lower()).replace("=", " ").split()
    sides: tuple[str, ...] = ("source",) if ">" in words else _EITHER
    kept = None
    for word in words:
        sides = _SIDES.get(word, sides)
        if word in _SIDES or word in ("port", "host", "address", "and", "vc", "vpi/vci"):
            continue
        if circuit := re.fullmatch(r"(\d+)/(\d+)", word):
            found = test("vpi", str(int(circuit[1]))) & test("vci", str(int(circuit[2])))
        else:
            found = test("protocol", word) & (not word.isdigit())
            for side in sides:
                found = found | _at_end(word, side, test)
        kept = found if kept is None else kept & found
    return False if kept is None else kept


def _at_end(word: str, side: str, test: Test) -> Any:
    if word.lstrip(":").isdigit() and not word.startswith("::"):
        return test(f"{side}_port", word.lstrip(":")) | test(side, word)  # simulators number nodes
    if both := re.fullmatch(r"(\[.+\]|[^:]+):(\d+)", word):
        return test(side, both[1].strip("[]")) & test(f"{side}_port", both[2])
    return test(side, word.strip("[]"))


def choose(
    flow: str | None, codes: Array, labels: Sequence[str], matched: Any, sizes: Array | None
) -> tuple[Any, tuple[dict[str, Any], ...]]:
    """An index of the records to keep, and the flows among them, busiest first.

    `codes` holds each record's place in `labels`, or one past the end if its flow has no label.
    """
    kept: Any = slice(None)
    if flow is not None:
        named = np.array([text.lower() == flow.strip().lower() for text in labels] + [False])
        kept = named[codes] if named.any() else np.broadcast_to(matched, len(codes))
        if not kept.any():
            busiest = [row["flow"] for row in choose(None, codes, labels, None, None)[1][:5]]
            raise InputError(
                f"no record is in the flow {quote(flow)}. Give --flow a VPI/VCI, an address or a "
                f"port that occurs. The busiest flows are: {printable('; '.join(busiest))}."
            )
    codes = codes[kept]
    records = np.bincount(codes, minlength=len(labels))[: len(labels)]
    volumes = None if sizes is None else np.bincount(codes, sizes[kept], len(labels))
    return kept, tuple(
        {
            "flow": labels[code],
            "records": int(records[code]),
            "bytes": None if volumes is None else int(volumes[code]),
        }
        for code in np.argsort(-records, kind="stable")[:LISTED]
        if records[code]
    )


def account(flow: str | None, flows: Sequence[object]) -> str:
    """The part of `Trace.reading` that says which flows were read."""
    if flow is not None:
        return f", flow {quote(flow)} only"
    if len(flows) >= LISTED:
        return ", all flows together"
    return f", all {len(flows)} flows together" if len(flows) > 1 else ""
