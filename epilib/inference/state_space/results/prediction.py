"""Simulated reports: from the model's start, or on from the last report."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from epilib.dynamics.solvers import simulation
from epilib.dynamics.solvers.schedule import in_whole_people
from epilib.foundations import checks, threads, variates
from epilib.foundations.threads import ThreadPool
from epilib.foundations.variates import Stream
from epilib.inference.estimation.multistart import even_points
from epilib.inference.estimation.optimise import inverse, principal_axes
from epilib.inference.state_space.case_series import CaseSeries
from epilib.inference.state_space.model import StateSpaceModel

_MOST_STEPS = 10_000


def _true_counts(
    ssm: StateSpaceModel, values: dict, process: str, runs: int, key: Stream
) -> np.ndarray:
    """Return what there is to report: series × runs × times."""
    if process == "deterministic":
        return ssm.true_counts(ssm.solve(values)[:, 0])[:, None].repeat(runs, axis=1)
    schedule = ssm.schedule_for(values)
    state = in_whole_people(ssm.compiled, ssm.without_fractions_of_cases(schedule.state))
    step, n = ssm.step if process == "steps" else None, len(state)
    tallies = simulation.simulate(
        ssm.compiled,
        schedule._replace(state=state),
        runs,
        step,
        key,
        ssm.delta_index,
        not ssm.stochastic,
    )
    tallies[:, :, n:] = np.diff(tallies[:, :, n:], axis=1, prepend=0)
    return ssm.true_counts(tallies[:, ssm.lead_in :])


def _reported(ssm: StateSpaceModel, counts: Any, values: dict, rng: np.random.Generator) -> Any:
    pairs = zip(ssm.observed, counts, strict=True)
    return np.array([one.density.sample(x * 1.0, one.values(values), rng) for one, x in pairs])


def simulate(
    ssm: StateSpaceModel,
    values: dict,
    process: str,
    runs: int,
    restart: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return simulated reports: series × runs × times."""
    if restart:
        raise ValueError("restart=True is for TSIR; give other models a flow of imports")
    return _reported(ssm, _true_counts(ssm, values, process, runs, variates.key(rng)), values, rng)


def simulators(ssm: StateSpaceModel, values: dict, first: str) -> dict[str, Callable]:
    """Return the ways to simulate reports, the usual one first."""
    return {name: partial(simulate, ssm, values, name) for name in [first, *ssm.processes]}


def by_run(series: CaseSeries, cases: np.ndarray) -> pd.DataFrame:
    """Return series × runs × the last times as a table; several series are an outer level."""
    *_, runs, times = cases.shape
    columns = pd.RangeIndex(runs, name="run")
    if len(series.counts) > 1:
        columns = pd.MultiIndex.from_product([series.counts, columns], names=["series", "run"])
    return pd.DataFrame(cases.reshape(-1, times).T, series.index()[-times:], columns)


def loglik_and_counts(ssm: StateSpaceModel, theta: np.ndarray) -> tuple[float, Any]:
    """Return the ODEs' log-likelihood and true counts; −inf and None if they have no solution."""
    values = ssm.values(theta)
    try:
        counts = ssm.true_counts(ssm.solve(values)[:, 0])
    except ValueError:
        return -np.inf, None
    return np.nan_to_num(ssm.logliks(counts, values).sum(), nan=-np.inf, neginf=-np.inf), counts


def run_odes_on(
    ssm: StateSpaceModel, steps: int, _: ThreadPool, theta: np.ndarray, runs: int, __: Stream
) -> tuple[float, Any]:
    """Forecast true counts by the ODEs, as a `Forecaster` asks."""
    loglik, counts = loglik_and_counts(ssm, theta)
    return loglik, None if counts is None else counts[:, None, -steps:].repeat(runs, axis=1)


@dataclass(frozen=True)
class Forecaster:
    """How a result forecasts.

    Attributes
    ----------
    run_on : callable
        Takes the extended model, the steps, a pool, theta, a number of runs and a key. Returns the
        log-likelihood of the data, and the true counts ahead: series × runs × steps.
    thetas : numpy.ndarray
        A row for each draw of a posterior; or the estimate, with a `covariance` if it has one.
    most_draws : int
        How many different thetas the runs share.
    """

    ssm: StateSpaceModel
    run_on: Callable[..., tuple[float, Any]]
    thetas: np.ndarray
    covariance: np.ndarray | None = None
    most_draws: int = 500

    def _moves(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return normal moves of theta, and the most that each may lower the log-likelihood."""
        size = self.thetas.shape[1]
        if self.covariance is None:
            return np.zeros((count, size)), np.full(count, np.inf)
        normals = special.ndtri((even_points(size, count) + rng.random(size)) % 1).clip(-5, 5)
        # Twice what the normal law expects, and some room for a filter's noise.
        return normals @ principal_axes(inverse(self.covariance)).T, (normals**2).sum(axis=1) + 3

    def __call__(self, steps: Any, runs: Any, rng: checks.Seed) -> pd.DataFrame:
        """Forecast."""
        steps = checks.whole("steps", steps, 1, _MOST_STEPS)
        runs = threads.checked_runs(runs, 20 * (steps + 1) * len(self.ssm.observed))
        ssm, generator = self.ssm.extended(steps), checks.generator(rng)
        for name, covariate in ssm.covariates.items():
            if covariate.known_until < ssm.series.times[-1] - 0.5 * ssm.series.step:
                warnings.warn(
                    f"{name} is known only until {ssm.series.written(covariate.known_until)}, and "
                    "the forecast keeps its last value; give later ones in fixed, or in blank rows",
                    stacklevel=3,
                )
        count = min(runs, self.most_draws, len(self.thetas) if self.covariance is None else runs)
        thetas = self.thetas[generator.choice(len(self.thetas), count, count > len(self.thetas))]
        shares = np.diff(np.arange(count + 1) * runs // count)
        keys = generator.integers(2**64, size=count + 1, dtype=np.uint64)
        tasks = zip(thetas, *self._moves(count, generator), shares, keys, strict=False)
        with ThreadPool("forecasting", count + 1) as pool:
            run_on = partial(self.run_on, ssm, steps, pool)
            best = -np.inf if self.covariance is None else run_on(thetas[0], 1, keys[-1])[0]

            def draw(task: tuple) -> tuple[np.ndarray, Any]:
                centre, move, allowed, share, key = task
                # Where the likelihood is not normal, as beside a curved ridge, the move is cut.
                for size in (1, 0.5, 0.25, 0.125, 0) if move.any() else (0,):
                    theta = np.clip(centre + size * move, *ssm.bounds) if size else centre
                    loglik, counts = run_on(theta, share, key)
                    if loglik > best - allowed:
                        break
                return theta, counts

            found = [x for x in pool.map(draw, list(tasks)) if x[1] is not None]
        if 2 * len(found) < count:
            raise ValueError(
                "there is no state to forecast from, since the model cannot explain some report; "
                "particle_filter says which, and why"
            )
        cases = np.hstack([_reported(ssm, x, ssm.values(theta), generator) for theta, x in found])
        # The runs of any filter that failed are made up from the rest.
        return by_run(ssm.series, cases[:, np.resize(generator.permutation(cases.shape[1]), runs)])
