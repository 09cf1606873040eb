"""Tables 1 and 2 of Nogueira, Salvador and Valadas: the CMPP as a model of nine streams."""

from typing import NamedTuple

import numpy as np

import atmsim
from reproduction.claims import (
    ABOVE,
    BELOW,
    CLOSE,
    CLOSE_LOSS,
    Array,
    Band,
    Claim,
    Estimate,
    Points,
    show,
)
from reproduction.page import Section
from reproduction.queues import REPLICAS, as_counts, fitted, seed

_BIN, _ORIGINAL_CELLS, _REPLICA_CELLS = 0.1, 500_000, 200_000
FIGURES = ("mean", "max", "min", "deviation", "Hurst", "peakedness", "loss")


class Stream(NamedTuple):
    source: atmsim.Source
    words: str
    rate: str
    buffer: int
    published: dict[str, tuple[float, float]]  # of the original and of the model


def _mmpp(rates: list[float], stays: list[float]) -> tuple[atmsim.Source, str]:
    """Each state leads to all others alike."""
    size = len(rates)
    generator = (1 - size * np.eye(size)) / (size - 1) / np.array(stays)[:, None]
    words = f"rates {', '.join(map(str, rates))}; stays {', '.join(map(str, stays))} s"
    return atmsim.MMPP(generator=generator, rates=tuple(rates)), words


def _cmpp() -> tuple[atmsim.Source, str]:
    rates = 2275 + 870 * np.cos(2 * np.pi * np.arange(100) / 100)
    source = atmsim.CMPP(circulant=(-500, 250, *[0] * 97, 250), rates=rates)
    return source, "a cosine of 2275 ± 870 on 100 states; 250 moves/s to each neighbour"


def _self_similar(hurst: float, rate: float, deviation: float) -> tuple[atmsim.Source, str]:
    source = atmsim.SelfSimilar(rate=rate, hurst=hurst, deviation=deviation, step=_BIN)
    return source, f"rate {rate}, deviation {deviation}"


def _printed(*pairs: tuple[float, float]) -> dict[str, tuple[float, float]]:
    return dict(zip(["mean", "deviation", "Hurst", "loss"], pairs, strict=True))


STREAMS = {
    "CMPP": Stream(*_cmpp(), "1 Mbit/s", 500,
        _printed((2275.3, 2135.9), (615.61, 524.77), (0.7287, 0.7803), (2.63e-2, 5.2e-3))),
    "MMPP(2)": Stream(*_mmpp([900, 4000], [1.5, 0.25]), "1 Mbit/s", 500,
        _printed((1341.2, 1324.6), (976.21, 857), (0.9101, 0.9135), (1.01e-2, 1.44e-2))),
    "MMPP(3)": Stream(*_mmpp([200, 1500, 4500], [1, 0.5, 0.15]), "1 Mbit/s", 500,
        _printed((1056.3, 972.68), (1147, 1023), (0.8557, 0.8687), (1.04e-3, 4.3e-3))),
    "MMPP(5)": Stream(*_mmpp([1000, 1900, 2400, 2900, 3300], [1] * 5), "1 Mbit/s", 1000,
        _printed((2303.5, 2263.9), (779, 665), (0.7315, 0.782), (3.8e-2, 2.36e-2))),
    "IPP": Stream(atmsim.IPP(mean_on=0.28, mean_off=1, mean_gap=1 / 4000),
        "rate 4000; on 0.28 s, off 1 s", "1 Mbit/s", 1000,
        _printed((865.11, 743.4), (1503, 1310), (0.7272, 0.823), (3.23e-2, 5.73e-2))),
    "IDP": Stream(atmsim.OnOff(mean_on=0.2, mean_off=1, gap=1 / 4000),
        "rate 4000; on 0.2 s, off 1 s", "1 Mbit/s", 500,
        _printed((645.6, 612.3), (1276.7, 1235.2), (0.6272, 0.73), (6.06e-2, 5.81e-2))),
    "Pareto": Stream(atmsim.Pareto(rate=4000, shape=2.2), "rate 4000, shape 2.2", "1.7 Mbit/s", 100,
        _printed((3999.8, 3949.1), (299, 310), (0.5537, 0.7403), (6.58e-3, 1.45e-2))),
    "H = 0.6": Stream(*_self_similar(0.6, 2066, 66), "800 kbit/s", 100,
        _printed((2065.6, 2059.5), (66.3, 146.6), (0.8093, 0.6609), (8.61e-2, 8.32e-2))),
    "H = 0.8": Stream(*_self_similar(0.8, 1842, 16), "780 kbit/s", 100,
        _printed((1841.7, 1821.9), (16.2, 134.9), (0.5995, 0.4849), (8.55e-4, 3.2e-3))),
}  # fmt: skip


