"""Rerun the experiments of five papers, and write reproduction.md with its figures."""

import argparse
import os
import time
import warnings
from pathlib import Path

from loky import ProcessPoolExecutor

import atmsim
from reproduction import bali_frost, chen, lambda_plus, neves_leitao, nogueira
from reproduction.page import Section, write_page

PAPERS = {
    "neves-leitao": neves_leitao,
    "nogueira": nogueira,
    "lambda-plus": lambda_plus,
    "bali-frost": bali_frost,
    "chen": chen,
}
_LONGEST_FIRST = ["lambda-plus", "nogueira", "bali-frost", "neves-leitao", "chen"]


def reproduce(name: str, out: Path, data: Path | None) -> str:
    warnings.simplefilter("ignore", atmsim.AtmsimWarning)
    began = time.perf_counter()
    section = Section(name, PAPERS[name].TITLE, out, data)
    PAPERS[name].reproduce(section)
    print(f"{name}: {section.tally()}, in {time.perf_counter() - began:.0f} s", flush=True)
    return section.markdown()


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/reproduce", description=__doc__)
    parser.add_argument(
        "words",
        nargs="*",
        metavar="DATA | PAPER",
        help=f"a folder of measured data, and any of {', '.join(PAPERS)}; default all papers",
    )
    docs = Path(__file__).parents[2] / "docs"
    parser.add_argument("--out", type=Path, default=docs, help="the page's folder; default docs")
    parser.add_argument("--workers", type=int, default=min(os.cpu_count() or 1, 3))
    given = parser.parse_args()
    folders = [Path(word) for word in given.words if word not in PAPERS]
    if wrong := [str(folder) for folder in folders if not folder.is_dir()]:
        parser.error(f"neither a folder nor a paper ({', '.join(PAPERS)}): {', '.join(wrong)}")
    if len(folders) > 1 or given.workers < 1:
        parser.error("give at most one folder of data, and at least one worker")
    data = folders[0] if folders else None
    chosen = [name for name in _LONGEST_FIRST if name in given.words] or _LONGEST_FIRST
    with ProcessPoolExecutor(min(given.workers, len(chosen))) as pool:
        jobs = {name: pool.submit(reproduce, name, given.out, data) for name in chosen}
        sections = {name: job.result() for name, job in jobs.items()}
    summaries = {name: paper.SUMMARY for name, paper in PAPERS.items()}
    print(f"Wrote {write_page(given.out, sections, summaries)}")


if __name__ == "__main__":
    main()
