"""The runs of a simulation, by events or by steps.

Events come by Gillespie's direct method (1977, J. Phys. Chem. 81) or, if the rates vary with time,
by thinning (Lewis and Shedler 1979, Naval Res. Logist. Q. 26).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from epilib.dynamics.solvers import dop853, euler_multinomial, odes
from epilib.dynamics.solvers.codegen import LEAN, call
from epilib.dynamics.solvers.compiled_model import CompiledModel
from epilib.dynamics.solvers.euler_multinomial import Lanes, Process
from epilib.dynamics.solvers.schedule import LARGEST_COUNT, Schedule, slack, split_at_jumps
from epilib.dynamics.solvers.simulation import gillespie
from epilib.dynamics.solvers.simulation.gillespie import FLOW, LAST, NEXT
from epilib.foundations import variates
from epilib.foundations.compiling import njit
from epilib.foundations.threads import BETWEEN_CHECKPOINTS, MOST_EVENTS, ThreadPool, checkpoint
from epilib.foundations.variates import Stream
from epilib.foundations.vector_variates import LANES

_MOST_STEPS = 3e10
_LOOPS_BETWEEN_CHECKPOINTS = BETWEEN_CHECKPOINTS // 45  # a loop averages 45 events at most
_PADDING = 16  # keeps the threads' small arrays on separate cache lines

_kernel, _inlined = njit(nogil=True, **LEAN), njit(forceinline=True, **LEAN)


class _Events(NamedTuple):
    """The address and the `changes` of a `gillespie.Loop`; one run's space."""

    loop: int
    changes: np.ndarray
    ends: np.ndarray
    tally: np.ndarray
    clock: np.ndarray
    stream: np.ndarray


class _Proposals(NamedTuple):
    """The addresses of `CompiledModel.rates` and its `bounds`; one run's space."""

    rates: int
    bounds: int
    ends: np.ndarray
    tally: np.ndarray
    scratch: np.ndarray


class _Steps(NamedTuple):
    """A process with its longest step, and its space. `faulty` gets a failed run's tally."""

    process: Process
    longest: float
    lanes: Lanes
    faulty: np.ndarray


@_inlined
def _restart(tally: np.ndarray, state: np.ndarray) -> None:
    for i in range(len(tally)):
        tally[i] = state[i] if i < len(state) else 0.0
    tally[len(state)] = math.inf


@_inlined
def _move(tally: np.ndarray, n: int, ends: np.ndarray, flow: int) -> None:
    tally[ends[flow, 0]] -= 1
    tally[ends[flow, 1]] += 1
    tally[n + 1 + flow] += 1


@_inlined
def _record(tally: np.ndarray, n: int, out: np.ndarray, run: int, row: int) -> None:
    for i in range(out.shape[2]):
        out[run, row, i] = tally[i + (i >= n)]


@_kernel
def _by_gillespie(
    model: _Events,
    schedule: Schedule,
    key: Stream,
    out: np.ndarray,
    first: int,
    signals: np.ndarray,
) -> float:
    """Fill `out` with runs; return the time of a fault, or else NaN."""
    loop, changes, ends, tally, clock, stream = model
    times, edges, values, state = schedule
    n, countdown = len(state), _LOOPS_BETWEEN_CHECKPOINTS
    for run in range(len(out)):
        stream[0], row = variates.stream_of(key, first + run), 0
        _restart(tally, state)
        for piece in range(len(values)):
            p, begin, end, clock[LAST] = values[piece], edges[piece], edges[piece + 1], 0.0
            # Until it is due, an event needs no look at the times.
            due = min(times[row], end) - begin if row < len(times) else 0.0
            while True:
                wait, stream[0] = variates.exponential(stream[0])
                gillespie.call(loop, due, wait, tally, p, changes, clock, stream)
                elapsed = clock[NEXT]
                if not elapsed < due:
                    if math.isnan(elapsed):
                        return begin + clock[LAST]
                    while row < len(times) and times[row] <= min(begin + elapsed, end):
                        _record(tally, n, out, run, row)
                        row += 1
                    if row == len(times) or begin + elapsed >= end:
                        break
                    due = min(times[row], end) - begin
                clock[LAST] = elapsed
                _move(tally, n, ends, int(clock[FLOW]))
                countdown -= 1
                if countdown == 0:
                    countdown = _LOOPS_BETWEEN_CHECKPOINTS
                    if checkpoint(
                        signals, run + (begin + elapsed - edges[0]) / (edges[-1] - edges[0])
                    ):
                        return math.nan
    checkpoint(signals, len(out))
    return math.nan


