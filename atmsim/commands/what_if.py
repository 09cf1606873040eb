"""`atmsim solve` and `atmsim sweep`."""

import itertools
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Literal

from atmsim import limits
from atmsim.analysis.boundaries import with_boundaries
from atmsim.analysis.solving import is_solved, solve_network
from atmsim.commands.common import ScenarioLike, check_out, command, deliver
from atmsim.errors import InputError
from atmsim.execution.cluster import open_workers
from atmsim.execution.findings import Findings
from atmsim.execution.store import Store
from atmsim.execution.workers import no_progress
from atmsim.files import PathLike
from atmsim.network.simulation import Progress
from atmsim.planning.goal import Goal
from atmsim.planning.sweeping import SWEEP_TABLES, sweep_grid
from atmsim.report.results import Results
from atmsim.runs.fit_cautions import fit_cautions
from atmsim.scenario.build import build_network
from atmsim.scenario.scenario import as_scenario
from atmsim.schema import plain


@command
def solve(
    scenario: ScenarioLike,
    *,
    by: Literal["solver", "sampling", "bound"] = "solver",
    precision: float | str = "20%",
    set: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress = no_progress,
) -> Results:
    """Loss, wait and blocking without a plain run: exactly, else by sampling, else as a bound.

    Each row says which. Sampling aims for an interval of ± `precision`.
    """
    scenario = as_scenario(scenario, set)
    check_out(out, ("ports", "connections", "classes", "queues", "calls"), scenario, force)
    goal = Goal(by=by, precision=precision)  # type: ignore[arg-type]
    if goal.by == "simulation":
        raise InputError(
            "simulation is the job of `atmsim run`. Choose solver, sampling or bound.", "by"
        )
    network = build_network(scenario)
    with open_workers(workers, scheduler) as pool:
        network = with_boundaries(network, pool, progress)
        found = solve_network(network, goal.by or "solver", goal.precision, pool, progress)
    if not is_solved(found):
        raise InputError(
            next(w for w in found.warnings if "cannot be solved" in w), file=scenario.file
        )
    found.facts["seed"] = scenario.run.seed
    found.warnings += fit_cautions(network, scenario.sources, found.tables["ports"])
    return deliver("solve", found, scenario, out, force=force)


@command
def sweep(
    scenario: ScenarioLike,
    vary: Mapping[str, Iterable[Any]],
    *,
    by: Literal["simulation", "solver", "sampling", "bound"] = "simulation",
    precision: float | str = "20%",
    target_clr: float | None = None,
    set: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress = no_progress,
) -> Results:
    """Run or solve a scenario at every combination of the values in `vary`, by dotted key.

    Each point is stored under `out` as it finishes, and is not computed again. `target_clr` is
    drawn in the report. `precision` is for the points that are sampled.
    """
    scenario = as_scenario(scenario, set)
    check_out(out, SWEEP_TABLES, scenario, force)
    goal = Goal(target_clr=target_clr, by=by or "simulation", precision=precision)  # type: ignore[arg-type]
    grid = {}
    for key, values in vary.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError("needs a list of values.", ("vary", key))
        listed = itertools.islice(values, limits.GRID_POINTS + 1)
        grid[key] = [plain(value) for value in listed]
    with open_workers(workers, scheduler) as pool:
        found = sweep_grid(
            scenario,
            grid,
            goal=goal,
            store=Store(out),
            workers=pool,
            progress=progress,
            check=lambda point: check_out(out, SWEEP_TABLES, point, force),
        )
    found.facts["target_clr"] = target_clr or scenario.admission.given().get("target_clr")
    return deliver("sweep", found, scenario, out, partial(_draw, found), force=force)


def _draw(found: Findings) -> dict[str, Any]:
    from atmsim.report.study_figures import sweep_figures  # Matplotlib loads slowly

    return sweep_figures(found.facts, found.tables)
