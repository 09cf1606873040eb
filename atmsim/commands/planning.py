"""`atmsim plan`."""

import itertools
import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

from atmsim.commands.common import as_source, check_out, command, deliver, names_source
from atmsim.errors import InputError, located
from atmsim.execution.cluster import open_workers
from atmsim.execution.findings import Findings
from atmsim.execution.workers import no_progress
from atmsim.files import PathLike, read_toml
from atmsim.network.simulation import Progress
from atmsim.planning.answers import curve, findings, region
from atmsim.planning.goal import Goal
from atmsim.planning.one_link import KEYS, OneLink, halves, halves_cautions
from atmsim.planning.search import Search
from atmsim.planning.unknowns import Unknown
from atmsim.report.results import Results
from atmsim.runs.fit_cautions import fit_cautions
from atmsim.scenario.build import build_network
from atmsim.scenario.scenario import Scenario, as_scenario
from atmsim.sources.replay import Replay
from atmsim.traces.description import trace_cautions


@command
def plan(
    scenario: Any,
    find: str | Sequence[str] | None = None,
    target_clr: float | None = None,
    *,
    link: str | None = None,
    buffer: int | None = None,
    copies: int | None = None,
    per: Literal["port", "connection"] = "port",
    max_wait: float | str | None = None,
    by: Literal["solver", "sampling", "bound", "simulation"] | None = None,
    precision: float | str = "20%",
    set: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress = no_progress,
    **reading: Any,
) -> Results:
    """The most connections, least rate or least buffer that meets a loss target.

    Give a scenario and the key to `find`; two counts give their admissible region. Or give a trace
    or a model, and two of `link`, `buffer` and `copies`; other keywords say how to read the trace.
    The target holds `per` port or connection. With `max_wait`, no more than its share of cells may
    wait longer at a port.
    """
    given = OneLink(link=link, buffer=buffer, copies=copies)  # type: ignore[arg-type]
    keys = [find] if isinstance(find, str) else list(find or ())
    alone = not keys and (any((link, buffer, copies)) or not _is_scenario(scenario))
    if alone:
        keys = [KEYS[given.unknown]]
        scenario = _on_one_link(scenario, given, reading)
    elif extra := [*(name for name in KEYS if getattr(given, name)), *reading]:
        raise InputError("is for a trace, and does not go with --find. Leave one out.", extra[0])
    scenario = as_scenario(scenario, set)
    tables = ["trials", "curve", *["halves"] * alone, *["region"] * (len(keys) == 2)]
    check_out(out, tables, scenario, force)
    unknowns = [Unknown.of(scenario, key) for key in keys]
    if not 1 <= len(unknowns) <= 2:
        raise InputError(
            "give one key, such as links.NAME.buffer, or two counts for their region.", "find"
        )
    if target_clr is None:
        target_clr = scenario.admission.given().get("target_clr")
    options: dict[str, Any] = {
        "max_wait": max_wait,
        "per": per,
        "by": by or ("solver" if alone else None),
    }
    goal = Goal(target_clr=target_clr, precision=precision, **options)  # type: ignore[arg-type]
    tried, expected = itertools.count(1), 100 if len(unknowns) == 2 else 14 if alone else 6
    with open_workers(workers, scheduler) as pool, located(file=scenario.file):

        def search(scenario: Scenario, unknown: Unknown = unknowns[0], goal: Goal = goal) -> Search:
            return Search(
                scenario, unknown, goal, pool, lambda: progress(1 - 0.2 ** (next(tried) / expected))
            )

        admissible = region(search, scenario, *unknowns) if len(unknowns) == 2 else []
        main = search(scenario)
        found = findings(main, value := main.confirmed_answer())
        found.tables |= {"region": admissible, "curve": curve(main, value) if alone or out else []}
        rougher = goal.model_copy(update={"precision": max(goal.precision, 0.3)})
        found.tables["halves"] = halves(scenario, partial(search, goal=rougher)) if alone else []
    found.facts["seed"] = scenario.run.seed
    at_answer = scenario.with_changes(unknowns[0].setting(value or 1))
    named = {scenario.name: scenario.sources["source"]} if alone else scenario.sources
    found.warnings += fit_cautions(build_network(at_answer), named, [], target_clr)
    if alone:
        _add_question(found, given, scenario)
    return deliver(
        "plan", found, at_answer if alone else scenario, out, partial(_draw, found), force=force
    )


def _is_scenario(subject: Any) -> bool:
    if isinstance(subject, str | os.PathLike):
        return Path(subject).suffix.lower() == ".toml" and "model" not in read_toml(subject)
    return isinstance(subject, Scenario) or (isinstance(subject, Mapping) and "links" in subject)


def _on_one_link(subject: Any, given: OneLink, reading: dict[str, Any]) -> Scenario:
    is_path = isinstance(subject, str | os.PathLike)
    if _is_scenario(subject):
        raise InputError(
            "this is a scenario, which has its own links. Name the key to find with --find, or one "
            "of its sources as SCENARIO.toml:NAME.",
            file=subject if is_path else None,
        )
    if not names_source(subject):
        source = Replay(file=subject, **reading) if is_path else Replay(subject, **reading)
        return given.scenario(source, source.loaded.name)
    if reading:
        raise InputError("is for reading a trace, not a source. Leave it out.", next(iter(reading)))
    model = as_source(subject)
    return given.scenario(model, Path(subject).name if is_path else model.model)


def _add_question(found: Findings, given: OneLink, scenario: Scenario) -> None:
    answer = {name: getattr(given, name) or found.facts["value"] for name in KEYS}
    found.facts |= {"unknown": given.unknown, **answer, "link": float(answer["link"])}
    if isinstance(source := scenario.sources["source"], Replay):
        found.facts["reading"] = source.loaded.reading
        found.warnings += halves_cautions(found.tables["halves"])
        found.warnings += trace_cautions(source.loaded)


def _draw(found: Findings) -> dict[str, Any]:
    from atmsim.report.study_figures import plan_figures  # Matplotlib loads slowly

    return plan_figures(found.facts, found.tables)
