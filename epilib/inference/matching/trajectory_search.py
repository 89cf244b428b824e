"""The likelihood of reports about the ODEs' solution, and starts from which to maximise it."""

import copy
import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epilib.foundations.progress import Progress
from epilib.inference.estimation import multistart
from epilib.inference.estimation.optimise import (
    Evaluation,
    Search,
    least_squares,
    maximise_locally,
    penalised,
)
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.observation.densities import Standard
from epilib.inference.state_space.results import plausibility

_FORGIVING = 2.0  # a dispersion under which a report may be half or twice its mean
_WIDTH = 2.5  # a guess may be this far off on its estimation scale: a factor of 12
_HOPS = (0.7, 1.2, 0.3, 0.55, 2.0, 0.85)  # sizes, on the estimation scales


@dataclass(frozen=True)
class TrajectoryLikelihood:
    """The likelihood, or the least-squares one. For `rough` and `rows`, see the model's `solve`."""

    ssm: StateSpaceModel
    squares: bool = False
    rough: bool = False
    rows: int | None = None

    def __call__(self, theta: np.ndarray) -> Evaluation | None:
        """Score theta."""
        ssm = self.ssm
        values = ssm.values(theta)
        with np.errstate(all="ignore"):
            try:
                table = ssm.solve(values, slopes=True, rough=self.rough, rows=self.rows)
            except ValueError:  # a start that leaves S negative, say
                return None
            table, jacobians = ssm.true_counts(table), ssm.jacobians(theta)
            counts, slopes = table[:, :, 0], np.zeros((*table.shape[:2], len(theta)))
            slopes[:, :, ssm.in_process_model] = table[:, :, 1:] * jacobians[ssm.in_process_model]
            if self.squares:
                seen, rho = ssm.series.seen, float(values["rho"])
                cases, counts, slopes = ssm.series.cases[seen], counts[0, seen], slopes[0, seen]
                slopes = rho * slopes + np.outer(counts, ~ssm.in_process_model * jacobians)
                found = least_squares(theta, cases - rho * counts, slopes, cases.max())
            else:
                found = ssm.score(theta, counts, slopes)
            sound = np.isfinite(found.loglik + found.gradient.sum() + found.information.sum())
        return found if sound else None

    def true_counts(self, theta: np.ndarray, slopes: bool = False) -> np.ndarray:
        """Return what there is to report: series × times."""
        values = self.ssm.values(theta)
        table = self.ssm.solve(values, slopes=slopes, rough=self.rough, rows=self.rows)
        return self.ssm.true_counts(table[:, 0])

    def misfit(self, end: Evaluation) -> multistart.Misfit:
        """Judge what the solution misses."""
        # Solved as it was scored: without slopes the steps differ, and may pass their limit.
        return self.misfit_of(self.true_counts(end.theta, slopes=True), self.ssm.values(end.theta))

    def misfit_of(self, counts: np.ndarray, values: dict) -> multistart.Misfit:
        """Judge some true counts, by the series that they fit worst."""
        found = []
        for one, own in zip(self.ssm.observed, counts, strict=True):
            cases = one.cases[one.seen]
            try:
                means, variance = one.density.moments(own[one.seen], one.values(values))
            except ValueError:  # a user's formula is no pmf there
                return multistart.Misfit.GROSS
            variance = np.mean((cases - means) ** 2) if self.squares else variance
            if cases.size:
                found.append(
                    plausibility.misfit((cases - means) / np.sqrt(variance + 0.5), cases, means)
                )
        return max(found)


def scattered(ssm: StateSpaceModel, count: int) -> np.ndarray:
    """Return thetas about theta0; but all over the usual range of a phase, share or time."""
    scales, theta0 = ssm.transforms, ssm.theta0
    ends = theta0 + _WIDTH * np.array([[-1], [1]])
    for i, scale in enumerate(scales):
        if scale.cycle:
            ends[:, i] = theta0[i] - math.pi, theta0[i] + math.pi
        elif scale.usual:
            ends[:, i] = scale.to_estimation(np.array(scale.usual))
        elif scale.unit:  # whose sign may be wrong too
            ends[:, i] += 2 * abs(theta0[i]) * np.array([-1, 1])
    points = ends[0] + multistart.even_points(len(theta0), count) * (ends[1] - ends[0])
    for group in (group for group in ssm.groups if group.sum() > 1):
        shifts = (points - theta0)[:, group]
        points[:, group] = theta0[group] + shifts[:, :1] + 0.1 * (shifts - shifts[:, :1])
    return np.clip(points, *ssm.bounds)


