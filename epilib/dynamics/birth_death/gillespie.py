"""Gillespie's method for a birth-death chain."""

import math

import numpy as np
from numba import njit

from epilib.foundations import threads, variates
from epilib.foundations.threads import BETWEEN_PULSES, pulse
from epilib.foundations.variates import Stream


@njit(cache=True, error_model="numpy", nogil=True)
def _walk(
    table: np.ndarray,
    start: tuple[int, np.ndarray],
    times: np.ndarray,
    key: Stream,
    outputs: tuple,
    first: int,
    signals: np.ndarray,
) -> None:
    paths, ends, occupancy = outputs
    countdown, horizon, tallied = BETWEEN_PULSES, times[-1], occupancy.shape[1] > 0
    for run in range(len(ends)):
        draw, stream = variates.uniform(variates.stream_of(key, first + run))
        n = start[0] + np.searchsorted(start[1], draw)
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
                countdown = BETWEEN_PULSES
                if pulse(signals, run + t / horizon):
                    return
        ends[run] = t
        if tallied and t < horizon < math.inf:
            occupancy[run, 0] = horizon - t
    pulse(signals, len(ends))


def simulate(
    births: np.ndarray,
    deaths: np.ndarray,
    start: np.ndarray,
    times: np.ndarray,
    runs: int,
    key: Stream,
    *,
    tallied: bool = False,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run from the law `start` on 0..N until the last of `times`, or extinction.

    Return the states at `times`, when each run ended and, if `tallied`, its time in each state.
    """
    table = np.zeros((len(start), 2))  # the mean wait, and the chance of a birth
    table[1:, 0], table[1:, 1] = 1 / (births + deaths), births / (births + deaths)
    low, high = np.flatnonzero(start)[[0, -1]]
    thresholds = (int(low), start[low:high].cumsum())
    outputs = (
        np.zeros((runs, len(times)), np.int64),
        np.empty(runs),
        np.zeros((runs, len(start) * tallied)),
    )

    def work(first: int, last: int, signals: np.ndarray) -> None:
        _walk(table, thresholds, times, key, tuple(x[first:last] for x in outputs), first, signals)

    threads.run_all(runs, work)
    return outputs
