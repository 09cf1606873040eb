"""`atmsim fit`."""

import math
from functools import partial
from os import PathLike as OsPath
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from atmsim.commands.common import command, deliver
from atmsim.errors import InputError, located
from atmsim.execution.findings import Findings, Rows
from atmsim.execution.workers import no_progress
from atmsim.files import PathLike
from atmsim.fitting import auto
from atmsim.fitting.base import UNSUITED, Fit, NotApplicable
from atmsim.fitting.copies import copies_rows
from atmsim.fitting.evidence import Yardstick, scores
from atmsim.fitting.methods import METHODS, FitOptions
from atmsim.fitting.model_file import MODEL, trace_record, warn_if_of_another, write_model
from atmsim.fitting.sampling import samples_like
from atmsim.fitting.verdict import verdict
from atmsim.kernels import Array
from atmsim.network.simulation import Progress
from atmsim.outputs import check_output, same_file
from atmsim.report.folder import REPORT
from atmsim.report.results import Results
from atmsim.sources.base import Source
from atmsim.sources.markov import MarkovSource
from atmsim.traces.description import trace_cautions
from atmsim.traces.options import ReadOptions
from atmsim.traces.reading import read_trace
from atmsim.traces.trace import Trace
from atmsim.version import __version__


class _Tried(NamedTuple):
    method: str
    fit: Fit
    errors: Array

    def facts(self) -> dict[str, Any]:
        source = self.fit.source
        states = len(source.time_shares) if isinstance(source, MarkovSource) else None
        return {"method": self.method, "model": source.model, "states": states}


@command
def fit(
    trace: Any,
    method: str = "auto",
    *,
    out: PathLike | None = None,
    compare: bool = False,
    evidence: bool = True,
    report: PathLike | None = None,
    force: bool = False,
    progress: Progress = no_progress,
    **options: Any,
) -> Results:
    """Fit a source to a trace, and measure how well it stands in for it in a queue.

    The model is `results.source`; `out` is a file for it, and `report` a file for a page of
    figures. `compare` also ranks all methods. Without `evidence` the model is not checked, which
    is quicker. `force` replaces files of another kind. Other keywords go to the reader or the
    method.
    """
    if compare and not evidence:
        raise InputError("ranks the methods by their evidence. Leave one out.", "compare")
    reading = {key: options.pop(key) for key in ReadOptions.model_fields if key in options}
    chosen = FitOptions(**{key: value for key, value in options.items() if value is not None})
    chosen.check(method, alone=not compare)
    inputs = (
        [Path(trace)]
        if isinstance(trace, str | OsPath)
        else trace.files
        if isinstance(trace, Trace)
        else ()
    )
    for path, kind in (out, MODEL), (report, REPORT):
        if path is not None:
            check_output(path, kind, inputs, force=force)
    if out is not None and report is not None and same_file(out, report):
        raise InputError("is named for both the model and the report. Name two files.", file=out)
    yardstick = Yardstick(measured := read_trace(trace, **reading))
    if out is not None:
        warn_if_of_another(Path(out), measured)
    with located(file=measured.name):
        tried = _try(method, yardstick, chosen, evidence=evidence)
    capacities, cautions = _evidence(tried, yardstick) if evidence else ([], [])
    copies = copies_rows(measured, tried.fit.source) if capacities else []
    unseen = yardstick.unseen_error(partial(_refit, method, chosen)) if evidence else math.nan
    trust = {
        "verdict": verdict(capacities, copies, unseen) if evidence else "The model is unchecked.",
        "model_mean_rate": tried.fit.source.mean_rate,
        **scores(tried.errors),
        "unseen_capacity_error": unseen,
        "halves_capacity_error": yardstick.halves_difference() if evidence else math.nan,
        "lowest_supported_clr": measured.lowest_loss,
    }
    unsuited = [note for note in tried.fit.notes if note.startswith(UNSUITED)]
    findings = Findings(
        {"name": measured.name, **measured.summary(), **tried.facts(), **trust},
        {"copies": copies, "capacity": capacities, "estimates": tried.fit.estimates},
        [*trace_cautions(measured), *unsuited, *cautions],
        source=tried.fit.source,
    )
    findings.facts |= {
        "settings": tried.fit.settings,
        "notes": [it for it in tried.fit.notes if it not in unsuited],
    }
    if compare:
        findings.tables["comparison"] = _ranking(tried, yardstick, chosen, progress)
    record = {"method": method, "version": __version__, **trust, "notes": tried.fit.notes}
    record |= {
        "settings": tried.fit.settings,
        "trace": trace_record(measured),
    }
    kept = ("buffer", "target_clr", "capacity_error", "copies_capacity_error")
    record["capacity"] = [{key: round(float(row[key]), 4) for key in kept} for row in capacities]
    record["copies"] = copies
    tried.fit.source.remember_fit(record)
    if out is not None:
        write_model(out, tried.fit.source, record)
    results = deliver(
        "fit", findings, draw=partial(_draw, measured, tried.fit.source), inputs=measured.files
    )
    if report is not None:
        results.write_report(report, force=force)
    return results


def _try(
    method: str, yardstick: Yardstick, options: FitOptions, *, evidence: bool = True
) -> _Tried:
    found = METHODS[method](yardstick.trace, **options.taken_by(method))
    return _Tried(method, found, yardstick.errors(found.source) if evidence else np.empty(0))


def _refit(method: str, options: FitOptions, part: Trace) -> Source:
    """`auto` is given less effort, as the halves of a trace differ by far more than that costs."""
    how = partial(auto.fit_with, auto.QUICK) if method == "auto" else METHODS[method]
    return how(part, **options.taken_by(method)).source


def _evidence(tried: _Tried, yardstick: Yardstick) -> tuple[Rows, list[str]]:
    errors = tried.errors, yardstick.copies_errors(tried.fit.source)
    return yardstick.rows(*errors), list(yardstick.cautions(*errors))


def _ranking(done: _Tried, yardstick: Yardstick, options: FitOptions, progress: Progress) -> Rows:
    rows = []
    for place, method in enumerate(METHODS):
        progress(place / len(METHODS))
        try:
            tried = done if method == done.method else _try(method, yardstick, options)
            rows.append(tried.facts() | scores(tried.errors) | {"why_not": ""})
        except NotApplicable as reason:
            blank = {"method": method, "model": None, "states": None} | scores(done.errors[:0])
            rows.append(blank | {"why_not": reason.problem})
    return sorted(
        rows,
        key=lambda row: (
            bool(row["why_not"]),
            math.isnan(error := row["mean_capacity_error"]) or error,
        ),
    )


def _draw(trace: Trace, source: Source) -> dict[str, Any]:
    from atmsim.report.fit_figures import fit_figures  # Matplotlib is slow to load

    return fit_figures(trace, samples_like(source, trace))
