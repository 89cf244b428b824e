"""Generalised profiling (Ramsay, Hooker, Campbell and Cao 2007; Hooker and others 2010)."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import linalg

from epilib.dynamics.compartments.model import CompartmentModel
from epilib.dynamics.solvers import odes
from epilib.dynamics.solvers.schedule import Schedule
from epilib.foundations import checks
from epilib.foundations.progress import Progress
from epilib.inference.estimation import multistart
from epilib.inference.estimation.optimise import Evaluation, Search
from epilib.inference.estimation.profile_likelihood import ProfileLikelihood, Wald
from epilib.inference.matching.collocation import Collocation, Terms
from epilib.inference.matching.trajectory_search import TrajectoryLikelihood, search_trajectories
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.observation.reports import Reports
from epilib.inference.state_space.results import plausibility, prediction
from epilib.inference.state_space.results.case_fit import CaseFit
from epilib.inference.state_space.results.transmission import Transmission

_PENALTIES = (1e1, 1e2, 1e3, 1e4)
_MOST_FORECASTS = 200


def _across(function: Callable, spline: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Differentiate a function of the splines along a direction."""
    nudge = 1e-5 / (abs(direction).max() + 1e-300)
    ahead, behind = (function(spline + sign * nudge * direction) for sign in (1, -1))
    return (ahead - behind) / (2 * nudge)


