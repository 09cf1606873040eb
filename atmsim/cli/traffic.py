"""The commands about traffic: generate, describe and fit."""

import json
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import atmsim
from atmsim.cli.console import say, show, working
from atmsim.cli.options import Force, Json
from atmsim.cli.reading import with_reading_options

_SOURCE = "model.toml, or scenario.toml:NAME for a scenario's source"
_METHODS = (
    "auto, mmpp2-cdf, mmpp2-moments, cmpp, lambda, lambda-plus, state-sets, onoff-mle or "
    "onoff-moments."
)


def generate(
    source: Annotated[str, Argument(metavar="SOURCE", help=f"{_SOURCE}.")],
    out: Annotated[Path, Option(metavar="FILE", help="Ends in .npy, .csv, .parquet or .erf.")],
    count: Annotated[float | None, Option(metavar="N", help="This many cells.")] = None,
    duration: Annotated[str | None, Option(metavar="TIME", help="Or cells for this long.")] = None,
    copies: Annotated[int, Option(help="Independent copies, merged.")] = 1,
    seed: int = 1,
    level: Annotated[
        str | None,
        Option(metavar="STAGE", help="Stop a three-level source at generation or synchronisation."),
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write the times of a source's cells to a file."""
    options: dict[str, Any] = {"count": count, "duration": duration, "level": level, "force": force}
    with working("Generating"):
        times = atmsim.generate(source, copies=copies, seed=seed, out=out, **options)
    say(f"Wrote {len(times):,} cell times to {out}.")
    if as_json:
        print(json.dumps({"cells": len(times), "out": str(out), "seed": seed}))


@with_reading_options
def describe(
    subject: Annotated[str, Argument(metavar="TRACE|SOURCE", help=f"A trace, {_SOURCE}.")],
    reading: dict[str, Any],
    window: Annotated[
        list[str] | None,
        Option(metavar="TIME", help="A three-level source's burst rate over this window."),
    ] = None,
    matrices: Annotated[
        Path | None, Option(metavar="FILE", help="Write a Markov model's D0 and D1: .mat or .npz.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Show statistics: measured for a trace, analytic for a source."""
    with working("Describing"):
        results = atmsim.describe(
            subject, window=window or (), matrices=matrices, force=force, **reading
        )
    show(results, as_json)
    if matrices:
        say(f"Wrote {matrices}.")


@with_reading_options
def fit(
    trace: Annotated[Path, Argument(metavar="TRACE", help="Text, a spreadsheet or a capture.")],
    reading: dict[str, Any],
    method: Annotated[str, Option(metavar="NAME", help=_METHODS)] = "auto",
    out: Annotated[
        Path | None, Option(metavar="FILE", help="The model file. Default: TRACE's name, .toml.")
    ] = None,
    compare: Annotated[bool, Option("--compare", help="Also rank all methods.")] = False,
    report: Annotated[
        Path | None, Option(metavar="FILE", help="A page of figures (.html).")
    ] = None,
    bin: Annotated[str | None, Option(metavar="TIME", help="Rate methods: bin of counts.")] = None,
    states: Annotated[int | None, Option(help="cmpp: states; default 100.")] = None,
    exponentials: Annotated[int | None, Option(help="cmpp: exponentials; default 2.")] = None,
    width: Annotated[float | None, Option(help="lambda, state-sets: band; default 2.")] = None,
    window: Annotated[int | None, Option(help="state-sets: bins in a window.")] = None,
    dominance: Annotated[float | None, Option(help="state-sets: default 0.85.")] = None,
    delay_tolerance: Annotated[float | None, Option(help="lambda-plus: default 0.1.")] = None,
    tolerance: Annotated[str | None, Option(metavar="TIME", help="On-off: jitter allowed.")] = None,
    gap: Annotated[str | None, Option(metavar="TIME", help="On-off: a known spacing.")] = None,
    no_packets: Annotated[
        bool, Option("--no-packets", help="auto: a plain MMPP, which can be solved exactly.")
    ] = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Fit a source model to a trace, and show how far to trust it."""
    if out is None and not compare:
        out = Path(f"{Path(re.sub(r'[.](gz|bz2|xz|zst|zip)$', '', trace.name)).stem}.toml")
    with working("Fitting") as progress:
        results = atmsim.fit(
            trace, method, out=out, compare=compare, report=report, force=force, progress=progress,
            bin=bin, states=states, exponentials=exponentials, width=width, window=window,
            dominance=dominance, delay_tolerance=delay_tolerance, tolerance=tolerance, gap=gap,
            packets=False if no_packets else None, **reading,
        )  # fmt: skip
    show(results, as_json)
    for path in filter(None, (out, report)):
        say(f"Wrote {path}.")
