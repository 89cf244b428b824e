"""Priors, and the problem whose free parameters live within their supports."""

import math
from typing import Any

import numpy as np
from scipy import special, stats

from epilib.foundations import checks
from epilib.inference.likelihood import Scale, unbounded
from epilib.inference.stepped import Stepped, Timing


class Prior:
    """A continuous SciPy distribution, cut off at the ends of its parameter's range."""

    def __init__(
        self, name: str, law: Any, limits: tuple[float, float] = (-math.inf, math.inf)
    ) -> None:
        family = getattr(law, "dist", law)
        classic = isinstance(family, stats.rv_continuous) and not (family is law and family.numargs)
        modern = hasattr(law, "icdf") and not isinstance(law, type) and not law.pmf(law.median())
        if not (classic or modern) or np.ndim(law.median()) or np.isnan(law.median()):
            raise TypeError(
                f"the prior of {name} must be one continuous SciPy distribution with valid "
                f"parameters, such as scipy.stats.lognorm(0.5, scale=2), not {checks.shown(law)}"
            )
        self.law, self._quantile = law, law.ppf if classic else law.icdf
        low, high = max(law.support()[0], limits[0]), min(law.support()[1], limits[1])
        self._below, self._above = law.cdf(low), law.cdf(high)
        if not self._above - self._below > 1e-9:
            raise ValueError(
                f"the prior of {name} must give some probability to the range {limits}"
            )
        self.scale = self._scale(float(low), float(high))

    def quantile(self, share: Any) -> Any:
        """Return the values that have these shares of the prior below them."""
        return self._quantile(self._below + share * (self._above - self._below))

    def density(self, values: np.ndarray) -> np.ndarray:
        """Return the density within the range."""
        return self.law.pdf(values) / (self._above - self._below)

    def _scale(self, low: float, high: float) -> Scale:
        if math.isfinite(width := high - low):
            return Scale(
                (low, high),
                lambda value: special.logit((value - low) / width),
                lambda x: low + width * special.expit(x),
                lambda x: width * special.expit(x) * special.expit(-x),
            )
        if math.isinf(low) and math.isinf(high):
            return unbounded(float(self.quantile(0.75) - self.quantile(0.25)))
        end, sign = (low, 1) if math.isfinite(low) else (high, -1)
        return Scale(
            (low, high),
            lambda value: sign * np.log(sign * (value - end)),
            lambda x: end + sign * np.exp(sign * x),
            lambda x: np.exp(sign * x),
        )

    def height(self, x: np.ndarray) -> np.ndarray:
        """Return the log density of working values, up to a constant."""
        with np.errstate(all="ignore"):
            values, (low, high) = self.scale.to_natural(x), self.scale.limits
            heights = self.law.logpdf(values) + np.log(self.scale.stretch(x))
            return np.where((values > low) & (values < high), heights, -np.inf)


class Bayesian(Stepped):
    """A `Stepped` problem whose free parameters are those with priors."""

    def __init__(
        self, data: tuple[Any, Any, Any], laws: Any, fixed: Any, start: dict, timing: Timing
    ) -> None:
        if not hasattr(laws, "items"):
            raise TypeError(
                f"priors must be a dict from names to SciPy distributions, not {checks.shown(laws)}"
            )
        self._laws, self._start = {str(name): law for name, law in laws.items()}, start
        self.priors: list[Prior] = []
        medians = {name: Prior(name, law).quantile(0.5) for name, law in self._laws.items()}
        super().__init__(*data, {"priors": medians, "fixed": fixed}, timing)

    def _scale(self, name: str, value: Any) -> Scale:
        law = self._laws.get(name, self._laws.get("beta") if name.startswith("beta_") else None)
        if law is None:
            raise ValueError(f"give {name} a prior, or a value in fixed")
        # For a symbol of undeclared sign, it is the prior that says whether it may be negative.
        natural = super()._scale(name, -1 if law.support()[0] < 0 else value)
        self.priors.append(Prior(name, law, natural.limits))
        return self.priors[-1].scale

    def _inside(self, name: str, value: Any) -> float:
        median = self.priors[self.names.index(name)].quantile(0.5)
        return super()._inside(name, self._start.get(name, median))

    def log_prior(self, places: np.ndarray) -> np.ndarray:
        """Return the log density of each row of working values, up to a constant."""
        return np.sum([p.height(x) for p, x in zip(self.priors, places.T, strict=True)], axis=0)