class _Profile:
    """The reports' log-likelihood at the best splines, as a function of the parameters."""

    def __init__(self, splines: Collocation, penalty: float) -> None:
        self.splines, self.ssm, self.penalty = splines, splines.ssm, penalty
        # Recent thetas, each with its splines and how those follow it.
        self.known: deque[tuple[np.ndarray, np.ndarray, np.ndarray]] = deque(maxlen=24)

    def _guess(self, theta: np.ndarray) -> np.ndarray:
        """Return splines from the nearest known theta, if that is near; or else from the ODEs."""
        if self.known:
            near, spline, follow = min(self.known, key=lambda x: abs(x[0] - theta).max())
            if abs(near - theta).max() < 3.5:
                return spline + np.clip(follow @ (theta - near), -1, 1)
        spline = self.splines.following(theta)[0]
        # Tightening the penalty by degrees leads the splines from the data to the ODEs.
        for gentle in 10.0 ** np.arange(0, np.log10(self.penalty) - 0.5):
            spline = (_Profile(self.splines, gentle).smooth(spline, theta) or [spline])[0]
        return spline

    def spline_at(self, theta: np.ndarray) -> np.ndarray:
        """Return the best splines, at a theta that has been scored."""
        self(theta)
        return min(self.known, key=lambda x: abs(x[0] - theta).max())[1]

    def _inner(
        self, spline: np.ndarray, theta: np.ndarray
    ) -> tuple[float, np.ndarray, Terms, tuple]:
        """Return the penalised log-likelihood, its gradient, its terms and the reports' scores."""
        ssm, terms = self.ssm, self.splines.terms(spline, theta)
        seen, (one,) = ssm.series.seen, ssm.observed
        noise = one.values(ssm.values(theta))
        score = one.density.score(np.nan_to_num(one.cases), terms.counts, noise)
        logliks, by_count = seen * score[0], seen * score[1]
        # Far below a report, Fisher's weight would be much too small.
        weights = seen * noise[0] ** 2 / one.density.moments(terms.counts, noise)[1]
        weights = np.maximum(weights, abs(by_count) / terms.counts / 2)
        loglik = logliks.sum() - self.penalty / 2 * terms.misfits @ terms.misfits
        gradient = (
            by_count @ terms.counts_by_spline
            - self.penalty * terms.misfits @ terms.misfits_by_spline
        )
        return loglik, gradient, terms, (by_count, weights, seen * score[2])

    def _factorised(self, terms: Terms, weights: np.ndarray) -> linalg.SuperLU:
        matrix = self.penalty * terms.misfits_by_spline.T @ terms.misfits_by_spline
        matrix += terms.counts_by_spline.T @ sparse.diags_array(weights) @ terms.counts_by_spline
        return linalg.splu(sparse.csc_array(matrix + 1e-9 * sparse.eye_array(matrix.shape[0])))

    def _newton(
        self, spline: np.ndarray, theta: np.ndarray, solver: linalg.SuperLU, right: np.ndarray
    ) -> np.ndarray:
        """Solve with the true Hessian, by conjugate gradients from its factorised approximation."""
        operator = partial(linalg.LinearOperator, solver.shape, dtype=float)
        hessian = operator(lambda v: -_across(lambda s: self._inner(s, theta)[1], spline, v))
        return linalg.cg(hessian, right, rtol=1e-4, maxiter=12, M=operator(solver.solve))[0]

    def smooth(self, spline: np.ndarray, theta: np.ndarray) -> tuple | None:
        """Find the best splines by Gauss and Newton's method."""
        loglik, gradient, terms, scores = self._inner(spline, theta)
        for attempt in range(100):
            if not np.isfinite(loglik + gradient.sum()):
                return None
            solver = self._factorised(terms, scores[1])
            step = solver.solve(gradient)
            if (promise := step @ gradient) < 1e-11:
                break
            if attempt > 5 and promise < 0.1:  # crawling, along a direction that is nearly flat
                exact = self._newton(spline, theta, solver, gradient)
                step = exact if exact @ gradient > 0 else step
            for size in 0.4 ** np.arange(14) / max(1, abs(step).max() / 3):
                if (trial := self._inner(spline + size * step, theta))[0] > loglik:
                    spline, (loglik, gradient, terms, scores) = spline + size * step, trial
                    break
            else:
                break
        return (spline, terms, scores, solver) if promise < 1e-3 else None

    def _by_theta(self, spline: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Return the gradient of the penalised log-likelihood by the parameters."""
        _, _, terms, (by_count, _, by_rho) = self._inner(spline, theta)
        slope = (
            by_count @ terms.counts_by_theta - self.penalty * terms.misfits @ terms.misfits_by_theta
        )
        return slope + by_rho.sum() * ~self.ssm.in_process_model * self.ssm.jacobians(theta)

    @np.errstate(all="ignore")
    def __call__(self, theta: np.ndarray) -> Evaluation | None:
        ssm = self.ssm
        try:
            found = self.smooth(self._guess(theta), theta)
        except (ValueError, RuntimeError):  # a negative start; a singular matrix
            return None
        if found is None:
            return None
        spline, terms, (by_count, weights, _), solver = found
        # How the splines follow the parameters, to first order: enough for the information.
        rho = (
            ~ssm.in_process_model
            * ssm.jacobians(theta)
            / ssm.observed[0].values(ssm.values(theta))[0]
        )
        direct = weights[:, None] * (terms.counts_by_theta + np.outer(terms.counts, rho))
        pull = self.penalty * terms.misfits_by_spline.T @ terms.misfits_by_theta
        follow = -solver.solve(pull + terms.counts_by_spline.T @ direct)
        slopes = terms.counts_by_theta + terms.counts_by_spline @ follow
        point = ssm.score(theta, terms.counts[None], slopes[None])
        # The gradient must be exact: by the implicit function theorem, with the true Hessian.
        still = ssm.score(theta, terms.counts[None], terms.counts_by_theta[None]).gradient
        adjoint = self._newton(spline, theta, solver, by_count @ terms.counts_by_spline)
        through = _across(lambda moved: self._by_theta(moved, theta), spline, adjoint)
        point = point._replace(gradient=still + through)
        if not np.isfinite(point.gradient.sum() + point.information.sum()):
            return None
        self.known.append((theta, spline, follow))
        return point

    def forecast_error(self, theta: np.ndarray, horizon: int) -> float:
        """Return the mean square error, in log(1 + cases), of the ODEs run on from the splines."""
        ssm, series = self.ssm, self.ssm.series
        values = ssm.values(theta)
        schedule = ssm.schedule_for(values)
        states = self.splines.states(self.spline_at(theta), self.splines.at_reports)
        errors, rows = [], len(series.times)
        for row in range(0, rows - horizon, 1 + rows // _MOST_FORECASTS):
            times = series.times[row : row + horizon + 1]
            inner = schedule.edges[(schedule.edges > times[0]) & (schedule.edges < times[-1])]
            edges = np.concatenate([times[:1], inner, times[-1:]])
            ahead = Schedule(times[1:], edges, schedule.values_at(edges[:-1]), states[row])
            table = odes.Solver(ssm.compiled, ahead, 1e-6).solve(cumulative=False)[:, 0]
            means = ssm.observed[0].means(ssm.true_counts(table)[0], values)
            errors += list(np.log1p(means) - np.log1p(series.cases[row + 1 : row + horizon + 1]))
        return float(np.nanmean(np.square(errors)))


def _searches(
    splines: Collocation, penalties: list[float], starting_thetas: list[np.ndarray]
) -> dict[float, tuple[_Profile, Search]]:
    """Search at each penalty in turn: from some thetas, and then from the last one's best end."""
    ssm, searches, known = splines.ssm, {}, list[tuple]()
    with Progress("fitting") as progress:
        for penalty in penalties:
            profile = _Profile(splines, penalty)
            profile.known.extend(known)
            search = Search(progress.counting(profile), ssm.scales, ssm.theta0)
            for theta in starting_thetas:
                search.start_from(theta, 1e-4)
            if not search.maxima:
                continue
            searches[penalty], best = (profile, search), search.maxima[0]
            if best.stationary and best.end.information.diagonal().min() > 1e-3:
                profile(best.end.theta)
                starting_thetas, known = [best.end.theta], [profile.known[-1]]
    if not searches:
        raise ValueError(
            "no splines were found that suit both the data and the model; try a larger penalty, "
            "or another start" + plausibility.causes(ssm)
        )
    return searches


def fit_profiling(
    cases: Any,
    model: CompartmentModel,
    reports: Reports,
    *,
    start: Any,
    fixed: Any = None,
    penalty: Any = _PENALTIES,
    horizon: int = 4,
    season: str = "constant",
    knots: int = 6,
    period: float | None = None,
    unit: str | None = None,
    initial_time: Any = None,
    starts: int | None = None,
) -> CaseFit:
    """Fit a model whose states are splines that need only nearly obey its ODEs.

    For given parameters, the splines maximise the reports' log-likelihood less penalty / 2 times
    their squared misfit to the ODEs. The parameters then maximise the log-likelihood alone. A small
    penalty lets the splines follow the data, and a very large one gives trajectory matching.
    Intervals are normal, and rough where the epidemic itself is noisy.

    Parameters
    ----------
    cases, model, reports, start, fixed, season, knots, period, unit, initial_time
        As for `fit_trajectory`, except that a dispersion must be fixed: the splines could absorb
        any noise.
    penalty : number or list of numbers
        Roughly 1 / the variance that chance adds to log I between two reports. Of several, the one
        is kept whose ODEs, run on from the splines, forecast best (Ellner 2007).
        ``details["penalties"]`` has each one's "forecast_error" and estimates.
    horizon : int
        How many reports ahead those forecasts look.
    starts : int, optional
        By default the search sets out from `start`, and from the best fit of trajectory matching.
        With 1 it is local, and with more that fit takes so many starts.

    Examples
    --------
    >>> fit = epi.fit_profiling(
    ...     epi.datasets.boarding_school_influenza(),
    ...     epi.sir(),
    ...     epi.Reports(of="prevalence", noise="negative_binomial"),
    ...     start={"beta": 1.5, "gamma": 0.4},
    ...     fixed={"I0": 1, "rho": 1, "k": 11.947},
    ...     penalty=1e6,
    ... )
    >>> fit.estimates.round(2).tolist()
    [1.73, 0.54]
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
        fewest=5,
        period=period,
        initial_time=initial_time,
    )
    ssm.require_free()
    ssm.require_one_series("fit_profiling")
    ssm.ignore_noise("fit_profiling")
    ssm.require_whole_reports()
    series, (one,) = ssm.series, ssm.observed
    if one.reports.noise not in ("poisson", "negative_binomial"):
        raise ValueError(
            "fit_profiling needs a smooth likelihood, with poisson or negative_binomial noise, "
            f"not {one.density.name} noise"
        )
    if loose := [name for name in one.parameters[1:] if name in ssm.names]:
        raise ValueError(
            f"profiling cannot estimate {loose[0]}, since splines absorb noise; fix it"
        )
    penalties = np.unique(checks.floats("penalty", penalty))
    if not penalties.size or penalties[0] < 1e-3 or penalties[-1] > 1e8:
        raise ValueError(f"penalty must lie from 0.001 to 1e8, not {checks.shown(penalty)}")
    horizon = checks.whole("horizon", horizon, 1, len(series.times) - 1)

    starts = multistart.checked_starts(starts)
    ssm.solve(ssm.values(ssm.theta0))  # so that a fault at the start is named
    rigid = search_trajectories(TrajectoryLikelihood(ssm), starts, 0.3)
    reference = ProfileLikelihood(rigid, 1e-6).mle.theta if rigid.maxima else ssm.theta0
    splines = Collocation(ssm, reference)
    starting_thetas = [ssm.theta0, reference][: 1 if starts == 1 else 2]
    searches = _searches(splines, penalties.tolist(), starting_thetas)
    rows = {
        weight: {"converged": search.maxima[0].stationary}
        | {"forecast_error": profile.forecast_error(theta := search.maxima[0].end.theta, horizon)}
        | {name: ssm.values(theta)[name] for name in ssm.names}
        for weight, (profile, search) in searches.items()
    }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("penalty")
    chosen = min(rows, key=lambda x: (not rows[x]["converged"], rows[x]["forecast_error"]))
    table.insert(0, "chosen", table.index == chosen)
    profile, search = searches[chosen]
    found = ProfileLikelihood(search, 1e-5, costly=True)
    result = Wald(ssm.scales, found.mle)  # whose profiles would each take as long as the fit
    result.estimates, result.unidentified = found.estimates, found.unidentified
    result.doubts, result.maxima = found.doubts, found.maxima

    values, spline = ssm.values(theta := found.mle.theta), profile.spline_at(theta)
    states = ssm.states(splines.states(spline, splines.at_reports))
    fitted = ssm.fitted(splines.terms(spline, theta).counts[None], values)
    fitted |= {name: sizes for name, sizes in states.items() if sizes.any()}
    if starts == 1 or len(search.maxima) > 1:
        multistart.report(search, result, multistart.Misfit.NONE)
    review = plausibility.review(ssm, theta, fitted, plausibility.FEWEST_IN_ODES)
    if lost := sorted(set(penalties.tolist()) - set(searches)):
        review["remarks"].append(f"no splines were found for the penalties {lost}")
    return CaseFit(
        result,
        series,
        fitted,
        prediction.simulators(ssm, values, "steps"),
        Transmission(ssm, theta),
        clock=ssm.clock(),
        details={"penalties": table},
        doubts=review["doubts"],
        remarks=review["remarks"],
    )
