"""Iterated filtering (IF2): maximum likelihood for a model that can only be simulated."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epilib.dynamics.compartments import CompartmentModel
from epilib.dynamics.definition import by_name
from epilib.dynamics.renewal import Renewal
from epilib.foundations import checks, streams
from epilib.foundations.checks import Seed
from epilib.foundations.ensemble import Crew
from epilib.foundations.streams import Stream
from epilib.inference import ascent
from epilib.inference.case_fit import CaseFit
from epilib.inference.filtering import filtered
from epilib.inference.laplace import Smoother
from epilib.inference.likelihood import Curve
from epilib.inference.noisy_profile import NoisyProfile
from epilib.inference.problem import repeatable
from epilib.inference.reports import Reports
from epilib.inference.stepped import Stepped, Timing
from epilib.inference.swarm import Swarm, checked_work, keys, pooled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REPLICATES = 4  # filters that score the end of a search
_CLOSE = 2.0  # log-likelihoods that differ by less, beyond their errors, agree


class _Search:
    """IF2's settings, and one search by them."""

    def __init__(self, problem: Stepped, particles: int, perturbation: Any, cooling: Any) -> None:
        self.problem, self.particles = problem, particles
        self.cooling = float(checks.real("cooling", cooling, 1e-6, 1))
        rated = {x.name for flow in problem.model.flows.values() for x in flow.rate.free_symbols}
        self.initial = np.isin(problem.names, list(problem.opening - rated))
        self.sizes = np.where(self.initial, 0.1, 0.2 / math.sqrt(len(problem.series.times)))
        if perturbation is not None:
            if not hasattr(perturbation, "items"):
                perturbation = dict.fromkeys(problem.names, perturbation)
            given = by_name("perturbation", perturbation, "free parameter", problem.names)
            for name, size in given.items():
                size = checks.real(f"the perturbation of {name}", size, 0, 5, exclusive=True)
                self.sizes[problem.names.index(name)] = size

    def run(
        self, crew: Crew, iterations: int, held: int | None, task: tuple, scored: bool = True
    ) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
        """Return the swarm's mean and log-likelihood by iteration, and the score of its end."""
        origin, key = task
        swarm, places = (
            Swarm(self.problem, self.particles, crew),
            np.tile(origin, (self.particles, 1)),
        )
        sizes, rng = self.sizes * (np.arange(len(origin)) != held), np.random.default_rng(key)
        means, heights, own_keys = [origin], [], keys(key, iterations + _REPLICATES)
        for share, own in zip(np.geomspace(1, self.cooling, iterations), own_keys, strict=False):
            if not sizes.any():
                break
            # An initial value acts only at the start, so later steps would be blind.
            jolts = rng.standard_normal((self.particles, self.initial.sum()))
            places[:, self.initial] += share * sizes[self.initial] * jolts
            heights.append(swarm.wander(places, share * sizes * ~self.initial, own))
            means.append(places.mean(axis=0))
        scores = [swarm.filter(means[-1], own) for own in own_keys[iterations:] if scored]
        return np.array(means), np.array(heights), pooled(scores or [-math.inf])


