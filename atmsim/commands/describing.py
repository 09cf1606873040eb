"""`atmsim describe`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from atmsim.commands.common import as_source, command, deliver, names_source
from atmsim.errors import InputError, located, warn
from atmsim.execution.findings import Findings, Rows
from atmsim.files import PathLike
from atmsim.fitting.sampling import cells_of
from atmsim.outputs import check_output
from atmsim.queueing.bucket import needed_contracts
from atmsim.report.results import Results
from atmsim.sources.base import Source
from atmsim.sources.gaps import Gaps
from atmsim.sources.grouped import as_sent
from atmsim.sources.map import MAP
from atmsim.sources.map_files import MATRICES, SUFFIXES, write_matrices
from atmsim.sources.replay import Replay
from atmsim.sources.three_level import ThreeLevel
from atmsim.traces.description import describe_trace, trace_cautions
from atmsim.traces.reading import read_trace
from atmsim.traces.statistics import hurst_caution
from atmsim.units import parse_time


@command
def describe(
    subject: Any,
    *,
    window: Sequence[float | str] | float | str = (),
    matrices: PathLike | None = None,
    force: bool = False,
    **reading: Any,
) -> Results:
    """Statistics: measured for a trace, analytic for a source.

    `window` asks a three-level source for burst rates. `matrices` is a .mat or .npz file for the
    D0 and D1 of a Markov source, and `force` lets it replace one of another kind. Other keywords
    say how to read a trace.
    """
    if not names_source(subject):
        source: Source = Replay(read_trace(subject, **reading))
    elif reading:
        raise InputError("is for reading a trace, not a source. Leave it out.", next(iter(reading)))
    else:
        source = as_source(subject)
    if matrices is not None:
        _write_matrices(source, matrices, force)
    if isinstance(source, Replay):
        findings = Findings.of({"name": source.loaded.name, **describe_trace(source.loaded)})
        findings.warnings += trace_cautions(source.loaded)
        findings.warnings += filter(None, [hurst_caution(findings.facts.get("hurst", 0.5))])
    else:
        findings = Findings.of(_analytic(source))
    findings.tables["contracts"] = _contracts(source)
    if windows := [window] if isinstance(window, str | float | int) else window:
        if not isinstance(source, ThreeLevel):
            raise InputError("only a three-level source has a burst rate. Leave it out.", "window")
        findings.tables["bursts"] = [
            {"burst_rate": source.burst_rate(span), "window_s": parse_time(span)}
            for span in windows
        ]
    return deliver("describe", findings, inputs=source.files)


def _write_matrices(source: Any, path: PathLike, force: bool) -> None:
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError("the ending names no format. Choose .mat or .npz.", file=path)
    with located("matrices"):
        d0, d1 = MAP.of(source).arrival_matrices()
    check_output(path, MATRICES, source.files, force=force)
    write_matrices(path, d0, d1)
    if source.packets:
        warn(f"{path} has no place for the model's packets, so many copies of it will lose less.")


def _contracts(source: Source) -> Rows:
    """A random source never conforms for ever, so it is judged by a million of its cells."""
    if isinstance(source, Replay):
        return needed_contracts(source.loaded) if source.loaded.duration else []
    if isinstance(source, Gaps) or not source.mean_rate > max(1e-6, 1e-5 * source.event_rate):
        return []
    return needed_contracts(cells_of(source, 1_000_000, seed=1))


def _analytic(source: Source) -> dict[str, Any]:
    rate, peak, packets = source.mean_rate, as_sent(source).peak_rate, source.packets
    return {
        "model": source.model,
        "mean_rate": rate,
        "mean_gap_s": 1 / rate if rate else None,
        "peak_rate": peak,
        "peak_to_mean": peak / rate if rate else None,
        **(packets.summary() if packets else {}),
        **source.details(),
    }
