"""Laplace's approximation: the stochastic model's likelihood, without simulation.

See Tierney and Kadane (1986, J. Amer. Statist. Assoc. 81); `kalman` finds the mode.
"""

import contextlib
import copy
import itertools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from epilib.dynamics.compartments.model import CompartmentModel
from epilib.dynamics.compartments.renewal import Renewal
from epilib.dynamics.solvers.euler_multinomial import NO_RENEWAL
from epilib.foundations.progress import Progress
from epilib.inference.estimation import multistart, step_bias
from epilib.inference.estimation.optimise import Evaluation, Search
from epilib.inference.estimation.profile_likelihood import ProfileLikelihood
from epilib.inference.filtering import kalman
from epilib.inference.filtering.particle_filter import forecaster
from epilib.inference.filtering.particles import observation_of
from epilib.inference.matching.trajectory_search import (
    TrajectoryLikelihood,
    scattered,
    search_trajectories,
)
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.observation.reports import Reports
from epilib.inference.state_space.results import plausibility, prediction
from epilib.inference.state_space.results.case_fit import CaseFit, reports_table
from epilib.inference.state_space.results.transmission import Transmission

_QUICK = 20_000  # steps × parameters³, up to which all the profiles take a few seconds
_NUDGE = 1e-5  # on the estimation scales
_PARTICLES = 2_000  # in a forecast
_FEW = 5  # cases
_MOST_OPERATIONS = 2e8  # in one sweep of the smoother


