"""One pass of the particles through the data: a plain one, or one of IF2's."""

import itertools
import math
import threading
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from epilib.dynamics.solvers import simulation
from epilib.dynamics.solvers.euler_multinomial import LANES, Process, empty_lanes
from epilib.dynamics.solvers.schedule import TimeGrid, rounded
from epilib.foundations import checks, variates
from epilib.foundations.threads import MOST_NUMBERS, ThreadPool
from epilib.foundations.variates import Stream
from epilib.inference.filtering import bootstrap_kernel
from epilib.inference.filtering.bootstrap_kernel import (
    LOGLIK,
    MOMENTS,
    Model,
    ParticleArrays,
    RandomWalk,
    Workspace,
)
from epilib.inference.state_space.model import StateSpaceModel, at_least_one
from epilib.inference.state_space.observation import log_density

_MOST_MOVES = 1e11  # of one particle by one step: about an hour
_BETWEEN_TICKS = 500_000  # moves
_WORTH_THREADS = 8_000  # moves in one row


def checked_work(ssm: StateSpaceModel, particles: Any, passes: int, copies: int = 1) -> int:
    """Return `particles`, checked so that the passes fit in memory and in about an hour."""
    particles = checks.whole("particles", particles, 1)
    width = len(ssm.compiled.compartments) + len(ssm.compiled.flows) + len(ssm.names) + 3
    if particles * width * copies > MOST_NUMBERS:
        raise ValueError(
            f"particles={particles:,} need more than the limit of {2 * MOST_NUMBERS:,} numbers; "
            "use fewer, in more replicates. Paths and chains each multiply the need"
        )
    each = len(ssm.grid.times) + len(ssm.cases_by_row)
    if (moves := (particles + 20) * passes * each) > _MOST_MOVES:
        raise ValueError(
            f"particles={particles:,} in {passes:,} passes need {moves:.1e} steps in all, and the "
            f"limit is {_MOST_MOVES:.0e}; use fewer of either, or lengthen the step"
        )
    return particles


def repeatable(values: Any, digits: int) -> np.ndarray:
    """Round a setting of a random search, whose last bits would change what a seed draws."""
    return np.vectorize(lambda x: float(f"{x:.{digits}g}"))(values)[()]


