"""A scenario: reading one, changing its keys, and recording it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import networkx as nx
from pydantic import BeforeValidator, Field, PlainValidator, PrivateAttr, model_validator

from atmsim import limits
from atmsim.admission.policies import Admission
from atmsim.errors import InputError, located, suggest
from atmsim.files import PathLike, read_toml
from atmsim.scenario.tables import Calls, Connection, Link, Run, Topology
from atmsim.scenario.topology import build_graph
from atmsim.schema import Name, Table
from atmsim.sources.base import Source
from atmsim.sources.catalogue import FORMAT, check_format, in_folder, make_source

_NAMED_TABLES = ("sources", "links", "connections", "calls")


def _topology_table(value: Any) -> Any:
    return {"graph": value} if isinstance(value, nx.Graph) else value


class Scenario(Table):
    """Sources, a network and its traffic. The keywords are the tables of a scenario file.

    A source may also be a `Source` object, and the topology a NetworkX graph, alone or as
    `{"graph": graph, "buffer": 256}`.
    """

    format: int = FORMAT
    name: str = "Scenario"
    run: Run = Field(default_factory=Run)
    sources: dict[Name, Annotated[Source, PlainValidator(make_source)]] = {}  # noqa: RUF012
    topology: Annotated[Topology | None, BeforeValidator(_topology_table)] = None
    links: dict[Name, Link] = {}  # noqa: RUF012 (pydantic copies defaults)
    connections: dict[Name, Connection] = {}  # noqa: RUF012
    calls: dict[Name, Calls] = {}  # noqa: RUF012
    admission: Admission = Field(default_factory=Admission)
    _file: Path | None = PrivateAttr(None)
    _graph: nx.DiGraph = PrivateAttr()
    _files: frozenset[Path] = PrivateAttr(frozenset())

    def __init__(self, /, **tables: Any) -> None:
        check_format(tables.get("format", FORMAT))  # first, as a later format has unknown keys
        super().__init__(**tables)

    @model_validator(mode="after")
    def _read_network(self) -> Self:
        self._graph = build_graph(self.topology, self.links)
        mapped = [self.topology.file.absolute()] if self.topology and self.topology.file else []
        self._files = frozenset(mapped).union(*(source.files for source in self.sources.values()))
        return self

    @classmethod
    def load(cls, path: PathLike, changes: Mapping[str, Any] | None = None) -> "Scenario":
        """Read a scenario file, with `changes` by dotted key. Paths are relative to the file."""
        tables, folder = read_toml(path), Path(path).parent
        with located(file=path):
            if "model" in tables:
                raise InputError(
                    "this is a model file. Use it in a scenario, under [sources.NAME], as "
                    f'file = "{Path(path).name}".'
                )
            tables = _changed({"name": Path(path).stem, **tables}, changes or {})
            if isinstance(sources := tables.get("sources"), dict):
                tables["sources"] = {
                    name: in_folder(keys, folder) for name, keys in sources.items()
                }
            if "topology" in tables:
                tables["topology"] = in_folder(tables["topology"], folder)
            scenario = cls(**tables)
        scenario._file = Path(path)
        scenario._files |= {Path(path).absolute()}
        return scenario

    def with_changes(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with other values at dotted keys, such as `{"connections.phones.count": 80}`."""
        if not changes:
            return self
        folder = self._file.parent if self._file else Path()
        changes = {
            key: in_folder({"file": value}, folder)["file"] if key.endswith(".file") else value
            for key, value in changes.items()
        }
        with located(file=self._file):
            scenario = Scenario(**_changed(self.given(), changes))
        scenario._file = self._file
        scenario._files |= self._files
        return scenario

    @property
    def file(self) -> Path | None:
        return self._file

    @property
    def files(self) -> frozenset[Path]:
        """All that it was read from: its own, and its traces, models and topology."""
        return self._files

    @property
    def graph(self) -> nx.DiGraph:
        """The network, with an edge for each port."""
        return self._graph

    def source(self, name: str) -> Source:
        if name not in self.sources:
            raise InputError(f"there is no source '{name}'. {suggest(name, self.sources)}")
        return self.sources[name]

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **super().to_dict()}


def as_scenario(scenario: Any, changes: Mapping[str, Any] | None = None) -> Scenario:
    """A scenario from a path, a mapping of its tables, or itself."""
    if isinstance(scenario, Scenario):
        return scenario.with_changes(changes or {})
    if isinstance(scenario, Mapping):
        return Scenario(**_changed(dict(scenario), changes or {}))
    return Scenario.load(scenario, changes)


def _changed(tables: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    for key, value in changes.items():
        limits.check(key.count(".") + 1, limits.KEY_PARTS, "dotted parts", "Shorten the key.")
        tables = _with_value(tables, key, value, ())
    return tables


def _with_value(table: Any, key: str, value: Any, above: tuple[str, ...]) -> Any:
    """A copy of a table with a value set; whatever is not on the key's path is shared."""
    if isinstance(table, Table):
        table = ({"model": table.model} if isinstance(table, Source) else {}) | table.given()
    if isinstance(table, list | tuple):
        entries = {str(place): entry for place, entry in enumerate(table, start=1)}
        if key.partition(".")[0] not in entries:
            raise InputError(f"is a list. Number its entries from 1 to {len(table)}.", above)
        return list(_with_value(entries, key, value, above).values())
    if not isinstance(table, Mapping):
        raise InputError(f"is a value, so it has no key '{key}'. Shorten the key.", above)
    # A name may itself hold dots.
    names = [name for name in table if key == name or key.startswith(f"{name}.")]
    name = max(names, key=len, default=key.partition(".")[0])
    if name == key:
        return {**table, name: value}
    if not names and len(above) == 1 and above[0] in _NAMED_TABLES:
        raise InputError(f"there is no '{name}'. {suggest(name, table)}", above)
    inner = _with_value(table.get(name) or {}, key[len(name) + 1 :], value, (*above, name))
    return {**table, name: inner}
