"""`atmsim solve`, `atmsim plan` and `atmsim sweep`."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

from atmsim import limits
from atmsim.analysis.solving import is_solved, solve_network
from atmsim.commands.common import ScenarioLike, command, deliver, prepare
from atmsim.errors import InputError, located
from atmsim.execution.cluster import open_workers
from atmsim.execution.findings import Findings
from atmsim.execution.store import Store
from atmsim.execution.workers import no_progress
from atmsim.files import PathLike
from atmsim.network.simulation import Progress
from atmsim.planning.planner import Goal, Planner
from atmsim.planning.sweeping import sweep_grid
from atmsim.planning.unknowns import Unknown
from atmsim.report.results import Results
from atmsim.scenario.build import build_network
from atmsim.schema import plain

By = Literal["solver", "simulation"]


@command
def solve(
    scenario: ScenarioLike,
    *,
    set: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    progress: Progress = no_progress,
) -> Results:
    """Loss, wait and blocking without simulating. Each row says how exact it is."""
    scenario = prepare(scenario, set, out)
    found = solve_network(build_network(scenario), progress)
    if not is_solved(found):
        raise InputError(found.warnings[0], file=scenario.file)
    return deliver("solve", found, scenario, out)


@command
def plan(
    scenario: ScenarioLike,
    find: str | Sequence[str],
    target_clr: float | None = None,
    *,
    max_wait: float | str | None = None,
    by: By | None = None,
    set: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
) -> Results:
    """The most connections, least rate or least buffer, at the key `find`, that meets a target.

    Two counts give their admissible region. With `max_wait`, no more than the target's share of
    cells may wait longer at a port. By default the solver is used wherever it applies.
    """
    scenario = prepare(scenario, set, out)
    unknowns = [Unknown.of(scenario, key) for key in ([find] if isinstance(find, str) else find)]
    if not 1 <= len(unknowns) <= 2:
        raise InputError("give one key, or two counts for their region.", "find")
    if target_clr is None:
        target_clr = scenario.admission.given().get("target_clr")
    if target_clr is None:
        raise InputError(
            "is missing. Give the loss allowed, such as --target-clr 1e-9.", "target_clr"
        )
    goal = Goal(target_clr=target_clr, max_wait=max_wait, by=by)  # type: ignore[arg-type]
    tried, expected = itertools.count(1), 8 if len(unknowns) == 1 else 100
    with open_workers(workers, scheduler) as pool, located(file=scenario.file):
        planner = Planner(goal, pool, lambda: progress(1 - 0.3 ** (next(tried) / expected)))
        region = planner.region(scenario, *unknowns) if len(unknowns) == 2 else []
        found = planner.plan(scenario, unknowns[0])
    found.tables["region"] = region
    found.facts["seed"] = scenario.run.seed
    return deliver("plan", found, scenario, out, partial(_draw, "plan", found))


@command
def sweep(
    scenario: ScenarioLike,
    vary: Mapping[str, Iterable[Any]],
    *,
    by: By = "simulation",
    target_clr: float | None = None,
    set: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
) -> Results:
    """Run or solve a scenario at every combination of the values in `vary`, by dotted key.

    Each point is stored under `out` as it finishes, and is not computed again. `target_clr` is
    drawn in the report.
    """
    scenario = prepare(scenario, set, out)
    Goal(target_clr=0.5 if target_clr is None else target_clr, by=by)  # checks them
    grid = {}
    for key, values in vary.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError("needs a list of values.", ("vary", key))
        listed = itertools.islice(values, limits.GRID_POINTS + 1)
        grid[key] = [plain(value) for value in listed]
    with open_workers(workers, scheduler) as pool:
        found = sweep_grid(
            scenario, grid, solve=by == "solver", store=Store(out), workers=pool, progress=progress
        )
    found.facts["target_clr"] = target_clr or scenario.admission.given().get("target_clr")
    return deliver("sweep", found, scenario, out, partial(_draw, "sweep", found))


def _draw(kind: str, found: Findings) -> dict[str, Any]:
    from atmsim.report.study_figures import plan_figures, sweep_figures  # Matplotlib loads slowly

    return (plan_figures if kind == "plan" else sweep_figures)(found.facts, found.tables)
