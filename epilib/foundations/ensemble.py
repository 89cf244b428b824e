"""Independent runs of a compiled simulation, on every core and open to interruption."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numba
import numpy as np
from numba import njit, types
from numba.extending import intrinsic

from epilib.foundations import checks
from epilib.foundations.progress import Progress

MOST_EVENTS = 2e11  # about an hour on one core
MOST_NUMBERS = 10**8
BETWEEN_PULSES = 2**16  # events


@intrinsic
def _fresh_first(_: Any, array: Any) -> Any:
    """Read array[0] from memory each time, since another thread writes it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.load_atomic(data, "monotonic", 8)

    return types.float64(array), generate


@njit(cache=True)
def pulse(signals: np.ndarray, runs_done: float) -> bool:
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


def run_all(runs: int, work: Callable[[int, int, np.ndarray], Any]) -> None:
    """Call `work(first, last, signals)` on batches of runs. It releases the GIL and pulses.

    Errors are raised in the order of the runs, so the same one whatever the number of threads.
    """
    threads = min(runs, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    cuts = np.linspace(0, runs, min(runs, 8 * threads) + 1).astype(int).tolist()
    signals, shown = np.zeros((len(cuts) - 1, 16)), 0  # rows on separate cache lines
    with ThreadPoolExecutor(threads) as pool, Progress("simulating", 100) as progress:
        try:
            batches = zip(itertools.pairwise(cuts), signals, strict=True)
            for future in [pool.submit(work, *span, row) for span, row in batches]:
                while wait([future], timeout=0.1).not_done:
                    percent = int(100 * signals[:, 1].sum() / runs)
                    progress.advance(percent - shown)
                    shown = percent
                future.result()
        finally:
            signals[:, 0] = 1