class _Profiles:
    """The best end of the searches, in the form that a `Fit` reads."""

    def __init__(self, search: _Search, top: ascent.Point, iterations: int, key: Stream) -> None:
        self._search, self._iterations, self._key = search, max(iterations // 2, 1), key
        self.names, self.scales = search.problem.names, search.problem._scales
        self.top, self.maximum, self.converged = top, top.height, True
        self.estimates = self.best = ascent.natural(self.scales, top.place).tolist()
        self.unidentified: list[str] = []
        self.points: dict[int, NoisyProfile] = {}

    @cached_property
    def _information(self) -> np.ndarray | None:
        """Laplace's, if it can be had."""
        try:
            point = Smoother(self._search.problem).point(self.top.place)
        except ValueError:
            return None
        return None if point is None else point.information

    @property
    def covariance(self) -> np.ndarray:
        """On the working scales; it bounds nothing if Laplace's approximation does not apply."""
        known = self._information
        return 1e12 * np.eye(len(self.names)) if known is None else ascent.inverse(known)

    def _guide(self, index: int) -> tuple[float, np.ndarray]:
        """Return a rough standard error, and how the others move along the ridge."""
        unit = np.eye(len(self.names))
        column = ascent.inverse(
            25 * unit if self._information is None else self._information + unit
        )
        slopes = (column[index] / column[index, index]).round(2)
        return float(repeatable(math.sqrt(column[index, index]), 2)), slopes

    def _heights(self, index: int, places: Any) -> list[float]:
        error, slopes = self._guide(index)
        tasks = []
        for x in places:
            shift = x - self.top.place[index]
            origin = self.top.place + slopes * np.clip(shift, -4 * error, 4 * error)
            origin[index] = x
            # A key from the value itself makes a point independent of the order of asking.
            seed = [int(self._key), index, int(np.float32(x).view(np.uint32))]
            tasks.append((origin, streams.key(np.random.default_rng(seed))))
        with Crew("profiling", len(tasks) * (self._iterations + _REPLICATES)) as crew:
            ends = crew.map(partial(self._search.run, crew, self._iterations, index), tasks)
        return [height for *_, (height, _) in ends]

    def profile(self, index: int) -> Curve:
        """Return the log-likelihood along one parameter, maximised by IF2 over the others."""
        return lambda value: self._heights(index, [self.scales[index].to_working(value)])[0]

    def interval(self, index: int, threshold: float) -> tuple[float, float]:
        """Return the Monte Carlo adjusted profile interval."""
        if index not in self.points:
            heights, error = partial(self._heights, index), self._guide(index)[0]
            self.points[index] = NoisyProfile(heights, self.top.place[index], error)
        low, high = map(
            self.scales[index].to_natural, self.points[index].interval(self.maximum - threshold)
        )
        return min(float(low), self.best[index]), max(float(high), self.best[index])


class IteratedFit(CaseFit):
    """A `CaseFit` whose log-likelihood has a Monte Carlo `standard_error`."""

    standard_error: float

    def plot(self, ax: Axes | None = None, *, parameter: str | None = None) -> Axes:
        """Draw the data against their filtered means, or else a parameter's noisy profile."""
        from epilib.workbook.plots import plot_profile

        if parameter is None:
            return super().plot(ax)
        self._interval(index := self._index(parameter), 0.95)
        points, drop = self._surface.points[index], self.log_likelihood - self._threshold(0.95)
        (grid, curve, cut), kept = points.smoothed(drop), points.usable(drop)
        natural, estimate = self._surface.scales[index].to_natural, self._surface.best[index]
        ax = plot_profile(natural(grid), curve.tolist(), parameter, estimate, cut, ax)
        ax.plot(natural(points.x[kept]), points.y[kept], "k.")
        return ax

    def _table(self) -> pd.DataFrame:
        return self.estimates.to_frame().map("{:.4g}".format)  # intervals take many more searches

    def _caption(self) -> str:
        return (
            f"Log-likelihood {self.log_likelihood:.2f} ± {self.standard_error:.2f}; {self.message}."
        )


def _origins(problem: Stepped, count: int) -> list[np.ndarray]:
    """Return the starts, each drawn back towards the first until the model can begin there."""
    origins = problem.scattered(count, 0.2)
    for origin in origins[1:]:
        for _ in range(10):
            if np.isnan(problem.starts(problem.table(origin)[:1])).any():
                origin[:] = (origin + problem.origin) / 2
    return origins


def _doubt(ends: list, error: float) -> str | None:
    """Return why the searches may have missed the maximum, if they may."""
    scores = sorted((score for *_, score in ends), reverse=True)
    if error > _CLOSE:
        return "the log-likelihood is too noisy to tell; use more particles, or a noisier model"
    if len(scores) > 1:
        (best, first), (rival, second) = scores[:2]
        agree = np.isfinite(rival) and best - rival < _CLOSE + 2 * math.hypot(first, second)
        return None if agree else "only one start reached the best value; search again from there"
    heights = ends[0][1]
    late = heights[len(heights) - 2 * (len(heights) // 5) :].reshape(2, -1)
    if late.shape[1] < 2 or np.isinf(late).any():
        return "too few iterations succeeded to tell"
    noise = np.diff(late).std() / math.sqrt(late.shape[1])
    rising = late[1].mean() - late[0].mean() > _CLOSE / 2 + 2 * noise
    return "the log-likelihood was still rising; search again from here" if rising else None


def fit_iterated_filtering(
    cases: Any,
    model: CompartmentModel | Renewal,
    reports: Reports,
    *,
    start: Any,
    fixed: Any = None,
    particles: int = 2_000,
    iterations: int = 50,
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
    has their ends. ``converged`` means that the best two agree; for one start, that its trace has
    levelled off. The fitted values are filtered means.

    ``intervals()`` profiles each parameter by at least 16 more searches, and allows for their Monte
    Carlo error. The bounds of ``transmission()`` are Laplace's; where `fit_laplace` does not
    apply, they bound nothing.

    Parameters
    ----------
    cases, start, fixed, season, knots, period, unit, initial_time
        As for `fit_trajectory`. The start may also be an earlier fit, such as `fit_laplace`'s.
    model, reports, particles, step
        As for `particle_filter`.
    iterations : int
    starts : int
        How many searches to make: one from `start`, and the rest from places around it.
    perturbation : number or dict, optional
        The standard deviation of a parameter's first steps, on its logarithmic or logit scale. By
        default it is 0.2 / √reports, at each report. A parameter that only sets the initial state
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
    timing = Timing(step, season, knots, period, unit, initial_time)
    problem = Stepped(cases, model, reports, {"start": start, "fixed": fixed}, timing)
    problem.require_free(smooth=False)
    iterations = checks.whole("iterations", iterations, 1, 100_000)
    starts = checks.whole("starts", starts, 1, 1_000)
    passes = starts * (iterations + _REPLICATES * (starts > 1)) + _REPLICATES
    search = _Search(problem, checked_work(problem, particles, passes), perturbation, cooling)
    last_key, profile_key, *own_keys = keys(streams.key(rng), starts + 2)
    with Crew("iterating", passes) as crew:
        tasks = list(zip(_origins(problem, starts), own_keys, strict=True))
        ends = crew.map(partial(search.run, crew, iterations, None, scored=starts > 1), tasks)
        place = max(ends, key=lambda end: end[2][0])[0][-1]
        # Fresh filters, since the best of several noisy scores is too high.
        final = filtered(problem, place, (search.particles, _REPLICATES, 0), last_key, crew)
    if final.failure:
        raise ValueError(f"no start led to values that allow the data. At the end, {final.failure}")
    if starts == 1:
        ends = [(*ends[0][:2], (final.log_likelihood, final.standard_error))]
    top = ascent.Point(place, final.log_likelihood, np.empty(0), np.empty(0))
    surface = _Profiles(search, top, iterations, profile_key)
    traces = {
        i: pd.DataFrame([ascent.natural(surface.scales, x) for x in means[1:]], None, problem.names)
        .assign(log_likelihood=heights)
        .set_axis(range(1, iterations + 1))
        for i, (means, heights, _) in enumerate(ends)
    }
    table = pd.DataFrame(
        [trace.iloc[-1] for trace in traces.values()], pd.RangeIndex(starts, name="start")
    )
    table[["log_likelihood", "standard_error"]] = [score for *_, score in ends]
    fit = IteratedFit(
        surface,  # type: ignore[arg-type]
        problem.series,
        final._fitted(problem.series.index()),
        problem.simulators(problem.values(place), "steps"),
        partial(problem.transmission, surface),  # type: ignore[arg-type]
        details={"traces": pd.concat(traces, names=["start", "iteration"]), "starts": table},
    )
    fit.standard_error = final.standard_error or 0.0
    if doubt := _doubt(ends, fit.standard_error):
        fit.converged, fit.message = False, f"the search may not have converged: {doubt}"
    elif doubt := problem.fraction_at_start(place):
        fit.converged, fit.message = False, doubt
    elif starts == 1:
        fit.message = "the search levelled off, though one start cannot confirm a maximum"
    return fit
