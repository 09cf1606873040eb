"""LAMBDA and LAMBDA+ on voice, self-similar data and a film."""

from typing import Any

import numpy as np

import atmsim
from reproduction.claims import (
    BELOW,
    CLOSE,
    CLOSE_LOSS,
    LESS,
    METHOD,
    UNSTATED,
    Band,
    Claim,
    Estimate,
    Points,
    show,
)
from reproduction.page import Measured, Section
from reproduction.queues import REPLICAS, Comparison, as_counts, fitted, seed

TITLE = "LAMBDA and LAMBDA+"
SUMMARY = (
    "LAMBDA and LAMBDA+ | A narrower band fits voice better, and the film's figures are as printed."
)

FILM = Measured(
    "video/tub_mpeg4_starwars4_verbose.dat",
    "Fitzek and Reisslein's verbose MPEG-4 trace of Star Wars IV (TU Berlin, 2001)",
)
_BUFFER, _FRAMES_A_SECOND = 25, 24
_LOADS = (0.4, 0.5, 0.6, 0.7, 0.8, 0.8287, 0.9, 0.98)
# Table 1: the width and the states that LAMBDA+ settles on.
_PUBLISHED = {
    0.7: (1.6, 19),
    0.725: (1.8, 18),
    0.75: (2, 16),
    0.775: (2, 16),
    0.8: (2.4, 14),
    0.825: (2.8, 12),
    0.85: (3, 11),
}
_STRAIGHT = Band(high=0.2)  # standard deviations from the Q-Q diagonal
WIDE, NARROW, PLUS = "lambda", "lambda, width 1.6", "lambda-plus"


def reproduce(section: Section) -> None:
    section.text(
        f"""Waits are in an unlimited buffer, and losses in the paper's buffer of {_BUFFER}. A model
        makes {REPLICAS} replicas as long as its trace, and each stream's link is its own mean rate
        over the load.
        A Q-Q error is the mean distance from the diagonal, in standard deviations."""
    )
    voice(section)
    self_similar(section)
    film(section)


def _exact(value: float) -> Points:
    return {"": Estimate.exact(value)}


def _mean(samples: Any) -> Points:
    return {"": Estimate.of(samples)}


def _draw(section: Section, name: str, found: Comparison, unit: str) -> None:
    with section.figure(name, f"Q-Q, wait and loss for the {name}", 1, 3) as grid:
        found.draw_quantiles(grid[0, 0])
        found.draw(grid[0, 1], unit=unit)
        found.draw(grid[0, 2], _BUFFER)


def voice(section: Section) -> None:
    section.heading("Voice")
    talker = atmsim.OnOff(mean_on=0.352, mean_off=0.65, gap=0.016)
    trace = atmsim.read_trace(atmsim.generate(talker, copies=120, duration=5000, seed=seed("talk")))
    section.text(
        """120 on-off sources for 5,000 s, as in the paper. It gives no more, so the rest is ours:
        on 352 ms, off 650 ms, a cell every 16 ms, and bins of 0.1 s."""
    )
    fits = {
        WIDE: fitted(trace, "lambda", bin=0.1),
        NARROW: fitted(trace, "lambda", bin=0.1, width=1.6),
        "auto": fitted(trace, "auto"),
    }
    found = Comparison(trace, 0.1, _LOADS, [_BUFFER])
    for name, fit in fits.items():
        found.add(name, fit.source)
    _draw(section, "voice", found, "ms")
    at = _LOADS.index(0.8287)
    waits = {name: _mean(model.waits[:, at] * 1e3) for name, model in found.models.items()}

    def gain(buffer: int | None) -> Points:
        return _mean(found.errors(NARROW, buffer) - found.errors(WIDE, buffer))

    finer, coarser = (fitted(trace, "lambda", bin=width).states for width in (0.05, 1))
    by_bin = f"""{UNSTATED}The count depends on the bin: at width 2 it is {finer} for 0.05 s, and
        {coarser} for 1 s."""
    own = found.original.waits[0, at] * 1e3
    spread = np.ptp(found.models[WIDE].quantiles.mean(axis=0)) / np.ptp(found.original.quantiles)
    noise = f"""{METHOD}A few rates stand for the counts, and the model adds Poisson noise to counts
        that had their own. Its 1st to 99th percentiles span {spread:.2f} times the trace's."""
    unknown = f"""{UNSTATED}The paper's sources are not known. Its model waits {5 / 2.18:.2f} times
        as long as its trace, which is itself far from precise, and ours
        {waits[WIDE][""].value / own:.2f}."""
    where, _ = found.ratios(WIDE, _BUFFER)
    wide, narrow = (found.ratios(name, _BUFFER)[1].mean(axis=0) for name in (WIDE, NARROW))
    by_load = f"""{METHOD}With so few rates, the loss turns on where the link's rate falls among
        them. Width 1.6 is the nearer at {np.sum(abs(np.log(narrow)) < abs(np.log(wide)))} of
        {len(where)} loads."""
    section.claims(
        Claim("states at width 2", "4", Band(4, 4), _exact(fits[WIDE].states),
              _exact(fits["auto"].states), by_bin),
        Claim("states at width 1.6", "5", Band(5, 5), _exact(fits[NARROW].states), why=by_bin),
        Claim("Q-Q error, width 2", "straight", _STRAIGHT, _mean(found.quantile_errors(WIDE)),
              _mean(found.quantile_errors("auto")), noise),
        Claim("trace's wait at load 0.8287, ms", "2.18", Band.around(2.18, 0.2), _exact(own),
              why=unknown),
        Claim("model's wait there, ms", "5", Band.around(5, 0.2), waits[WIDE], waits["auto"],
              unknown),
        Claim("wait under load 0.95, width 2", "precise", CLOSE, found.ratio(WIDE, high=0.95),
              found.ratio("auto", high=0.95), noise),
        Claim("Q-Q error, width 1.6 less width 2", "smaller", LESS,
              _mean(found.quantile_errors(NARROW) - found.quantile_errors(WIDE))),
        Claim("the same for the error in wait", "smaller", LESS, gain(None)),
        Claim("the same for the error in loss", "smaller", LESS, gain(_BUFFER), why=by_load),
    )  # fmt: skip


