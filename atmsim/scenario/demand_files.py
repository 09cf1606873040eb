"""A table of demands between nodes, in rows or as a square matrix, from CSV or xlsx."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

from atmsim import limits
from atmsim.errors import InputError, printable, quote, suggest, warn
from atmsim.files import decode, read_bytes
from atmsim.traces.tables.columns import EMPTY

Sheet = list[tuple[int, list[str]]]  # each row's number and cells
_HEADINGS = {
    "from": "from|origin|orig|source|src|a end|start",
    "to": "to|destination|dest|dst|target|sink|[bz] end|end",
    "count": "count|copies|connections|number|circuits|sources",
    "erlangs": "erlangs?|erl|offered erlangs",
}
_SUMS = ("total", "totals", "sum", "all", "grand total")


class Entry(NamedTuple):
    origin: str
    destination: str
    amount: float
    place: str


class DemandTable(NamedTuple):
    entries: list[Entry]
    unit: str | None  # "count" or "erlangs", if a heading says


def read_demands(path: Path, sheet: str | None, nodes: Collection[str]) -> DemandTable:
    rows, decimal_comma = _cells(path, sheet)
    known = _Nodes(nodes)
    for at, (_, cells) in enumerate(rows[:50]):
        roles = [_role(cell) for cell in cells]
        if "from" in roles and "to" in roles:
            return _in_rows(rows[at:], known, decimal_comma, path.name)
        if sum(map(known.has, cells)) >= 2 and not any(map(_has_amount, _beside(cells, known))):
            return DemandTable(list(_in_matrix(rows[at:], known, decimal_comma)), None)
    raise InputError(
        "has neither the headings from, to and count (or erlangs), nor a row of the network's "
        f"nodes. {suggest('', nodes)}"
    )


def _cells(path: Path, sheet: str | None) -> tuple[Sheet, bool]:
    """The rows that hold anything, and whether a comma may be a decimal mark."""
    data = read_bytes(path, limits.SETTINGS_BYTES)
    if data.startswith(b"PK\x03\x04"):
        from atmsim.traces.tables.binary import sheet_text

        text, separator = sheet_text(data, sheet)[1], "\t"
    elif sheet or data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is no xlsx workbook. Save it as one, or as CSV without naming a sheet.")
    else:
        text = decode(data, path.name)
        lines = [line for line in text.split("\n") if line.strip()][-30:]
        bare = [re.sub(r'"[^"]*"', "", line) for line in lines]
        separator = next((it for it in "\t;|" if 2 * sum(it in x for x in bare) > len(bare)), ",")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
    rows = []
    try:
        for cells in reader:
            cells = [" ".join(normalize("NFC", cell).split()) for cell in cells]
            if any(cells) and not re.match("#(?! ?from)|sep=|```", cells[0]):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not CSV ({error}). Save it again.") from None
    return rows, separator != ","


def _role(heading: str) -> str | None:
    words = " ".join(re.findall(r"[^\W_]+", heading.casefold()))
    words = re.sub(r" (node|city|site|switch)$|^(traffic|load|demand) (in )?", "", words)
    return next((role for role, names in _HEADINGS.items() if re.fullmatch(names, words)), None)


class _Nodes:
    """Names match whatever their case, unless that would confuse two nodes."""

    def __init__(self, nodes: Collection[str]) -> None:
        self.nodes, folded = nodes, [node.casefold() for node in nodes]
        clear = len(set(folded)) == len(folded)
        self._by_case = dict(zip(folded, nodes, strict=True)) if clear else {}

    def has(self, text: str) -> bool:
        return text in self.nodes or text.casefold() in self._by_case

    def named(self, text: str, place: str) -> str:
        if not self.has(text):
            raise InputError(
                f"{place}: there is no node {quote(text)}. {suggest(text, self.nodes)}"
            )
        return text if text in self.nodes else self._by_case[text.casefold()]

    def is_sum(self, text: str) -> bool:
        return text.casefold().rstrip(":") in _SUMS and not self.has(text)


def _beside(cells: list[str], nodes: _Nodes) -> list[str]:
    return [cell for cell in cells if not nodes.has(cell)]


def _has_amount(text: str) -> bool:
    return bool(re.fullmatch(r"[\d., ]*\d", text))


def _amount(text: str, place: str, decimal_comma: bool) -> float:
    if text.casefold() in (*EMPTY[:4], "x"):
        return 0.0
    if found := re.fullmatch(r"\d{1,3}([.,])\d{3}(\1\d{3})*(?!\1)[.,]\d+", text):  # both marks
        return float(text.replace(found[1], "").replace(",", "."))
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text) and ("," in text or decimal_comma):
        raise InputError(
            f"{place}: {quote(text)} may have a decimal mark or a mark between thousands. Write "
            "it without the one, or with another number of decimals."
        )
    plain = re.sub(r"(?<=\d)[ '\u2019](?=\d{3}\b)", "", text).replace(",", ".")
    if not re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", plain):
        raise InputError(f"{place}: {quote(text)} is not a number of 0 or more. Correct it.")
    return float(plain)


def _in_rows(rows: Sheet, nodes: _Nodes, decimal_comma: bool, name: str) -> DemandTable:
    (top, headings), *rows = rows
    roles = [_role(heading) for heading in headings]
    units = [role for role in roles if role in ("count", "erlangs")]
    if len(units) != 1 or roles.count("from") + roles.count("to") != 2:
        raise InputError(
            f"row {top} must have one heading each for from and to, and one that is count or "
            f"erlangs. It has: {printable(', '.join(headings)[:200])}. Rename the columns."
        )
    used = [roles.index(role) for role in ("from", "to", units[0])]
    entries, unused = [], dict[str, None]()
    for number, cells in rows:
        if any(cells[len(headings) :]):
            raise InputError(f"row {number} has more cells than row {top} has headings. Check it.")
        cells, place = cells + [""] * len(headings), f"row {number}"
        origin, destination, amount = (cells[at] for at in used)
        if not (nodes.is_sum(origin) or cells[: len(headings)] == headings):
            ends = nodes.named(origin, place), nodes.named(destination, place)
            if not amount:
                raise InputError(f"{place}: the {units[0]} is empty. Write 0, or remove the row.")
            entries.append(Entry(*ends, _amount(amount, place, decimal_comma), place))
            unused |= {
                heading: None
                for at, heading in enumerate(headings)
                if at not in used and heading and _has_amount(cells[at])
            }
    if unused:
        warn(f"{name}: the numbers under {printable(', '.join(unused)[:200])} were not used.")
    return DemandTable(entries, units[0])


def _in_matrix(rows: Sheet, nodes: _Nodes, decimal_comma: bool) -> Iterator[Entry]:
    """From the node of each row to that of each column."""
    (top, headings), *rows = rows
    labels = min((next(at for at, it in enumerate(cells) if it) for _, cells in rows), default=0)
    if len(headings) > labels and nodes.has(headings[labels]):  # no corner, as R writes it
        headings = ["", *headings]
    columns = {
        at: nodes.named(heading, f"row {top}, column {at + 1}")
        for at, heading in enumerate(headings)
        if at > labels and heading and not nodes.is_sum(heading)
    }
    for number, cells in rows:
        if nodes.is_sum(cells[labels]):
            continue
        origin = nodes.named(cells[labels], f"row {number}")
        for at, text in enumerate(cells):
            place = f"row {number}, column {at + 1}"
            if at in columns:
                yield Entry(origin, columns[at], _amount(text, place, decimal_comma), place)
            elif at > labels and text and not "".join(headings[at : at + 1]):
                raise InputError(f"{place}: {quote(text)} is under no node. Add its heading.")
