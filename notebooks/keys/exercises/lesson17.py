"""The checks of lesson 17: Bayesian fits."""

import math
from functools import cache

import numpy as np
import sympy as sp
from scipy import stats

from epilib.datasets import boarding_school_influenza
from epilib.dynamics.compartments.standard_models import sir
from epilib.inference.filtering.pmcmc import fit_mcmc
from epilib.inference.state_space.observation import Reports
from epilib.workbook.marking.exercise import Exercise

_e, _n = sp.symbols("e n", positive=True)
_MEAN_ESTIMATE = (3 * 2 * (1 - _e) + 2 * (1 + _e)) / 4


def _force(cases: list[int]) -> float:
    return 3 * np.dot([0.2, 0.5, 0.3], cases) / 10_000


@cache
def _shares() -> np.ndarray:
    draws = fit_mcmc(
        boarding_school_influenza(),
        sir(),
        Reports(of="prevalence", noise="negative_binomial"),
        priors={"beta": stats.uniform(0, 5), "gamma": stats.uniform(0, 2)},
        fixed={"N": 763, "I0": 1, "rho": 0.95, "k": 20},
        start={"beta": 1.9, "gamma": 0.5},
        particles=32,
        warmup=100,
        draws=600,
        step=0.1,
        rng=0,
    ).draws
    return 1 + np.expm1(-0.1 * draws["gamma"]) / (0.1 * draws["beta"])


EXERCISES = {
    "biased-estimate": Exercise(
        right=lambda: _MEAN_ESTIMATE / (1 + _MEAN_ESTIMATE),
        hint="Change the chances in the first row of the matrix, or find the estimate's mean.",
        mistakes={"that is the share at the first value.": lambda: 1 / (1 + _MEAN_ESTIMATE)},
    ),
    "renewal-step": Exercise(
        right=lambda: -6_000 * math.expm1(-_force([400, 200, 100])),
        hint="Find φ, then the probability of infection, then multiply by S.",
        mistakes={
            "the first weight goes with the latest cases.": lambda: (
                -6_000 * math.expm1(-_force([100, 200, 400]))
            ),
            "φ is a hazard; turn it into a probability.": lambda: 6_000 * _force([400, 200, 100]),
        },
    ),
    "stirling": Exercise(
        right=lambda: (_n / sp.E) ** _n * sp.sqrt(2 * sp.pi * _n),
        hint="Find the top of the exponent, and its second derivative there.",
        mistakes={"that is the height; multiply it by the width.": lambda: (_n / sp.E) ** _n},
    ),
    "sure-enough": Exercise(
        right=lambda: np.quantile(_shares(), 0.95),
        hint="Compute the share for every draw, and take a quantile.",
        mistakes={"that is enough only half of the time.": lambda: np.median(_shares())},
        tolerance=0.012,
    ),
}
