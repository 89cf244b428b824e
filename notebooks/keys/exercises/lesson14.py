"""The checks of lesson 14: gradients, profiles and spectra."""

import math

import numpy as np
import sympy as sp
from scipy import optimize

from epilib.datasets import uk_measles
from epilib.inference.matching.gradient import fit_gradients
from epilib.workbook.marking.exercise import Exercise

_omega, _h, _t, _a = sp.symbols("omega h t a", positive=True)
_SEASON = 1 + _a * sp.cos(_omega * _t)


def _averaged(reach: sp.Expr) -> sp.Expr:
    return sp.integrate(sp.cos(_omega * _t), (_t, -reach, reach)) / (2 * reach)


def _contact_rate(angular_frequency: float, mu: float = 1 / 1300) -> float:
    def frequency(beta: float) -> float:
        force = mu * (beta / (1 + mu) - 1)
        return np.linalg.eigvals([[-force - mu, -1 - mu], [force, 0]]).imag.max()

    return optimize.brentq(lambda beta: frequency(beta) - angular_frequency, 1.01, 100)


def _amplitude() -> float:
    fit = fit_gradients(uk_measles("London"), gamma=1, unit="fortnights")
    return fit.estimates["amplitude"]


EXERCISES = {
    "flattened-wave": Exercise(
        right=lambda: _averaged(_h),
        hint="Find the average about a crest of the wave.",
        mistakes={"the window reaches h to each side.": lambda: _averaged(_h / 2)},
    ),
    "early-peak": Exercise(
        right=lambda: sp.log(_SEASON).diff(_t),
        hint="The logarithm of a product is a sum.",
        mistakes={"differentiate the logarithm of β.": lambda: _SEASON.diff(_t)},
    ),
    "rhythm": Exercise(
        right=lambda: _contact_rate(2 * math.pi / 78),
        hint="The imaginary part of the endemic eigenvalue is 2π over the period.",
        mistakes={"a factor of 2π is missing.": lambda: _contact_rate(1 / 78)},
        tolerance=5e-3,
    ),
    "london-amplitude": Exercise(
        right=_amplitude,
        hint="Pass unit='fortnights', so that gamma=1 means one a fortnight.",
        tolerance=5e-3,
    ),
}
