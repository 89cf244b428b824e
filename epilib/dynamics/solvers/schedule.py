"""The numbers of one solution or simulation: its times, its parameters and its start."""

from typing import Any, NamedTuple

import numpy as np

from epilib.dynamics.solvers.codegen import call
from epilib.dynamics.solvers.compiled_model import CompiledModel
from epilib.foundations import checks
from epilib.foundations.checks import by_name
from epilib.foundations.compiling import njit

LARGEST_COUNT = 1e15  # doubles hold every whole number up to here
_MOST_JUMPS = 100_000
_MOST_STEPS = 10**7


class Schedule(NamedTuple):
    """Row i of `values` holds the parameters over piece i, from `edges[i]` to `edges[i + 1]`."""

    times: np.ndarray
    edges: np.ndarray
    values: np.ndarray
    state: np.ndarray

    def values_at(self, times: Any) -> np.ndarray:
        """Return the parameters that hold from a time, or a row for each of several."""
        return self.values[np.searchsorted(self.edges[:-1], times, "right") - 1]


def checked_table(name: str, table: Any, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the times at which a parameter is given, in order, and its value at each."""
    rows = sorted(
        (float(checks.real(f"each time of {name}", t)), float(checks.real(name, value, least)))
        for t, value in table.items()
    )
    if not rows:
        raise ValueError(f"{name} needs a value from the start, and has none")
    times, values = np.array(rows).T
    if (repeated := times[1:][np.diff(times) == 0]).size:
        raise ValueError(f"{name} has two values at time {repeated[0]:g}")
    return times, values


def initial_state(compiled: CompiledModel, values: np.ndarray) -> np.ndarray:
    """Return the starting sizes for some values of the parameters, checked."""
    with np.errstate(all="ignore"):
        state = np.array(compiled.initial(*values), float)
    sizes = state.tolist()
    rounding = 1e-15 * sum(x for x in sizes if 0 < x < np.inf)  # as in N − S0 − I0
    for name, size in zip(compiled.compartments, sizes, strict=True):
        if not -rounding <= size < 1e100:
            raise ValueError(
                f"{name} must start from 0 to 1e100, but these parameters start it at {size:g}"
            )
    return np.maximum(state, 0.0)


def checked_schedule(
    compiled: CompiledModel,
    parameters: Any,
    times: Any,
    start: Any,
    state: np.ndarray | None = None,
) -> Schedule:
    """Check the arguments that solving and simulating share. A given state is not checked."""
    start = float(checks.real("start", start))
    times = checks.times(times, start)
    given = by_name("parameters", parameters, "parameter", compiled.parameters)
    if missing := [name for name in compiled.parameters if name not in given]:
        raise ValueError(f"parameters needs a value for {', '.join(missing)}")
    values, stepwise = np.empty((1, len(given))), {}
    for i, (name, least) in enumerate(zip(compiled.parameters, compiled.least_values, strict=True)):
        if hasattr(given[name], "items"):
            stepwise[i] = checked_table(name, given[name], least)
            if stepwise[i][0][0] > start:
                raise ValueError(f"{name} needs a value from the start, at time {start:g}")
        else:
            values[0, i] = checks.real(name, given[name], least)
    edges = np.array([start, times[-1]])
    if stepwise:
        changes = np.unique(np.concatenate([when for when, _ in stepwise.values()]))
        edges = np.insert(edges, 1, changes[(changes > start) & (changes < times[-1])])
        values = values.repeat(len(edges) - 1, axis=0)
        for i, (when, value) in stepwise.items():
            values[:, i] = value[np.searchsorted(when, edges[:-1], "right") - 1]
    return Schedule(
        times, edges, values, initial_state(compiled, values[0]) if state is None else state
    )


def in_whole_people(
    compiled: CompiledModel, state: np.ndarray, imported: bool = False
) -> np.ndarray:
    """Round a state, keeping its total: the largest fractions are the ones rounded up.

    Less than half a person is refused, unless infection is `imported` and so needs no first case.
    """
    for name, size in zip(compiled.compartments, state, strict=True):
        too_small = 1e-15 * state.sum() < size < 0.5 and not (imported and state.sum() > 2)
        if size > LARGEST_COUNT or too_small:
            raise ValueError(
                f"a simulation counts whole people, up to {LARGEST_COUNT:g}, but {name} starts "
                f"at {size:g}; solve() takes any size"
            )
    return rounded(state * (state >= 0.5))


def rounded(states: np.ndarray) -> np.ndarray:
    """Round each row as `in_whole_people` does, unchecked."""
    counts = np.floor(states)
    ranks = np.argsort(counts - states, kind="stable").argsort()
    return counts + (ranks < (states - counts).sum(axis=-1, keepdims=True).round())


@njit(cache=True)
def resolution(edges: np.ndarray) -> float:
    """Return the precision to which the time of a jump is known."""
    return 4.5e-16 * max(abs(edges[0]), abs(edges[-1]))


@njit(cache=True)
def slack(edges: np.ndarray, step: float) -> float:
    """Return how near a jump must be to the start of a step, to count as at it."""
    return 1e-9 * min(step, edges[-1] - edges[0]) + 4 * resolution(edges)


@njit(cache=True)
def _jump_times(
    may_jump: int, edges: np.ndarray, values: np.ndarray, state: np.ndarray
) -> np.ndarray:
    found, count, answer = np.empty(_MOST_JUMPS), 0, np.empty(1)
    finest, trials = resolution(edges), 0
    for i in range(len(values)):
        t, width = edges[i], edges[i + 1] - edges[i]
        while t < edges[i + 1]:
            until = min(t + width, edges[i + 1])
            call(may_jump, t, until, state, values[i], answer)
            trials += 1
            if count == _MOST_JUMPS or trials > 500 * _MOST_JUMPS:
                return found
            if answer[0] and width > finest:
                width /= 2
                continue
            if answer[0]:
                found[count] = until
                count += 1
            t, width = until, 2 * width
    return found[:count]


def split_at_jumps(compiled: CompiledModel, schedule: Schedule) -> Schedule:
    """Add an edge wherever time makes a rate jump, so that a solver steps over none."""
    if compiled.may_jump is None:
        return schedule
    times, edges, values, state = schedule
    jumps = _jump_times(compiled.may_jump.address, edges, values, state)
    if len(jumps) == _MOST_JUMPS:
        raise ValueError(f"the rates jump more than {_MOST_JUMPS:,} times; solve a shorter stretch")
    inner = np.union1d(edges[1:-1], jumps[jumps < edges[-1]])
    finer = np.insert(edges[[0, -1]], 1, inner)
    return Schedule(times, finer, schedule.values_at(finer[:-1]), state)


class TimeGrid(NamedTuple):
    """Fixed steps through a schedule: each one's time, length and piece, and each row's first."""

    first_steps: np.ndarray
    times: np.ndarray
    lengths: np.ndarray
    pieces: np.ndarray


def time_grid(schedule: Schedule, step: float, cuts: np.ndarray) -> TimeGrid:
    """Take equal steps from each time or cut to the next, as `simulation.simulate` does."""
    near, rows = slack(schedule.edges, step), np.append(schedule.edges[0], schedule.times)
    after = rows.searchsorted(cuts)
    apart = np.minimum(rows[after] - cuts, cuts - rows[after - 1]) > near
    ends = np.union1d(rows, cuts[apart & (np.diff(cuts, prepend=-np.inf) > near)])
    gaps = np.diff(ends)
    counts = np.maximum(np.ceil(gaps / step * (1 - 1e-9) - near / step), 1)
    if counts.sum() > _MOST_STEPS:
        raise ValueError(
            f"step={step:g} makes {counts.sum():.1e} steps, and the limit is "
            f"{_MOST_STEPS:.0e}; lengthen it"
        )
    firsts = np.cumsum([0, *counts]).astype(np.int64)
    spans = np.repeat(np.arange(len(gaps)), np.diff(firsts))
    lengths = gaps[spans] / counts[spans]
    times = ends[spans] + (np.arange(len(spans)) - firsts[spans]) * lengths + near
    pieces = np.searchsorted(schedule.edges[:-1], times, "right") - 1
    return TimeGrid(firsts[ends.searchsorted(rows)], times, lengths, pieces)
