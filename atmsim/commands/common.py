"""What the commands share: finding a source, and handing results over."""

import functools
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, ParamSpec

from atmsim.errors import located, warn, warned
from atmsim.execution.findings import Findings
from atmsim.files import PathLike
from atmsim.report.folder import check_folder
from atmsim.report.results import Draw, Results
from atmsim.scenario.scenario import Scenario
from atmsim.sources.base import Source
from atmsim.sources.catalogue import load_model, make_source
from atmsim.sources.map_files import holds_map

Arguments = ParamSpec("Arguments")
ScenarioLike = Scenario | PathLike | Mapping[str, Any]

_SOURCE = re.compile(r"(.*?\.toml)(?::(.+))?", re.I | re.S)


def names_source(subject: Any) -> bool:
    """Whether this is a source, its table, `model.toml`, `scenario.toml:name` or a MAP."""
    if isinstance(subject, str | os.PathLike):
        return bool(_SOURCE.fullmatch(os.fspath(subject))) or holds_map(Path(subject))
    return isinstance(subject, Source | Mapping)


def as_source(subject: Any) -> Source:
    if not isinstance(subject, str | os.PathLike):
        return make_source(subject)
    found = _SOURCE.fullmatch(os.fspath(subject))
    if not found:
        model = "map" if holds_map(Path(subject)) else "trace"
        return make_source({"model": model, "file": subject})
    path, name = found.groups()
    if name is None:
        return load_model(path)
    with located(file=path):
        scenario = Scenario.load(path)
        source = scenario.source(name)
    for file in scenario.files:
        source.remember_file(file)
    return source


def command(function: Callable[Arguments, Results]) -> Callable[Arguments, Results]:
    """Keep all warnings that a command gives, those about its input too, for its results."""

    @functools.wraps(function)
    def listening(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Results:
        token = warned.set([])
        try:
            return function(*arguments, **keywords)
        finally:
            warned.reset(token)

    return listening


def check_out(out: PathLike | None, tables: Iterable[str], scenario: Scenario, force: bool) -> None:
    """Before any work: whether a folder can take those of the tables that the scenario fills."""
    traffic = [*scenario.all_connections.values(), *scenario.all_calls.values()]
    sources = [scenario.sources.get(each.source or "") for each in traffic]
    has_packets = any(each.packet for each in traffic) or any(s and s.has_packets for s in sources)
    filled = (
        name
        for name in tables
        if (scenario.all_calls or not name.startswith("call"))
        and (has_packets or name != "packets")
    )
    check_folder(out, filled, scenario.files, force=force)


def deliver(
    name: str,
    findings: Findings,
    scenario: Scenario | None = None,
    out: PathLike | None = None,
    draw: Draw = dict,
    *,
    inputs: Collection[Path] = (),
    force: bool = False,
) -> Results:
    if scenario is not None:
        findings.facts = {"name": scenario.name, **findings.facts, "scenario": scenario.to_dict()}
    cautions = findings.warnings
    findings.warnings = list(dict.fromkeys([*warned.get(), *cautions]))
    results = Results(name, findings, draw, {*inputs, *(scenario.files if scenario else ())})
    if out is not None:
        results.write(out, force=force)
    for message in cautions:  # only now, as a program may turn them into exceptions
        warn(message)
    return results
