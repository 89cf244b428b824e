"""Where a study's fits run: in this process, in local ones, or on a Dask cluster.

Each function yields (index, result) as tasks finish. The result of one that killed its process is
None.
"""

import os
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from typing import Any

import loky

Results = Generator[tuple[int, Any], None, None]

_IDLE = 600  # seconds after which the workers of a killed study leave
_ONE_THREAD = ["NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"]


def cores() -> int:
    """Return how many cores this process may use, within any container's quota."""
    return loky.cpu_count()


def here(tasks: Sequence[Callable]) -> Results:
    """Run the tasks one by one."""
    for index, task in enumerate(tasks):
        yield index, task()


def in_processes(tasks: Sequence[Callable], workers: int) -> Results:
    """Run the tasks in loky's processes, which take functions defined in a notebook."""
    settings = dict.fromkeys(_ONE_THREAD, "1") | {"EPILIB_PROGRESS": "0"}
    if "MPLBACKEND" in os.environ:  # a kernel's backend needs the kernel
        settings["MPLBACKEND"] = "Agg"
    waiting, suspects = deque(range(len(tasks))), deque[int]()
    while waiting or suspects:
        size = min(workers, len(waiting) + len(suspects))
        pool = loky.ProcessPoolExecutor(size, timeout=_IDLE, env=settings)
        running: dict[Any, int] = {}
        try:
            while waiting or suspects or running:
                # A crash takes down every running task, so each of those then runs alone.
                alone = bool(suspects)
                queue = suspects if alone else waiting
                while queue and len(running) < (1 if alone else workers):
                    running[pool.submit(tasks[queue[0]])] = queue[0]
                    queue.popleft()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    result = future.result()
                    yield running.pop(future), result
        except BrokenExecutor as error:
            if not isinstance(error, loky.process_executor.TerminatedWorkerError):
                raise
            if alone:
                yield from ((index, None) for index in running.values())
            else:
                suspects.extend(running.values())
        finally:
            pool.shutdown(kill_workers=bool(running))


def on_cluster(tasks: Sequence[Callable], client: Any) -> Results:
    """Run the tasks through a Dask client, whose scheduler repeats those of a lost worker."""
    from distributed import KilledWorker, as_completed

    def outcomes(indices: Sequence[int]) -> Results:
        futures = {client.submit(tasks[i], pure=False): i for i in indices}
        try:
            for future in as_completed(futures, loop=client.loop):
                try:
                    yield futures[future], future.result()
                except KilledWorker:
                    yield futures[future], None
        finally:
            client.cancel(list(futures))

    suspects = []
    for index, result in outcomes(range(len(tasks))):
        if result is None:  # it may only have shared its workers with the culprit
            suspects.append(index)
        else:
            yield index, result
    for index in suspects:
        yield from outcomes([index])
