"""A swarm of particles, and its passes through the data."""

import itertools
import math
import threading
from typing import Any

import numpy as np
from scipy import special

from epilib.dynamics.solvers import euler_multinomial, simulation
from epilib.dynamics.solvers.schedule import rounded
from epilib.foundations import checks, variates
from epilib.foundations.threads import MOST_NUMBERS, Crew
from epilib.foundations.variates import Stream
from epilib.inference.filtering import bootstrap_kernel as kernel
from epilib.inference.state_space.model import lifted
from epilib.inference.state_space.stepped import Stepped

_MOST_MOVES = 1e11  # of one particle by one step: about an hour
_BETWEEN_TICKS = 500_000  # moves
_WORTH_THREADS = 8_000  # moves in one row


def checked_work(problem: Stepped, particles: Any, passes: int, copies: int = 1) -> int:
    """Return `particles`, checked so that the passes fit in memory and in about an hour."""
    particles = checks.whole("particles", particles, 1)
    width = len(problem.system.compartments) + len(problem.system.flows) + len(problem.names) + 3
    if particles * width * copies > MOST_NUMBERS:
        raise ValueError(
            f"particles={particles:,} need more than the limit of {2 * MOST_NUMBERS:,} numbers; "
            "use fewer, in more replicates. Paths and chains each multiply the need"
        )
    each = len(problem.plan[1]) + len(problem.plan[4])
    if (moves := (particles + 20) * passes * each) > _MOST_MOVES:
        raise ValueError(
            f"particles={particles:,} in {passes:,} passes need {moves:.1e} steps in all, and the "
            f"limit is {_MOST_MOVES:.0e}; use fewer of either, or lengthen the step"
        )
    return particles


def repeatable(values: Any, digits: int) -> np.ndarray:
    """Round a setting of a random search, whose last bits would change what a seed draws."""
    return np.vectorize(lambda x: float(f"{x:.{digits}g}"))(values)[()]


