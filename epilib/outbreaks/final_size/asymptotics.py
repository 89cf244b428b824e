"""The standard SIR epidemic as the population grows: branching, Lambert W and Gaussian limits.

See Andersson and Britton (2000), chapters 3 and 4.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from epilib.foundations.interrupts import optimize, sp
from epilib.foundations.progress import Progress
from epilib.foundations.symbolic import dummy
from epilib.outbreaks.binomial_mixtures import FULL_FLOOR
from epilib.outbreaks.final_size.in_doubles import offspring_pmf
from epilib.outbreaks.periods.period import Period

_ENDLESS_POPULATION = 2**80  # here a binomial is Poisson to every digit of a double


def chance_of_major_outbreak(period: Period, contact_rate: float, infectives: int) -> float:
    """Return 1 - q^m, where q = φ(β(1 - q)) is the chance that one line dies out. Needs R₀ > 1."""

    def surplus(log_survival: float) -> float:
        survival = math.exp(log_survival)
        return period._laplace_in_doubles(contact_rate * survival)[1] / survival - 1

    lowest = -1.0
    while surplus(lowest) <= 0:
        lowest *= 2
        if lowest < -700:  # R₀ is 1 to within rounding
            return 0.0
    survival = math.exp(optimize.brentq(surplus, lowest, 0, xtol=1e-16, rtol=1e-15))
    return -math.expm1(infectives * math.log1p(-survival)) if survival < 1 else 1.0


def total_progeny(period: Period, contact_rate: float, infectives: int, largest: int) -> np.ndarray:
    """Return P(Z = 0..largest) for the branching process, its members acting one at a time."""
    n = _ENDLESS_POPULATION
    offspring = offspring_pmf(period, n, contact_rate / n, FULL_FLOOR, largest).law
    born = np.zeros(largest + 1)
    born[0] = 1.0
    for bit in f"{infectives:b}":
        born = np.convolve(born, born)[: largest + 1]
        if bit == "1":
            born = np.convolve(born, offspring)[: largest + 1]
    with Progress("small outbreaks", largest) as progress:
        for k in range(1, largest + 1):
            born[k:] = np.convolve(born[k:], offspring[: largest + 1 - k])[: largest + 1 - k]
            progress.advance()
    return born


def rough_pair_hazard(size: Any, susceptibles: int, infectives: int) -> Any:
    """Turn the final-size equation round for β E[D] / n; finite even for sizes of 0 and n."""
    return -np.log1p(-(size + 0.5) / (susceptibles + 1)) / (size + infectives)


def symbols() -> tuple[sp.Symbol, ...]:
    """Return those of the formulas below: R₀, μ = m/n and v = β² Var D."""
    return dummy("R_0"), dummy("mu"), dummy("v")


@cache
def attack_rate() -> sp.Expr:
    """Solve the final-size equation for the share infected, in R₀ and μ."""
    r0, seeds, _ = symbols()
    share = sp.Dummy("tau")
    (root,) = sp.solve(sp.Eq(1 - share, sp.exp(-r0 * (share + seeds))), share)
    return sp.expand(root)


@cache
def variance_per_susceptible() -> sp.Expr:
    """Derive Var(Z)/n for a major outbreak, in R₀, μ and v.

    In Sellke's picture the share infected is a fixed point of two noisy maps: the pressure that
    the cases exert, and the share of thresholds below it. Linearising gives the variance.
    """
    r0, seeds, spread = symbols()
    share, pressure, pressure_noise, threshold_noise, error = sp.symbols("t a x y e", cls=sp.Dummy)
    below = 1 - sp.exp(-pressure)
    slope = below.diff(pressure)
    (deviation,) = sp.solve(
        sp.Eq(error, slope * (r0 * error + pressure_noise) + threshold_noise), error
    )
    variance = (
        deviation.diff(pressure_noise) ** 2 * spread * (share + seeds)
        + deviation.diff(threshold_noise) ** 2 * below * (1 - below)
    )  # fmt: skip
    return sp.factor(variance.subs(pressure, -sp.log(1 - share))).subs(share, attack_rate())