class LaplaceLikelihood:
    """The approximate likelihood of a model. It keeps the last mode, to start the next from."""

    def __init__(self, ssm: StateSpaceModel) -> None:
        compiled, self.ssm = ssm.compiled, ssm
        for one in ssm.observed:
            if one.reports.noise not in ("poisson", "negative_binomial"):
                walls = ", whose likelihood has walls" * one.density.is_capped
                raise ValueError(
                    f"fit_laplace needs Poisson or negative-binomial noise, not {one.density.name} "
                    f"noise{walls}; use a particle method"
                )
        for flow in ssm.process_model.noise:
            raise ValueError(
                f"fit_laplace cannot follow the gamma noise on {flow!r}; use "
                "fit_iterated_filtering or fit_mcmc"
            )
        compiled.require_fixed_jumps(())
        n, m, series = len(compiled.compartments), len(compiled.flows), len(ssm.observed)
        d, steps = n + series, len(ssm.grid.times)
        if steps * (d**3 + 100) > _MOST_OPERATIONS:
            raise ValueError(
                f"{steps:,} steps of {n} compartments or lags are too many for Laplace's "
                "approximation; lengthen the step"
            )
        self._linear = self._linear_parts(n, m)
        self._forecasts, self._work = kalman.allocate(
            ssm.rows, n, m, len(compiled.parameters), series
        )
        self._observe()
        self._start: np.ndarray | None = None
        self.mode: np.ndarray | None = None

    def _observe(self) -> None:
        self._observation = observation_of(self.ssm)
        densities: list[Any] = [one.density for one in self.ssm.observed]
        self._variances = np.array([x.in_lanes((), x.scaled_variance) for x in densities])

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state)
        self._observe()  # the addresses were another process's

    def _linear_parts(self, n: int, m: int) -> kalman.LinearParts:
        ssm, d = self.ssm, n + len(self.ssm.observed)
        opening, ageing, effects = np.eye(d), np.eye(d), np.zeros((d, m))
        for f, (source, target) in enumerate(ssm.compiled.ends):
            effects[source, f], effects[target, f] = -1, 1
        opening[n:] = effects[n:] = 0
        for i, one in enumerate(ssm.observed, n):
            if one.counts_flows:
                effects[i, one.counted - n] = 1
            else:
                opening[i, one.counted], effects[i] = 1, effects[one.counted].sum(axis=0)
        if ssm.delta_index != NO_RENEWAL:
            ageing[1:n, 1:n] = np.eye(n - 1, k=-1)
        return kalman.LinearParts(opening, ageing, effects)

    def _model(self, table: np.ndarray) -> kalman.Model:
        ssm, compiled = self.ssm, self.ssm.compiled
        flows = kalman.Flows(compiled.partials.address, compiled.ends, ssm.delta_index)
        return kalman.Model(
            flows, self._linear, ssm.grid, table, self._observation, self._variances
        )

    def logliks(self, theta: np.ndarray, near: np.ndarray | None = None) -> np.ndarray | None:
        """Return each row's term of the log-likelihood, or None if no mode is found."""
        table = self.ssm.parameter_table(theta)
        if self.ssm.start_is_free or self._start is None:
            self._start = np.pad(self.ssm.initial_states(table[:1])[0], (0, len(self.ssm.observed)))
        model, kept = self._model(table), self._forecasts
        for guess in [near, None][near is None :]:
            paths = np.zeros((3, *kept.means.shape))
            paths[0] = 0 if guess is None else guess
            if kalman.find_mode(model, self._start, paths, guess is None, kept, self._work):
                self.mode = paths[0]
                return kept.logliks.copy() if np.isfinite(kept.logliks).all() else None
        return None

    def __call__(self, theta: np.ndarray) -> Evaluation | None:
        """Score theta. The information is the sum of the squares of the rows' gradients."""
        if (logliks := self.logliks(theta)) is None:
            return None
        mode, slopes = self.mode, np.empty((len(theta), len(logliks)))
        for i, nudge in enumerate(_NUDGE * np.eye(len(theta))):
            if (nudged := self.logliks(theta + nudge, mode)) is None:
                return None
            slopes[i] = (nudged - logliks) / _NUDGE
        self.mode, gradient = mode, slopes.sum(axis=1)
        # Far from the maximum every row pulls one way, which is slope and not information.
        slopes -= 0.9 * slopes.mean(axis=1, keepdims=True)
        return Evaluation(theta, logliks.sum(), gradient, slopes @ slopes.T)

    @property
    def terms(self) -> np.ndarray:
        """Each row's term of the log-likelihood, at the last theta."""
        return self._forecasts.logliks.copy()

    def path(self, theta: np.ndarray) -> np.ndarray:
        """Return the most likely states at each row, and then the true counts."""
        self.logliks(theta)
        return np.vectorize(kalman.positive)(self.mode)

    def misfit(self, end: Evaluation) -> multistart.Misfit:
        """Judge the errors of forecasts one report ahead."""
        ssm, kept, values = self.ssm, self._forecasts, self.ssm.values(end.theta)
        counts, found = self.path(end.theta)[:, -len(ssm.observed) :], []
        for i, (one, cases) in enumerate(zip(ssm.observed, ssm.cases_by_row.T, strict=True)):
            if (seen := ~np.isnan(cases)).any():
                errors = kept.innovations[seen, i] / np.sqrt(kept.precisions[seen, i])
                found.append(
                    plausibility.misfit(errors, cases[seen], one.means(counts[seen, i], values))
                )
        return max(found)

    def _starts(self, count: int) -> Iterator[np.ndarray]:
        """Yield the maxima of trajectory matching, if it applies, and the best of a scatter."""
        ssm = self.ssm
        if ssm.delta_index == NO_RENEWAL:
            search = search_trajectories(TrajectoryLikelihood(ssm), None, 0.25)
            yield from (maximum.end.theta for maximum in search.maxima[:1])
        points = scattered(ssm, max(8 * len(ssm.names), 2 * count))
        points[1::2] = (points[1::2] + 3 * ssm.theta0) / 4
        scores = [-np.inf if (x := self.logliks(theta)) is None else x.sum() for theta in points]
        yield from points[np.argsort(np.negative(scores), kind="stable")[:count]]

    def maximise(self, theta0: np.ndarray, starts: int | None) -> ProfileLikelihood:
        """Search from theta0, and then widely."""
        with Progress("fitting") as progress:
            search = Search(progress.counting(self), self.ssm.scales, theta0)
            candidates = itertools.chain([theta0], self._starts(2 * starts if starts else 7))
            multistart.explore(search, candidates, starts, self.misfit, 2)
            result = ProfileLikelihood(search, 1e-8)
        search.likelihood = self
        return result


def surrogate(ssm: StateSpaceModel) -> LaplaceLikelihood | None:
    """Return Laplace's likelihood as a guide to a filter's, with Poisson noise for a binomial."""
    ssm, smooth = copy.copy(ssm), {"binomial": "poisson", "beta_binomial": "negative_binomial"}
    ssm.observed = [
        one.with_noise(smooth[one.density.name], *one.parameters)
        if one.density.name in smooth
        else one
        for one in ssm.observed
    ]
    try:
        return None if ssm.jumps_move else LaplaceLikelihood(ssm)
    except ValueError:
        return None


