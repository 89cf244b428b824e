"""Spectral matching (after Reuman, Desharnais, Costantino, Ahmad and Cohen 2006)."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

from epilib.dynamics.compartments.model import CompartmentModel
from epilib.foundations import checks
from epilib.foundations.checks import Seed
from epilib.foundations.progress import Progress
from epilib.inference.estimation import multistart, step_bias
from epilib.inference.estimation.optimise import Evaluation, inverse, principal_axes
from epilib.inference.estimation.profile_likelihood import Wald
from epilib.inference.estimation.transforms import to_natural, wrapped
from epilib.inference.matching.trajectory_search import (
    TrajectoryLikelihood,
    scattered,
    search_trajectories,
)
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.observation.reports import Reports
from epilib.inference.state_space.results import plausibility, prediction
from epilib.inference.state_space.results.case_fit import CaseFit
from epilib.inference.state_space.results.transmission import Transmission
from epilib.inference.state_space.specification import STEPS_BETWEEN_REPORTS

_BANDS = 24
_NUDGE = 2.5  # standard errors to each side, for the slopes
_FINAL_RUNS = 120  # at least, for the covariance and the test of fit


class _Spectra:
    """Summaries of a series: its log power in bands of frequency, and then two of its level."""

    def __init__(self, ssm: StateSpaceModel, runs: int, rng: np.random.Generator) -> None:
        self.ssm, self.runs, self.rng = ssm, runs, rng
        frequencies = np.fft.rfftfreq(len(ssm.series.times), ssm.series.step)[1:]
        cuts = np.unique(np.geomspace(3, len(frequencies) + 2, _BANDS + 1).round().astype(int)) - 3
        self._firsts, self._widths = cuts[:-1], np.diff(cuts[:-1], append=len(frequencies))
        self.frequencies = np.add.reduceat(frequencies, self._firsts) / self._widths
        self.observed = self.summaries(ssm.series.cases[None])[0]

    def summaries(self, cases: np.ndarray) -> np.ndarray:
        """Sum up each row of log(1 + cases). All get the data's gaps, filled in the same way."""
        series, logs = self.ssm.series, np.log1p(cases)
        if not series.seen.all():
            logs = np.array(
                [np.interp(series.times, series.times[series.seen], x[series.seen]) for x in logs]
            )
        power = signal.periodogram(logs, 1 / series.step, ("tukey", 0.2), axis=1)[1][:, 1:]
        bands = np.add.reduceat(power, self._firsts, axis=1) / self._widths
        levels = logs.mean(axis=1), np.log1p(np.expm1(logs).mean(axis=1))
        return np.column_stack([np.log(bands + 1e-12 * series.step), *levels])

    def cases(self, theta: np.ndarray, runs: int) -> np.ndarray:
        """Simulate reports."""
        return prediction.simulate(
            self.ssm, self.ssm.values(theta), "steps", runs, False, self.rng
        )[0]

    def simulated(self, theta: np.ndarray, runs: int | None = None) -> np.ndarray | None:
        """Return the summaries of each run; None if the model cannot start."""
        try:
            return self.summaries(self.cases(theta.clip(*self.ssm.bounds), runs or self.runs))
        except ValueError:
            return None

    def distance(self, runs: np.ndarray | None) -> float:
        """Return how unlike the data some runs are, by weights that suit every theta."""
        if runs is None:
            return np.inf
        weights = np.append(np.minimum(self._widths, 4), [10, 10])
        return float(np.mean(abs(runs - self.observed) @ weights))

    def slopes(self, theta: np.ndarray, centre: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Differentiate the mean summaries, over `steps` that rise above the noise."""
        columns = []
        for step in steps.T:
            sides = [self.simulated(theta + sign * step) for sign in (1, -1)]
            high, low = (centre if side is None else side.mean(axis=0) for side in sides)
            columns.append((high - low) / max(sum(side is not None for side in sides), 1))
        return np.column_stack(columns) @ np.linalg.inv(steps)


class _End(NamedTuple):
    """Where a search ended, with its slopes and weights, and fresh runs there."""

    theta: np.ndarray
    slopes: np.ndarray
    sd: np.ndarray
    runs: np.ndarray
    stationary: bool

    def moves(self, summaries: np.ndarray) -> np.ndarray:
        """Return how far each row, taken for data, would move the estimate."""
        scaled = self.slopes / self.sd[:, None]
        bread = inverse(scaled.T @ scaled + 1e-6 * np.eye(len(self.theta)))
        return (summaries - self.runs.mean(axis=0)) / self.sd @ scaled @ bread

    def misfit(self, observed: np.ndarray) -> float:
        """Return the data's χ² about the runs, as a share of about the most that a run has."""
        gaps = np.vstack([observed, self.runs]) - np.median(self.runs, axis=0)
        # Log power has a long lower tail, so each side has a variance of its own.
        sides = np.hstack([np.maximum(gaps, 0), np.minimum(gaps, 0)]) ** 2
        squares = sides @ (1 / (2 * sides[1:].mean(axis=0) + 1e-4))
        return squares[0] / (1.5 * np.quantile(squares[1:], 0.99) + 1e-9)


def _search(spectra: _Spectra, theta: np.ndarray, progress: Progress) -> _End | None:
    """Take Gauss-Newton steps until they are lost in the error of simulation."""
    if (runs := spectra.simulated(theta)) is None:
        return None
    steps, stationary = 0.03 * np.eye(len(theta)), False
    for attempt in range(15):
        centre, sd = runs.mean(axis=0), runs.std(axis=0, ddof=1) + 0.01
        slopes = spectra.slopes(theta, centre, steps)
        scaled, gaps = slopes / sd[:, None], (spectra.observed - centre) / sd
        information = scaled.T @ scaled
        steps = _NUDGE * principal_axes(information + 50 * np.eye(len(theta)))
        step = np.linalg.solve(information + np.eye(len(theta)), scaled.T @ gaps)
        promise = step @ scaled.T @ gaps
        progress.advance()
        # So short a step is trusted, since noise would hide whether it helps.
        trusted = promise < 2 * len(theta) and abs(step).max() < 0.3
        for size in np.array([1, 0.5, 0.2, 0.05]) / max(1, 2 * abs(step).max()):
            trial = spectra.simulated(theta + size * step)
            if trial is not None and (
                trusted or np.sum(((spectra.observed - trial.mean(axis=0)) / sd) ** 2) < gaps @ gaps
            ):
                theta, runs = np.clip(theta + size * step, *spectra.ssm.bounds), trial
                break
        else:
            if attempt:
                break
        if stationary := bool(trusted and attempt):
            break
    fresh = spectra.simulated(theta, max(_FINAL_RUNS, 2 * spectra.runs))
    if fresh is None:
        return None
    return _End(theta, slopes, (sd + runs.std(axis=0, ddof=1) + 0.01) / 2, fresh, stationary)


def _starts(spectra: _Spectra, count: int, progress: Progress) -> Iterator[np.ndarray]:
    """Yield the best of the user's start, trajectory matching's maxima and a wide scatter."""
    ssm, points = spectra.ssm, [spectra.ssm.theta0]
    if not ssm.jumps_move and not ssm.compiled.moving_a_jump(ssm.compiled.compartments):
        search = search_trajectories(TrajectoryLikelihood(ssm), None, 0.15)
        points += [maximum.end.theta for maximum in search.maxima[:3]]
    scatter = scattered(ssm, max(12 * len(ssm.names), 2 * count))
    scatter[1::2] = (scatter[1::2] + 5 * ssm.theta0) / 6
    points += list(scatter)
    scores = [spectra.distance(progress.counting(spectra.simulated)(x, 6)) for x in points]
    yield from (points[i] for i in np.argsort(scores, kind="stable")[:count])


def _ends(spectra: _Spectra, starts: int | None) -> list[_End]:
    """Search, by default until an end reproduces the spectrum; return the ends, best first."""
    ends: list[_End] = []
    with Progress("fitting") as progress:
        local = [spectra.ssm.theta0]
        for theta in local if starts == 1 else _starts(spectra, starts or 4, progress):
            ends += filter(None, [_search(spectra, theta, progress)])
            if starts is None and any(
                x.stationary and x.misfit(spectra.observed) < 1 for x in ends
            ):
                break
    if not ends:
        raise ValueError("the model cannot be simulated at the start, or near it")
    return sorted(
        ends,
        key=lambda x: (
            not x.stationary or x.misfit(spectra.observed) > 1,
            spectra.distance(x.runs),
        ),
    )


def _result(spectra: _Spectra, end: _End) -> Wald:
    ssm, size = spectra.ssm, len(end.theta)
    moves = end.moves(end.runs)
    # Noise in the slopes passes for information, and shortens every move by this factor.
    shortening = 1 + len(end.sd) / (2 * spectra.runs * _NUDGE**2)
    covariance = np.atleast_2d(np.cov(shortening * moves.T)) * (1 + 3 / len(moves))
    covariance += 1e-20 * np.eye(size)
    last = end.moves(spectra.observed)  # the fresh runs allow one more, finer step
    stationary = end.stationary and last @ inverse(covariance) @ last < 4 * size + 4
    theta = np.clip(end.theta + stationary * last, *ssm.bounds)
    gaps = (spectra.observed - end.runs.mean(axis=0)) / end.sd
    scaled = end.slopes / end.sd[:, None]
    loglik = -gaps @ gaps / 2 - np.log(np.sqrt(2 * np.pi) * end.sd).sum()
    theta = wrapped(ssm.transforms, theta, ssm.theta0)
    result = Wald(
        ssm.scales, Evaluation(theta, loglik, scaled.T @ gaps, scaled.T @ scaled), covariance
    )
    # Slopes are made of noise where a parameter does nothing, and the search then shows no more.
    errors = np.sqrt(inverse(result.mle.information).diagonal())
    result.unidentified = [x for x, error in zip(ssm.names, errors, strict=True) if error > 0.7]
    if (misfit := end.misfit(spectra.observed)) > 1:
        result.doubts.append(
            f"no values tried reproduce the spectrum (its χ² is {1.5 * misfit:.2g} times that "
            "of the model's most unusual runs); try more starts, or another model or fixed values"
        )
    elif not stationary:
        result.doubts.append(
            "the search did not converge; use more runs, or continue with start=fit"
        )
    return result


def _step_bias(spectra: _Spectra, end: _End, result: Wald) -> tuple[dict, list[str]]:
    finer = copy.copy(spectra)
    finer.ssm = copy.copy(spectra.ssm)
    finer.ssm.step /= 2
    runs = finer.simulated(end.theta, len(end.runs))
    move = None if runs is None else -end.moves(runs.mean(axis=0))
    errors = np.sqrt(result.covariance.diagonal())
    # The two sets of runs differ by chance too, by a quarter of a standard error.
    return step_bias.report(spectra.ssm.scales, result.mle.theta, move, errors, notable=1.0)


def fit_spectrum(
    cases: Any,
    model: CompartmentModel,
    reports: Reports,
    *,
    start: Any,
    fixed: Any = None,
    runs: int = 40,
    season: str = "constant",
    knots: int = 6,
    period: float | None = None,
    unit: str | None = None,
    initial_time: Any = None,
    step: float | None = None,
    starts: int | None = None,
    rng: Seed = None,
) -> CaseFit:
    """Fit a stochastic model so that its simulated reports have the spectrum of the data.

    What is matched is the mean of the cases and of log(1 + cases), and the log power of that in up
    to 24 bands, each weighted by its scatter between runs.
    A spectrum holds no phases, so fix the starting state and
    the season's peak. The search is local. The intervals are normal, from the scatter of the runs.
    ``converged`` also asks that the data be no further from the runs than those are themselves.
    ``plot()`` draws ``details["spectra"]``: the "observed" and "fitted" power by frequency.
    ``details["step_bias"]`` is as for `fit_laplace`.

    Parameters
    ----------
    cases, model, reports, start, fixed, season, knots, period, unit, initial_time
        As for `fit_trajectory`. The series should hold many epidemics.
    runs : int
        Simulations at each trial.
    step : number, optional
        Their longest step; by default a twentieth of the interval between reports. A person leaves
        with probability rate × step, so that the mean stay in each compartment is the true one.
    starts : int, optional
        How many searches to make, from the best of many trial values; by default up to four, until
        one fits. With 1, the search is local.
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> reports, truth = epi.Reports(of="prevalence", noise="poisson"), {"N": 2000, "I0": 1000}
    >>> path = epi.sis().simulate(truth | {"beta": 2, "gamma": 1}, times=range(1, 200), rng=1)
    >>> cases = reports.sample(reports.true_counts(path.loc[0]), {"rho": 1}, rng=2)
    >>> fixed = truth | {"gamma": 1, "rho": 1}
    >>> fit = epi.fit_spectrum(cases, epi.sis(), reports, start={"beta": 3}, fixed=fixed, rng=3)
    >>> round(float(fit.estimates["beta"]))
    2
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
        fewest=32,
        period=period,
        initial_time=initial_time,
        step=step,
    )
    series = ssm.series
    ssm.step = series.step / STEPS_BETWEEN_REPORTS if step is None else ssm.step
    ssm.require_one_series("fit_spectrum")
    ssm.require_free()
    spectra = _Spectra(ssm, checks.whole("runs", runs, 10, 2_000), checks.generator(rng))
    spectra.cases(ssm.theta0, 1)  # so that a fault at the start is named
    end, *others = ends = _ends(spectra, multistart.checked_starts(starts))
    result = _result(spectra, end)
    rows = [
        [*to_natural(ssm.transforms, x.theta), x.misfit(spectra.observed), x.stationary]
        for x in ends
    ]
    result.maxima = pd.DataFrame(
        rows, pd.RangeIndex(len(rows), name="maximum"), [*ssm.names, "misfit", "converged"]
    )
    precision = inverse(result.covariance)
    if starts == 1:
        result.remarks.append(multistart.LOCAL)
    elif any((gap := x.theta - end.theta) @ precision @ gap > 9 * len(gap) for x in others):
        result.remarks.append("the starts disagreed (see details['maxima'])")

    simulated = spectra.cases(theta := result.mle.theta, spectra.runs)
    logs = {"observed": spectra.observed, "fitted": end.runs.mean(axis=0)}
    index = pd.Index(spectra.frequencies, name="frequency")
    details, remarks = _step_bias(spectra, end, result)
    details["spectra"] = pd.DataFrame({name: np.exp(x[:-2]) for name, x in logs.items()}, index)
    review = plausibility.review(ssm, theta, fitted := {"fitted": simulated.mean(axis=0)})
    if (extinct := np.mean(~simulated[:, -len(series.times) // 4 :].any(axis=1))) > 0.25:
        review["doubts"].append(
            f"{extinct:.0%} of the runs die out; add imports, or start elsewhere"
        )
    return CaseFit(
        result,
        series,
        fitted,
        prediction.simulators(ssm, ssm.values(theta), "steps"),
        Transmission(ssm, theta),
        clock=ssm.clock(),
        details=details,
        doubts=review["doubts"],
        remarks=review["remarks"] + remarks,
    )
