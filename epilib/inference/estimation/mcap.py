"""Intervals from a profile whose points have Monte Carlo error (Ionides et al. 2017)."""

from collections.abc import Callable

import numpy as np

_POINTS = 16
_NEIGHBOURS = 12
_CLIFF = 12.0  # points this far below the cut-off say nothing of the shape near the peak
_FAR, _REACH = 1.5, 9.0  # from the estimate, on the estimation scale


def _parabola(x: np.ndarray, y: np.ndarray, centre: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit the nearest points with tricube weights: coefficients, their covariance, the scatter."""
    gaps = x - centre
    radius = np.sort(abs(gaps))[min(_NEIGHBOURS, len(x)) - 1] * (1 if len(x) > 8 else 1.5)
    weights = np.maximum(1 - (abs(gaps) / radius) ** 3, 0) ** 3
    design = np.vander(gaps, 3, increasing=True)
    inverse = np.linalg.pinv(design.T @ (weights[:, None] * design))
    coefficients = inverse @ design.T @ (weights * y)
    variance = weights @ (y - design @ coefficients) ** 2 / max((weights > 0).sum() - 3, 1)
    return coefficients, variance * inverse, float(np.sqrt(variance / weights[weights > 0].mean()))


def adjusted(x: np.ndarray, y: np.ndarray, drop: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a grid, the smoothed profile on it, and the cut-off.

    With no Monte Carlo error, that lies `drop` below the maximum. The error in its position
    adds its variance to the statistical one, and so lowers the cut-off.
    """
    grid = np.linspace(x.min(), x.max(), 201)
    curve = np.array([_parabola(x, y, centre)[0][0] for centre in grid])
    (_, slope, bend), covariance, scatter = _parabola(x, y, grid[curve.argmax()])
    # On a plateau the maximum has no position, but the curve's error is below this.
    extra = 3 * scatter
    if bend < 0:
        pull = np.array([0, -1 / (2 * bend), slope / (2 * bend**2)])
        extra = min(extra, -2 * bend * (pull @ covariance @ pull) * drop)
    return grid, curve, min(curve.max(), y.max()) - drop - extra


class NoisyProfile:
    """Points along one parameter, which are added until they enclose an interval."""

    def __init__(self, logliks: Callable[[np.ndarray], list], centre: float, error: float) -> None:
        self._logliks, self._centre = logliks, centre
        self.x, self.y = np.empty(0), np.empty(0)
        self._add(centre + 2.8 * min(error, 1) * np.linspace(-1, 1, _POINTS))

    def _add(self, points: np.ndarray) -> None:
        x, y = np.append(self.x, points), np.append(self.y, self._logliks(points))
        self.x, self.y = x[x.argsort()], y[x.argsort()]

    def _past(self, edge: float) -> np.ndarray:
        return edge + (edge - self._centre) * np.linspace(0.2, 0.8, 4)

    def usable(self, drop: float) -> np.ndarray:
        """Return which points are near enough to the maximum to be smoothed."""
        return self.y > self.y.max() - drop - _CLIFF

    def smoothed(self, drop: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Return what `adjusted` does, for the usable points."""
        if (kept := self.usable(drop)).sum() < 4:
            raise ValueError("the profile is too noisy for an interval; fit with more particles")
        return adjusted(self.x[kept], self.y[kept], drop)

    def interval(self, drop: float) -> tuple[float, float]:
        """Return the ends; an infinite one where the profile never falls far enough."""
        for _ in range(3):
            if len(kept := np.flatnonzero(self.usable(drop))) >= 10 or not kept.size:
                break
            low, high = self.x[np.clip([kept[0] - 1, kept[-1] + 1], 0, len(self.x) - 1)]
            self._add(np.linspace(low, high, _POINTS - 2)[1:-1] + 1e-3 * (high - low))
        while True:
            grid, curve, cut = self.smoothed(drop)
            above, ends, wanted = np.flatnonzero(curve >= cut), [], []
            for sign, last, edge in [(-1, above[0], self.x[0]), (1, above[-1], self.x[-1])]:
                if 0 <= last + sign < len(grid):
                    pair = [last + sign, last]
                    ends.append(end := float(np.interp(cut, curve[pair], grid[pair])))
                    # Far out there may be a plateau, on which one poor search makes a false end.
                    far, beyond = abs(end - self._centre) > _FAR, sign * (self.x - end) > 0
                    if far and beyond.sum() < 4 and abs(edge - self._centre) < _REACH:
                        wanted.append(self._past(edge))
                elif (beyond := self.x[sign * (self.x - grid[last]) > 1e-12]).size:
                    ends.append(foot := float(beyond[(sign - 1) // 2]))  # of a cliff
                    if abs(foot - grid[last]) > 0.1 * abs(foot - self._centre):
                        wanted.append(np.linspace(grid[last], foot, 8)[1:-1])
                else:
                    ends.append(sign * np.inf)
                    if abs(edge - self._centre) < _REACH:
                        wanted.append(self._past(edge))
            inside = np.sum((self.x > ends[0]) & (self.x < ends[1]))
            if not wanted and inside < _NEIGHBOURS * 2 / 3 and np.isfinite(ends).all():
                # So coarse a grid would smooth the profile over far more than its peak.
                wanted.append(np.linspace(ends[0], ends[1], 8) + 1e-3 * (ends[1] - ends[0]))
            if not wanted or len(self.x) > 8 * _POINTS:
                return ends[0], ends[1]
            self._add(np.concatenate(wanted))
