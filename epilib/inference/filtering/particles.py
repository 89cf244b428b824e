"""One pass of the particles through the data: a plain one, or one of IF2's."""

import itertools
import math
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from epilib.dynamics.solvers import simulation
from epilib.dynamics.solvers.euler_multinomial import Lanes, empty_lanes, process_of
from epilib.dynamics.solvers.schedule import TimeGrid, rounded
from epilib.foundations import checks, variates
from epilib.foundations.threads import MOST_NUMBERS, ThreadPool
from epilib.foundations.variates import Stream
from epilib.inference.filtering import bootstrap_kernel
from epilib.inference.filtering.bootstrap_kernel import (
    LOGLIK,
    MOMENTS,
    Model,
    Observation,
    ParticleArrays,
    RandomWalk,
)
from epilib.inference.state_space.model import StateSpaceModel

_MOST_MOVES = 1e11  # of one particle by one step: about an hour
_BY_INVERSION = 64.0  # the mean below which full lanes count up from 0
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
    each = len(ssm.grid.times) + ssm.rows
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


def observation_of(ssm: StateSpaceModel, varied: Sequence[int] = ()) -> Observation:
    """Return the reports as kernels take them, for lanes that differ in the `varied` parameters."""
    n, densities = len(ssm.compiled.compartments), []
    counted = np.zeros((len(ssm.observed), n + 1 + len(ssm.compiled.flows)), np.int64)
    for one, first, row in zip(ssm.observed, ssm.first_columns.tolist(), counted, strict=True):
        row[one.counted + (one.counted >= n)] = 1  # a solution has no column for the outside
        own = [i - first for i in varied if 0 <= i - first < len(one.parameters)]
        densities.append(one.density.in_lanes(own))
    return Observation(counted, np.array(densities), ssm.first_columns, ssm.cases_by_row)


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
        compiled, self._rows = ssm.compiled, ssm.rows
        self._n = n = len(compiled.compartments)
        self._states = np.zeros((depth, size, n + 1 + len(compiled.flows)))
        self._ancestors = np.empty((depth, size), np.int64)
        self._counts, self._weights = np.empty((len(ssm.observed), size)), np.empty(size)
        self.record = np.zeros((self._rows, MOMENTS + moments * 2 * (n + len(ssm.observed))))
        self.failed: int | None = None
        self._start: np.ndarray | None = None
        self._lanes: dict[int, Lanes] = {}
        self._parts: dict[bool, tuple] = {}
        scales = [(scale.low, scale.high, scale.unit or 0) for scale in ssm.transforms]
        self._scales = np.array(scales, float).reshape(-1, 3)

    def filter(self, theta: np.ndarray, key: Stream) -> float:
        """Return the log-likelihood of one pass at some parameters."""
        model, (thetas, still) = self._model(theta, self.ssm.grid_at(theta)), self._no_walk()
        return self._pass(model, model.parameters[:1], thetas, still, key)

    def _no_walk(self) -> tuple[np.ndarray, RandomWalk]:
        still = RandomWalk(np.empty(0, np.int64), self._scales, np.empty(0))
        return np.empty((2, self.size, 0)), still

    def run_on(self, theta: np.ndarray, steps: int, runs: int, key: Stream) -> tuple[float, Any]:
        """Filter all but the last rows; then carry some of the particles through those.

        Return the log-likelihood and their true counts, series × runs × steps; None on failure.
        """
        self._rows = first = self.ssm.rows - steps
        if (loglik := self.filter(theta, key)) == -math.inf:
            return loglik, None
        rng, slot = np.random.default_rng(variates.stream_of(key, -2)), first % len(self._states)
        ahead = Particles(self.ssm, runs, self._pool)
        parents = self._ancestors[slot, np.resize(rng.permutation(self.size), runs)]
        ahead._states[first % 2], ahead._ancestors[:] = self._states[slot, parents], range(runs)
        model, (thetas, still) = self._model(theta, self.ssm.grid_at(theta)), ahead._no_walk()
        counts, arrays = np.empty((len(self._counts), runs, steps)), ahead._arrays(thetas)
        for i in range(steps):
            ahead._propagate(model, arrays, still, key, first + i, True, (0, runs))
            counts[:, :, i] = ahead._counts
        return loglik, counts

    def perturbed_pass(self, thetas: np.ndarray, sd: np.ndarray, key: Stream) -> float:
        """Filter while each particle's parameters take normal steps; `thetas` become their ends."""
        ssm, both = self.ssm, np.stack([thetas, thetas])
        model = self._model(
            ssm.theta0, ssm.grid_at(thetas.mean(axis=0), varied=True), perturbed=True
        )
        at_start = np.tile(model.parameters[0], (self.size, 1))
        for column, scale, x in zip(ssm.free_columns, ssm.transforms, thetas.T, strict=True):
            at_start[:, column] = scale.to_natural(x.clip(*scale.bounds))
        walk = RandomWalk(ssm.free_columns, self._scales, sd)
        loglik = self._pass(model, at_start, both, walk, key)
        row = self._rows if self.failed is None else self.failed  # a failed pass still teaches
        thetas[:] = both[row % 2, self._ancestors[row % len(self._states)]]
        return loglik

    def _model(self, theta: np.ndarray, grid: TimeGrid, *, perturbed: bool = False) -> Model:
        if perturbed not in self._parts:
            ssm, varied = self.ssm, sorted(self.ssm.free_columns.tolist()) * perturbed
            own = [i for i in varied if i < len(ssm.compiled.parameters)]
            process = process_of(ssm.compiled, ssm.delta_index, own, by_inversion=_BY_INVERSION)
            self._parts[perturbed] = process, observation_of(ssm, varied)
        process, observation = self._parts[perturbed]
        return Model(process, grid, self.ssm.parameter_table(theta), observation)

    def _arrays(self, thetas: np.ndarray) -> ParticleArrays:
        return ParticleArrays(self._states, thetas, self._ancestors, self._counts, self._weights)

    def _pass(
        self, model: Model, at_start: np.ndarray, thetas: np.ndarray, walk: RandomWalk, key: Stream
    ) -> float:
        """Filter every row, from the states that the parameters `at_start` give."""
        ssm, pool, size, key = self.ssm, self._pool, self.size, np.uint64(key)
        if ssm.start_is_free or self._start is None:
            starts = ssm.initial_states(at_start if ssm.start_is_free else at_start[:1])
            outside = math.inf + starts[:, :1]  # NaN, for an impossible start
            self._start = np.hstack([rounded(ssm.without_fractions_of_cases(starts)), outside])
        self._states[0, :, : self._n + 1] = self._start
        self._ancestors[0], self.failed = np.arange(size), None
        arrays, row, moves = self._arrays(thetas), 0, size * (1 + len(ssm.grid.times) / ssm.rows)
        shared = moves > _WORTH_THREADS and not pool.is_busy
        while row < self._rows:
            if shared or self._moments or moves > _BETWEEN_TICKS:  # one row, in several parts
                parts, end = max(pool.threads * shared, int(moves / _BETWEEN_TICKS), 1), row + 1
                spans = itertools.pairwise(size * i // parts for i in range(parts + 1))
                propagate = partial(self._propagate, model, arrays, walk, key, row, self._moments)
                pool.map(propagate, list(spans))
                reached = row + bootstrap_kernel.resample(arrays, key, row, self.record)
            else:  # several rows in one call
                end = min(row + int(_BETWEEN_TICKS / moves), self._rows)
                lanes = self._own_lanes(model)
                reached, _ = bootstrap_kernel.filter_rows(
                    model, arrays, walk, key, (row, end), (0, size), lanes, self.record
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
        strict: bool,
        span: tuple[int, int],
    ) -> None:
        self._pool.tick()
        _, (particle, t) = bootstrap_kernel.filter_rows(
            model, arrays, walk, key, (row, row + 1), span, self._own_lanes(model), self.record[:0]
        )
        if strict and particle >= 0:
            tally = self._states[(row + 1) % len(self._states), particle]
            schedule = self.ssm.schedule._replace(values=model.parameters)
            values = schedule.values_at(t)[: len(self.ssm.compiled.parameters)]
            raise simulation.fault(self.ssm.compiled, t, tally, values)

    def _own_lanes(self, model: Model) -> Lanes:
        """Return this thread's."""
        if (owner := threading.get_ident()) not in self._lanes:
            self._lanes[owner] = empty_lanes(self.ssm.compiled, model.parameters.shape[1])
        return self._lanes[owner]

    def failure(self, theta: np.ndarray) -> str:
        """Say at which report the last pass lost every particle, and why."""
        ssm, row, values = self.ssm, self.failed or 0, self.ssm.values(theta)
        alive = self._states[(row + 1) % len(self._states), :, self._n] > 0
        report = max(row - ssm.lead_in, 0)
        suspects = [
            (
                one,
                counts,
                one.density.logliks(one.cases[report] + 0 * counts, counts, one.values(values)),
            )
            for one, counts in zip(ssm.observed, self._counts[:, alive], strict=True)
            if one.seen[report]
        ] or [(ssm.observed[0], self._counts[0, :0], np.empty(0))]
        one, counts, logliks = min(suspects, key=lambda x: np.isfinite(x[2]).sum())
        rho = one.values(values)[0] if isinstance(one.reports.noise, str) else None
        if not counts.size:
            why = "the parameters make the start, or a rate, impossible"
        elif len(suspects) > 1 and np.isfinite(logliks).any():
            why = (
                "no particle allows all the series at once. Try other parameters, or more particles"
            )
        elif rho == 0:
            why = f"with {one.parameters[0]} = 0 nothing can be reported"
        elif not counts.any():
            why = (
                f"no particle had any {one.reports.of} to report. The epidemic had died out or "
                "not begun: try other parameters, more particles, or imported cases"
            )
        else:
            need = "of exactly that" if rho == 1 else "of at least that"
            why = (
                f"{one.density.name} noise needs a true count "
                f"{need if one.density.is_capped else 'that allows it'}, and the "
                f"particles' run from {counts.min():g} to {counts.max():g}. Try other parameters, "
                "more particles, or negative-binomial noise"
            )
        when = str(ssm.series.index()[report]).removesuffix(" 00:00:00")
        seen = f"{one.cases[report]:g} {one.name} at time {when}"
        return f"every particle failed at report {report + 1} ({seen}): {why}"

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