@_kernel
def _by_thinning(
    model: _Proposals,
    schedule: Schedule,
    key: Stream,
    out: np.ndarray,
    first: int,
    signals: np.ndarray,
) -> float:
    """Propose events at a rate that bounds the true one over a window, and keep their share."""
    address, bounds, ends, tally, rates = model
    times, edges, values, state = schedule
    n, countdown = len(state), BETWEEN_CHECKPOINTS
    for run in range(len(out)):
        stream, row = variates.stream_of(key, first + run), 0
        _restart(tally, state)
        for piece in range(len(values)):
            p, t, end = values[piece], edges[piece], edges[piece + 1]
            window = end - t
            while True:
                if (countdown := countdown - 1) == 0:
                    countdown = BETWEEN_CHECKPOINTS
                    if checkpoint(signals, run + (t - edges[0]) / (edges[-1] - edges[0])):
                        return math.nan
                until = min(t + window, end)
                call(bounds, t, until, tally, p, rates)
                bound = 0.0
                for f in range(len(rates)):
                    bound += abs(rates[f])
                if not bound * (until - t) <= 32:  # so wide a window may give a wasteful bound
                    window /= 4
                    if t + window == t:
                        return t
                    continue
                wait, stream = variates.exponential(stream)
                level, stream = variates.uniform(stream)
                t = min(t + wait / bound, until)
                window = min(max(8 / bound, until - t), 4 * window, edges[-1] - edges[0])
                while row < len(times) and times[row] <= t:
                    _record(tally, n, out, run, row)
                    row += 1
                call(address, t, t, tally, p, rates)
                if not euler_multinomial.are_possible(rates, tally, ends):
                    return t
                level *= bound if t < until else math.inf
                for f in range(len(rates)):
                    if (level := level - rates[f]) < 0:
                        _move(tally, n, ends, f)
                        break
                if t == end:
                    break
    checkpoint(signals, len(out))
    return math.nan


@_kernel
def _by_steps(
    model: _Steps, schedule: Schedule, key: Stream, out: np.ndarray, first: int, signals: np.ndarray
) -> float:
    """Take equal steps from each time or jump to the next, at the rates just after their start."""
    process, longest, lanes, faulty = model
    times, edges, values, state = schedule
    streams, tallies, faults = lanes.streams, lanes.tallies, lanes.fault_times
    near, renews, countdown = slack(edges, longest), process.renews, BETWEEN_CHECKPOINTS
    for run in range(0, len(out), LANES):
        size, piece, begin = min(LANES, len(out) - run), -1, edges[0]
        dt = 0.0
        for j in range(size):
            streams[j], faults[j] = variates.stream_of(key, first + run + j), math.inf
            _restart(tallies[:, j], state)
        for row in range(len(times)):
            left = 0
            while left or (begin < times[row] and faults[0] == math.inf):
                if not left:
                    cut = piece + 1
                    while cut < len(values) and edges[cut] <= begin + near:
                        cut += 1
                    # A renewal model's step is a generation, and cannot be cut.
                    end = times[row] if renews or edges[cut] > times[row] - near else edges[cut]
                    left = max(math.ceil((end - begin) / longest * (1 - 1e-9) - near / longest), 1)
                    dt, begin = (end - begin) / left, end
                t, left = begin - left * dt + near, left - 1
                while piece + 1 < len(values) and edges[piece + 1] <= t:
                    piece += 1
                euler_multinomial.advance(process, values[piece], lanes, size, t, dt)
                if (countdown := countdown - size) <= 0:
                    countdown = BETWEEN_CHECKPOINTS
                    if checkpoint(signals, run + size * (t - edges[0]) / (edges[-1] - edges[0])):
                        return math.nan
            for j in range(size):
                _record(tallies[:, j], len(state), out, run + j, row)
        for j in range(size):
            if faults[j] < math.inf:
                for i in range(len(faulty)):
                    faulty[i] = tallies[i, j]
                return faults[j]
    checkpoint(signals, len(out))
    return math.nan