def _measure(trace: atmsim.Trace, stream: Stream) -> Array:
    counts = trace.counts(_BIN)
    rates, facts = counts / _BIN, atmsim.describe(as_counts(counts, _BIN))
    loss = atmsim.loss_curve(trace, rate=stream.rate, buffer=stream.buffer).clr[0]
    moments = rates.mean(), rates.max(), rates.min(), rates.std()
    return np.array([*moments, facts.hurst, facts.peakedness, loss])


def _sample(source: atmsim.Source, cells: int, *name: object) -> atmsim.Trace:
    return atmsim.read_trace(atmsim.generate(source, count=cells, seed=seed(*name)))


def experiment(name: str, methods: tuple[str, ...] = ("cmpp", "auto")) -> dict[str, Points]:
    """The figures of the original, and of each method's model."""
    stream = STREAMS[name]
    trace = _sample(stream.source, _ORIGINAL_CELLS, name)
    own = map(Estimate.exact, _measure(trace, stream))
    found: dict[str, Points] = {"original": dict(zip(FIGURES, own, strict=True))}
    for method in methods:
        model = fitted(trace, method, **({"bin": _BIN} if method == "cmpp" else {})).source
        rows = [
            _measure(_sample(model, _REPLICA_CELLS, name, method, number), stream)
            for number in range(REPLICAS)
        ]
        found[method] = dict(zip(FIGURES, map(Estimate.of, np.transpose(rows)), strict=True))
    return found


def _briefly(found: Estimate) -> str:
    reach = found.high - found.value
    return show(found.value) + (f" ± {show(float(f'{reach:.2g}'))}" if reach else "")


def reproduce(section: Section) -> None:
    section.heading("CMPP for nine kinds of stream")
    section.text(
        f"""The links and buffers are the paper's. It gives no parameters for the streams, so ours
        are chosen to have about its means and deviations, and its digits cannot be matched. As
        there, {_ORIGINAL_CELLS:,} cells are fitted, and the model makes {REPLICAS} replicas of
        {_REPLICA_CELLS:,}. Rates are cells a second, in bins of {_BIN} s. Hurst and peakedness are
        as `describe` measures them, which is not the paper's way."""
    )
    found = {name: experiment(name) for name in STREAMS}
    section.table(
        ["stream", "", *FIGURES, "published loss"],
        [
            [
                name * (row == 0),
                f"`{kind}`" if row else kind,
                *map(_briefly, figures.values()),
                loss,
            ]
            for name, stream in STREAMS.items()
            for row, ((kind, figures), loss) in enumerate(
                zip(found[name].items(), [*map(show, stream.published["loss"]), ""], strict=True)
            )
        ],
    )
    section.text(" ".join(f"**{name}**: {stream.words}." for name, stream in STREAMS.items()))

    def claim(figure: str, names: list[str], words: str, band: Band) -> Claim:
        ours, auto = (
            {
                f"for {name}" * (len(names) > 1): found[name][method][figure].over(
                    found[name]["original"][figure].value
                )
                for name in names
            }
            for method in ("cmpp", "auto")
        )
        ratios = sorted(pair[1] / pair[0] for pair in (STREAMS[n].published[figure] for n in names))
        printed = " to ".join(dict.fromkeys(f"{ratio:.2f}" for ratio in (ratios[0], ratios[-1])))
        who = {6: "first six", 2: "self-similar"}.get(len(names), names[0])
        return Claim(f"{who}: {figure}", f"{words}: {printed}", band, ours, auto)

    markov, smooth = list(STREAMS)[:6], list(STREAMS)[7:]
    original, model = (found["Pareto"][kind]["Hurst"] for kind in ("original", "cmpp"))
    section.text(
        f"""The figures below are the model's over the original's. Read the Hurst ratios with care:
        the Pareto stream's true parameter is 0.5, its one estimate is {original}, and its model's
        is {model}."""
    )
    section.claims(
        claim("mean", markov, "close", CLOSE),
        claim("deviation", markov, "close", CLOSE),
        claim("loss", markov, "close", CLOSE_LOSS),
        claim("Hurst", ["Pareto"], "higher", ABOVE),
        claim("loss", ["Pareto"], "higher", ABOVE),
        claim("Hurst", smooth, "lower", BELOW),
        claim("deviation", smooth, "higher", ABOVE),
    )
