"""What the commands share: finding a source, and handing results over."""

import functools
import os
import re
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec

from atmsim.errors import located, warn, warned
from atmsim.execution.findings import Findings
from atmsim.files import PathLike, make_folder
from atmsim.report.results import Draw, Results
from atmsim.scenario.scenario import Scenario, as_scenario
from atmsim.sources.base import Source
from atmsim.sources.catalogue import load_model, make_source

Arguments = ParamSpec("Arguments")
ScenarioLike = Scenario | PathLike | Mapping[str, Any]

_SOURCE = re.compile(r"(.*?\.toml)(?::(.+))?", re.I | re.S)


def names_source(subject: Any) -> bool:
    """Whether this is a source, its table, `model.toml` or `scenario.toml:name`."""
    if isinstance(subject, str | os.PathLike):
        return bool(_SOURCE.fullmatch(os.fspath(subject)))
    return isinstance(subject, Source | Mapping)


def as_source(subject: Any) -> Source:
    if not isinstance(subject, str | os.PathLike):
        return make_source(subject)
    found = _SOURCE.fullmatch(os.fspath(subject))
    if not found:
        return make_source({"model": "trace", "file": subject})
    path, name = found.groups()
    if name is None:
        return load_model(path)
    with located(file=path):
        return Scenario.load(path).source(name)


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


def prepare(
    scenario: ScenarioLike, changes: Mapping[str, Any] | None, out: PathLike | None
) -> Scenario:
    """The scenario, and a folder that is known to take its results before any work is done."""
    scenario = as_scenario(scenario, changes)
    if out is not None:
        make_folder(out)
    return scenario


def deliver(
    name: str,
    findings: Findings,
    scenario: Scenario | None = None,
    out: PathLike | None = None,
    draw: Draw = dict,
) -> Results:
    if scenario is not None:
        findings.facts = {"name": scenario.name, **findings.facts, "scenario": scenario.to_dict()}
    cautions = findings.warnings
    findings.warnings = list(dict.fromkeys([*warned.get(), *cautions]))
    results = Results(name, findings, draw)
    if out is not None:
        results.write(out)
    for message in cautions:  # only now, as a program may turn them into exceptions
        warn(message)
    return results