class Starts:
    """Thetas from which a search is likely to reach the highest maximum.

    A long series has many maxima, in which the model's epidemics are out of step with the data's.
    So each start is first led in: under forgiving noise, and through ever more of the series.
    """

    def __init__(self, ssm: StateSpaceModel, progress: Progress, effort: float = 1.0) -> None:
        self.ssm, self._progress = ssm, progress
        # In solutions with their sensitivities, of which a short series can afford more.
        self.effort = effort * min(1_100 + 150_000 / len(ssm.series.times), 2_500)
        self._forgiving = forgiving = copy.copy(ssm)
        rates = [one.reporting_rate(ssm.values(ssm.theta0)) for one in ssm.observed]
        pairs = zip(ssm.observed, rates, strict=True)
        forgiving.observed = [
            one.with_noise("negative_binomial", x, _FORGIVING) for one, x in pairs
        ]
        self._dispersion = ~ssm.in_process_model & [name not in rates for name in ssm.names]
        self._bounds = ssm.bounds

    def spend(self, share: float = 1.0) -> None:
        """Count a solution against the effort."""
        self.effort -= share
        self._progress.advance()

    def _with_best_noise(
        self, theta: np.ndarray, rows: int | None = None
    ) -> tuple[float, np.ndarray]:
        """Return a score of the first rows, and theta with ρ and the dispersion by moments."""
        ssm, theta = self.ssm, theta.copy()
        self.spend(0.25 if rows is None else 0.1)
        try:
            counts = TrajectoryLikelihood(ssm, rough=True, rows=rows).true_counts(theta)
        except ValueError:
            return -np.inf, theta
        score, values, moments = 0.0, ssm.values(theta), {}
        for one, stand_in, own in zip(ssm.observed, self._forgiving.observed, counts, strict=True):
            if not (seen := one.seen[:rows]).any():
                continue
            own, cases, rho = own[seen] + 1e-9, one.cases[:rows][seen], stand_in.values(values)[0]
            if (name := stand_in.parameters[0]) in ssm.names:
                moments[name] = rho = min(max(cases.sum() / own.sum(), 1e-6), 0.98)
            means = rho * own + 0.1
            excess = np.mean(((cases - means) ** 2 - means) / (means + 1) ** 2)
            if isinstance(one.density, Standard) and len(one.parameters) > 1:
                moments[one.parameters[1]] = one.density.dispersion_for(np.clip(excess, 0.01, 1))
            # Unlike a likelihood, this prefers an epidemic at the wrong time to none at all.
            score -= float(np.sum((np.log1p(cases) - np.log1p(rho * own)) ** 2))
        for i, (name, scale) in enumerate(ssm.scales.items()):
            if scale.low < moments.get(name, math.nan) < scale.high:  # a prior may not allow it
                theta[i] = scale.to_estimation(moments[name])
        return score, theta

    def _forgivingly(self, rows: int, theta: np.ndarray) -> Evaluation | None:
        self.spend(0.2 + 0.8 * rows / len(self.ssm.series.times))
        return TrajectoryLikelihood(self._forgiving, rough=True, rows=rows)(theta)

    def _rows_of(self, counts: int) -> int:
        seen = self.ssm.series.reported
        return min(int(seen.cumsum().searchsorted(counts)) + 1, len(seen))

    def _fitted(self, theta: np.ndarray, rows: int, free: np.ndarray) -> np.ndarray | None:
        precision = 0.3 if rows < len(self.ssm.series.times) else 0.02
        held = partial(penalised, partial(self._forgivingly, rows), theta, precision)
        if (here := held(theta)) is None:
            return None
        return maximise_locally(held, here, free & ~self._dispersion, self._bounds, 0.05, 15)[
            0
        ].theta

    def _led_in(self, theta: np.ndarray, rows: int, held: int = -1) -> np.ndarray | None:
        """Fit the first rows, then twice as many, and so on."""
        total, free = len(self.ssm.series.times), np.arange(len(theta)) != held
        while (found := self._fitted(theta, rows, free)) is not None:
            if rows == total:
                return np.where(self._dispersion, self._with_best_noise(found)[1], found)
            theta, rows = found, 2 * rows if 3 * rows < total else total
        return None

    def _hops(self, search: Search, early: int) -> Iterator[np.ndarray | None]:
        """Move one parameter away from the best end, and hold it there while the others follow."""
        ssm = self.ssm
        groups = ssm.groups or list(np.eye(len(ssm.names), dtype=bool))
        # β comes up at every other turn: it sets the rhythm of the epidemics.
        order = [x for group in groups[1:] or groups for x in (groups[0], group)]
        opening = np.isin(ssm.names, list(ssm.initial_value_parameters))
        while search.maxima:
            best, uses = search.maxima[0].end, Counter[bytes]()
            for group in itertools.cycle(order):
                if search.maxima[0].end.loglik > best.loglik + 1:
                    break
                lap, turn = divmod(uses[group.tobytes()], len(_HOPS))
                uses[group.tobytes()] += 1
                for sign in (1, -1):
                    hop = sign * _HOPS[turn] * (1 + lap * 0.618 % 1) * group
                    theta = self._fitted(
                        np.clip(best.theta + hop, *self._bounds), early, opening & ~group
                    )
                    yield (
                        theta
                        if theta is None
                        else self._led_in(theta, len(ssm.series.times), int(group.argmax()))
                    )

    def _screened(self, points: np.ndarray, rows: int | None) -> Iterator[np.ndarray]:
        scored = [self._with_best_noise(theta, rows) for theta in points]
        yield from (
            theta for score, theta in sorted(scored, key=lambda x: -x[0]) if score > -np.inf
        )

    def candidates(self, search: Search, limited: bool = True) -> Iterator[np.ndarray]:
        """Yield starts: from the user's, from the best of a wide scatter, and near the best end."""
        ssm, size = self.ssm, len(self.ssm.names)
        few, some = self._rows_of(max(size, 4)), self._rows_of(max(2 * size, 10))
        points = scattered(ssm, 24 * size + 1_000)
        at_first = self._screened(points[: 16 * size], some)
        throughout = self._screened(points[16 * size : 24 * size], None)
        unscreened, hops = iter(points[24 * size :]), self._hops(search, some)

        def led_in(source: Iterator, rows: int) -> Iterator[np.ndarray | None]:
            return (self._led_in(theta, rows) for theta in source)

        turns = [led_in(at_first, some), led_in(throughout, len(ssm.series.times))]
        turns += [led_in(unscreened, few), hops, hops, led_in(at_first, few)]
        turns += [led_in(unscreened, some), hops, hops]
        sources = itertools.chain([led_in(iter([ssm.theta0]), some)], itertools.cycle(turns))
        for source in itertools.islice(sources, 3_000):
            if limited and self.effort < 0:
                return
            if (theta := next(source, None)) is not None:
                yield theta


def search_trajectories(
    likelihood: TrajectoryLikelihood, starts: int | None, effort: float = 1.0
) -> Search:
    """Search from the user's start, and then widely; `effort` scales how long."""
    ssm, rough = likelihood.ssm, replace(likelihood, rough=True)
    with Progress("fitting") as progress:
        source = Starts(ssm, progress, effort)

        def counted(theta: np.ndarray) -> Evaluation | None:
            source.spend()
            return rough(theta)

        search = Search(counted, ssm.scales, ssm.theta0)
        # Binomial noise has walls, so even a local search needs leading in.
        first = [ssm.theta0][any(one.density.is_capped for one in ssm.observed) :]
        candidates = itertools.chain(first, source.candidates(search, starts is None))
        patience = np.clip(300 / len(ssm.series.times), 1.7, 4)
        multistart.explore(search, candidates, starts, rough.misfit, 5, patience)
    return search.continued(likelihood)
