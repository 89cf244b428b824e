"""The one maximiser: Fisher scoring far from a maximum, BFGS near it, and the test of its end.

Steps are damped as by Levenberg (1944); for all three, see Nocedal and Wright (2006), Numerical
Optimization, chapters 6 and 10.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from epilib.inference.estimation.transforms import Scale, bounds_of, to_natural, wrapped

IMPOSSIBLE = -1e30  # stands in for log 0, on which root finders stumble
_SAME = 0.05  # log-likelihoods that differ by less may belong to one maximum


class Evaluation(NamedTuple):
    """The log-likelihood at `theta`, with its gradient and information on the estimation scales."""

    theta: np.ndarray
    loglik: float
    gradient: np.ndarray
    information: np.ndarray


Likelihood = Callable[[np.ndarray], Evaluation | None]  # None where the model cannot be scored


def least_squares(
    theta: np.ndarray, residuals: np.ndarray, slopes: np.ndarray, size: float
) -> Evaluation:
    """Return the normal log-likelihood with its variance estimated; `size` is that of the data."""
    variance = np.mean(residuals**2) + (1e-7 * size) ** 2
    loglik = -len(residuals) / 2 * (math.log(2 * math.pi * variance) + 1)
    return Evaluation(theta, loglik, slopes.T @ residuals / variance, slopes.T @ slopes / variance)


def penalised(
    likelihood: Likelihood, anchor: np.ndarray, precision: Any, theta: np.ndarray
) -> Evaluation | None:
    """Score theta with a normal penalty, which holds it to an anchor where the data do not."""
    if (found := likelihood(theta)) is None:
        return None
    pull = precision * (anchor - theta)
    return Evaluation(
        theta,
        found.loglik - pull @ (anchor - theta) / 2,
        found.gradient + pull,
        found.information + precision * np.eye(len(theta)),
    )


def _positive_definite(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * abs(values) @ vectors.T


class FiniteDifferences:
    """The `Likelihood` of a function of the parameters' values that has no derivatives.

    `metric` is roughly its curvature, so that correlated parameters are differenced together.
    """

    def __init__(
        self, loglik: Callable[..., float], scales: Sequence[Scale], metric: np.ndarray
    ) -> None:
        self.loglik, self.scales = loglik, scales
        self._root = np.linalg.cholesky(metric) / 1e-4
        self._steps = np.linalg.inv(self._root)

    def value(self, theta: Any) -> float:
        """Return the log-likelihood alone."""
        return self.loglik(*to_natural(self.scales, theta).tolist())

    def __call__(self, theta: np.ndarray) -> Evaluation | None:
        """Score theta by central differences."""

        def at(shift: np.ndarray | int) -> float:
            return self.value(theta + shift)

        if not math.isfinite(centre := at(0)):
            return None
        ahead, behind = (np.array([at(x) for x in sign * self._steps]) - centre for sign in (1, -1))
        if not np.isfinite([ahead, behind]).all():
            return None
        hessian = np.diag(ahead + behind)
        for i, j in itertools.combinations(range(len(theta)), 2):
            both = at(self._steps[i] + self._steps[j]) - centre
            hessian[i, j] = hessian[j, i] = max(both, -1e6) - ahead[i] - ahead[j]
        information = self._root @ _positive_definite(hessian) @ self._root.T
        return Evaluation(theta, centre, self._root @ (ahead - behind) / 2, information)


def inverse(information: np.ndarray) -> np.ndarray:
    """Return the covariance, huge and not infinite along directions that the data leave open."""
    sizes = np.sqrt(abs(information.diagonal()) + 1e-20)
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    return (vectors / np.maximum(values, 1e-14)) @ vectors.T / np.outer(sizes, sizes)


def _step(
    here: Evaluation, curvature: np.ndarray, free: np.ndarray, bounds: np.ndarray, damping: float
) -> np.ndarray:
    """Return Levenberg's damped Newton step."""
    held = np.where(here.gradient > 0, here.theta >= bounds[1], here.theta <= bounds[0])
    moving = np.flatnonzero(free & ~held)
    slope, matrix = here.gradient[moving], curvature[moving[:, None], moving]
    # The slope's own size bounds the step of a parameter that the data say little about.
    ridge = damping + 0.3 * abs(slope) + 1e-13 * abs(matrix.diagonal()) + 1e-12
    step = np.zeros(len(free))
    step[moving] = np.linalg.solve(matrix + np.diag(ridge), slope)
    return step / max(1, abs(step).max() / 3)


