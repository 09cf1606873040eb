"""The graph of ports, from `[links.*]` tables, a GML or GraphML file, or a NetworkX graph."""

import difflib
import math
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from unicodedata import normalize

import networkx as nx

from atmsim import limits
from atmsim.errors import InputError, located, quote, warn
from atmsim.files import read_text
from atmsim.scenario.tables import Link, LinkKeys, Topology
from atmsim.units import CELL_BITS, LINES, show_bit_rate

_EARTH_RADIUS = 6_371e3  # metres
_SPEED_IN_FIBRE = 2e8  # metres a second
_GROSS_RATES = {  # bits a second with framing, exact and as commonly rounded
    "T1": (1_544_000,),
    "E1": (2_048_000,),
    "E3": (34_368_000, 34e6),
    "DS3": (44_736_000, 45e6),
    "OC-3": (155_520_000, 155e6),
    "OC-12": (622_080_000, 622e6),
}
_SPEED_LIKE = re.compile("speed|bandwidth|capacity", re.I)
_LINE_OF = {bits: line for line, rates in _GROSS_RATES.items() for bits in rates}


def build_graph(topology: Topology | None, links: Mapping[str, Link]) -> nx.DiGraph:
    """An edge for each port. It has its settings (`keys`), those of them that are not the
    topology's defaults (`own`), and the `place` in the scenario where they can be given.
    """
    graph = nx.DiGraph()
    if topology is not None:
        with located("topology"):
            given = read_graph(topology.file) if topology.file else topology.graph
            with located(file=topology.file):
                _add_topology(graph, given, topology)
    limits.check(len(links), limits.LINKS, "links", "Leave out those that carry no traffic.")
    declared: dict[frozenset[str], str] = {}
    mapped = set(graph)
    for name, link in links.items():
        ends, place = (link.tail, link.head), ("links", name)
        if link.tail == link.head:
            raise InputError("is the same node as 'from'. Name another.", (*place, "to"))
        if (other := declared.setdefault(frozenset(ends), name)) != name:
            problem = f"joins the same nodes as links.{other}. Links are duplex: keep one."
            raise InputError(problem, place)
        for end in set(ends) - set(graph):
            if near := difflib.get_close_matches(end, mapped, n=1, cutoff=0.85):
                warn(f"links.{name} adds a new node '{end}' beside the topology's '{near[0]}'.")
        for edge in ends, ends[::-1]:
            own = (graph.edges[edge]["own"] if edge in graph.edges else {}) | _settings(link)
            graph.add_edge(*edge, keys=_settings(topology) | own, own=own, place=place)
    return graph


def _settings(table: LinkKeys | None) -> dict[str, Any]:
    values = {key: getattr(table, key, None) for key in LinkKeys.model_fields}
    return {key: value for key, value in values.items() if value is not None}


def read_graph(path: Path) -> nx.Graph:
    text = read_text(path).lstrip()
    try:
        if not text.startswith("<"):
            # Files often repeat an edge without declaring it; that is reported by name below.
            text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
            text = re.sub(r"(?<=\s)([-+]?\d+)([eE][-+]?\d+)(?=[\s\]])", r"\1.0\2", text)  # 1e6
            return nx.parse_gml(text, label="id")
        if "<!ENTITY" in text:
            raise ValueError("it declares entities")
        return nx.parse_graphml(re.sub(r"^<\?xml.*?\?>", "", text, flags=re.S))
    except Exception as error:  # NetworkX lets many kinds escape from a malformed file
        problem = f"not a GML or GraphML graph ({str(error)[:200]}). Export it again as one."
        raise InputError(problem, file=path) from None


