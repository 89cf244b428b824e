"""Laplace's approximation: the stochastic model's likelihood, without simulation."""

import copy
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from epilib.dynamics.compartments.model import CompartmentModel
from epilib.dynamics.compartments.renewal import Renewal
from epilib.dynamics.solvers.euler_multinomial import NO_RENEWAL
from epilib.foundations.progress import Progress
from epilib.inference.estimation import multistart, step_bias
from epilib.inference.estimation.optimise import Evaluation, Search
from epilib.inference.estimation.profile_likelihood import ProfileLikelihood
from epilib.inference.filtering import kalman
from epilib.inference.filtering.bootstrap_kernel import NOISES
from epilib.inference.matching.trajectory_search import TrajectoryLikelihood, search_trajectories
from epilib.inference.state_space import plausibility
from epilib.inference.state_space.case_fit import CaseFit
from epilib.inference.state_space.observation import Reports
from epilib.inference.state_space.stepped import Stepped, Timing
from epilib.inference.state_space.transmission import Transmission

_QUICK = 20_000  # steps × parameters³, up to which all the profiles take a few seconds
_NUDGE = 1e-5  # on the estimation scales
_FEW = 5  # cases
_MOST_OPERATIONS = 2e8  # in one sweep of the smoother


class Smoother:
    """The approximate likelihood of a problem. It keeps the last mode, to start the next from."""

    def __init__(self, problem: Stepped) -> None:
        system, self.problem = problem.system, problem
        if problem.reports._is_capped:
            raise ValueError(
                f"Laplace's approximation needs Poisson or negative-binomial noise, not "
                f"{problem.reports.noise}, whose likelihood has walls; use a particle method"
            )
        system.require_fixed_jumps(())
        n, m, rows = len(system.compartments), len(system.flows), len(problem.plan[4])
        d, steps = n + 1, len(problem.plan[1])
        if steps * (d**3 + 100) > _MOST_OPERATIONS:
            raise ValueError(
                f"{steps:,} steps of {n} compartments or lags are too many for Laplace's "
                "approximation; lengthen the step"
            )
        self._matrices = self._linear_parts(n, m)
        shapes = [(), (d,), (d, d), (d, d), (), ()]
        self._kept = tuple(np.zeros((rows, *shape)) for shape in shapes)

        def blank(*shapes: Any) -> tuple:
            return tuple(np.zeros(shape) for shape in shapes)

        flows = blank(m * (1 + n + len(system.parameters)), m, (m, n), (m, m))
        self._work = (flows, blank((d, d), (d, d), (d, m), d)), blank(d, (d, d), d, (d, d))
        self.mode: np.ndarray | None = None

    def _linear_parts(self, n: int, m: int) -> tuple:
        """Return the matrices that start a row's count, age a step's states, and apply moves."""
        problem, opening, ageing = self.problem, np.eye(n + 1), np.eye(n + 1)
        effects = np.zeros((n + 1, m))
        for f, (source, target) in enumerate(problem.system.ends):
            effects[source, f], effects[target, f] = -1, 1
        opening[n] = effects[n] = 0
        if problem.reports.of == "prevalence":
            opening[n, problem.counted], effects[n] = 1, effects[problem.counted].sum(axis=0)
        else:
            effects[n, problem.counted - n] = 1
        if problem.spread != NO_RENEWAL:
            ageing[1:n, 1:n] = np.eye(n - 1, k=-1)
        return opening, ageing, effects

    def _model(self, table: np.ndarray) -> tuple:
        problem, system = self.problem, self.problem.system
        rule = system.partials.address, system.ends, problem.spread
        return rule, problem.plan, table, self._matrices, NOISES.index(problem.reports.noise)

    def heights(self, theta: np.ndarray, near: np.ndarray | None = None) -> np.ndarray | None:
        """Return each row's term of the log-likelihood, or None if no mode is found."""
        table = self.problem.table(theta)
        start = np.append(self.problem.starts(table[:1])[0], 0)
        for guess in [near, None][near is None :]:
            guesses = np.zeros((3, *self._kept[1].shape))
            guesses[0] = 0 if guess is None else guess
            arguments = start, tuple(guesses), guess is None, self._kept, self._work
            if kalman.settle(self._model(table), *arguments):
                self.mode = guesses[0]
                return self._kept[0].copy() if np.isfinite(self._kept[0]).all() else None
        return None

    def __call__(self, theta: np.ndarray) -> Evaluation | None:
        """Score theta. The information is the sum of the squares of the rows' gradients."""
        if (heights := self.heights(theta)) is None:
            return None
        mode, slopes = self.mode, np.empty((len(theta), len(heights)))
        for i, nudge in enumerate(_NUDGE * np.eye(len(theta))):
            if (nudged := self.heights(theta + nudge, mode)) is None:
                return None
            slopes[i] = (nudged - heights) / _NUDGE
        self.mode, gradient = mode, slopes.sum(axis=1)
        # Far from the top every row pulls one way, which is slope and not information.
        slopes -= 0.9 * slopes.mean(axis=1, keepdims=True)
        return Evaluation(theta, heights.sum(), gradient, slopes @ slopes.T)

    def in_steps_of(self, step: float) -> "Smoother":
        """Return the likelihood with another step."""
        return Smoother(self.problem.in_steps_of(step))

    def path(self, theta: np.ndarray) -> np.ndarray:
        """Return the most likely states at each row, and then the true count."""
        self.heights(theta)
        return np.vectorize(kalman.positive)(self.mode)

    def misfit(self, end: Evaluation) -> plausibility.Misfit:
        """Judge the errors of forecasts one report ahead."""
        problem, counts = self.problem, self.path(end.theta)[:, -1]
        seen = ~np.isnan(cases := problem.plan[4])
        errors = self._kept[4][seen] / np.sqrt(self._kept[5][seen])
        rho = problem.noise(problem.values(end.theta))[0]
        return plausibility.misfit(errors, cases[seen], rho * counts[seen])

    def _starts(self, count: int) -> Iterator[np.ndarray]:
        """Yield the maxima of trajectory matching, if it applies, and the best of a scatter."""
        problem = self.problem
        if problem.spread == NO_RENEWAL:
            search = search_trajectories(TrajectoryLikelihood(problem), None, 0.25)
            yield from (maximum.end.theta for maximum in search.maxima[:1])
        points = multistart.scattered(problem, max(8 * len(problem.names), 2 * count))
        points[1::2] = (points[1::2] + 3 * problem.origin) / 4
        scores = [-np.inf if (x := self.heights(theta)) is None else x.sum() for theta in points]
        yield from points[np.argsort(np.negative(scores), kind="stable")[:count]]

    def maximise(self, origin: np.ndarray, starts: int | None) -> ProfileLikelihood:
        """Search from an origin, and then widely."""
        with Progress("fitting") as progress:
            search = Search(progress.counting(self), self.problem.scales, origin)
            candidates = itertools.chain([origin], self._starts(2 * starts if starts else 7))
            multistart.explore(search, candidates, starts, self.misfit, 2)
            result = ProfileLikelihood(search, 1e-8)
        search.likelihood = self
        return result


