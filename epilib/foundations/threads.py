"""One pool of threads for compiled code, with a progress bar and open to interruption."""

import itertools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Any, Self

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from epilib.foundations import checks
from epilib.foundations.compiling import njit
from epilib.foundations.progress import Progress

MOST_EVENTS = 2e11  # about an hour on one core
MOST_NUMBERS = 10**8
BETWEEN_CHECKPOINTS = 2**16  # events


@intrinsic
def _fresh_first(_: Any, array: Any) -> Any:
    """Read array[0] from memory each time, since another thread writes it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.load_atomic(data, "monotonic", 8)

    return types.float64(array), generate


@njit(cache=True)
def checkpoint(signals: np.ndarray, runs_done: float) -> bool:
    """Report a kernel's progress, and return whether it should give up."""
    signals[1] = runs_done
    return _fresh_first(signals) != 0  # type: ignore[call-arg]


def checked_runs(runs: Any, numbers_each: int) -> int:
    """Return `runs`, checked so that the output fits in memory."""
    runs = checks.whole("runs", runs, 1)
    if runs * numbers_each > MOST_NUMBERS:
        raise ValueError(
            f"runs={runs:,} of {numbers_each:,} numbers each exceed the limit of "
            f"{MOST_NUMBERS:,} numbers; ask for less, or simulate in batches from one Generator"
        )
    return runs


class ThreadPool:
    """A thread for each core. `total` is the amount of work, in the units that `tick` counts.

    `map` is for short calls of compiled code, and `run_batches` for long ones.
    """

    def __init__(self, task: str, total: float | None = None) -> None:
        self.threads: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
        self.is_busy = self.threads == 1
        self._executor, self._owner = ThreadPoolExecutor(self.threads), threading.get_ident()
        self._progress = Progress(task, None if total is None else 100)
        self._unit, self._done, self._shown, self._over = (total or 100) / 100, 0.0, 0, False

    def tick(self, amount: float = 0) -> None:
        """Record finished work, from any thread; and stop that thread if the pool is closed."""
        if self._over:
            raise CancelledError
        self._done += amount
        if threading.get_ident() == self._owner and (due := int(self._done / self._unit)):
            self._progress.advance(due - self._shown)
            self._shown = due

    def map(self, work: Callable, items: Sequence) -> list:
        """Return the results in order. Only the outermost call with several items uses threads."""
        if self.is_busy or len(items) < 2:
            return [work(item) for item in items]
        queue, results, errors = enumerate(items), [None] * len(items), {}

        def drain() -> None:
            for i, item in queue:
                try:
                    results[i] = work(item)
                except Exception as error:
                    errors[i] = error
                if errors:
                    return

        self.is_busy = True
        helpers = [self._executor.submit(drain) for _ in range(min(self.threads, len(items)) - 1)]
        drain()
        # A helper that has not woken by now would find nothing left to do.
        late = [helper for helper in helpers if not (helper.cancel() or helper.done())]
        while late and wait(late, timeout=0.1).not_done:
            self.tick()
        self.is_busy = False
        if errors:
            raise errors[min(errors)]
        return results

    def run_batches(
        self, runs: int, work: Callable[[int, int, np.ndarray], Any], together: int = 1
    ) -> None:
        """Call `work(first, last, signals)`, which passes the signals to `checkpoint`, on batches.

        Errors are raised in the order of the runs, so the same one whatever the number of threads.
        A batch has `together` runs or more, if that leaves one for each thread.
        """
        threads = min(runs, self.threads)
        count = np.clip(runs // together, threads, 8 * threads)
        spans = itertools.pairwise(np.linspace(0, runs, count + 1).astype(int).tolist())
        signals = np.zeros((count, 16))  # rows on separate cache lines
        try:
            batches = zip(spans, signals, strict=True)
            for future in [self._executor.submit(work, *span, row) for span, row in batches]:
                while wait([future], timeout=0.1).not_done:
                    self.tick(signals[:, 1].sum() - self._done)
                future.result()
        finally:
            signals[:, 0] = 1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._over = True
        self._executor.shutdown()
        self._progress.__exit__(*error)
