"""How well each method fits measured traffic, and how long reading and fitting take."""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import atmsim
from atmsim.fitting.evidence import Yardstick, scores
from atmsim.fitting.methods import METHODS
from benchmarks.footprint import measure, show

_BELLCORE = "arrivals/bellcore_pAug89_first100k.TL"
_TRACES: dict[str, tuple[str, dict[str, Any]]] = {
    "Bellcore, packets": (_BELLCORE, {"cells": "one"}),
    "Bellcore, AAL5": (_BELLCORE, {}),
    "Star Wars IV": ("video/tub_mpeg4_starwars4_verbose.dat", {}),
    "Jurassic Park": ("video/tub_mpeg4_jurassic_terse.dat", {"kind": "frames", "step": "40 ms"}),
    "ATM link": ("captures/atm_first_cells_jan2000.erf", {}),
}


def accuracy() -> None:
    """Mean absolute and worst capacity error, as a Markdown table."""
    folder = Path(os.environ.get("ATMSIM_TEST_DATA", ""))
    if missing := [file for file, _ in _TRACES.values() if not (folder / file).is_file()]:
        print(f"  skipped: ATMSIM_TEST_DATA must hold {', '.join(sorted(set(missing)))}")
        return
    lines = {method: [f"`{method}`"] for method in METHODS}
    lines |= {"fresh": ["`auto`, on generated traffic"], "halves": ["the trace's halves"]}
    for file, options in _TRACES.values():
        trace = atmsim.read_trace(folder / file, **options)
        fitted = atmsim.fit(trace, compare=True)
        mean, worst = scores(Yardstick(trace).sampled_errors(fitted.source, 250)).values()
        lines["fresh"].append(f"{mean:.1%} ({worst:+.1%})")
        lines["halves"].append(f"{fitted.halves_capacity_error:.0%}")
        for row in fitted.comparison.itertuples():
            errors = f"{row.mean_capacity_error:.1%} ({row.worst_capacity_error:+.1%})"
            lines[row.method].append("does not apply" if row.why_not else errors)
    for line in ["method", *_TRACES], ["---"] * (len(_TRACES) + 1), *lines.values():
        print(f"| {' | '.join(line)} |")


def cost() -> None:
    """Whole commands, start-up and evidence included, on text files of times and sizes."""
    bursty = atmsim.MMPP(generator=[[-1, 1, 0], [2, -22, 20], [0, 90, -90]], rates=[150, 500, 2000])
    talk = atmsim.OnOff(mean_on=0.35, mean_off=0.65, gap=0.016)
    with tempfile.TemporaryDirectory() as name:
        for records in 10**6, 10**7:
            sizes = np.random.default_rng(1).choice([64, 576, 1500], records, p=[0.6, 0.25, 0.15])
            for source in bursty, talk:
                table = np.column_stack([atmsim.generate(source, count=records), sizes])
                np.savetxt(Path(name, source.model), table, fmt=["%.6f", "%d"])
            show(f"{records:,} records: describe", *measure("describe", Path(name, "mmpp")))
            for method in METHODS:
                trace = (
                    [Path(name, "onoff"), "--cells", "one"]
                    if "onoff" in method
                    else [Path(name, "mmpp")]
                )
                arguments = "fit", *trace, "--method", method, "--out", Path(name, "model.toml")
                show(f"{records:,} records: {method}", *measure(*arguments))