def assess_step(
    ssm: StateSpaceModel,
    likelihood: LaplaceLikelihood | None,
    theta: np.ndarray,
    prior: np.ndarray | float = 0.1,
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Return a fit's details and remarks on its step's bias, found without Monte Carlo error.

    A `prior` precision holds what the data leave open.
    """
    if ssm.delta_index != NO_RENEWAL:  # a renewal model's step is part of the model
        return {}, []
    found = None
    with contextlib.suppress(ValueError):  # too many steps
        if likelihood:
            finer = LaplaceLikelihood(likelihood.ssm.in_steps_of(ssm.grid.lengths.max() / 2))
            found = step_bias.move_on_halving(
                likelihood, finer, theta, prior + 0 * theta, ssm.bounds
            )
    return step_bias.report(ssm.scales, theta, *(found or (None, 0)))


def fit_laplace(
    cases: Any,
    model: CompartmentModel | Renewal,
    reports: Reports | Mapping[str, Reports],
    *,
    start: Any,
    fixed: Any = None,
    step: float | None = None,
    season: str = "constant",
    knots: int = 6,
    period: float | None = None,
    unit: str | None = None,
    initial_time: Any = None,
    starts: int | None = None,
) -> CaseFit:
    """Fit a stochastic model by Laplace's approximation over its hidden states.

    The states at the reports are taken to be normal about their most likely path. That is close
    while the counts are in the tens or more, and poor where the epidemic may die out; there is a
    warning if over a third are below 5. Nothing is random, and the intervals are profile-likelihood
    ones. The fitted values are that path. ``details["step_bias"]`` has each estimate's "bias" from
    the length of the step, and the value "corrected" for it.

    Parameters
    ----------
    cases, start, fixed, season, knots, period, unit, initial_time, starts
        As for `fit_trajectory`.
    model, step
        As for `particle_filter`.
    reports : Reports, or a dict of them by column
        With Poisson or negative-binomial noise.

    Examples
    --------
    >>> fit = epi.fit_laplace(
    ...     epi.datasets.boarding_school_influenza(),
    ...     epi.sir(),
    ...     epi.Reports(of="prevalence", noise="negative_binomial"),
    ...     start={"beta": 1.5, "gamma": 0.4},
    ...     fixed={"N": 763, "I0": 1, "rho": 0.95, "k": 20},
    ...     step=0.1,
    ... )
    >>> fit.estimates.round(2).to_dict()
    {'beta': 1.84, 'gamma': 0.51}
    """
    ssm = StateSpaceModel.of(
        cases,
        model,
        reports,
        start=start,
        fixed=fixed,
        season=season,
        knots=knots,
        unit=unit,
        period=period,
        initial_time=initial_time,
        step=step,
        stochastic=True,
    )
    ssm.require_free()
    likelihood, starts = LaplaceLikelihood(ssm), multistart.checked_starts(starts)
    result = likelihood.maximise(ssm.theta0, starts)
    theta = result.mle.theta
    result.quick = len(ssm.grid.times) * len(theta) ** 3 <= _QUICK
    multistart.report(result.search, result, likelihood.misfit(result.mle))
    path, values, logliks = likelihood.path(theta), ssm.values(theta), likelihood.terms
    counts, rows = path[:, -len(ssm.observed) :], slice(ssm.lead_in, None)
    fitted = ssm.fitted(counts[rows].T, values) | ssm.states(path[rows])
    review = plausibility.review(ssm, theta, fitted)
    details, remarks = assess_step(ssm, likelihood, theta)
    if (share := np.mean(counts.max(axis=1) < _FEW)) > 1 / 3:
        remarks.append(
            f"{share:.0%} of the true counts are below {_FEW}, where Laplace's approximation is "
            "biased; use this fit as the start of fit_iterated_filtering or fit_mcmc"
        )
        warnings.warn(remarks[-1], stacklevel=2)
    return CaseFit(
        result,
        ssm.series,
        fitted,
        prediction.simulators(ssm, values, "steps"),
        Transmission(ssm, theta),
        clock=ssm.clock(),
        details=details | reports_table(ssm.series, logliks[rows]),
        doubts=review["doubts"],
        remarks=review["remarks"] + remarks,
        forecaster=forecaster(ssm, _PARTICLES, theta[None], result.covariance),
    )
