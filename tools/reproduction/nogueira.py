"""The two MMPP(2) fits to multiplexed voice. The paper's CMPP is in `nogueira_cmpp`."""

from typing import Any, NamedTuple

import numpy as np

import atmsim
from reproduction import nogueira_cmpp
from reproduction.claims import (
    ABOVE,
    CLOSE,
    METHOD,
    MORE,
    UNSTATED,
    Array,
    Band,
    Claim,
    Estimate,
    Points,
    errors,
    points,
    show,
)
from reproduction.figures import colour, curve
from reproduction.page import Section
from reproduction.queues import REPLICAS, fitted, seed

TITLE = 'Nogueira, Salvador and Valadas, "Fitting Algorithms for MMPP ATM Traffic Models"'
SUMMARY = (
    "Nogueira, Salvador and Valadas | "
    "The MMPP(2) fits sums of alike sources, and the CMPP fits all nine streams."
)

_VOICE = atmsim.IPP(mean_on=0.35, mean_off=0.65, mean_gap=0.012)
_BURSTY = atmsim.IPP(mean_on=0.35, mean_off=5.8, mean_gap=0.0012)
MIXES = {"120 sources": [(_VOICE, 120)], "80 + 10 sources": [(_VOICE, 80), (_BURSTY, 10)]}
BUFFERS = (10, 25, 50, 100, 200, 300, 400, 500)
_LINK, _LINK_RATE, _SECONDS = "1.5 Mbit/s", 1.5e6 / 424, 1000
CDF, MOMENTS = "mmpp2-cdf", "mmpp2-moments"
LOSS, WAIT = 0, 1
_AT = [f"at buffer {size}" for size in BUFFERS]


class Outcome(NamedTuple):
    """Arrays are by trace, then loss or wait, then buffer. `auto` has the first trace only."""

    original: Array
    models: dict[str, Array]
    peaks: dict[str, list[float]]  # each model's highest rate

    def ratios(self, method: str) -> Array:
        return self.models[method] / self.original[: len(self.models[method])]

    def ratio(self, figure: int, *methods: str) -> Points:
        found: dict[str, Estimate] = {}
        for method in methods:
            rows = self.ratios(method)[:, figure]
            labels = [f"{at}, `{method}`" if len(methods) > 1 else at for at in _AT]
            exact = dict(zip(labels, map(Estimate.exact, rows[0]), strict=True))
            found |= points(labels, rows) if len(rows) > 1 else exact
        return found

    def errors(self, method: str) -> Array:
        """By trace, then loss or wait."""
        return errors(self.ratios(method))


def _solved(model: atmsim.Source) -> Array:
    scenario = atmsim.Scenario(
        sources={"model": model},
        links={"out": {"from": "mux", "to": "core", "rate": _LINK}},
        connections={"all": {"source": "model", "from": "mux", "to": "core"}},
    )
    ports = [atmsim.solve(scenario, set={"links.out.buffer": k}).ports.iloc[0] for k in BUFFERS]
    if any(port.method != "exact" for port in ports):
        raise ValueError(f"no exact solution for a model of kind {model.model}")
    return np.array([[port.clr, port.mean_wait_s] for port in ports]).T


def _experiment(name: str) -> Outcome:
    original, models = [], dict[str, list[atmsim.Source]]()
    for number in range(REPLICAS):
        parts = [
            atmsim.generate(source, copies=count, duration=_SECONDS, seed=seed(name, count, number))
            for source, count in MIXES[name]
        ]
        trace = atmsim.read_trace(np.sort(np.concatenate(parts)))
        table = atmsim.loss_curve(trace, rate=_LINK, buffer=BUFFERS)
        original.append([table.clr, table.mean_wait_s])
        for method in [CDF, MOMENTS] if number else [CDF, MOMENTS, "auto"]:
            models.setdefault(method, []).append(fitted(trace, method).source)
    return Outcome(
        np.array(original),
        {method: np.array([_solved(model) for model in each]) for method, each in models.items()},
        {method: [model.peak_rate for model in each] for method, each in models.items()},
    )


