"""Workers on a Dask cluster. Each task carries all that it needs, so they read no files."""

import asyncio
import itertools
import logging
import queue
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from atmsim.errors import InputError
from atmsim.execution.workers import Completed, Task, Workers, attempt, no_progress
from atmsim.network.simulation import Progress
from atmsim.version import __version__

_PATIENCE = 20  # seconds, for the scheduler and for a first worker


def open_workers(count: int | None, scheduler: str | None) -> Workers:
    if scheduler is not None and count is not None:
        raise InputError("is for this machine's cores. Leave it out with a scheduler.", "workers")
    return Workers(count) if scheduler is None else Cluster(scheduler)


class ClusterLost(InputError):
    """The work cannot go on, through no fault of any one task."""

    @classmethod
    def because(cls, cause: str) -> "ClusterLost":
        cure = "Nothing is stored. Start the cluster again, and repeat the command."
        return cls(f"{cause}. {cure}", "scheduler")

    def with_stored(self, what: str, folder: Path | None) -> "ClusterLost":
        if folder is None:
            return self
        cause = self.problem.partition(". ")[0]
        cure = "Repeat the command, with or without a cluster, and it resumes."
        return ClusterLost(f"{cause}. {what} are stored in {folder}. {cure}", "scheduler")


class Cluster(Workers):
    def __init__(self, address: str) -> None:
        super().__init__()
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "needs Dask. Install atmsim with its [cluster] extra.", "scheduler"
            ) from None
        # Dask logs a traceback for each thing that a lost connection breaks.
        self._silenced = [
            log
            for name, log in logging.root.manager.loggerDict.items()
            if name.startswith("distributed")
            and isinstance(log, logging.Logger)
            and not log.disabled
        ]
        for log in self._silenced:
            log.disabled = True
        self._address = address
        self._client: Any = None
        try:
            self._client = Client(address, timeout=_PATIENCE, set_as_default=False)
            self._client.wait_for_workers(1, timeout=_PATIENCE)
        except (OSError, ValueError) as error:
            self.__exit__()
            raise InputError(
                f"found no scheduler with a worker at {address} ({error}). Start `dask scheduler` "
                "and `dask worker ADDRESS`.",
                "scheduler",
            ) from None

    def __exit__(self, *_: object) -> None:
        if self._client:
            with suppress(OSError):
                self._client.close(timeout=2)
        for log in self._silenced:
            log.disabled = False

    def _threads(self) -> int:
        """Of all the workers; it is also how a scheduler that is gone is noticed."""
        client = self._client
        with suppress(OSError, AttributeError, RuntimeError):
            if client.status == "running":
                threads = client.sync(client.scheduler.ncores, callback_timeout=_PATIENCE)
                return sum(threads.values())
        raise ClusterLost.because(f"the scheduler at {self._address} has stopped answering")

    def completed(self, tasks: Sequence[Task], work: float, progress: Progress) -> Completed:
        """Dask itself runs a task again if its worker dies."""
        self.work += work
        waiting, places = iter(enumerate(tasks)), {}
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def submit(count: int) -> None:
            for place, task in itertools.islice(waiting, count):
                with self._watching():
                    future = self._client.submit(_run, __version__, task, pure=False)
                    places[future.key] = place
                    future.add_done_callback(ended.put)

        submit(4 * self._threads() + 4)
        for done in range(1, len(tasks) + 1):
            future = self._next(ended)
            try:
                with self._watching():
                    result = future.result(timeout=3 * _PATIENCE)
            except ClusterLost:
                raise
            except Exception as error:  # the cluster's own: the task returns its exceptions
                result = InputError(
                    f"the cluster could not run it ({error!r}). Is atmsim installed there?"
                )
            future.release()
            yield places.pop(future.key), result
            submit(1)
            progress(done / len(tasks))

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """An error that the loss of the cluster explains is reported as that."""
        try:
            yield
        except (Exception, asyncio.CancelledError):
            self._wait_for_a_worker()
            raise

    def _wait_for_a_worker(self) -> None:
        for _ in range(_PATIENCE):
            if self._threads():
                return
            time.sleep(1)
        raise ClusterLost.because(f"the cluster has had no worker for {_PATIENCE} seconds")

    def _next(self, ended: queue.SimpleQueue[Any]) -> Any:
        while True:
            with suppress(queue.Empty):
                return ended.get(timeout=1)
            self._wait_for_a_worker()


def _run(version: str, task: Task) -> Any:
    if version != __version__:
        return InputError(f"a worker has atmsim {__version__}, not {version}. Install the same.")
    return attempt(task, no_progress)
