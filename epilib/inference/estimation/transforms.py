"""Estimation scales: the maps from each parameter's range to the line on which searches work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

_FARTHEST = 230.0  # a factor of 1e100
_NEAREST = 30.0  # to an end other than 0, beyond which doubles would round to that end


@dataclass(frozen=True)
class Scale:
    """A parameter's range. The map is a logit between two ends, a logarithm from one, or linear.

    Attributes
    ----------
    unit : float, optional
        A sizeable change of a parameter whose map is linear.
    cycle : float, optional
        The change that brings a phase back to itself.
    usual : pair of floats, optional
        Where to look, whatever the start.
    largest : float
        The largest value that can be scored, if the range has no upper end.
    """

    low: float = -math.inf
    high: float = math.inf
    unit: float | None = None
    cycle: float | None = None
    usual: tuple[float, float] | None = None
    largest: float = 1e100

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of the range."""
        return self.low, self.high

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """How far a search may go, on the estimation scale."""
        if self.unit:
            return max(self.low / self.unit, -1e12), min(self.high / self.unit, 1e12)
        lower, upper = (
            _FARTHEST if end == 0 or math.isinf(end) else _NEAREST for end in self.limits
        )
        return -lower, math.log(self.largest) if self.high == math.inf else upper

    def to_natural(self, x: Any) -> Any:
        """Return the parameter's value."""
        if self.unit:
            return x * self.unit
        if self.high == math.inf:
            return self.low + np.exp(x)
        if self.low == -math.inf:
            return self.high - np.exp(-x)
        return self.low + (self.high - self.low) * special.expit(x)

    def to_estimation(self, value: Any) -> Any:
        """Invert `to_natural`."""
        if self.unit:
            return value / self.unit
        with np.errstate(divide="ignore"):
            above = np.log(value - self.low) if self.low > -math.inf else 0.0
            return above - (np.log(self.high - value) if self.high < math.inf else 0.0)

    def jacobian(self, x: Any) -> Any:
        """Return the derivative of `to_natural`."""
        if self.unit:
            return self.unit
        if math.isinf(self.high - self.low):
            return np.exp(x if self.high == math.inf else -x)
        return (self.high - self.low) * special.expit(x) * special.expit(-x)


POSITIVE = Scale(0.0)
DISPERSION = Scale(0.0, usual=(1.0, 100.0), largest=1e8)
SHARE = Scale(0.0, 1.0, usual=(0.03, 0.9))


def phase(cycle: float) -> Scale:
    """Return the scale of a place in a cycle, whose unit is a radian."""
    return Scale(unit=cycle / (2 * math.pi), cycle=cycle)


def to_natural(scales: Sequence[Scale], theta: np.ndarray) -> np.ndarray:
    """Return the parameters' values."""
    return np.array([scale.to_natural(x) for scale, x in zip(scales, theta, strict=True)])


def to_estimation(scales: Sequence[Scale], values: Any) -> np.ndarray:
    """Return some values on the estimation scales."""
    return np.array([s.to_estimation(x) for s, x in zip(scales, values, strict=True)], float)


def bounds_of(scales: Sequence[Scale]) -> np.ndarray:
    """Return the least and the greatest theta, as two rows."""
    return np.array([scale.bounds for scale in scales]).T


def jacobians(scales: Sequence[Scale], theta: np.ndarray) -> np.ndarray:
    """Return each parameter's derivative by its value on the estimation scale."""
    return np.array([scale.jacobian(x) for scale, x in zip(scales, theta, strict=True)])


def wrapped(scales: Sequence[Scale], theta: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return theta with each phase moved by whole cycles, to within half of one from `centre`."""
    turns = np.round((theta - centre) / (2 * math.pi)) * [bool(s.cycle) for s in scales]
    return theta - 2 * math.pi * turns