def surrogate(problem: Stepped) -> Smoother | None:
    """Return Laplace's likelihood as a guide to a filter's, with Poisson noise for a binomial."""
    if problem.reports._is_capped:
        problem = copy.copy(problem)
        smooth = "negative_binomial" if problem.reports._is_spread else "poisson"
        problem.reports = replace(problem.reports, noise=smooth)
    try:
        return None if problem.jumps_move else Smoother(problem)
    except ValueError:
        return None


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
    timing = Timing(step, season, knots, period, unit, initial_time)
    problem = Stepped(cases, model, reports, {"start": start, "fixed": fixed}, timing)
    problem.require_free()
    smoother, starts = Smoother(problem), multistart.checked_starts(starts)
    result = smoother.maximise(problem.origin, starts)
    theta = result.mle.theta
    result.quick = len(problem.plan[1]) * len(theta) ** 3 <= _QUICK
    multistart.report(result.search, result, smoother.misfit(result.mle))
    path, values = smoother.path(theta), problem.values(theta)
    fitted = {"fitted": float(values["rho"]) * path[problem._lead :, -1]} | problem.by_name(path)
    review = plausibility.review(problem, theta, fitted["fitted"])
    details, remarks = step_bias.assess(problem, smoother, theta)
    if (share := np.mean(path[:, -1] < _FEW)) > 1 / 3:
        remarks.append(
            f"{share:.0%} of the true counts are below {_FEW}, where Laplace's approximation is "
            "biased; use this fit as the start of fit_iterated_filtering or fit_mcmc"
        )
        warnings.warn(remarks[-1], stacklevel=2)
    return CaseFit(
        result,
        problem.series,
        fitted,
        problem.simulators(values, "steps"),
        Transmission(problem, theta),
        clock=problem.clock(),
        details=details,
        doubts=review["doubts"],
        remarks=review["remarks"] + remarks,
    )
