"""A log-likelihood in any number of parameters: its maximum and its profiles."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy import optimize

from epilib.foundations.progress import Progress
from epilib.inference import likelihood
from epilib.inference.likelihood import IMPOSSIBLE, Curve, Scale

# Distances on the working scale, beyond both the maximum and zero.
_NEAR_A_LIMIT = 8.0  # a profile that has not fallen by here is rising towards a limit
_AT_A_LIMIT = 25.0


class Surface:
    """A log-likelihood, maximised on construction.

    Parameters
    ----------
    function : callable
        From the parameters, in order, to the log-likelihood.
    scales : dict
        The scale of each parameter, by name.
    starts : sequence of tuples
        Values to search from.
    metric : numpy.ndarray, optional
        Roughly the curvature on the working scales, so that correlated parameters search well.
    """

    def __init__(
        self,
        function: Callable[..., float],
        scales: dict[str, Scale],
        starts: Sequence[Sequence[float]],
        metric: np.ndarray | None = None,
    ) -> None:
        self.names, self.scales = list(scales), list(scales.values())
        self._function = lru_cache(4096)(function)
        self._metric = np.eye(len(scales)) if metric is None else metric
        self._starts = starts[0]
        self.unidentified: list[str] = []
        with Progress("fitting") as progress:
            counted = progress.counting(self._function)
            if len(scales) == 1:
                estimate, self.converged = likelihood.maximise(
                    counted, self.scales[0], [s[0] for s in starts]
                )
                self.best = self.estimates = [estimate]
                self.maximum = counted(estimate)
            else:
                self._maximise(max(starts, key=lambda start: counted(*start)), progress)

    def _maximise(self, start: Sequence[float], progress: Progress) -> None:
        point = np.array([s.to_working(x) for s, x in zip(self.scales, start, strict=True)])
        self._point, self.maximum, self.converged = self._climb(point, np.arange(len(point)))
        # A search only drifts towards a limit, so `best` is finite where `estimates` may not be.
        self.best = self._natural(self._point)
        self._starts, self.estimates = self.best, list(self.best)
        for i, scale in enumerate(self.scales):
            heights = map(
                progress.counting(self.profile(i)), scale.to_natural(self._reach(i, _NEAR_A_LIMIT))
            )
            limits = [
                end
                for end, height in zip(scale.limits, heights, strict=True)
                if height >= self.maximum - 1e-7
            ]
            if len(limits) == 2:
                self.unidentified.append(self.names[i])
            elif limits:
                self.estimates[i] = limits[0]
        # Along a flat ridge each parameter can reach a limit, but not all of them at once.
        together = np.where(np.isinf(self.estimates), self.best, self.estimates)
        if self._function(*together) < self.maximum - 1e-3:
            self.unidentified = [
                n for n, x, best in zip(self.names, together, self.best, strict=True) if x != best
            ]
            self.estimates = self.best

    def _reach(self, index: int, distance: float) -> np.ndarray:
        return np.array(
            [min(self._point[index], 0) - distance, max(self._point[index], 0) + distance]
        )

    def _natural(self, point: np.ndarray) -> list[float]:
        return [float(s.to_natural(x)) for s, x in zip(self.scales, point, strict=True)]

    def _climb(self, point: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, float, bool]:
        """Maximise over the `free` parameters; return the point, the height and success."""
        whiten = np.linalg.inv(np.linalg.cholesky(self._metric[np.ix_(free, free)])).T

        def moved(step: np.ndarray) -> np.ndarray:
            result = point.copy()
            result[free] += whiten @ step
            return result

        def depth(step: np.ndarray) -> float:
            return -max(self._function(*self._natural(moved(step))), IMPOSSIBLE)

        origin = np.zeros(len(free))
        tolerance = 1e-8 * (1 + min(abs(depth(origin)), 1e3) / 10)
        result = optimize.minimize(
            depth, origin, jac="3-point", method="BFGS", options={"gtol": tolerance}
        )
        # The rise still to be had, were the surface quadratic.
        shortfall = result.jac @ result.hess_inv @ result.jac
        level = shortfall < 1e-6 or abs(result.jac).max() < 1e-5  # near a limit it is not quadratic
        return moved(result.x), -result.fun, bool(level and -result.fun > IMPOSSIBLE)

    def profile(self, index: int) -> Curve:
        """Return the log-likelihood along one parameter, maximised over the others."""
        if len(self.scales) == 1:
            return self._function
        others = np.delete(np.arange(len(self.scales)), index)
        ridge = -np.linalg.solve(self._metric[np.ix_(others, others)], self._metric[others, index])

        def height(value: float) -> float:
            target = np.clip(self.scales[index].to_working(value), *self._reach(index, _AT_A_LIMIT))
            shift = target - self._point[index]
            point = self._point.copy()
            point[index] += shift
            point[others] += shift * ridge
            # The others may have drifted to a limit, where no slope would bring them back.
            starts = [point]
            if abs(point[others]).max() > 5:
                starts.append(
                    np.where(np.arange(len(point)) == index, point, np.clip(point, -3, 3))
                )
            return max(self._climb(start, others)[1] for start in starts)

        return height

    def interval(self, index: int, threshold: float) -> tuple[float, float]:
        """Return the range of one parameter over which its profile is above `threshold`."""
        with Progress("profiling") as progress:
            profile = progress.counting(self.profile(index))
            return likelihood.interval(
                profile, self.scales[index], self.estimates[index], self._starts[index], threshold
            )
