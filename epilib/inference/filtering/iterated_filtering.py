"""Fitting by iterated filtering: maximum likelihood for a model that can only be simulated."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epilib.dynamics.compartments.model import CompartmentModel
from epilib.dynamics.compartments.renewal import Renewal
from epilib.foundations import checks, variates
from epilib.foundations.checks import Seed
from epilib.foundations.threads import ThreadPool
from epilib.foundations.variates import Stream
from epilib.inference.estimation import multistart
from epilib.inference.estimation.fit import Fit
from epilib.inference.estimation.mcap import NoisyProfile
from epilib.inference.estimation.optimise import Evaluation, inverse
from epilib.inference.estimation.profile_likelihood import Curve, Wald
from epilib.inference.estimation.transforms import to_natural
from epilib.inference.filtering.if2 import IF2, REPLICATES, Searches
from epilib.inference.filtering.laplace import assess_step
from epilib.inference.filtering.particle_filter import filtered, forecaster
from epilib.inference.filtering.particles import checked_work, keys, repeatable, repeatable_theta
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.observation.reports import Reports
from epilib.inference.state_space.results import plausibility, prediction
from epilib.inference.state_space.results.case_fit import CaseFit
from epilib.inference.state_space.results.transmission import Transmission

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Profiles(Wald):
    """The best end of the searches. Its covariance is Laplace's, or else bounds nothing."""

    quick = False

    def __init__(self, searches: Searches, loglik: float, key: Stream) -> None:
        self._if2, self._key = searches.if2, key
        self._iterations, theta = max(searches.iterations // 2, 1), searches.best.theta
        laplace = searches.surrogate(theta) if searches.surrogate else None
        self._information = None if laplace is None else laplace.information
        information = 1e-12 * np.eye(len(theta)) if laplace is None else laplace.information
        super().__init__(self._if2.ssm.scales, Evaluation(theta, loglik, 0 * theta, information))
        self.known_covariance = None if laplace is None else self.covariance
        self.points: dict[int, NoisyProfile] = {}

    def _error_and_ridge(self, index: int) -> tuple[float, np.ndarray]:
        """Return a rough standard error, and how the others move along the ridge."""
        unit = np.eye(len(self.names))
        column = inverse(25 * unit if self._information is None else self._information + unit)
        slopes = repeatable(column[index] / column[index, index], 2)
        return float(repeatable(math.sqrt(column[index, index]), 2)), slopes

    def _logliks(self, index: int, points: Any) -> list[float]:
        error, slopes = self._error_and_ridge(index)
        tasks = []
        for x in points:
            shift = x - self.mle.theta[index]
            theta0 = self.mle.theta + slopes * np.clip(shift, -4 * error, 4 * error)
            theta0[index] = x
            # A key from the value itself makes a point independent of the order of asking.
            seed = [int(self._key), index, int(np.float32(shift).view(np.uint32))]
            tasks.append((theta0, variates.key(np.random.default_rng(seed))))
        with ThreadPool("profiling", len(tasks) * (self._iterations + REPLICATES)) as pool:
            ends = pool.map(partial(self._if2.run, pool, self._iterations, index), tasks)
        return [end.loglik for end in ends]

    def profile(self, index: int) -> Curve:
        """Return the log-likelihood along one parameter, maximised by IF2 over the others."""
        return lambda value: self._logliks(index, [self.scales[index].to_estimation(value)])[0]

    def interval(self, index: int, threshold: float) -> tuple[float, float]:
        """Return the Monte Carlo adjusted profile interval."""
        if index not in self.points:
            logliks, error = partial(self._logliks, index), self._error_and_ridge(index)[0]
            self.points[index] = NoisyProfile(logliks, self.mle.theta[index], error)
        low, high = map(
            self.scales[index].to_natural, self.points[index].interval(self.maximum - threshold)
        )
        low, high = np.clip([low, high], *self.scales[index].limits).tolist()
        return min(low, self.best[index]), max(high, self.best[index])


class IteratedFit(CaseFit):
    """A `CaseFit` whose log-likelihood has a Monte Carlo `standard_error`."""

    standard_error: float

    def plot(self, ax: Axes | None = None, *, parameter: str | None = None) -> Axes:
        """Draw the data against their filtered means, or else a parameter's noisy profile."""
        from epilib.plotting.plots import plot_profile

        if parameter is None:
            return super().plot(ax)
        self._interval(index := self._index(parameter), 0.95)
        points, drop = self._result.points[index], self.log_likelihood - self._threshold(0.95)
        (grid, curve, cut), kept = points.smoothed(drop), points.usable(drop)
        natural, estimate = self._result.scales[index].to_natural, self._result.best[index]
        ax = plot_profile(natural(grid), curve.tolist(), parameter, estimate, cut, ax)
        ax.plot(natural(points.x[kept]), points.y[kept], "k.")
        return ax

    def _table(self) -> pd.DataFrame:
        return self.estimates.to_frame().map("{:.4g}".format)

    def _caption(self) -> str:
        return (
            f"Log-likelihood {self.log_likelihood:.2f} ± {self.standard_error:.2f}; {self.message}."
        )


def _details(ssm: StateSpaceModel, searches: Searches) -> dict[str, pd.DataFrame]:
    traces = {}
    for i, runs in enumerate(zip(*searches.rounds, strict=True)):
        rows = [to_natural(ssm.transforms, theta) for run in runs for theta in run.means]
        traces[i] = pd.DataFrame(rows, range(1, len(rows) + 1), ssm.names)
        traces[i]["log_likelihood"] = np.concatenate([run.logliks for run in runs])
    ends = [trace.iloc[-1] for trace in traces.values()]
    table = pd.DataFrame(ends, pd.RangeIndex(len(ends), name="start"))
    table[["log_likelihood", "standard_error"]] = [
        (x.loglik, x.standard_error) for x in searches.rounds[-1]
    ]
    return {"traces": pd.concat(traces, names=["start", "iteration"]), "starts": table}


def fit_iterated_filtering(
    cases: Any,
    model: CompartmentModel | Renewal,
    reports: Reports | Mapping[str, Reports],
    *,
    start: Any,
    fixed: Any = None,
    particles: int = 2_000,
    iterations: int | None = None,
    starts: int = 2,
    perturbation: Any = None,
    cooling: float = 0.1,
    step: float | None = None,
    season: str = "constant",
    knots: int = 6,
    period: float | None = None,
    unit: str | None = None,
    initial_time: Any = None,
    rng: Seed = None,
) -> IteratedFit:
    """Maximise a stochastic model's likelihood by IF2 (Ionides et al. 2015).

    Each particle carries parameters of its own, which take random steps that shrink from one pass
    to the next. ``details["traces"]`` follows each start by iteration, and ``details["starts"]``
    has their ends. ``converged`` means that the best two ends agree within Monte Carlo error, and
    that the maximum of Laplace's approximation, or else a further search, scores no higher. A lone
    search must also have levelled off. The fitted values are filtered means.
    ``details["step_bias"]`` is as for `fit_laplace`.

    ``intervals()`` profiles each parameter by at least 16 more searches, and allows for their Monte
    Carlo error. The bounds of ``transmission()`` are Laplace's; where `fit_laplace` does not
    apply, they bound nothing.

    Parameters
    ----------
    cases, start, fixed, season, knots, period, unit, initial_time
        As for `fit_trajectory`.
    model, reports, particles, step
        As for `particle_filter`.
    iterations : int, optional
        Passes of each search. By default there are 50, and then 50 more from the best point known,
        up to three times, until the fit has converged.
    starts : int
        How many searches to make: one from `start`, and the rest from points around it.
    perturbation : number or dict, optional
        The standard deviation of a parameter's first steps, on its logarithmic or logit scale. By
        default it is 0.2 / √n at each of n reports. A parameter that only sets the initial state
        steps once in a pass, by 0.1.
    cooling : number
        The share of the perturbation that is left in the last iteration.
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> fit = epi.fit_iterated_filtering(
    ...     epi.datasets.boarding_school_influenza(),
    ...     epi.sir(),
    ...     epi.Reports(of="prevalence", noise="negative_binomial"),
    ...     start={"beta": 1.5, "gamma": 0.4},
    ...     fixed={"N": 763, "I0": 1, "rho": 0.95, "k": 20},
    ...     step=0.1,
    ...     rng=1,
    ... )
    >>> fit.estimates.round(1).to_dict()
    {'beta': 1.9, 'gamma': 0.5}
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
    ssm.require_free(smooth=False)
    rounds = 4 if iterations is None else 1
    iterations = checks.whole("iterations", 50 if iterations is None else iterations, 1, 100_000)
    starts = checks.whole("starts", starts, 1, 1_000)
    passes = starts * (iterations + REPLICATES) + REPLICATES
    if2 = IF2(ssm, checked_work(ssm, particles, passes), perturbation, cooling)
    if isinstance(start, Fit):
        ssm.theta0 = repeatable_theta(ssm.theta0, (4 * if2.sd) ** -2)
    last_key, profile_key, key = keys(variates.key(rng), 3)
    searches = Searches(if2, iterations, starts)
    for own in keys(key, rounds):
        with ThreadPool("iterating", passes) as pool:
            if searches.advance(pool, own):
                break
    with ThreadPool("filtering", REPLICATES) as pool:
        # Fresh filters, since the best of several noisy scores is too high.
        theta = searches.best.theta
        final = filtered(ssm, theta, last_key, pool, particles=if2.particles, replicates=REPLICATES)
    if final.failure:
        raise ValueError(
            f"no start led to values that allow the data. At the end, {final.failure}"
            + plausibility.causes(ssm)
        )
    result = _Profiles(searches, final.log_likelihood, profile_key)
    fitted = final._fitted(ssm.series.index())
    result.unidentified = searches.unidentified
    if searches.doubt:
        result.doubts.append(f"the search has not finished: {searches.doubt}")
    if starts == 1:
        result.remarks.append(multistart.LOCAL)
    review = plausibility.review(ssm, theta, fitted)
    details, remarks = assess_step(ssm, searches.surrogate, theta)
    fit = IteratedFit(
        result,
        ssm.series,
        fitted,
        prediction.simulators(ssm, ssm.values(theta), "steps"),
        Transmission(ssm, theta),
        clock=ssm.clock(),
        details=_details(ssm, searches) | details | {"reports": final.reports},
        doubts=review["doubts"],
        remarks=review["remarks"] + remarks,
        forecaster=forecaster(ssm, if2.particles, theta[None], result.known_covariance),
    )
    fit.standard_error = final.standard_error or 0.0
    return fit
