"""Maximising, profiling and integrating a log-likelihood along one parameter."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, optimize, special, stats

from epilib.foundations import checks

Curve = Callable[[float], float]

IMPOSSIBLE = -1e30  # stands in for log 0, on which optimisers stumble
_FARTHEST = 700.0  # on the working scale


@dataclass(frozen=True)
class Scale:
    """A parameter's range, and a map from it to the whole line, where searches work."""

    limits: tuple[float, float]
    to_working: Callable[[Any], Any]
    to_natural: Callable[[Any], Any]
    stretch: Callable[[Any], Any]  # the derivative of `to_natural`

    def working(self, curve: Curve) -> Curve:
        """Return `curve` as a finite function on the working scale."""
        return lambda x: max(curve(float(self.to_natural(x))), IMPOSSIBLE)


POSITIVE = Scale((0.0, math.inf), np.log, np.exp, np.exp)
PROBABILITY = Scale(
    (0.0, 1.0), special.logit, special.expit, lambda x: special.expit(x) * special.expit(-x)
)


def unbounded(unit: float) -> Scale:
    """Return the scale of a real parameter for which `unit` is a sizeable change."""
    return Scale(
        (-math.inf, math.inf), lambda value: value / unit, lambda x: x * unit, lambda _: unit
    )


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
    return float(scale.to_natural(inside)), bool(result.success) and height(inside) > IMPOSSIBLE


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


@np.errstate(divide="ignore", over="ignore")  # vague priors reach 0 and infinity
def posterior(curve: Curve, scale: Scale, landmarks: Iterable[float], prior: Any) -> Any:
    """Multiply the likelihood by a prior, on a grid refined wherever the product has mass."""
    family = getattr(prior, "dist", prior)
    if not isinstance(family, stats.rv_continuous) or (family is prior and family.numargs):
        raise TypeError(
            "prior must be a frozen scipy.stats.rv_continuous, such as scipy.stats.norm(1, 2) or "
            f"scipy.stats.gamma(2), not {checks.shown(prior)}"
        )
    low, high = max(prior.support()[0], scale.limits[0]), min(prior.support()[1], scale.limits[1])
    if not low < high:
        raise ValueError(f"prior must give some probability to the range {scale.limits}")
    tails = np.array([1e-14, 1e-9, 1e-5, 1e-3, 0.02, 0.1, 0.3, 0.5])
    points = np.concatenate([prior.ppf(tails), prior.isf(tails), list(landmarks), [low, high]])
    x = scale.to_working(np.clip(points, low, high))
    x = np.unique(np.clip(x, -_FARTHEST, _FARTHEST).round(12))
    height = scale.working(curve)
    heights = np.array([height(point) for point in x])

    def edges_and_masses(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        edges = scale.to_natural(x)
        if x[0] == -_FARTHEST and np.isfinite(low):
            edges[0] = low  # a vague prior can have half of its mass beyond the horizon
        below, above = prior.cdf(edges), prior.sf(edges)
        return edges, np.maximum(np.where(below[1:] < 0.5, np.diff(below), -np.diff(above)), 0.0)

    # Halve each stretch that matters, until the likelihood is nearly straight along it.
    settled = np.zeros(len(x) - 1, bool)
    for _ in range(60):
        most = np.log(edges_and_masses(x)[1]) + np.maximum(heights[1:], heights[:-1])
        if not most.max() > IMPOSSIBLE / 2:
            raise ValueError("prior gives no probability to any value that the data allow")
        matters = most > most.max() - 25
        if not (split := np.flatnonzero(matters & ~settled)).size:
            break
        middles = (x[split] + x[split + 1]) / 2
        found = np.array([height(point) for point in middles])
        before, after = heights[split], heights[split + 1]
        straight = abs(found - (before + after) / 2) < 0.01
        settled[split] = straight & (
            (x[split + 1] - x[split] < 0.25) | (abs(after - before) < 1e-7)
        )
        x, heights = np.insert(x, split + 1, middles), np.insert(heights, split + 1, found)
        settled = np.insert(settled, split + 1, settled[split])

    ends = np.flatnonzero(matters)
    x, heights = x[ends[0] : ends[-1] + 2], heights[ends[0] : ends[-1] + 2]
    fine = np.interp(np.linspace(0, len(x) - 1, 100 * (len(x) - 1) + 1), np.arange(len(x)), x)
    smooth = interpolate.Akima1DInterpolator(x, heights)((fine[1:] + fine[:-1]) / 2)
    edges, masses = edges_and_masses(fine)
    weights = np.exp(smooth - smooth.max()) * masses
    return _histogram(edges, weights)


def _histogram(edges: np.ndarray, weights: np.ndarray) -> Any:
    """Return a frozen distribution, merging bins whose ends are the same double."""
    distinct, first = np.unique(edges, return_index=True)
    weights = np.add.reduceat(weights, first[:-1])
    return stats.rv_histogram((weights / weights.sum(), distinct), density=False)()
