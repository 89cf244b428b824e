"""Log-likelihoods that come with a gradient and an information matrix."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from epilib.foundations.progress import Progress
from epilib.inference.likelihood import IMPOSSIBLE, Curve, Scale

_REACH = 18.0  # how far a search may go from its start, on the working scales
_LOOSE = 1.5  # a standard error there that leaves a factor of 20 open either way


class Point(NamedTuple):
    """A place on the working scales, with the log-likelihood and what is known of its shape."""

    place: np.ndarray
    height: float
    gradient: np.ndarray
    information: np.ndarray


Function = Callable[[np.ndarray], Point | None]  # None where the model cannot be solved


def natural(scales: Sequence[Scale], place: np.ndarray) -> np.ndarray:
    """Return the parameters at a place on the working scales."""
    return np.array([scale.to_natural(x) for scale, x in zip(scales, place, strict=True)])


def working(scales: Sequence[Scale], values: Sequence[float]) -> np.ndarray:
    """Return the place of some parameters."""
    return np.array([scale.to_working(x) for scale, x in zip(scales, values, strict=True)], float)


def stretches(scales: Sequence[Scale], place: np.ndarray) -> np.ndarray:
    """Return each parameter's derivative by its working value."""
    return np.array([scale.stretch(x) for scale, x in zip(scales, place, strict=True)])


def least_squares(
    place: np.ndarray, residuals: np.ndarray, slopes: np.ndarray, size: float
) -> Point:
    """Return the normal log-likelihood with its variance estimated; `size` is that of the data."""
    variance = np.mean(residuals**2) + (1e-7 * size) ** 2
    height = -len(residuals) / 2 * (math.log(2 * math.pi * variance) + 1)
    return Point(place, height, slopes.T @ residuals / variance, slopes.T @ slopes / variance)


def climb(
    function: Function, here: Point, free: np.ndarray, box: np.ndarray, enough: float = 1e-9
) -> tuple[Point, bool]:
    """Maximise over the `free` parameters: by Fisher scoring far from the top, and BFGS near it."""
    curvature, damping, promise = here.information, 0.0, math.inf
    for _ in range(400):
        held = np.where(here.gradient > 0, here.place >= box[1], here.place <= box[0])
        moving = np.flatnonzero(free & ~held)
        slope, matrix = here.gradient[moving], curvature[moving[:, None], moving]
        # The slope's own size bounds the step of a parameter that the data say little about.
        ridge = (damping + 1e-12) * abs(matrix.diagonal()) + (0.3 + damping) * abs(slope) + 1e-12
        step = np.zeros(len(free))
        step[moving] = np.linalg.solve(matrix + np.diag(ridge), slope)
        gain = here.gradient @ step
        promise = promise if damping else gain
        if gain < enough or damping > 1e6:  # rounding, or a kink, may hide the last of a promise
            return here, bool(promise < 0.05)
        there = function(np.clip(here.place + step / max(1, abs(step).max() / 3), *box))
        if there is None or not there.height > here.height:
            damping = 8 * damping + 1e-3
            continue
        moved, turned = there.place - here.place, here.gradient - there.gradient
        pushed = curvature @ moved
        if there.height - here.height < 0.5 and min(moved @ turned, moved @ pushed) > 0:
            curvature = curvature + np.outer(turned, turned) / (moved @ turned)
            curvature -= np.outer(pushed, pushed) / (moved @ pushed)
        else:
            curvature = there.information
        here, damping = there, damping / 10 if damping > 1e-3 else 0.0
    return here, False


def inverse(information: np.ndarray) -> np.ndarray:
    """Return the covariance, huge and not infinite along directions that the data leave open."""
    sizes = np.sqrt(information.diagonal() + 1e-20)
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    return (vectors / np.maximum(values, 1e-14)) @ vectors.T / np.outer(sizes, sizes)


class Peak:
    """A maximum and its covariance on the working scales, in the form that a `Fit` reads.

    Intervals are normal on those scales. `origin` is where the search began.
    """

    def __init__(
        self,
        scales: dict[str, Scale],
        top: Point,
        converged: bool,
        origin: np.ndarray | None = None,
        covariance: np.ndarray | None = None,
    ) -> None:
        self.names, self.scales, self.top = list(scales), list(scales.values()), top
        self.maximum, self.converged = top.height, converged
        self.best = natural(self.scales, top.place)
        self.estimates, self.unidentified = self.best.tolist(), []
        self.covariance = inverse(top.information) if covariance is None else covariance
        if origin is None:
            return
        # A search only drifts towards a limit, until the likelihood stops responding.
        numb, drift = top.information.diagonal() < 1e-4, top.place - origin
        ended = (numb & (abs(drift) > 3)) | (abs(drift) > _REACH - 1e-6)
        for i in np.flatnonzero(ended):
            self.estimates[i] = self.scales[i].limits[int(drift[i] > 0)]
        rest = np.flatnonzero(~ended)
        errors = np.sqrt(inverse(top.information[np.ix_(rest, rest)]).diagonal())
        alone = 1 / np.sqrt(top.information.diagonal()[rest] + 1e-20)
        tangled = ((errors > _LOOSE) & (errors > 30 * alone)) | numb[rest]
        self.unidentified = [self.names[i] for i in rest[tangled]]

    def _reach(self, index: int, threshold: float) -> float:
        return math.sqrt(2 * (self.maximum - threshold) * self.covariance[index, index])

    def interval(self, index: int, threshold: float) -> tuple[float, float]:
        """Return the range of one parameter over which its profile is above `threshold`."""
        reach, scale = self._reach(index, threshold), self.scales[index]
        if reach > 2 * _REACH:
            return scale.limits
        low, high = (float(scale.to_natural(self.top.place[index] + x)) for x in (-reach, reach))
        return min(low, self.estimates[index]), max(high, self.estimates[index])

    def profile(self, index: int) -> Curve:
        """Return the log-likelihood along one parameter: here, its quadratic approximation."""
        centre, variance = self.top.place[index], self.covariance[index, index]
        to_working = self.scales[index].to_working
        return lambda value: self.maximum - (to_working(value) - centre) ** 2 / (2 * variance)