def _noise(hurst: float, number: int) -> atmsim.Trace:
    """As counts, so that the queue sees nothing within a bin that the fitters cannot."""
    source = atmsim.SelfSimilar(rate=300, deviation=180, hurst=hurst, step=1)
    times = atmsim.generate(source, duration=4000, seed=seed(hurst, number))
    return as_counts(atmsim.read_trace(times).counts(1), 1)


def self_similar(section: Section) -> None:
    section.heading("Self-similar data")
    section.text(
        f"""A trace is 4,000 counts, of 1 s each, of a `self_similar` source with a rate of 300 and
        a deviation of 180. Those are ours, chosen so that width 2 gives about the paper's 16
        states. Widths and states are over {REPLICAS} traces for each Hurst parameter H, and queues
        are of the first."""
    )
    rows, widths, found, searches = [], {}, {}, list[atmsim.Results]()
    for hurst, (width, states) in _PUBLISHED.items():
        traces = [_noise(hurst, number) for number in range(REPLICAS)]
        plain, plus = ([fitted(trace, how) for trace in traces] for how in (WIDE, PLUS))
        searches += plus
        widths[hurst] = Estimate.of([fit.settings["width"] for fit in plus])
        found[hurst] = queues = Comparison(traces[0], 1, _LOADS, [_BUFFER])
        for name, fit in (WIDE, plain[0]), (PLUS, plus[0]), ("auto", fitted(traces[0], "auto")):
            queues.add(name, fit.source)
        sizes = (Estimate.of([fit.states for fit in fits]) for fits in (plus, plain))
        rows.append([hurst, width, widths[hurst], states, *sizes])
    headings = ["published width", "`lambda-plus`", "published states", "`lambda-plus`", "`lambda`"]
    section.table(["H", *headings], rows)
    with section.figure("hurst", "Wait and loss at three Hurst parameters", 2, 3) as grid:
        for column, hurst in zip(grid.T, (0.7, 0.775, 0.85), strict=True):
            for axes, buffer in zip(column, (None, _BUFFER), strict=True):
                found[hurst].draw(axes, buffer)
                axes.set_title(f"H = {hurst}. {axes.get_title('left')}")

    def ratios(name: str, least: float = 0, **where: Any) -> Points:
        return {
            f"{label}, H = {hurst}": estimate
            for hurst, queues in found.items()
            for label, estimate in queues.ratio(name, **where).items()
            if hurst >= least
        }

    gains = {
        f"at H = {hurst}": Estimate.of(queues.errors(PLUS) - queues.errors(WIDE))
        for hurst, queues in found.items()
    }
    misses = [fit.estimates.set_index("parameter").value["delay_error"] for fit in searches]
    search = f"""{METHOD}The width has little hold on the wait, so where the search ends is mostly
        chance. It met its tolerance of 10% on {np.sum(np.abs(misses) <= 0.1)} of {len(searches)}
        traces; failing that, it keeps the nearest width."""
    idle = [queues.original.waits[0, 0] * 1e3 for queues in found.values()]
    light, heavy = (
        [each.value for each in ratios(WIDE, low=load, high=load).values()] for load in (0.4, 0.7)
    )
    even = f"""{METHOD}At load 0.4 the ratios run from {show(min(light))} to {show(max(light))}: the
        traces' evenly spaced cells wait only {show(min(idle))} to {show(max(idle))} ms, and the
        model's are Poisson. At load 0.7 they run from {show(min(heavy))} to {show(max(heavy))}, as
        the model lacks the traces' long memory."""
    section.claims(
        Claim("width chosen, H up to 0.775", "1.6 to 2", Band(high=2),
              {f"at H = {hurst}": width for hurst, width in widths.items() if hurst <= 0.775},
              why=search),
        Claim("width chosen, H above 0.775", "2.4 to 3", Band(low=2),
              {f"at H = {hurst}": width for hurst, width in widths.items() if hurst > 0.775},
              why=search),
        Claim("`lambda`: wait under load 0.8", "very close", CLOSE, ratios(WIDE, high=0.75),
              ratios("auto", high=0.75), even),
        Claim("`lambda`: wait from load 0.8, H above 0.775", "too low", BELOW,
              ratios(WIDE, 0.8, low=0.8), ratios("auto", 0.8, low=0.8)),
        Claim("`lambda`: loss", "very close", CLOSE_LOSS, ratios(WIDE, buffer=_BUFFER),
              ratios("auto", buffer=_BUFFER)),
        Claim("error in wait, `lambda-plus` less `lambda`", "smaller", LESS, gains, why=search),
    )  # fmt: skip


