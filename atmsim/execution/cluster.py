"""Workers on a Dask cluster. Each task carries all that it needs, so they read no files."""

import itertools
from collections.abc import Sequence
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


class Cluster(Workers):
    def __init__(self, address: str) -> None:
        super().__init__()
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "needs Dask. Install atmsim with its [cluster] extra.", "scheduler"
            ) from None
        try:
            self._client = Client(address, timeout=_PATIENCE, set_as_default=False)
            self._client.wait_for_workers(1, timeout=_PATIENCE)
        except (OSError, ValueError) as error:
            raise InputError(
                f"found no scheduler with a worker at {address} ({error}). Start `dask scheduler` "
                "and `dask worker ADDRESS`.",
                "scheduler",
            ) from None

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def completed(self, tasks: Sequence[Task], work: float, progress: Progress) -> Completed:
        """Dask itself runs a task again if its worker dies."""
        from distributed import as_completed

        waiting, places = iter(enumerate(tasks)), {}
        running = as_completed(loop=self._client.loop)

        def submit(count: int) -> None:
            for place, task in itertools.islice(waiting, count):
                future = self._client.submit(_run, __version__, task, pure=False)
                places[future.key] = place
                running.add(future)

        submit(4 * sum(self._client.nthreads().values()) + 4)
        for done, future in enumerate(running, start=1):
            try:
                result = future.result()
            except Exception as error:  # the cluster's own: the task returns its exceptions
                result = InputError(
                    f"the cluster could not run it ({error!r}). Is atmsim installed there?"
                )
            future.release()
            yield places.pop(future.key), result
            submit(1)
            progress(done / len(tasks))


def _run(version: str, task: Task) -> Any:
    if version != __version__:
        return InputError(f"a worker has atmsim {__version__}, not {version}. Install the same.")
    return attempt(task, no_progress)
