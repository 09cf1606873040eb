"""Running independent tasks on the cores of this machine."""

import signal
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from pathlib import Path
from typing import TypeVar

import numpy as np

from atmsim.errors import InputError
from atmsim.network.simulation import Progress

Result = TypeVar("Result")
Task = Callable[[Progress], Result]

# A worker takes a second or two to start, in which this many cells could have been simulated.
WORTH_A_WORKER = 1e8


def no_progress(share: float) -> None:
    """The progress callback for when nobody is watching."""


def worker_count(asked: int | None, tasks: int, work: float) -> int:
    """As many as were asked for; by default all cores, unless the work is too little."""
    if asked is not None and asked < 1:
        raise InputError("must be at least 1.", "workers")
    if asked is None and tasks > 1 and work >= WORTH_A_WORKER:
        import loky

        asked = loky.cpu_count()
    return max(min(asked or 1, tasks), 1)


def completed(
    tasks: Sequence[Task[Result]], workers: int, progress: Progress
) -> Iterator[tuple[int, Result]]:
    """Each task's place and result, as it finishes."""
    if workers > 1:
        yield from _in_processes(tasks, workers, progress)
        return
    for place, task in enumerate(tasks):
        yield place, task(lambda share, before=place: progress((before + share) / len(tasks)))  # type: ignore[misc]


def _in_processes(
    tasks: Sequence[Task[Result]], workers: int, progress: Progress
) -> Iterator[tuple[int, Result]]:
    import loky

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        board = Path(folder) / "progress"  # each task keeps its share done here
        shares = np.memmap(board, float, "w+", shape=len(tasks))
        pool = loky.ProcessPoolExecutor(workers, initializer=_leave_interrupts_to_parent)
        try:
            waiting = {pool.submit(_run, task, board, at): at for at, task in enumerate(tasks)}
            while waiting:
                for future in wait(waiting, timeout=0.1, return_when=FIRST_COMPLETED).done:
                    shares[waiting[future]] = 1
                    yield waiting.pop(future), future.result()
                progress(float(shares.mean()))
        finally:
            pool.shutdown(kill_workers=True)


def _leave_interrupts_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _run(task: Task[Result], board: Path, place: int) -> Result:
    shares = np.memmap(board, float, "r+")
    return task(lambda share: shares.__setitem__(place, share))