def on_grid(theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Round the start of a random search likewise, to a sixteenth of 1 / √precision or finer.

    An optimiser's last digits differ between machines.
    """
    grid = 2.0 ** -np.ceil(np.log2(np.maximum(256 * precision, 2.0**24)) / 2)
    return np.round(theta / grid) * grid


def pooled(heights: Any) -> tuple[float, float]:
    """Return the log of the mean of several likelihoods, and its jackknife standard error."""
    heights, count = np.asarray(heights), len(heights)
    if np.isinf(top := heights.max()):
        return -math.inf, math.inf
    shares = np.exp(heights - top)
    without = np.log(np.maximum(shares.sum() - shares, 1e-300))
    without[heights.argmax()] = special.logsumexp(np.delete(heights, heights.argmax())) - top
    error = math.sqrt((count - 1) * without.var()) if np.isfinite(without).all() else math.inf
    return float(top + math.log(shares.mean())), error


class Swarm:
    """Particles for one thread's task. After a pass, `record` is as `kernel.resample` fills it.

    Attributes
    ----------
    failed : int or None
        The row at which the last pass lost every particle.
    """

    def __init__(
        self, problem: Stepped, size: int, crew: Crew, *, states: bool = False, depth: int = 2
    ) -> None:
        self.problem, self.size, self._crew, self._strict = problem, size, crew, states
        system, self._rows = problem.system, len(problem.plan[4])
        self._n = n = len(system.compartments)
        self._states = np.zeros((depth, size, n + 1 + len(system.flows)))
        self._ancestors = np.empty((depth, size), np.int64)
        self._counts, self._weights = np.empty((2, size))
        self.record = np.zeros((self._rows, 2 + states * 2 * (n + 1)))
        self.failed: int | None = None
        self._spaces: dict[tuple[int, int], tuple] = {}
        self._rule = system.rates.address, system.ends, problem.spread, True, False
        codes = [(scale.low, scale.high, scale.unit or 0) for scale in problem._scales]
        self._codes = np.array(codes, float).reshape(-1, 3)

    def _scratch(self, common: tuple) -> tuple:
        """Return this thread's own space."""
        columns, free = common[0][2].shape[1], len(common[2][0])
        if (owner := (threading.get_ident(), free)) not in self._spaces:
            space = euler_multinomial.batch(self._states.shape[2], len(self._rule[1]), columns)
            self._spaces[owner] = space, np.zeros((euler_multinomial.LANES, free))
        return self._spaces[owner]

    def filter(self, theta: np.ndarray, key: Stream) -> float:
        """Return the log-likelihood of one pass at some parameters."""
        table, nothing = self.problem.table(theta), np.empty(0)
        walk, plan = (np.empty(0, np.int64), self._codes, nothing), self.problem.plan_at(theta)
        return self._pass((plan, table), table[:1], np.empty((2, self.size, 0)), walk, key)

    def wander(self, places: np.ndarray, sizes: np.ndarray, key: Stream) -> float:
        """Make a pass in which each particle's parameters take normal steps; renew `places`."""
        problem, both = self.problem, np.stack([places, places])
        table = problem.table(problem.origin)
        firsts = np.tile(table[0], (self.size, 1))
        for slot, scale, column in zip(problem.slots, problem._scales, places.T, strict=True):
            firsts[:, slot] = scale.to_natural(column.clip(*scale.bounds))
        plan = problem.plan_at(places.mean(axis=0), varied=True)
        height = self._pass((plan, table), firsts, both, (problem.slots, self._codes, sizes), key)
        row = self._rows if self.failed is None else self.failed  # a failed pass still teaches
        places[:] = both[row % 2, self._ancestors[row % len(self._states)]]
        return height

    def _pass(
        self, numbers: tuple, firsts: np.ndarray, places: np.ndarray, walk: tuple, key: Stream
    ) -> float:
        problem, crew, size = self.problem, self._crew, self.size
        starts = problem.starts(firsts if problem.starts_vary else firsts[:1])
        self._states[0, :, : self._n] = rounded(lifted(starts))
        self._states[0, :, self._n] = math.inf + starts[:, 0]  # NaN, for an impossible start
        self._ancestors[0], self.failed = np.arange(size), None
        noise = kernel.NOISES.index(problem.reports.noise)
        model = self._rule, *numbers, problem.counted, noise
        swarm = self._states, places, self._ancestors, self._counts, self._weights
        common, row = (model, swarm, walk, np.uint64(key)), 0
        moves = size * (1 + len(problem.plan[1]) / self._rows)
        shared = moves > _WORTH_THREADS and not crew.is_busy
        while row < self._rows:
            if shared or self._strict or moves > _BETWEEN_TICKS:
                pieces = max(crew.threads * shared, int(moves / _BETWEEN_TICKS), 1)
                end = row + 1
                self._move_in_pieces(common, row, pieces)
                reached = row + kernel.resample(swarm, common[3], row, self.record)
            else:
                end = min(row + int(_BETWEEN_TICKS / moves), self._rows)
                reached = kernel.sweep(*common, (row, end), self._scratch(common), self.record)
            crew.tick((end - row) / self._rows)
            if reached < end:
                self.failed = reached
                return -math.inf
            row = end
        return float(self.record[:, 0].sum())

    def _move_in_pieces(self, common: tuple, row: int, pieces: int) -> None:
        def work(span: tuple[int, int]) -> None:
            self._crew.tick()
            particle, t = kernel.move(*common, row, span, self._scratch(common))
            if self._strict and particle >= 0:
                tally = self._states[(row + 1) % len(self._states), particle]
                raise simulation.fault(
                    self.problem.system, t, tally, self.problem._course.values_at(t)
                )

        cuts = [self.size * i // pieces for i in range(pieces + 1)]
        self._crew.map(work, list(itertools.pairwise(cuts)))

    def failure(self, rho: float) -> str:
        """Say at which report the last pass lost every particle, and why."""
        problem, row = self.problem, self.failed or 0
        alive = self._states[(row + 1) % len(self._states), :, self._n] > 0
        report = max(row - problem._lead, 0)
        y, counts = problem.series.cases[report], self._counts[alive]
        if not counts.size:
            why = "the parameters make the start, or a rate, impossible"
        elif rho == 0:
            why = "with rho = 0 nothing can be reported"
        elif not counts.any():
            why = (
                f"no particle had any {problem.reports.of} to report. The epidemic had died out or "
                "not begun: try other parameters, more particles, or imported cases"
            )
        else:
            need = "exactly" if rho == 1 else "at least"
            why = (
                f"{problem.reports.noise} noise needs a true count of {need} that, and the "
                f"particles' run from {counts.min():g} to {counts.max():g}. Try other parameters, "
                "more particles, or negative-binomial noise"
            )
        when = str(problem.series.index()[report]).removesuffix(" 00:00:00")
        return f"every particle failed at report {report + 1} ({y:g} cases at time {when}): {why}"

    def paths(self, count: int, key: Stream) -> np.ndarray:
        """Return the ancestral lines of some final particles: count × rows × tally."""
        chosen = np.random.default_rng(variates.stream_of(key, -2)).integers(self.size, size=count)
        lines = np.empty((count, self._rows, self._states.shape[2]))
        for row in range(self._rows, 0, -1):
            chosen = self._ancestors[row, chosen]
            lines[:, row - 1] = self._states[row, chosen]
        return lines


def keys(key: Stream, count: int) -> list[Stream]:
    """Return independent keys, for tasks or for passes."""
    return [np.uint64(variates.stream_of(np.uint64(key), i)) for i in range(count)]
