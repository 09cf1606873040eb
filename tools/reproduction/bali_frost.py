"""State sets against LAMBDA, on traffic with a daily cycle."""

import numpy as np
from scipy.signal import lfilter

import atmsim
from reproduction.claims import CLOSE, CLOSE_LOSS, LESS, METHOD, Claim, Estimate, Points, show
from reproduction.page import Measured, Section
from reproduction.queues import Comparison, as_counts, fitted, seed

TITLE = 'Bali and Frost, "An Algorithm for Fitting MMPP to IP Traffic Traces"'
SUMMARY = "Bali and Frost | State sets do better than LAMBDA on a day with changing levels."

ISP = Measured(
    "counts/isp_transatlantic_2005_5min.csv",
    "Cortez, Rio, Rocha and Sousa's series of the bits on an ISP's transatlantic link, for every "
    "5 minutes of June and July 2005",
)
_LOADS = (0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
_SMALL, _LARGE = 50, 5000
_REPLICAS, _MEAN = 20, 200
LAMBDA, SETS, DEFAULT = "lambda", "state-sets, window given", "state-sets"


def reproduce(section: Section) -> None:
    section.text(
        f"""The paper's Auckland traces were not to hand, and it gives no window. As there, the
        queue is a fluid fed by counts, and the link is the stream's mean rate over the load.
        `auto` may vary within a step, so its cells are fed as they come. Each model makes
        {_REPLICAS} replicas as long as the trace. "State sets" in
        the claims has the window given, which is the paper's grouping."""
    )
    section.heading("A day like the paper's")
    section.text(
        """86,400 counts of 1 s, whose mean goes from 100 to 250 and then 200 at the times that the
        paper describes. The noise is ours: a lognormal factor whose logarithm has a deviation of
        0.4, and a correlation of 0.5 from one second to the next. The window is an hour.
        One day shows no cycle, so the default `state-sets` differs only in its window."""
    )
    _experiment(section, "day", _day(), 3600, "s")
    section.heading("A measured link")
    if file := section.find(ISP):
        measured = atmsim.read_trace(file)
        assert measured.step
        counts = measured.counts(measured.step)
        section.text(
            f"""It is scaled to a mean of {_MEAN} cells a step, like the paper's samples, so that
            the buffers hold as many steps as there. The window is four hours."""
        )
        scaled = as_counts(np.round(counts * _MEAN / counts.mean()), measured.step)
        _experiment(section, "isp", scaled, 48, "steps")


def _day() -> atmsim.Trace:
    seconds = np.arange(86_400)
    level = np.interp(seconds, [20_000, 30_000, 60_000, 65_000], [100, 250, 250, 200])
    shocks = np.random.default_rng(seed("day")).normal(size=len(seconds))
    noise = 0.4 * lfilter([0.75**0.5], [1, -0.5], shocks)
    return as_counts(np.round(level * np.exp(noise - 0.4**2 / 2)), 1)


def _experiment(section: Section, name: str, trace: atmsim.Trace, window: int, unit: str) -> None:
    assert trace.step
    fits = {
        LAMBDA: fitted(trace, "lambda"),
        SETS: fitted(trace, "state-sets", window=window),
        DEFAULT: fitted(trace, "state-sets"),
        "auto": fitted(trace, "auto"),
    }
    found = Comparison(trace, trace.step, _LOADS, [_SMALL, _LARGE])
    for method, fit in fits.items():
        found.add(method, fit.source, replicas=_REPLICAS, fluid=method != "auto")
    with section.figure(name, "Wait and loss against load", 1, 3) as grid:
        for axes, buffer in zip(grid[0], (None, _SMALL, _LARGE), strict=True):
            found.draw(axes, buffer, unit)
    section.table(
        ["at load 0.8", "states", "sets", "wait", f"loss, {_SMALL}", f"loss, {_LARGE:,}"],
        [
            [
                f"`{method}`".replace(", window given", f" --window {window}"),
                fit.states,
                fit.settings.get("sets", ""),
                *(found.ratio(method, size)["at load 0.8"] for size in (None, _SMALL, _LARGE)),
            ]
            for method, fit in fits.items()
        ],
    )

    def gain(buffer: int | None) -> Points:
        return {"": Estimate.of(found.errors(SETS, buffer) - found.errors(LAMBDA, buffer))}

    def close(words: str, published: str, method: str, buffer: int | None, **loads: float) -> Claim:
        ours, auto = (found.ratio(each, buffer, **loads) for each in (method, "auto"))
        band = CLOSE_LOSS if buffer else CLOSE
        too_high = ours[band.worst(ours)].value > 1
        why = top * too_high if buffer else stays * (method == SETS)
        return Claim(words, published, band, ours, auto, why)

    waits = found.ratios(SETS, low=0.9, high=0.9)[1]
    stays = f"""{METHOD}The model stays in a set for a random time, where the trace's levels keep to
        the clock. At load 0.9 single replicas wait from {show(waits.min())} to {show(waits.max())}
        times as long as the trace; the paper shows one."""
    if "cycle_s" in fits[DEFAULT].settings:
        stays += f""" With the default's tie to the daily cycle, the worst ratio of waits from load
            0.6 is {CLOSE.describe(found.ratio(DEFAULT, low=0.6))}."""
    top = f"""{METHOD}At the lowest loads only the peaks are lost. The top band gives them all one
        rate, {fits[SETS].source.peak_rate / trace.mean_rate:.2f} times the mean, and adds Poisson
        noise. From load 0.6 the worst ratio of state sets is
        {CLOSE_LOSS.describe(found.ratio(SETS, _SMALL, 0.6))}."""
    section.claims(
        close("LAMBDA: wait under load 0.6", "close", LAMBDA, None, high=0.55),
        close("state sets: wait from load 0.6", "very close", SETS, None, low=0.6),
        Claim("error in wait, state sets less LAMBDA", "smaller", LESS, gain(None), why=stays),
        close(f"LAMBDA: loss at {_SMALL}", "almost the same", LAMBDA, _SMALL),
        close(f"state sets: loss at {_SMALL}", "almost the same", SETS, _SMALL),
        Claim(f"error in loss at {_LARGE:,}, state sets less LAMBDA", "smaller", LESS,
              gain(_LARGE), why=stays),
    )  # fmt: skip
