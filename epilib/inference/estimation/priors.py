"""Priors, and the posterior of one parameter by quadrature."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import interpolate, stats

from epilib.foundations import checks
from epilib.inference.estimation.optimise import IMPOSSIBLE
from epilib.inference.estimation.transforms import Scale

_FARTHEST = 700.0  # on the estimation scale


class Prior:
    """A continuous SciPy distribution, old or new, cut off at the ends of its parameter's range."""

    def __init__(
        self, subject: str, law: Any, limits: tuple[float, float] = (-math.inf, math.inf)
    ) -> None:
        family = getattr(law, "dist", law)
        classic = isinstance(family, stats.rv_continuous) and not (family is law and family.numargs)
        modern = (
            hasattr(law, "icdf")
            and not isinstance(law, type)
            and np.all(law.pdf(law.median()) < np.inf)
        )
        if not (classic or modern) or np.ndim(law.median()) or np.isnan(law.median()):
            raise TypeError(
                f"{subject} must be one continuous SciPy distribution with valid "
                f"parameters, such as scipy.stats.lognorm(0.5, scale=2), not {checks.shown(law)}"
            )
        names = ("ppf", "sf", "isf") if classic else ("icdf", "ccdf", "iccdf")
        self.law, self.ppf, self.sf, self.isf = law, *(getattr(law, name) for name in names)
        low, high = max(law.support()[0], limits[0]), min(law.support()[1], limits[1])
        self._below, self._above = law.cdf(low), law.cdf(high)
        if not self._above - self._below > 1e-9:
            raise ValueError(f"{subject} must give some probability to the range {limits}")
        self.scale = self._scale(float(low), float(high))

    def quantile(self, share: Any) -> Any:
        """Return the values that have these shares of the prior below them."""
        return self.ppf(self._below + share * (self._above - self._below))

    def density(self, values: np.ndarray) -> np.ndarray:
        """Return the density within the range."""
        return self.law.pdf(values) / (self._above - self._below)

    def _scale(self, low: float, high: float) -> Scale:
        if math.isinf(low) and math.isinf(high):
            return Scale(unit=float(self.quantile(0.75) - self.quantile(0.25)))
        return Scale(low, high)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log density on the estimation scale, up to a constant."""
        with np.errstate(all="ignore"):
            values, (low, high) = self.scale.to_natural(x), self.scale.limits
            logs = self.law.logpdf(values) + np.log(self.scale.jacobian(x))
            return np.where((values > low) & (values < high), logs, -np.inf)


@np.errstate(divide="ignore", over="ignore")  # vague priors reach 0 and infinity
def posterior(curve: Callable, scale: Scale, landmarks: Iterable[float], law: Any) -> Any:
    """Multiply the likelihood by a prior, on a grid refined wherever the product has mass."""
    prior = Prior("prior", law, scale.limits)
    low, high = prior.scale.limits
    tails = np.array([1e-14, 1e-9, 1e-5, 1e-3, 0.02, 0.1, 0.3, 0.5])
    points = np.concatenate([prior.ppf(tails), prior.isf(tails), list(landmarks), [low, high]])
    x = scale.to_estimation(np.clip(points, low, high))
    x = np.unique(np.clip(x, -_FARTHEST, _FARTHEST).round(12))

    def loglik(x: float) -> float:
        return max(curve(float(scale.to_natural(x))), IMPOSSIBLE)

    logliks = np.array([loglik(point) for point in x])

    def edges_and_masses(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        edges = scale.to_natural(x)
        if x[0] == -_FARTHEST and np.isfinite(low):
            edges[0] = low  # a vague prior can have half of its mass beyond the horizon
        below, above = law.cdf(edges), prior.sf(edges)
        return edges, np.maximum(np.where(below[1:] < 0.5, np.diff(below), -np.diff(above)), 0.0)

    # Halve each stretch that matters, until the likelihood is nearly straight along it.
    settled = np.zeros(len(x) - 1, bool)
    for _ in range(60):
        most = np.log(edges_and_masses(x)[1]) + np.maximum(logliks[1:], logliks[:-1])
        if not most.max() > IMPOSSIBLE / 2:
            raise ValueError("prior gives no probability to any value that the data allow")
        matters = most > most.max() - 25
        if not (split := np.flatnonzero(matters & ~settled)).size:
            break
        middles = (x[split] + x[split + 1]) / 2
        found = np.array([loglik(point) for point in middles])
        before, after = logliks[split], logliks[split + 1]
        straight = abs(found - (before + after) / 2) < 0.01
        settled[split] = straight & (
            (x[split + 1] - x[split] < 0.25) | (abs(after - before) < 1e-7)
        )
        x, logliks = np.insert(x, split + 1, middles), np.insert(logliks, split + 1, found)
        settled = np.insert(settled, split + 1, settled[split])

    ends = np.flatnonzero(matters)
    x, logliks = x[ends[0] : ends[-1] + 2], logliks[ends[0] : ends[-1] + 2]
    fine = np.interp(np.linspace(0, len(x) - 1, 100 * (len(x) - 1) + 1), np.arange(len(x)), x)
    smooth = interpolate.Akima1DInterpolator(x, logliks)((fine[1:] + fine[:-1]) / 2)
    edges, masses = edges_and_masses(fine)
    weights = np.exp(smooth - smooth.max()) * masses
    return _histogram(edges, weights)


def _histogram(edges: np.ndarray, weights: np.ndarray) -> Any:
    """Return a frozen distribution, merging bins whose ends are the same double."""
    distinct, first = np.unique(edges, return_index=True)
    weights = np.add.reduceat(weights, first[:-1])
    return stats.rv_histogram((weights / weights.sum(), distinct), density=False)()
