"""Laplace's approximation: the stochastic model's likelihood, without simulation."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from epilib.dynamics.compartments import CompartmentModel
from epilib.dynamics.renewal import Renewal
from epilib.dynamics.steps import NO_RENEWAL
from epilib.inference import ascent, laplace_kernel
from epilib.inference.case_fit import CaseFit
from epilib.inference.particle_kernel import NOISES
from epilib.inference.reports import Reports
from epilib.inference.stepped import Stepped, Timing

_NUDGE = 1e-5  # on the working scales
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

    def heights(self, place: np.ndarray, near: np.ndarray | None = None) -> np.ndarray | None:
        """Return each row's term of the log-likelihood, or None if no mode is found."""
        table = self.problem.table(place)
        start = np.append(self.problem.starts(table[:1])[0], 0)
        for guess in [near, None][near is None :]:
            guesses = np.zeros((3, *self._kept[1].shape))
            guesses[0] = 0 if guess is None else guess
            arguments = start, tuple(guesses), guess is None, self._kept, self._work
            if laplace_kernel.settle(self._model(table), *arguments):
                self.mode = guesses[0]
                return self._kept[0].copy() if np.isfinite(self._kept[0]).all() else None
        return None

    def point(self, place: np.ndarray) -> ascent.Point | None:
        """Score a place. The information is the sum of the squares of the rows' gradients."""
        if (heights := self.heights(place)) is None:
            return None
        mode, slopes = self.mode, np.empty((len(place), len(heights)))
        for i, nudge in enumerate(_NUDGE * np.eye(len(place))):
            if (nudged := self.heights(place + nudge, mode)) is None:
                return None
            slopes[i] = (nudged - heights) / _NUDGE
        self.mode, gradient = mode, slopes.sum(axis=1)
        # Far from the top every row pulls one way, which is slope and not information.
        slopes -= 0.9 * slopes.mean(axis=1, keepdims=True)
        return ascent.Point(place, heights.sum(), gradient, slopes @ slopes.T)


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
) -> CaseFit:
    """Fit a stochastic model by Laplace's approximation over its hidden states.

    The states at the reports are taken to be normal about their most likely path. That is close
    while the counts are in the tens or more, and poor where the epidemic may die out; there is a
    warning if over a third are below 5. Nothing is random, and the intervals are profile-likelihood
    ones. The fitted values are that path.

    Parameters
    ----------
    cases, start, fixed, season, knots, period, unit, initial_time
        As for `fit_trajectory`. The search is local.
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
    smoother = Smoother(problem)
    summit = ascent.Summit(smoother.point, problem.scales, [problem.origin])
    smoother.heights(summit.top.place)
    path, values = (
        np.vectorize(laplace_kernel.positive)(smoother.mode),
        problem.values(summit.top.place),
    )
    fitted = {"fitted": float(values["rho"]) * path[problem._lead :, -1]} | problem.by_name(path)
    beta = partial(problem.transmission, summit)
    fit = CaseFit(summit, problem.series, fitted, problem.simulators(values, "steps"), beta)
    if doubt := problem.fraction_at_start(summit.top.place):
        fit.converged, fit.message = False, doubt
    if (share := np.mean(path[:, -1] < _FEW)) > 1 / 3:
        warnings.warn(
            f"{share:.0%} of the true counts are below {_FEW}, where Laplace's approximation is "
            "biased; use this fit as the start of fit_iterated_filtering or fit_mcmc",
            stacklevel=2,
        )
    return fit
