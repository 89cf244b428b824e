"""The checks of lesson 12: what was counted."""

import math

import numpy as np
import sympy as sp

from epilib.datasets import boarding_school_influenza
from epilib.dynamics.compartments.standard_models import sir
from epilib.inference.matching.trajectory import fit_trajectory
from epilib.inference.state_space.case_fit import CaseFit
from epilib.inference.state_space.observation import Reports
from epilib.workbook.marking.exercise import Exercise

_r, _s, _gamma, _Delta = sp.symbols("r s gamma Delta", positive=True)


def _over_an_interval(rate: sp.Expr) -> sp.Expr:
    return sp.integrate(rate * sp.exp(_r * _s), (_s, -_Delta, 0))


def _poisson(cases: list, counts: list, rho: float) -> float:
    return (
        Reports(of="incidence", noise="poisson").log_likelihood(cases, counts, {"rho": rho}).sum()
    )


def _school(of: str = "prevalence", **fixed: float) -> CaseFit:
    start = {k: v for k, v in {"beta": 1.5, "gamma": 0.4, "k": 10}.items() if k not in fixed}
    reports, fixed = Reports(of=of, noise="negative_binomial"), fixed | {"I0": 1, "rho": 1}
    return fit_trajectory(boarding_school_influenza(), sir(), reports, start=start, fixed=fixed)


def _reproduction_number(of: str) -> float:
    beta, gamma, _ = _school(of).estimates
    return beta / gamma


def _drop(**fixed: float) -> float:
    return _school().log_likelihood - _school("prevalence", gamma=2 / 3, **fixed).log_likelihood


EXERCISES = {
    "incidence-ratio": Exercise(
        right=lambda: _over_an_interval(_r + _gamma),
        hint="Infections must both replace the removals and supply the growth.",
        mistakes={"that is the ratio for mortality.": lambda: _over_an_interval(_gamma)},
    ),
    "poisson-gaps": Exercise(
        right=_poisson,
        hint="The mean of a report is ρ times the true count. What does a gap tell you?",
        mistakes={
            "a gap is not a zero.": lambda cases, *rest: _poisson(np.nan_to_num(cases), *rest)
        },
        inputs=[
            (np.array([3, math.nan, 0]), np.array([5, 9, 2.5]), 0.5),
            (np.array([40.0, 71]), np.array([50.0, 60]), 0.9),
        ],
        tolerance=1e-9,
    ),
    "school-misread": Exercise(
        right=lambda: _reproduction_number("mortality"),
        hint="Change only what the reports are of, and divide two of the estimates.",
        mistakes={"that is the fit as prevalence.": lambda: _reproduction_number("prevalence")},
        tolerance=5e-3,
    ),
    "shorter-stay": Exercise(
        right=lambda: 2 * _drop(),
        hint="Fix γ, and let the other parameters find their best values again.",
        mistakes={"the statistic is twice the drop.": _drop},
        tolerance=5e-3,
    ),
}