def maximise_locally(
    likelihood: Likelihood,
    here: Evaluation,
    free: np.ndarray,
    bounds: np.ndarray,
    enough: float = 1e-9,
    patience: int = 400,
    abandon: Callable[[list[Evaluation]], bool] | None = None,
) -> tuple[Evaluation, bool]:
    """Maximise over the `free` parameters until a step promises less than `enough`.

    Return the end, and whether the gradient vanishes there. `abandon` sees the path so far.
    """
    curvature, damping, path = here.information, 0.0, []
    for _ in range(patience):
        path.append(here)
        if abandon and abandon(path):
            break
        step = _step(here, curvature, free, bounds, damping)
        if (gain := here.gradient @ step) < enough:  # rounding may hide the last of a promise
            return here, bool(here.gradient @ _step(here, curvature, free, bounds, 0) < 0.05)
        there = likelihood(np.clip(here.theta + step, *bounds))
        along = gain / (step @ step)  # the curvature in the step's direction
        # A step along a narrow, curved ridge falls off its side, and is first led back up.
        for _ in range(2):
            if there and there.loglik < here.loglik and there.information.max() > 1e4 * along:
                back = _step(there, there.information, free, bounds, 100 * along)
                if there.loglik + there.gradient @ back > here.loglik:
                    there = likelihood(np.clip(there.theta + back, *bounds))
        if there is None or not there.loglik > here.loglik:
            damping += 2 * along
            continue
        moved, turned = there.theta - here.theta, here.gradient - there.gradient
        pushed, straight = curvature @ moved, np.array_equal(there.theta, here.theta + step)
        if (
            straight
            and there.loglik - here.loglik < 0.5
            and min(moved @ turned, moved @ pushed) > 0
        ):
            curvature = curvature + np.outer(turned, turned) / (moved @ turned)
            curvature -= np.outer(pushed, pushed) / (moved @ pushed)
        else:
            curvature = there.information
        here, damping = there, damping / 4 if damping > 0.05 * along else 0.0
    return here, False


def principal_axes(information: np.ndarray) -> np.ndarray:
    """Return uncorrelated steps, as columns, of one standard error or at most one unit."""
    floor = np.diag(1 + 1e-10 * information.diagonal())
    return np.linalg.inv(np.linalg.cholesky(information + floor)).T


def _free_axes(here: Evaluation, free: np.ndarray) -> np.ndarray:
    return np.eye(len(free))[:, free] @ principal_axes(here.information[free][:, free])


def observed_information(likelihood: Likelihood, here: Evaluation) -> np.ndarray | None:
    """Return minus the Hessian, from differences of the gradient; None beside a wall."""
    steps, changes = 0.003 * principal_axes(here.information), []
    for step in steps.T:
        if (there := likelihood(here.theta + step)) is None:
            return None
        changes.append(here.gradient - there.gradient)
    projected, back = np.array(changes) @ steps, np.linalg.inv(steps)
    return back.T @ (projected + projected.T) / 2 @ back


def newton_test(
    likelihood: Likelihood, here: Evaluation, bounds: np.ndarray, enough: float
) -> tuple[Evaluation | None, bool]:
    """Test a supposed maximum by its gradient and its observed curvature.

    Return a higher point, if they lead to one, and whether the test is passed.
    """
    if (observed := observed_information(likelihood, here)) is None:
        return None, False
    held = np.where(here.gradient > 0, here.theta >= bounds[1], here.theta <= bounds[0])
    axes = _free_axes(here, ~held)
    values, vectors = np.linalg.eigh(axes.T @ observed @ axes)
    slopes = vectors.T @ axes.T @ here.gradient
    newton = slopes / np.maximum(abs(values), 0.01)
    stationary = bool(slopes @ newton < max(2e-3, 1e3 * enough))
    # A saddle has no slope, so each direction that curves upwards is tried.
    upwards = [sign * axes @ vector for vector in vectors.T[values < -0.01] for sign in (1, -1)]
    for step in [axes @ vectors @ newton] * bool(slopes @ newton > max(1e-6, enough)) + upwards:
        for size in (1, 0.3, 0.1, 0.01):
            there = likelihood(np.clip(here.theta + size * step, *bounds))
            if there and there.loglik > here.loglik + 1e-6:
                return there, stationary and there.loglik < here.loglik + 1e-3
    return None, stationary