def highest(function: Function, starts: Sequence[np.ndarray], enough: float = 1e-9) -> tuple:
    """Climb from each start; return the best top, whether it was reached, and the search's box."""
    box, tops = starts[0] + _REACH * np.array([[-1], [1]]), []
    with Progress("fitting") as progress:
        counted = progress.counting(function)
        for point in filter(None, map(counted, starts)):
            tops.append(climb(counted, point, np.ones(len(point.place), bool), box, enough))
    if not tops:
        raise ValueError("the model cannot be scored at the start, or near it; try other values")
    best = max(top.height for top, _ in tops)
    return *next(top for top in tops if top[0].height > best - 1e-6), box


def _polished(function: Function, top: Point, box: np.ndarray) -> tuple[Point, bool]:
    """Finish by Nelder and Mead's method, since no gradient vanishes at a maximum on a kink."""
    axes = np.linalg.cholesky(inverse(top.information + np.eye(len(top.place))))

    def at(step: np.ndarray) -> Point | None:
        return function(np.clip(top.place + axes @ step, *box))

    step, depth = np.zeros(len(axes)), -top.height
    for attempt in range(8):  # a simplex can collapse along a kink, so it is set up afresh
        simplex = step + 0.1 * (-1) ** attempt * np.eye(len(axes) + 1, len(axes), -1)
        found = optimize.minimize(
            lambda step: -point.height if (point := at(step)) else -IMPOSSIBLE,
            step,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": math.inf, "fatol": 1e-7, "maxfev": 2_000},
        )
        step, gain, depth = found.x, depth - found.fun, found.fun
        if gain < 1e-6:
            break
    return at(step) or top, bool(gain < 1e-3)


class Summit(Peak):
    """A `Peak` that is found on construction, and whose profiles are the likelihood's own."""

    def __init__(
        self, function: Function, scales: dict[str, Scale], starts: Sequence, kinked: bool = False
    ) -> None:
        top, converged, self._box = highest(function, starts)
        if kinked:
            top, converged = _polished(function, top, self._box)
        super().__init__(scales, top, converged, starts[0])
        self._function = function

    def _ridge(self, index: int) -> Curve:
        """Return the profile on the working scale. Each point sets out from the nearest known."""
        known, free = [self.top], np.arange(len(self.names)) != index

        def height(x: float) -> float:
            near = min(known, key=lambda point: abs(point.place[index] - x))
            shift, column = x - near.place[index], inverse(near.information)[index]
            along = np.clip(shift * column / column[index], -1 - 2 * abs(shift), 1 + 2 * abs(shift))
            places = [np.clip(near.place + along, *self._box), near.place.copy()]
            # The others may have drifted to a limit, where no slope would bring them back.
            if (stranded := abs(near.place - self._box.mean(axis=0)) > 6)[free].any():
                places.append(np.where(stranded, self._box.mean(axis=0), places[0]))
            for place in places:
                place[index] = x
            first, second, *rescued = map(self._function, places)
            ahead = max(filter(None, [first, second]), key=lambda p: p.height, default=None)
            starts = filter(None, [ahead, *rescued])
            tops = [climb(self._function, start, free, self._box, 1e-7)[0] for start in starts]
            if not tops:
                return IMPOSSIBLE
            known.append(max(tops, key=lambda point: point.height))
            return known[-1].height

        return height

    def profile(self, index: int) -> Curve:
        """Return the log-likelihood along one parameter, maximised over the others."""
        ridge, scale = self._ridge(index), self.scales[index]

        def height(value: float) -> float:
            with np.errstate(divide="ignore"):
                return ridge(float(np.clip(scale.to_working(value), *self._box[:, index])))

        return height

    def interval(self, index: int, threshold: float) -> tuple[float, float]:
        """Return the range of one parameter over which its profile is above `threshold`."""
        scale, centre = self.scales[index], self.top.place[index]
        ridge, goal, ends = self._ridge(index), math.sqrt(self.maximum - threshold), []
        excesses = {centre: -goal}
        with Progress("profiling") as progress:

            def excess(x: float) -> float:  # the root of the drop is nearly linear
                if x not in excesses:
                    progress.advance()
                    excesses[x] = math.sqrt(max(self.maximum - ridge(x), 0)) - goal
                return excesses[x]

            for sign, wall, limit in zip((-1, 1), self._box[:, index], scale.limits, strict=True):
                inside, step = centre, min(self._reach(index, threshold), 1.0)
                while inside != wall:
                    trial = wall if step >= abs(wall - inside) else inside + sign * step
                    if excess(trial) > 0:
                        root = optimize.brentq(excess, inside, trial, xtol=1e-5 * step)
                        # So far out, it is only that another parameter has reached the box.
                        if abs(root - self._box[:, index].mean()) < 0.7 * _REACH:
                            limit = float(scale.to_natural(root))
                        break
                    inside, step = trial, min(2 * step, 4.0) if inside != centre else step
                ends.append(limit)
        return ends[0], ends[1]
