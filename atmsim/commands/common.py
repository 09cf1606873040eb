"""What the commands share: finding a source, and handing results over."""

import os
import re
from collections.abc import Mapping
from typing import Any

from atmsim.errors import located, warn
from atmsim.files import PathLike
from atmsim.report.results import Draw, Results
from atmsim.scenario.scenario import Scenario
from atmsim.sources.base import Source
from atmsim.sources.catalogue import load_model, make_source
from atmsim.study.findings import Findings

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


def deliver(
    command: str,
    findings: Findings,
    scenario: Scenario | None = None,
    out: PathLike | None = None,
    draw: Draw = dict,
) -> Results:
    if scenario is not None:
        findings.facts = {"name": scenario.name, **findings.facts, "scenario": scenario.to_dict()}
    results = Results(command, findings, draw)
    if out is not None:
        results.write(out)
    for message in findings.warnings:
        warn(message)
    return results