def nelder_mead(
    likelihood: Likelihood, here: Evaluation, free: np.ndarray, bounds: np.ndarray
) -> tuple[Evaluation, bool]:
    """Finish by Nelder and Mead's method, since no gradient vanishes at a maximum on a kink."""
    axes, size = _free_axes(here, free), free.sum()

    def at(step: np.ndarray) -> Evaluation | None:
        return likelihood(np.clip(here.theta + axes @ step, *bounds))

    step, depth = np.zeros(size), -here.loglik
    for attempt in range(8):  # a simplex can collapse along a kink, so it is set up afresh
        simplex = step + 0.1 * (-1) ** attempt * np.eye(size + 1, size, -1)
        found = optimize.minimize(
            lambda step: -there.loglik if (there := at(step)) else -IMPOSSIBLE,
            step,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": math.inf, "fatol": 1e-7, "maxfev": 2_000},
        )
        step, gain, depth = found.x, depth - found.fun, found.fun
        if gain < 1e-6:
            break
    return at(step) or here, bool(gain < 1e-3)


class Maximum(NamedTuple):
    """Where some searches ended, how many they were, and whether the gradient vanishes there."""

    end: Evaluation
    searches: int
    stationary: bool


class Search:
    """Local searches of one likelihood, and the distinct `maxima` that they reach, best first."""

    def __init__(
        self, likelihood: Likelihood, scales: dict[str, Scale], theta0: np.ndarray
    ) -> None:
        self.likelihood, self.theta0 = likelihood, theta0
        self.names, self.scales = list(scales), list(scales.values())
        self.bounds = bounds_of(self.scales)
        self.maxima: list[Maximum] = []

    @property
    def count(self) -> int:
        """How many searches have been made."""
        return sum(maximum.searches for maximum in self.maxima)

    def start_from(self, theta: np.ndarray, enough: float = 1e-3) -> None:
        """Make one more search, if the model can be scored at theta."""
        if here := self.likelihood(np.clip(theta, *self.bounds)):
            free = np.ones(len(theta), bool)
            end, stationary = maximise_locally(
                self.likelihood, here, free, self.bounds, enough, 60, self._is_idle
            )
            end, stationary = self._bound_for(end) or (end, stationary)
            self.record(Maximum(end, 1, stationary))

    def _bound_for(self, here: Evaluation) -> tuple[Evaluation, bool] | None:
        """Return the known maximum whose parabola a search has entered, if any."""
        for end, _, stationary in self.maxima:
            if stationary and 0 < (drop := end.loglik - here.loglik) < 2:
                gap = wrapped(self.scales, here.theta, end.theta) - end.theta
                if gap @ end.information @ gap < 3 * drop and abs(gap).max() < 0.3:
                    return end, stationary
        return None

    def _is_idle(self, path: list[Evaluation]) -> bool:
        """Return whether a search will find nothing new, or at its pace nothing near the best."""
        if self.maxima and len(path) > 10:
            pace = path[-1].loglik - path[-7].loglik
            if path[-1].loglik + 5 * pace < self.maxima[0].end.loglik - 20:
                return True
        return self._bound_for(path[-1]) is not None

    def continued(self, likelihood: Likelihood) -> "Search":
        """Return this search on a more exact likelihood, with its best ends scored again."""
        search = Search(likelihood, dict(zip(self.names, self.scales, strict=True)), self.theta0)
        for maximum in self.maxima:
            if search.maxima and maximum.end.loglik < search.maxima[0].end.loglik - 1:
                search.maxima.append(maximum)
            elif end := likelihood(maximum.end.theta):
                search.record(maximum._replace(end=end))
        return search

    def record(self, new: Maximum) -> None:
        """Add the end of a search, merging it with any that is the same."""
        theta = wrapped(self.scales, new.end.theta, self.theta0)
        new, others = new._replace(end=new.end._replace(theta=theta)), []
        for old in self.maxima:
            if self._are_one(old.end, new.end):
                higher = max(old, new, key=lambda maximum: maximum.end.loglik)
                new = higher._replace(searches=old.searches + new.searches)
            else:
                others.append(old)
        self.maxima = sorted([*others, new], key=lambda maximum: -maximum.end.loglik)

    def _are_one(self, first: Evaluation, second: Evaluation) -> bool:
        if abs(first.loglik - second.loglik) > _SAME:
            return False
        gap = wrapped(self.scales, first.theta, second.theta) - second.theta
        if min(gap @ end.information @ gap for end in (first, second)) < 1:
            return True
        between = self.likelihood(second.theta + gap / 2)
        return between is not None and between.loglik > min(first.loglik, second.loglik) - 1