def _space(size: int) -> np.ndarray:
    return np.zeros(size + _PADDING)[:size]


def _refuse_long_work(
    compiled: CompiledModel, schedule: Schedule, runs: int, step: float | None
) -> None:
    if step is not None:
        if (moves := runs * float(schedule.edges[-1] - schedule.edges[0]) / step) > _MOST_STEPS:
            raise ValueError(
                f"step={step:g} and runs={runs:,} need {moves:.1e} steps, and the limit is "
                f"{_MOST_STEPS:.0e}; lengthen the step, or ask for fewer runs"
            )
        return
    # The ODE's totals estimate the number of events. Its faults are left to the simulation.
    solver = odes.Solver(compiled, schedule._replace(times=schedule.times[-1:]), 1e-4)
    status = solver.advance(20_000)
    if status != dop853.BAD_RATE and (events := runs * solver.moved()) > MOST_EVENTS:
        raise ValueError(
            f"runs={runs:,} would take about {events:.0e} events, and the limit is "
            f"{MOST_EVENTS:.0e}; give step= to move many people at once, or use solve()"
        )


def fault(compiled: CompiledModel, t: float, tally: np.ndarray, values: np.ndarray) -> ValueError:
    """Return the error that says why a run stopped here."""
    return compiled.fault(t, tally, values) or ValueError(
        f"the simulation cannot be continued {compiled.describe(t, tally)}: a rate has no "
        f"bound there, or a flow has moved more than {LARGEST_COUNT:g} people"
    )


def simulate(
    compiled: CompiledModel,
    schedule: Schedule,
    runs: int,
    step: float | None,
    key: Stream,
    delta_index: int = euler_multinomial.NO_RENEWAL,
    linear_exits: bool = False,
) -> np.ndarray:
    """Return counts: runs × times × (compartments, then flows since the start).

    `delta_index` places a renewal model's delta. `linear_exits` is as in a `Process`.
    """
    if step is None and compiled.noisy.size and compiled.intensities(schedule.values).any():
        raise ValueError(
            f"the noise on {compiled.flows[compiled.noisy[0]]!r} cannot be simulated event by "
            "event; give step=, or for a fit process='steps'"
        )
    _refuse_long_work(compiled, schedule, runs, step)
    schedule = split_at_jumps(compiled, schedule) if step else schedule
    thinned = step is None and compiled.varies_in_time
    kernel: Any = _by_steps if step else _by_thinning if thinned else _by_gillespie
    if step:
        process = euler_multinomial.process_of(compiled, delta_index, linear_exits=linear_exits)
    elif thinned:
        addresses = compiled.rates.address, compiled.bounds.address
    else:
        loop = gillespie.loop(compiled, tuple(schedule.values.min(axis=0) < 0))
    out = np.empty((runs, len(schedule.times), len(schedule.state) + len(compiled.flows)), np.int64)

    def work(first: int, last: int, signals: np.ndarray) -> None:
        tally, ends = _space(out.shape[2] + 1), compiled.ends
        model: tuple
        if step:
            model = _Steps(process, step, euler_multinomial.empty_lanes(compiled, 0), tally)
        elif thinned:
            model = _Proposals(*addresses, ends, tally, _space(len(ends)))
        else:
            clock, stream = _space(3), _space(1).view(Stream)
            model = _Events(loop.code.address, loop.changes, ends, tally, clock, stream)
        t = kernel(model, schedule, key, out[first:last], first, signals)
        if not math.isnan(t):
            raise fault(compiled, t, tally, schedule.values_at(t))

    with ThreadPool("simulating", runs) as pool:
        pool.run_batches(runs, work, LANES if step else 1)
    return out
