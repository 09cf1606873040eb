"""The three-level generator: calls, and the cells of four services."""

from typing import Any

import numpy as np

import atmsim
from reproduction.claims import AGREES, PAPER, Band, Claim, Estimate, show
from reproduction.figures import BLACK, BLUE, GREEN, PINK, RED
from reproduction.page import Section
from reproduction.queues import REPLICAS, seed

TITLE = 'Neves and Leitão, "A Markovian Model for ATM Traffic Generation"'
SUMMARY = "Neves and Leitão | The generator agrees with their equations for calls and for cells."

MINUTES = (1, 20, 60, 180)
_SILENT = 1e6
# Table 1: transitions, quanta in minutes, gaps in seconds, and the printed means.
CASES: dict[int, tuple[Any, ...]] = {
    1: ([[1]], [60], [20], [3, 60, 180, 360]),
    2: ([[0, 1], [1, 0]], [10, 10], [20, _SILENT], [1.5, 30, 90, 180]),
    3: ([[0, 0.5, 0.5], [0, 0.3, 0.7], [0.7, 0, 0.3]], [10] * 3, [20, 60, _SILENT],
        [1.2, 23.6, 70.9, 141.8]),
    4: ([[0, 1, 0], [0, 0, 1], [0, 1, 0]], [0.1, 60, 60], [0, 20, _SILENT], [1.5, 30, 90, 180]),
}  # fmt: skip
# Table 2: transitions, quanta and gaps in seconds, and the printed rate.
SERVICES: dict[int, tuple[Any, ...]] = {
    1: ([[1]], [0.1], [3e-5], 33_000),
    2: ([[0.2, 0.8], [0.8, 0.2]], [1e-3, 2e-3], [3e-5, 600], 11_000),
    3: ([[0, 0, 1], [0.5, 0, 0.5], [0, 0.8, 0.2]], [1e-4] * 3, [3e-5, 5e-4, 600], 6_900),
    4: ([[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0.2, 0.8], [0.8, 0, 0, 0.2]],
        [0, 1e-4, 0, 1e-4], [0, 600, 0, 600], 9_700),
}  # fmt: skip
_CELL_UNIT, _WINDOW, _SECONDS = 2.7e-6, 0.05, 10


def reproduce(section: Section) -> None:
    calls(section)
    cells(section)


def _caller(case: int, minutes: float) -> atmsim.ThreeLevel:
    transitions, quanta, gaps, _ = CASES[case]
    return atmsim.ThreeLevel(
        transitions=transitions,
        quantum=tuple(60 * quantum for quantum in quanta),
        mean_gap=gaps,
        mean_duration=(60 * minutes,),
        time_unit=0.1,
        min_gap=0.1,
        start=1,
    )


def _run_calls(**run: str) -> atmsim.Results:
    sources = {f"{case}-{mean}": _caller(case, mean) for case in CASES for mean in MINUTES}
    scenario = atmsim.Scenario(
        run=run,
        sources=sources,
        links={"access": {"from": "user", "to": "node", "rate": "OC-3"}},
        calls={name: {"arrivals": name, "from": "user", "to": "node"} for name in sources},
    )
    return atmsim.run(scenario, workers=1)


