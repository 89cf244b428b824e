"""Laplace's approximation: the stochastic model's likelihood, without simulation.

See Tierney and Kadane (1986, J. Amer. Statist. Assoc. 81); `kalman` finds the mode.
"""

import contextlib
import copy
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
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
from epilib.inference.matching.trajectory_search import (
    TrajectoryLikelihood,
    scattered,
    search_trajectories,
)
from epilib.inference.state_space import plausibility, seasonality
from epilib.inference.state_space.case_fit import CaseFit
from epilib.inference.state_space.case_series import CaseSeries
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.observation import Reports, log_density, scaled_variance
from epilib.inference.state_space.transmission import Transmission

_QUICK = 20_000  # steps × parameters³, up to which all the profiles take a few seconds
_NUDGE = 1e-5  # on the estimation scales
_FEW = 5  # cases
_MOST_OPERATIONS = 2e8  # in one sweep of the smoother


class LaplaceLikelihood:
    """The approximate likelihood of a model. It keeps the last mode, to start the next from."""

    def __init__(self, ssm: StateSpaceModel) -> None:
        compiled, self.ssm = ssm.compiled, ssm
        if ssm.reports._is_capped:
            raise ValueError(
                f"Laplace's approximation needs Poisson or negative-binomial noise, not "
                f"{ssm.reports.noise}, whose likelihood has walls; use a particle method"
            )
        compiled.require_fixed_jumps(())
        n, m, rows = len(compiled.compartments), len(compiled.flows), len(ssm.cases_by_row)
        d, steps = n + 1, len(ssm.grid.times)
        if steps * (d**3 + 100) > _MOST_OPERATIONS:
            raise ValueError(
                f"{steps:,} steps of {n} compartments or lags are too many for Laplace's "
                "approximation; lengthen the step"
            )
        self._linear = self._linear_parts(n, m)
        self._forecasts, self._work = kalman.allocate(rows, n, m, len(compiled.parameters))
        self._start: np.ndarray | None = None
        self.mode: np.ndarray | None = None

    def _linear_parts(self, n: int, m: int) -> kalman.LinearParts:
        ssm, opening, ageing = self.ssm, np.eye(n + 1), np.eye(n + 1)
        effects = np.zeros((n + 1, m))
        for f, (source, target) in enumerate(ssm.compiled.ends):
            effects[source, f], effects[target, f] = -1, 1
        opening[n] = effects[n] = 0
        if ssm.reports.of == "prevalence":
            opening[n, ssm.counted], effects[n] = 1, effects[ssm.counted].sum(axis=0)
        else:
            effects[n, ssm.counted - n] = 1
        if ssm.delta_index != NO_RENEWAL:
            ageing[1:n, 1:n] = np.eye(n - 1, k=-1)
        return kalman.LinearParts(opening, ageing, effects)

    def _model(self, table: np.ndarray) -> kalman.Model:
        ssm, compiled, noise = self.ssm, self.ssm.compiled, self.ssm.reports.noise
        flows = kalman.Flows(compiled.partials.address, compiled.ends, ssm.delta_index)
        observation = log_density(noise), scaled_variance(noise).address
        return kalman.Model(flows, self._linear, ssm.grid, table, *observation, ssm.cases_by_row)

    def logliks(self, theta: np.ndarray, near: np.ndarray | None = None) -> np.ndarray | None:
        """Return each row's term of the log-likelihood, or None if no mode is found."""
        table = self.ssm.parameter_table(theta)
        if self.ssm.start_is_free or self._start is None:
            self._start = np.append(self.ssm.initial_states(table[:1])[0], 0)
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

    def path(self, theta: np.ndarray) -> np.ndarray:
        """Return the most likely states at each row, and then the true count."""
        self.logliks(theta)
        return np.vectorize(kalman.positive)(self.mode)

    def misfit(self, end: Evaluation) -> multistart.Misfit:
        """Judge the errors of forecasts one report ahead."""
        ssm, counts = self.ssm, self.path(end.theta)[:, -1]
        seen = ~np.isnan(cases := ssm.cases_by_row)
        errors = self._forecasts.innovations[seen] / np.sqrt(self._forecasts.precisions[seen])
        rho = ssm.rho_and_dispersion(ssm.values(end.theta))[0]
        return plausibility.misfit(errors, cases[seen], rho * counts[seen])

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
    if ssm.reports._is_capped:
        ssm = copy.copy(ssm)
        smooth = "negative_binomial" if ssm.reports._has_dispersion else "poisson"
        ssm.reports = replace(ssm.reports, noise=smooth)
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
    reports: Reports,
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
    reports : Reports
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
    series, form = CaseSeries(cases, unit, fewest=1), seasonality.season(season, knots, period)
    ssm = StateSpaceModel(
        series,
        model,
        reports,
        start=start,
        fixed=fixed,
        season=form,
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
    path, values = likelihood.path(theta), ssm.values(theta)
    fitted = {"fitted": float(values["rho"]) * path[ssm.lead_in :, -1]} | ssm.states(
        path[ssm.lead_in :]
    )
    review = plausibility.review(ssm, theta, fitted["fitted"])
    details, remarks = assess_step(ssm, likelihood, theta)
    if (share := np.mean(path[:, -1] < _FEW)) > 1 / 3:
        remarks.append(
            f"{share:.0%} of the true counts are below {_FEW}, where Laplace's approximation is "
            "biased; use this fit as the start of fit_iterated_filtering or fit_mcmc"
        )
        warnings.warn(remarks[-1], stacklevel=2)
    return CaseFit(
        result,
        ssm.series,
        fitted,
        ssm.simulators(values, "steps"),
        Transmission(ssm, theta),
        clock=ssm.clock(),
        details=details,
        doubts=review["doubts"],
        remarks=review["remarks"] + remarks,
    )
