"""The manual's page, a section for each paper."""

import re
import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from reproduction.claims import AGREES, CLOSE, CLOSE_LOSS, FAULTS, LEAST_RATIO, Claim, Verdict
from reproduction.figures import panels
from reproduction.queues import FEWEST_LOST

_UNKNOWN = "The cause is not known."
_HEAD = f"""\
# Reproducing the papers

`tools/reproduce [DATA] [PAPER ...]` writes this page through the public API, from fixed seeds, in
under ten minutes on two cores. `DATA` is a folder of the measured files that are named below.
The numbers in the table are those of each paper's claims.

{{summary}}

- Claims are those of the papers' text and tables. Their plots were not to hand.
- A claim **holds** if our 95% interval is inside the range that it needs, **fails** if it is
  outside, and is otherwise **undecided**. Of a claim about a curve, the worst point is shown.
- Where a paper gives only words, the range is ours: {AGREES} of a formula, {CLOSE} of a
  trace's figure, and {CLOSE_LOSS} of a trace's loss.
- A fitter's wait or loss is given as a ratio to its trace's, where the trace waits at all or loses
  {FEWEST_LOST} cells. Its *error* is the mean of |ln ratio| along a curve, with
  ratios under {LEAST_RATIO} raised to that.
- Intervals are Student's, over independent replicas, and are rough where those are skewed. Where
  one trace is fitted, they leave out that trace's own chance.
- In the plots, shading is the interval, and a zero is left off a logarithmic axis.
- The column `auto` has the same figure for the [default fitter](fitting.md), at its own worst
  point. It aims at the link rate for a small loss, not at these figures. The others are the
  [published fitters](fitters.md), with the departures listed there.
"""


class Measured(NamedTuple):
    """A file that the user must supply."""

    path: str
    credit: str


class Section:
    """What is written of one paper."""

    def __init__(self, name: str, title: str, out: Path, data: Path | None) -> None:
        self.name, self.title, self.data = name, title, data
        self.judged: list[Claim] = []
        self._blocks: list[str] = []
        self._figures = out / "figures"
        self._figures.mkdir(parents=True, exist_ok=True)

    def heading(self, words: str) -> None:
        self._blocks.append(f"### {words}")

    def text(self, words: str) -> None:
        self._blocks.append(_wrapped(words))

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [headings, ["---"] * len(headings), *rows]
        self._blocks.append("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines))

    def claims(self, *claims: Claim) -> None:
        """A table of verdicts, and the reasons for those that fail."""
        self.judged += claims
        columns = 7 if any(claim.auto for claim in claims) else 6
        rows, reasons = [], dict[str, list[str]]()
        for number, claim in enumerate(claims, len(self.judged) - len(claims) + 1):
            verdict, band = claim.verdict.value, claim.band
            if claim.verdict is Verdict.FAILS:
                verdict = f"**{verdict}**"
                reasons.setdefault(claim.why, []).append(str(number))
            auto = band.describe(claim.auto) if claim.auto else ""
            ours = band.describe(claim.ours)
            rows.append([number, claim.figure, claim.published, band, ours, verdict, auto])
        headings = ["", "figure", "published", "needs", "ours", "verdict", "`auto`"]
        self.table(headings[:columns], [row[:columns] for row in rows])
        notes = [
            f"- **{', '.join(numbers)}.** {why or _UNKNOWN}" for why, numbers in reasons.items()
        ]
        if notes:
            self._blocks.append("\n".join(_wrapped(note, "  ") for note in notes))

    @contextmanager
    def figure(self, name: str, caption: str, rows: int, columns: int) -> Iterator[Any]:
        """Yield a grid of axes to draw on."""
        file = self._figures / f"{self.name}-{name}.png"
        with panels(file, rows, columns) as grid:
            yield grid
        self._blocks.append(f"![{caption}](figures/{file.name})")

    def find(self, measured: Measured) -> Path | None:
        """The file, at its path in the folder of data or at the top; else say what to bring."""
        for place in (measured.path, Path(measured.path).name):
            if self.data and (self.data / place).is_file():
                self.text(f"`DATA/{measured.path}` is {measured.credit}.")
                return self.data / place
        wanted = f"{measured.credit}. Put it at `DATA/{measured.path}`"
        self.text(f"**Skipped.** This needs {wanted}, and run `tools/reproduce DATA`.")
        print(f"{self.name}: skipped an experiment, which needs {wanted}.", file=sys.stderr)
        return None

    def tally(self) -> str:
        holds, undecided, fails = (
            sum(claim.verdict is verdict for claim in self.judged) for verdict in Verdict
        )
        return f"claims that hold: {holds}; that fail: {fails}; undecided: {undecided}"

    def markdown(self) -> str:
        """It carries its own row of the page's summary, for when other papers are rerun."""

        def numbers(verdict: Verdict, fault: str = "") -> str:
            return ", ".join(
                str(number)
                for number, claim in enumerate(self.judged, 1)
                if claim.verdict is verdict and (claim.why or _UNKNOWN).startswith(fault)
            )

        fails = [
            f"{found}: {fault[0].lower()}{fault[1:].strip()}"
            for fault in (*FAULTS, _UNKNOWN)
            if (found := numbers(Verdict.FAILS, fault))
        ]
        cells = numbers(Verdict.HOLDS), numbers(Verdict.UNDECIDED), " ".join(fails)
        return "\n\n".join(
            [f"## {self.title}", f"<!-- row: {' | '.join(cells)} -->", *self._blocks]
        )


def _wrapped(words: str, indent: str = "") -> str:
    return textwrap.fill(
        " ".join(words.split()),
        100,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def write_page(out: Path, sections: Mapping[str, str], papers: Mapping[str, str]) -> Path:
    """Papers that were not rerun keep their sections. Figures no longer shown are removed.

    `papers` has the first cells of each one's row in the summary, in order.
    """
    page = out / "reproduction.md"
    old = page.read_text("utf-8") if page.exists() else ""
    _, *parts = re.split(r"<!-- ([\w-]+) -->", old)
    merged = {**dict(zip(parts[::2], parts[1::2], strict=True)), **sections}
    shown = [f"<!-- {name} -->\n\n{merged[name].strip()}\n" for name in papers if name in merged]
    rows = [
        f"| {cells} | {row} |"
        for name, cells in papers.items()
        for row in re.findall(r"<!-- row: (.*) -->", merged.get(name, ""))
    ]
    top = "| paper | what holds | claims that hold | undecided | claims that fail, and why |"
    head = _HEAD.format(summary="\n".join([top, "| --- " * 5 + "|", *rows]))
    page.write_text(text := "\n".join([head, *shown]), "utf-8")
    for name in sections:
        for file in (out / "figures").glob(f"{name}-*.png"):
            if file.name not in text:
                file.unlink()
    return page
