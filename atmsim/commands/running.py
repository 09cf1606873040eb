"""`atmsim run`."""

from collections.abc import Mapping
from typing import Any

from atmsim.commands.common import deliver
from atmsim.files import PathLike, make_folder
from atmsim.network.simulation import Progress
from atmsim.report.results import Results
from atmsim.scenario.build import build_run
from atmsim.scenario.scenario import Scenario, as_scenario
from atmsim.study.replicating import findings, replicate
from atmsim.study.workers import no_progress


def run(
    scenario: Scenario | PathLike | Mapping[str, Any],
    *,
    set: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    record: bool = False,
    progress: Progress = no_progress,
) -> Results:
    """Simulate a scenario, with the values in `set` at their dotted keys.

    `out` is a folder for the results. `workers` is the number of processes for replications.
    `record` keeps every cell at every port, as `results.cells`. `progress` is called with the
    share of the work done.
    """
    scenario = as_scenario(scenario, set)
    blueprint = build_run(scenario, record=record)
    if out is not None:
        make_folder(out)
    pool = replicate(blueprint, scenario.run.replications, workers, progress)
    return deliver("run", findings(blueprint, pool), scenario, out)
