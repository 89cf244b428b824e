"""The checks of lesson 16: particle filters."""

from functools import cache

import numpy as np

from epilib.datasets import boarding_school_influenza
from epilib.dynamics.compartments.standard_models import seir
from epilib.inference.filtering.particle_filter import particle_filter
from epilib.inference.state_space.observation import Reports
from epilib.workbook.marking.exercise import Exercise

_WEIGHTS = np.exp([0.0, -1, -1, -3, -10])


def _systematic(weights: list[float], u: float, *, scaled: bool = True) -> list[int]:
    ends = np.cumsum(weights) / (sum(weights) if scaled else 1)
    return [int((ends < (u + j) / len(weights)).sum()) for j in range(len(weights))]


@cache
def _latent_gain() -> float:
    values = {"beta": 3, "sigma": 2, "gamma": 0.5, "N": 763, "I0": 1, "rho": 0.95, "k": 20}
    data = boarding_school_influenza(), seir(), Reports(of="prevalence", noise="negative_binomial")
    found = particle_filter(*data, parameters=values, particles=100_000, step=0.1, rng=0)
    return found.log_likelihood + 60.53


EXERCISES = {
    "effective-size": Exercise(
        right=lambda: _WEIGHTS.sum() ** 2 / (_WEIGHTS**2).sum(),
        hint="Only the ratios of the weights matter.",
        mistakes={"use the weights themselves, not their logarithms.": lambda: 5},
    ),
    "systematic": Exercise(
        right=_systematic,
        hint="np.cumsum gives the ends of the pieces, and np.searchsorted finds a point there.",
        mistakes={
            "scale the weights to sum to 1.": lambda w, u: _systematic(w, u, scaled=False),
        },
        inputs=[([1, 6, 0, 3], 0.3), ([2, 2, 2], 0.9), ([0.1, 0.05, 0.5, 0.2, 0.15], 0.6)],
    ),
    "how-many-particles": Exercise(
        right=lambda: 200 * 0.25**2 * 554 / 14,
        hint="Write s² = c × reports / particles, and find c.",
        mistakes={"the rule is for the variance, s².": lambda: 200 * 0.25 * 554 / 14},
        tolerance=0.03,
    ),
    "latent-stage": Exercise(
        right=_latent_gain,
        hint="Give particle_filter the new model, with sigma among the parameters and step=0.1.",
        tolerance=0.04,
    ),
}