def calls(section: Section) -> None:
    section.heading("Calls (Table 1)")
    found = _run_calls(duration="20 d", warmup="1 d").calls.set_index("name")
    ends = ["mean_active", "mean_active_low", "mean_active_high"]
    printed, longest, simulated = (dict[str, Estimate]() for _ in range(3))
    rows = []
    for case, (*_, published) in CASES.items():
        row = [str(case)]
        for minutes, figure in zip(MINUTES, published, strict=True):
            formula, where = _caller(case, minutes).mean_active(), f"in case {case}, {minutes} min"
            ours = Estimate(*found.loc[f"{case}-{minutes}", ends])
            (longest if minutes == 180 else printed)[where] = Estimate.exact(formula / figure)
            simulated[where] = ours.over(formula)
            row.append(f"{figure:g} / {show(formula)} / {ours}")
        rows.append(row)
    section.text("Mean calls in progress: printed / by equation 9 / simulated for 20 days.")
    section.table(["case", *(f"calls of {minutes} min" for minutes in MINUTES)], rows)
    apart = max(abs(_caller(case, 120).mean_active() - CASES[case][-1][-1]) for case in CASES)
    misprint = (
        f"{PAPER}A misprint: that column is within {apart:.2f} of the values for 120 minutes."
    )
    section.claims(
        Claim("equation 9 over Table 1, calls up to 60 min", "1", AGREES, printed),
        Claim("the same, calls of 180 min", "1", AGREES, longest, why=misprint),
        Claim("simulation over equation 9", "good agreement", AGREES, simulated),
    )
    timeline = _run_calls(duration="10 h").call_timeline
    hours = np.linspace(0, 10, 601)
    with section.figure("calls", "Calls in progress over ten hours", 2, 2) as grid:
        for axes, case in zip(grid.flat, CASES, strict=True):
            for minutes, shade in zip(MINUTES, [PINK, GREEN, RED, BLUE], strict=True):
                own, source = timeline[timeline.name == f"{case}-{minutes}"], _caller(case, minutes)
                axes.plot(own.time_s / 3600, own.active, color=shade, label=f"{minutes} min")
                lines = [source.mean_active(3600 * hour) for hour in hours]
                (asymptotes,) = axes.plot(hours, lines, "--", color=BLACK, lw=0.7)
            asymptotes.set_label("equations 9 and 10")
            axes.set(title=f"Case {case}", xlabel="hours", ylabel="calls in progress")


def cells(section: Section) -> None:
    section.heading("Cells (Table 2)")
    printed, simulated, rows = {}, {}, []
    with section.figure("cells", "Instants, rates and gaps of the four services", 3, 4) as grid:
        for column, (service, (transitions, quanta, gaps, figure)) in enumerate(SERVICES.items()):
            source = atmsim.ThreeLevel(
                transitions=transitions,
                quantum=quanta,
                mean_gap=gaps,
                time_unit=_CELL_UNIT,
                min_gap=_CELL_UNIT,
            )
            runs = [
                atmsim.generate(source, duration=_SECONDS, seed=seed("service", service, number))
                for number in range(REPLICAS)
            ]
            ours, where = Estimate.of([len(run) / _SECONDS for run in runs]), f"service {service}"
            printed[f"for {where}"] = Estimate.exact(float(f"{source.mean_rate:.2g}") / figure)
            simulated[f"for {where}"] = ours.over(source.mean_rate)
            rows.append([service, show(figure), show(source.mean_rate), ours])
            _draw_service(grid[:, column], where.capitalize(), runs[0], source.mean_rate)
    section.table(["service", "printed, cells/s", "equation 12", "ten runs of 10 s"], rows)
    slip = f"{PAPER}The printed rate does not follow from the parameters beside it."
    section.claims(
        Claim("equation 12, to two digits, over Table 2", "1", Band(1, 1), printed, why=slip),
        Claim("simulation over equation 12", "good agreement", AGREES, simulated),
    )


def _draw_service(column: Any, title: str, times: Any, mean_rate: float) -> None:
    instants, rates, gaps = column
    instants.vlines(times[times < 0.005] * 1e3, 0, 1, color=BLUE, lw=0.6)
    instants.set(title=title, xlabel="cell instants (ms)", xlim=(0, 5), ylim=(-1, 2), yticks=[])
    counts = atmsim.read_trace(times).counts(_WINDOW)
    rates.plot(np.arange(len(counts)) * _WINDOW, counts / _WINDOW / 1e3, color=BLUE, lw=0.7)
    rates.axhline(mean_rate / 1e3, color=BLACK, ls="--", label="equation 12")
    rates.set(xlabel="seconds", ylabel="kcell/s over 50 ms", ylim=(0, 1.6e-3 * mean_rate))
    units = np.round(np.diff(times) / _CELL_UNIT).astype(int)
    merged = max(int(np.quantile(units, 0.999)) // 150, 1)  # whole time units to a bar
    shares = np.bincount(units // merged) / len(units)
    edges = np.arange(len(shares) + 1) * merged * _CELL_UNIT * 1e3
    gaps.stairs(shares, edges, fill=True, color=BLUE)
    gaps.set(xlabel="gap (ms)", ylabel="share of gaps", yscale="log")
    longest = 1.1e3 * _CELL_UNIT * np.quantile(units, 0.999)
    gaps.set(xlim=(-0.03 * longest, longest), ylim=(1e-5, 1))
