"""The log of the normal probability of an interval, however far out: in SymPy, NumPy and Numba."""

import math

import numpy as np
import sympy as sp
from scipy import special

from epilib.foundations.compiling import njit

BELOW_ALL = -1e100  # an end that stands for −∞, and still has a derivative
_SERIES_BELOW = -30.0


class log_normal_mass(sp.Function):
    """log(Φ(b) − Φ(a))."""

    nargs = 2

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """Return the derivative by a or by b."""
        a, b = self.args
        return normal_mass_slope(a, b) if argindex == 2 else -normal_mass_slope(-b, -a)


class normal_mass_slope(sp.Function):
    """φ(b) / (Φ(b) − Φ(a))."""

    nargs = 2


def _in_lower_tail(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Reflect an interval to where Φ keeps its digits; return its ends, and log Φ(a) / Φ(b)."""
    a, b = np.minimum(a, -b), np.minimum(b, -a)
    return a, b, special.log_ndtr(a) - special.log_ndtr(b)


def log_mass(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Evaluate `log_normal_mass`."""
    _, high, ratio = _in_lower_tail(a, b)
    return special.log_ndtr(high) + np.log(-np.expm1(ratio))


def slope(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Evaluate `normal_mass_slope`."""
    low, high, ratio = _in_lower_tail(a, b)
    end, share = np.where(a + b <= 0, high, low), np.where(a + b <= 0, 1, np.exp(ratio))
    return share * math.sqrt(2 / math.pi) / special.erfcx(-end / math.sqrt(2)) / -np.expm1(ratio)


@njit(cache=True, error_model="numpy")
def _log_cdf(x: float) -> float:
    if x > _SERIES_BELOW:
        return math.log(math.erfc(-x / math.sqrt(2)) / 2)
    s = 1 / (x * x)
    series = 1 - s * (1 - 3 * s * (1 - 5 * s * (1 - 7 * s * (1 - 9 * s))))
    return math.log(series / -x) - (x * x + math.log(2 * math.pi)) / 2


@njit(cache=True, error_model="numpy")
def compiled_log_mass(a: float, b: float) -> float:
    """Evaluate `log_normal_mass` in a kernel."""
    a, b = min(a, -b), min(b, -a)
    if b > _SERIES_BELOW:
        return math.log((math.erfc(-b / math.sqrt(2)) - math.erfc(-a / math.sqrt(2))) / 2)
    return _log_cdf(b) + math.log(-math.expm1(_log_cdf(a) - _log_cdf(b)))