def reproduce(section: Section) -> None:
    superpositions(section)
    nogueira_cmpp.reproduce(section)


def superpositions(section: Section) -> None:
    section.heading("MMPP(2) for multiplexed sources")
    section.text(
        f"""The sources and the {_LINK} link are the paper's; the buffers are ours. Each of
        {REPLICAS} traces of {_SECONDS:,} s is replayed, and its models are solved exactly. `auto`
        is fitted to the first alone."""
    )
    outcomes = {name: _experiment(name) for name in MIXES}
    with section.figure("mmpp2", "Loss and wait against buffer size", 2, 2) as grid:
        for row, (name, outcome) in zip(grid, outcomes.items(), strict=True):
            _draw(row, name, outcome)
    same, mixed = outcomes.values()
    auto = [[each.ratio(figure, "auto") for figure in (LOSS, WAIT)] for each in (same, mixed)]
    worse = {"": Estimate.of((same.errors(MOMENTS) - same.errors(CDF))[:, LOSS])}
    harder = {
        f"`{method}`": Estimate.of((mixed.errors(method) - same.errors(method)).mean(axis=1))
        for method in (CDF, MOMENTS)
    }
    both = CDF, MOMENTS
    differ = f"""{UNSTATED}The paper gives neither its trace's length nor the weights of its fit,
        which may be the cause. The errors of `{CDF}` and `{MOMENTS}` are near each other:
        {_pair(same, LOSS)} in loss, and {_pair(same, WAIT)} in wait."""
    peak = {method: Estimate.of(mixed.peaks[method]) for method in both}
    unseen = f"""{METHOD}The gaps say little of the rare moments when several of the ten bursty
        sources are on, and those fill the buffer. The link carries {show(_LINK_RATE)} cells/s; the
        model's busier state has {peak[CDF]} by `{CDF}` and {peak[MOMENTS]} by `{MOMENTS}`. **Both
        fits are unsafe for this mix.**"""
    section.claims(
        Claim(f"120: loss, `{CDF}`", "almost coincident", CLOSE, same.ratio(LOSS, CDF), auto[0][0]),
        Claim(f"120: error in loss, `{MOMENTS}` less `{CDF}`", "slightly worse", MORE, worse,
              why=differ),
        Claim("120: loss, both", "upper estimates", ABOVE, same.ratio(LOSS, *both)),
        Claim(f"120: wait, `{MOMENTS}`", "almost perfect", CLOSE, same.ratio(WAIT, MOMENTS),
              auto[0][1]),
        Claim(f"120: wait, `{CDF}`", "low, by 20% at most", Band(0.8, 1), same.ratio(WAIT, CDF),
              why=differ),
        Claim("80 + 10: loss, both", "always greater", ABOVE, mixed.ratio(LOSS, *both), auto[1][0],
              unseen),
        Claim("80 + 10: wait, both", "always greater", ABOVE, mixed.ratio(WAIT, *both), auto[1][1],
              unseen),
        Claim("error for 80 + 10 less that for 120", "worse", MORE, harder),
    )  # fmt: skip


def _pair(outcome: Outcome, figure: int) -> str:
    return " and ".join(f"{outcome.errors(each)[:, figure].mean():.2f}" for each in (CDF, MOMENTS))


def _draw(row: Any, name: str, outcome: Outcome) -> None:
    for place, (label, values) in enumerate([*outcome.models.items(), ("trace", outcome.original)]):
        curve(row[0], BUFFERS, values[:, LOSS], label, colour(label, place))
        curve(row[1], BUFFERS, values[:, WAIT] * 1e3, label, colour(label, place))
    row[0].set(title=f"{name}: loss", xlabel="buffer (cells)", yscale="log")
    row[1].set(title=f"{name}: mean wait (ms)", xlabel="buffer (cells)")