def repeatable_theta(theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Round the start of a random search likewise, to a sixteenth of 1 / √precision or finer.

    An optimiser's last digits differ between machines.
    """
    grid = 2.0 ** -np.ceil(np.log2(np.maximum(256 * precision, 2.0**24)) / 2)
    return np.round(theta / grid) * grid


def logmeanexp(logliks: Any) -> tuple[float, float]:
    """Return the log of the mean of several likelihoods, and its jackknife standard error."""
    logliks, count = np.asarray(logliks), len(logliks)
    if np.isinf(largest := logliks.max()):
        return -math.inf, math.inf
    shares = np.exp(logliks - largest)
    # se² = (n − 1) Var(estimates without one). The largest is deleted, as subtracting it cancels.
    without = np.log(np.maximum(shares.sum() - shares, 1e-300))
    without[logliks.argmax()] = special.logsumexp(np.delete(logliks, logliks.argmax())) - largest
    error = math.sqrt((count - 1) * without.var()) if np.isfinite(without).all() else math.inf
    return float(largest + math.log(shares.mean())), error


class Particles:
    """The particles of one filter, which may make many passes.

    With `moments`, a pass also records the filtered means and variances, and raises any fault. The
    last `depth` rows of states are kept.

    Attributes
    ----------
    record : numpy.ndarray
        After a pass, each row as `bootstrap_kernel.resample` fills it.
    failed : int or None
        The row at which the last pass lost every particle.
    """

    def __init__(
        self,
        ssm: StateSpaceModel,
        size: int,
        pool: ThreadPool,
        *,
        moments: bool = False,
        depth: int = 2,
    ) -> None:
        self.ssm, self.size, self._pool, self._moments = ssm, size, pool, moments
        compiled, self._rows = ssm.compiled, len(ssm.cases_by_row)
        self._n = n = len(compiled.compartments)
        self._states = np.zeros((depth, size, n + 1 + len(compiled.flows)))
        self._ancestors = np.empty((depth, size), np.int64)
        self._counts, self._weights = np.empty((2, size))
        self.record = np.zeros((self._rows, MOMENTS + moments * 2 * (n + 1)))
        self.failed: int | None = None
        self._start: np.ndarray | None = None
        self._workspaces: dict[tuple[int, int], Workspace] = {}
        self._process = Process(
            compiled.rates.address,
            compiled.ends,
            ssm.delta_index,
            lanes_are_full=True,
            linear_exits=False,
        )
        self._density = log_density(ssm.reports.noise)
        scales = [(scale.low, scale.high, scale.unit or 0) for scale in ssm.transforms]
        self._scales = np.array(scales, float).reshape(-1, 3)

    def filter(self, theta: np.ndarray, key: Stream) -> float:
        """Return the log-likelihood of one pass at some parameters."""
        model = self._model(theta, self.ssm.grid_at(theta))
        still = RandomWalk(np.empty(0, np.int64), self._scales, np.empty(0))
        return self._pass(model, model.parameters[:1], np.empty((2, self.size, 0)), still, key)

    def perturbed_pass(self, thetas: np.ndarray, sd: np.ndarray, key: Stream) -> float:
        """Filter while each particle's parameters take normal steps; `thetas` become their ends."""
        ssm, both = self.ssm, np.stack([thetas, thetas])
        model = self._model(ssm.theta0, ssm.grid_at(thetas.mean(axis=0), varied=True))
        at_start = np.tile(model.parameters[0], (self.size, 1))
        for column, scale, x in zip(ssm.free_columns, ssm.transforms, thetas.T, strict=True):
            at_start[:, column] = scale.to_natural(x.clip(*scale.bounds))
        walk = RandomWalk(ssm.free_columns, self._scales, sd)
        loglik = self._pass(model, at_start, both, walk, key)
        row = self._rows if self.failed is None else self.failed  # a failed pass still teaches
        thetas[:] = both[row % 2, self._ancestors[row % len(self._states)]]
        return loglik

    def _model(self, theta: np.ndarray, grid: TimeGrid) -> Model:
        ssm, table = self.ssm, self.ssm.parameter_table(theta)
        return Model(self._process, grid, table, ssm.counted, self._density, ssm.cases_by_row)

    def _pass(
        self, model: Model, at_start: np.ndarray, thetas: np.ndarray, walk: RandomWalk, key: Stream
    ) -> float:
        """Filter every row, from the states that the parameters `at_start` give."""
        ssm, pool, size, key = self.ssm, self._pool, self.size, np.uint64(key)
        if ssm.start_is_free or self._start is None:
            starts = ssm.initial_states(at_start if ssm.start_is_free else at_start[:1])
            outside = math.inf + starts[:, :1]  # NaN, for an impossible start
            self._start = np.hstack([rounded(at_least_one(starts)), outside])
        self._states[0, :, : self._n + 1] = self._start
        self._ancestors[0], self.failed = np.arange(size), None
        arrays = ParticleArrays(self._states, thetas, self._ancestors, self._counts, self._weights)
        row, moves = 0, size * (1 + len(ssm.grid.times) / self._rows)
        shared = moves > _WORTH_THREADS and not pool.is_busy
        while row < self._rows:
            if shared or self._moments or moves > _BETWEEN_TICKS:  # one row, in several parts
                parts, end = max(pool.threads * shared, int(moves / _BETWEEN_TICKS), 1), row + 1
                spans = itertools.pairwise(size * i // parts for i in range(parts + 1))
                pool.map(partial(self._propagate, model, arrays, walk, key, row), list(spans))
                reached = row + bootstrap_kernel.resample(arrays, key, row, self.record)
            else:  # several rows in one call
                end = min(row + int(_BETWEEN_TICKS / moves), self._rows)
                work = self._workspace(model, walk)
                reached = bootstrap_kernel.filter_rows(
                    model, arrays, walk, key, row, end, work, self.record
                )
            pool.tick((end - row) / self._rows)
            if reached < end:
                self.failed = reached
                return -math.inf
            row = end
        return float(self.record[:, LOGLIK].sum())

    def _propagate(
        self,
        model: Model,
        arrays: ParticleArrays,
        walk: RandomWalk,
        key: Stream,
        row: int,
        span: tuple[int, int],
    ) -> None:
        self._pool.tick()
        work = self._workspace(model, walk)
        particle, t = bootstrap_kernel.propagate_and_weight(
            model, arrays, walk, key, row, *span, work
        )
        if self._moments and particle >= 0:
            tally = self._states[(row + 1) % len(self._states), particle]
            raise simulation.fault(self.ssm.compiled, t, tally, self.ssm.schedule.values_at(t))

    def _workspace(self, model: Model, walk: RandomWalk) -> Workspace:
        """Return this thread's own."""
        if (owner := (threading.get_ident(), len(walk.sd))) not in self._workspaces:
            sizes = self._states.shape[2], len(model.process.ends), model.parameters.shape[1]
            self._workspaces[owner] = Workspace(
                empty_lanes(*sizes), np.zeros((LANES, len(walk.sd)))
            )
        return self._workspaces[owner]

    def failure(self, rho: float) -> str:
        """Say at which report the last pass lost every particle, and why."""
        ssm, row = self.ssm, self.failed or 0
        alive = self._states[(row + 1) % len(self._states), :, self._n] > 0
        report = max(row - ssm.lead_in, 0)
        y, counts = ssm.series.cases[report], self._counts[alive]
        if not counts.size:
            why = "the parameters make the start, or a rate, impossible"
        elif rho == 0:
            why = "with rho = 0 nothing can be reported"
        elif not counts.any():
            why = (
                f"no particle had any {ssm.reports.of} to report. The epidemic had died out or "
                "not begun: try other parameters, more particles, or imported cases"
            )
        else:
            need = "exactly" if rho == 1 else "at least"
            why = (
                f"{ssm.reports.noise} noise needs a true count of {need} that, and the "
                f"particles' run from {counts.min():g} to {counts.max():g}. Try other parameters, "
                "more particles, or negative-binomial noise"
            )
        when = str(ssm.series.index()[report]).removesuffix(" 00:00:00")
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
