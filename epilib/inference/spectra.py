"""Spectral matching (after Reuman, Desharnais, Costantino, Ahmad and Cohen 2006)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from epilib.dynamics.compartments import CompartmentModel
from epilib.foundations import checks, streams
from epilib.foundations.checks import Seed
from epilib.foundations.progress import Progress
from epilib.inference import ascent, seasons
from epilib.inference.case_fit import CaseFit
from epilib.inference.problem import Problem
from epilib.inference.reports import Reports
from epilib.inference.series import Series

_BANDS = 24


class _Spectra:
    """Summaries of a series: its log power in bands of frequency, and then its mean level."""

    def __init__(self, problem: Problem, runs: int, rng: np.random.Generator) -> None:
        self.problem, self.runs, self._key = problem, runs, streams.key(rng)
        frequencies = np.fft.rfftfreq(len(problem.series.times), problem.series.step)[1:]
        cuts = np.unique(np.geomspace(3, len(frequencies) + 2, _BANDS + 1).round().astype(int)) - 3
        self._firsts, self._widths = cuts[:-1], np.diff(cuts[:-1], append=len(frequencies))
        self.frequencies = np.add.reduceat(frequencies, self._firsts) / self._widths
        self.observed = self.summaries(problem.series.cases[None])[0]

    def summaries(self, cases: np.ndarray) -> np.ndarray:
        """Sum up each row of log(1 + cases). All get the data's gaps, filled in the same way."""
        series, logs = self.problem.series, np.log1p(cases)
        if not series.seen.all():
            logs = np.array(
                [np.interp(series.times, series.times[series.seen], x[series.seen]) for x in logs]
            )
        power = signal.periodogram(logs, 1 / series.step, ("tukey", 0.2), axis=1)[1][:, 1:]
        bands = np.add.reduceat(power, self._firsts, axis=1) / self._widths
        return np.column_stack([np.log(bands + 1e-12 * series.step), logs.mean(axis=1)])

    def cases(self, place: np.ndarray) -> np.ndarray:
        """Simulate reports, from the same random numbers at every place."""
        values = self.problem.values(place)
        counts = self.problem.true_counts(values, "steps", self.runs, self._key)
        return self.problem.reports.sample(counts, values, rng=int(self._key))

    def simulated(self, place: np.ndarray) -> np.ndarray | None:
        """Return the summaries of each run; None if the model cannot start."""
        try:
            return self.summaries(self.cases(place))
        except ValueError:
            return None


def _slopes(
    spectra: _Spectra, place: np.ndarray, centre: np.ndarray, nudges: np.ndarray
) -> np.ndarray:
    """Differentiate the mean summaries, over steps long enough to rise above the noise."""
    columns = []
    for nudge in np.diag(nudges):
        sides = [spectra.simulated(place + sign * nudge) for sign in (1, -1)]
        high, low = (centre if side is None else side.mean(axis=0) for side in sides)
        columns.append(
            (high - low) / (max(sum(side is not None for side in sides), 1) * nudge.sum())
        )
    return np.column_stack(columns)


def _search(spectra: _Spectra, progress: Progress) -> tuple[ascent.Point, bool, np.ndarray]:
    """Take Gauss-Newton steps until they are lost in the error; return the covariance too."""
    place, converged = spectra.problem.origin, False
    runs, nudges = spectra.summaries(spectra.cases(place)), np.full(len(place), 0.05)
    for attempt in range(30):
        centre, spread = runs.mean(axis=0), runs.std(axis=0, ddof=1) + 0.01
        slopes = _slopes(spectra, place, centre, nudges) / spread[:, None]
        misfit, information = (spectra.observed - centre) / spread, slopes.T @ slopes
        nudges = np.clip(3 / np.sqrt(information.diagonal() + 1e-9), 0.01, 0.3)
        step = np.linalg.solve(information + np.eye(len(place)), slopes.T @ misfit)
        promise, better = step @ slopes.T @ misfit, None
        progress.advance()
        if promise > 0.3 and attempt < 29:
            for size in np.array([1, 0.5, 0.2, 0.05]) / max(1, 2 * abs(step).max()):
                trial = spectra.simulated(place + size * step)
                if (
                    trial is not None
                    and np.sum(((spectra.observed - trial.mean(axis=0)) / spread) ** 2)
                    < misfit @ misfit
                ):
                    better = place + size * step, trial
                    break
        if better is None:
            converged = bool(promise < len(place) * max(1, np.mean(misfit**2)))
            break
        place, runs = better
    # Each run, taken for data, would move the estimate by this much.
    moves = (runs - centre) / spread @ slopes @ ascent.inverse(information)
    covariance = np.atleast_2d(np.cov(moves.T)) * (1 + 1 / len(runs))
    height = -misfit @ misfit / 2 - np.log(np.sqrt(2 * np.pi) * spread).sum()
    return ascent.Point(place, height, slopes.T @ misfit, information), converged, covariance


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
    rng: Seed = None,
) -> CaseFit:
    """Fit a stochastic model so that its simulated reports have the spectrum of the data.

    What is matched is the mean of log(1 + cases), and its log power in up to 24 bands, each
    weighted by its scatter between runs. A spectrum holds no phases, so fix the starting state and
    the season's peak. The search is local. The intervals are normal, from the scatter of the runs.
    ``plot()`` draws ``details["spectra"]``: the "observed" and "fitted" power by frequency.

    Parameters
    ----------
    cases, model, reports, start, fixed, season, knots, period, unit, initial_time
        As for `fit_trajectory`. The series should hold many epidemics.
    runs : int
        Simulations at each trial, in 20 binomial steps between reports.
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
    series, form = Series(cases, unit, fewest=32), seasons.season(season, knots)
    problem = Problem(series, model, reports, (start, fixed), (form, period), initial_time)
    problem.require_free()
    spectra = _Spectra(problem, checks.whole("runs", runs, 10, 2_000), checks.generator(rng))
    with Progress("fitting") as progress:
        top, converged, covariance = _search(spectra, progress)
    peak = ascent.Peak(problem.scales, top, converged, problem.origin, covariance)
    simulated = spectra.cases(top.place)
    logs = {"observed": spectra.observed, "fitted": spectra.summaries(simulated).mean(axis=0)}
    index = pd.Index(spectra.frequencies, name="frequency")
    details = {"spectra": pd.DataFrame({name: np.exp(x[:-1]) for name, x in logs.items()}, index)}
    simulators = problem.simulators(problem.values(top.place), "steps")
    fitted, beta = {"fitted": simulated.mean(axis=0)}, partial(problem.transmission, peak)
    fit = CaseFit(peak, series, fitted, simulators, beta, details=details)
    if (extinct := np.mean(~simulated[:, -len(series.times) // 4 :].any(axis=1))) > 0.25:
        fit.converged = False
        fit.message = f"{extinct:.0%} of the runs die out; add imports, or start elsewhere"
    return fit