def film(section: Section) -> None:
    section.heading("The film")
    if not (file := section.find(FILM)):
        return
    whole = atmsim.read_trace(file)
    assert whole.sizes is not None
    sizes, kept = whole.sizes, whole.sizes[::_FRAMES_A_SECOND]
    trace = as_counts(np.ceil(_FRAMES_A_SECOND * kept / 53), 1)
    section.text(
        f"""The paper names another film, but its Table 2 has this one's figures. As there, a second
        has {_FRAMES_A_SECOND} frames, the first of them stands for all, and a cell is 53 bytes."""
    )
    fits = {
        NARROW: fitted(trace, "lambda", width=1.6),
        PLUS: fitted(trace, PLUS),
        "auto": fitted(trace, "auto"),
    }
    found = Comparison(trace, 1, _LOADS, [_BUFFER])
    for name, fit in fits.items():
        found.add(name, fit.source)
    _draw(section, "film", found, "s")
    facts = atmsim.describe(whole)
    section.text(
        f"""The paper names no estimator of the Hurst parameter. The rescaled range gives
        {facts.hurst_rescaled_range:.3f}, and the variance-time plot
        {facts.hurst_variance_time:.3f}. The local Whittle estimator runs into the limit of its
        search, {facts.hurst:.2f}. `{PLUS}` settles on a width of {fits[PLUS].settings["width"]:g},
        with {fits[PLUS].states} states."""
    )
    unit = f"""{UNSTATED}The states depend on the unit of size and on which frames are kept. The
        paper gives neither exactly."""
    longer = atmsim.generate(fits[NARROW].source, duration=8 * trace.span, seed=seed("film"))
    slow = [each.counts(100).var() for each in (trace, atmsim.read_trace(longer))]
    memory = f"""{METHOD}The model has no long memory. Over 100 s, the trace's counts have
        {slow[0] / slow[1]:.1f} times the variance of the model's."""
    section.claims(
        Claim("frames", "89,998", Band(89_998, 89_998), _exact(whole.records)),
        Claim("mean frame, bytes", "1.4e3", Band(1350, 1450), _exact(sizes.mean())),
        Claim("peak over mean", "6.81", Band(6.81, 6.81),
              _exact(round(sizes.max() / sizes.mean(), 2))),
        Claim("Hurst parameter, by rescaled range", "0.903", Band.around(0.903, 0.05),
              _exact(facts.hurst_rescaled_range)),
        Claim("states at width 1.6", "28", Band(28, 28), _exact(fits[NARROW].states),
              _exact(fits["auto"].states), unit),
        Claim("Q-Q error", "very precise", _STRAIGHT, _mean(found.quantile_errors(NARROW)),
              _mean(found.quantile_errors("auto"))),
        Claim("wait", "close", CLOSE, found.ratio(NARROW), found.ratio("auto"), memory),
        Claim("loss", "close", CLOSE_LOSS, found.ratio(NARROW, _BUFFER),
              found.ratio("auto", _BUFFER)),
        Claim(f"`{PLUS}`: wait", "close", CLOSE, found.ratio(PLUS), why=memory),
        Claim(f"`{PLUS}`: loss", "close", CLOSE_LOSS, found.ratio(PLUS, _BUFFER)),
    )  # fmt: skip
