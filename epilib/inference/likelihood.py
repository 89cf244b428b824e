"""Maximising, profiling and integrating the likelihood of one parameter."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, optimize, stats

from epilib.foundations import checks

Curve = Callable[[float], float]

_IMPOSSIBLE = -1e30  # stands in for log 0, on which optimisers stumble
_FARTHEST = 700.0  # on the working scale


@dataclass(frozen=True)
class Scale:
    """A parameter's range, and a map from it to the whole line, where searches work."""

    limits: tuple[float, float]
    to_working: Callable[[Any], Any]
    to_natural: Callable[[Any], Any]

    def working(self, curve: Curve) -> Curve:
        """Return `curve` as a finite function on the working scale."""
        return lambda x: max(curve(float(self.to_natural(x))), _IMPOSSIBLE)


POSITIVE = Scale((0.0, math.inf), np.log, np.exp)


def _walk(
    start: float, direction: int, stop: Callable[[float], bool]
) -> tuple[float, float] | None:
    """Take ever longer steps until `stop`; return the last two points, or None at the horizon."""
    previous, step = start, 0.02
    while abs(here := previous + direction * step) < _FARTHEST:
        if stop(here):
            return previous, here
        previous, step = here, 2 * step
    return None


def maximise(curve: Curve, scale: Scale, starts: Iterable[float]) -> tuple[float, bool]:
    """Return the maximum of a log-likelihood, which may be a limit, and whether it was found."""
    height = scale.working(curve)
    best = max((float(scale.to_working(start)) for start in starts), key=height)
    ends = []
    for direction in (-1, 1):
        highest = height(best)

        def falls(x: float) -> bool:
            nonlocal highest
            before, highest = highest, height(x)
            return highest <= before + 1e-13

        ends.append((_walk(best, direction, falls) or (0, direction * _FARTHEST))[1])
    result = optimize.minimize_scalar(
        lambda x: -height(best + x),
        bounds=(ends[0] - best, ends[1] - best),
        options={"xatol": 1e-9},
    )
    inside = best + result.x if -result.fun >= height(best) else best
    limit = max(scale.limits, key=curve)
    if curve(limit) >= height(inside) - 1e-9:
        return limit, True
    return float(scale.to_natural(inside)), bool(result.success) and height(inside) > _IMPOSSIBLE


def interval(
    profile: Curve, scale: Scale, estimate: float, start: float, threshold: float
) -> tuple[float, float]:
    """Return the ends of the range about `estimate` where `profile` is above `threshold`."""
    height = scale.working(profile)
    if estimate in scale.limits:
        inside = float(scale.to_working(start))
        if height(inside) < threshold:
            towards = -1 if estimate == scale.limits[0] else 1
            steps = _walk(inside, towards, lambda x: height(x) >= threshold)
            if steps is None:
                return estimate, estimate
            inside = steps[1]
    else:
        inside = float(scale.to_working(estimate))

    def end(direction: int, limit: float) -> float:
        if estimate == limit or not (
            steps := _walk(inside, direction, lambda x: height(x) < threshold)
        ):
            return limit
        root = optimize.brentq(lambda x: height(x) - threshold, *steps, xtol=1e-10)
        return float(scale.to_natural(root))

    return end(-1, scale.limits[0]), end(1, scale.limits[1])


def posterior(curve: Curve, scale: Scale, landmarks: Iterable[float], prior: Any) -> Any:
    """Multiply the likelihood by a prior on a fine grid that closes in on the product's mass."""
    if not isinstance(getattr(prior, "dist", prior), stats.rv_continuous):
        raise TypeError(
            "prior must be a continuous SciPy distribution, such as scipy.stats.expon(scale=2), "
            f"not {checks.shown(prior)}"
        )
    tails = np.array([1e-14, 1e-9, 1e-5, 1e-3, 0.02, 0.1, 0.3, 0.5])
    low, high = max(prior.support()[0], scale.limits[0]), min(prior.support()[1], scale.limits[1])
    if not low < high:
        raise ValueError(f"prior must give some probability to the range {scale.limits}")
    points = np.concatenate([prior.ppf(tails), prior.isf(tails), list(landmarks), [low, high]])
    with np.errstate(divide="ignore"):
        x = np.unique(scale.to_working(np.clip(points, low, high)))
        bounds = np.clip(scale.to_working(np.array([low, high])), -_FARTHEST, _FARTHEST)
    x = x[np.isfinite(x)]
    x = np.unique(np.clip([x[0] - 30, *x, x[-1] + 30], *bounds))
    height = scale.working(curve)

    def prior_masses(edges: np.ndarray) -> np.ndarray:
        below, above = prior.cdf(edges), prior.sf(edges)
        return np.maximum(np.where(below[1:] < 0.5, np.diff(below), -np.diff(above)), 0.0)

    heights = np.array([height(point) for point in x])
    for count in (33, 33, 161):
        with np.errstate(divide="ignore"):
            masses = np.log(prior_masses(scale.to_natural(x)))
        masses += np.maximum(heights[1:], heights[:-1])
        if not masses.max() > _IMPOSSIBLE / 2:
            raise ValueError("prior gives no probability to any value that the data allow")
        kept = np.flatnonzero(masses > masses.max() - 25)
        x = np.linspace(x[kept[0]], x[kept[-1] + 1], count)
        heights = np.array([height(point) for point in x])
    possible = heights > _IMPOSSIBLE
    fine = np.linspace(x[possible][0], x[possible][-1], 8_001)
    smooth = interpolate.CubicSpline(x[possible], heights[possible])((fine[1:] + fine[:-1]) / 2)
    edges = scale.to_natural(fine)
    weights = np.exp(smooth - smooth.max()) * prior_masses(edges)
    return stats.rv_histogram((weights / weights.sum(), edges), density=False)()
