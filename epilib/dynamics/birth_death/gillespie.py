"""Gillespie's direct method (1977, J. Phys. Chem. 81) for a birth-death chain."""

import math
from typing import NamedTuple

import numpy as np

from epilib.foundations import variates
from epilib.foundations.compiling import njit
from epilib.foundations.threads import BETWEEN_CHECKPOINTS, ThreadPool, checkpoint
from epilib.foundations.variates import Stream


class Runs(NamedTuple):
    """By run: the states at the times asked for, when it ended, and its time in each state."""

    paths: np.ndarray
    ends: np.ndarray
    occupancy: np.ndarray


@njit(cache=True, error_model="numpy", nogil=True)
def _run(
    table: np.ndarray,
    lowest: int,
    start_cdf: np.ndarray,
    times: np.ndarray,
    key: Stream,
    outputs: Runs,
    first: int,
    signals: np.ndarray,
) -> None:
    paths, ends, occupancy = outputs
    countdown, horizon, tallied = BETWEEN_CHECKPOINTS, times[-1], occupancy.shape[1] > 0
    for run in range(len(ends)):
        draw, stream = variates.uniform(variates.stream_of(key, first + run))
        n = lowest + np.searchsorted(start_cdf, draw)
        t, row, due = 0.0, 0, times[0]
        while n:
            wait, stream = variates.exponential(stream)
            draw, stream = variates.uniform(stream)
            state = np.uint64(n)
            wait *= table[state, 0]
            if tallied:
                occupancy[run, state] += min(wait, horizon - t)
            t += wait
            if t > due:
                while row < len(times) and times[row] < t:
                    paths[run, row] = n
                    row += 1
                if row == len(times):
                    break
                due = times[row]
            n += 2 * (draw < table[state, 1]) - 1  # a branch would be mispredicted half the time
            if (countdown := countdown - 1) == 0:
                countdown = BETWEEN_CHECKPOINTS
                if checkpoint(signals, run + t / horizon):
                    return
        ends[run] = t
        if tallied and t < horizon < math.inf:
            occupancy[run, 0] = horizon - t
    checkpoint(signals, len(ends))


def simulate(
    births: np.ndarray,
    deaths: np.ndarray,
    start: np.ndarray,
    times: np.ndarray,
    runs: int,
    key: Stream,
    *,
    tallied: bool = False,
) -> Runs:
    """Run from the law `start` on 0..N until the last of `times`, or extinction.

    The occupancy is recorded only if `tallied`.
    """
    table = np.zeros((len(start), 2))  # the mean wait, and the chance of a birth
    table[1:, 0], table[1:, 1] = 1 / (births + deaths), births / (births + deaths)
    low, high = np.flatnonzero(start)[[0, -1]]
    start_cdf = start[low:high].cumsum()
    outputs = Runs(
        np.zeros((runs, len(times)), np.int64),
        np.empty(runs),
        np.zeros((runs, len(start) * tallied)),
    )

    def work(first: int, last: int, signals: np.ndarray) -> None:
        batch = Runs(*(x[first:last] for x in outputs))
        _run(table, int(low), start_cdf, times, key, batch, first, signals)

    with ThreadPool("simulating", runs) as pool:
        pool.run_batches(runs, work)
    return outputs