def _add_topology(graph: nx.DiGraph, given: Any, topology: Topology) -> None:
    if not isinstance(given, nx.Graph):
        raise InputError(f"{quote(given)} is not a NetworkX graph. Pass one.", "graph")
    limits.check(given.number_of_edges(), limits.LINKS, "links", "Use a part of the network.")
    labels = {
        node: normalize("NFC", str(data.get("label", node)).strip())
        for node, data in given.nodes(data=True)
    }
    uses = Counter(labels.values())
    names = {node: f"{text} #{node}" if uses[text] > 1 else text for node, text in labels.items()}
    if repeated := [name for node, name in names.items() if name != labels[node]]:
        warn(f"Some nodes share a label, so their ids are added: {', '.join(repeated[:4])}.")
    for node, data in given.nodes(data=True):
        graph.add_node(
            names[node], position=_position(given.graph.get("node_default", {}) | data, names[node])
        )
    gross, parallel, undelayed, unrated = set(), 0, 0, 0
    for tail, head, data in given.edges(data=True):
        ends = names[tail], names[head]
        if tail == head or ends in graph.edges:
            parallel += tail != head
            continue
        data = given.graph.get("edge_default", {}) | data
        keys = {key: data[key] for key in LinkKeys.model_fields if key in data}
        with located(f"link {ends[0]} - {ends[1]}"):
            if "rate" not in keys and "LinkSpeedRaw" in data:
                bits = _number(data["LinkSpeedRaw"], "LinkSpeedRaw")
                if bits in _LINE_OF and topology.payload_rates:
                    bits = LINES[_LINE_OF[bits]]
                gross |= {bits} & _LINE_OF.keys()
                keys["rate"] = f"{bits!r} bit/s"
            keys = _settings(LinkKeys(**keys))
        positions = [graph.nodes[end]["position"] for end in ends]
        if "delay" not in keys and all(positions):
            keys["delay"] = round(_distance(*positions) / _SPEED_IN_FIBRE, 9)
        unrated += "rate" not in keys and any(map(_SPEED_LIKE.search, map(str, data)))
        undelayed += "delay" not in keys and topology.delay is None
        for edge in [ends] if given.is_directed() else [ends, ends[::-1]]:
            graph.add_edge(*edge, keys=_settings(topology) | keys, own=keys, place=("topology",))
    if unrated:
        warn(f"{unrated} links give a speed, but not as rate or LinkSpeedRaw, so it is not used.")
    if parallel:
        warn(f"{parallel} links repeat another between the same nodes; only the first is used.")
    if undelayed and topology.file:
        warn(f"{undelayed} links have no delay or coordinates, so 0 s. Set topology.delay.")
    if gross and topology.payload_rates is None:
        line = _LINE_OF[max(gross)]
        speed, payload = (show_bit_rate(b / CELL_BITS) for b in (max(gross), LINES[line]))
        warn(
            f"The topology's {speed} is all used for cells, but a real {line} leaves them "
            f"{payload}. Set topology.payload_rates to true for that, or to false to keep it."
        )


def _number(value: Any, key: str) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{quote(value)} is not a number. Correct it or remove it.", key)


def _position(data: Mapping[str, Any], name: str) -> tuple[float, float] | None:
    """A node's longitude and latitude in degrees, if it has both."""
    folded = {str(key).lower(): value for key, value in data.items()}
    if not {"longitude", "latitude"} <= folded.keys():
        return None
    with located(f"node {name}"):
        longitude, latitude = (_number(folded[key], key) for key in ("longitude", "latitude"))
        if abs(latitude) > 90 or abs(longitude) > 360:
            raise InputError("its coordinates are not on Earth. Give degrees, or remove them.")
    return longitude, latitude


def _distance(here: tuple[float, float], there: tuple[float, float]) -> float:
    """Metres along the great circle, by the haversine formula."""
    lon_a, lat_a, lon_b, lat_b = map(math.radians, (*here, *there))
    across = math.cos(lat_a) * math.cos(lat_b) * math.sin((lon_b - lon_a) / 2) ** 2
    haversine = math.sin((lat_b - lat_a) / 2) ** 2 + across
    return 2 * _EARTH_RADIUS * math.asin(math.sqrt(min(haversine, 1)))
