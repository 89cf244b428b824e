"""The checks of lesson 09: compartment models."""

from typing import Any

import numpy as np
import sympy as sp

from epilib.dynamics.compartments.model import CompartmentModel
from epilib.dynamics.compartments.standard_models import sir
from epilib.workbook.marking.exercise import Exercise

_S, _I, _C, _R = sp.symbols("S I C R", nonnegative=True)
_beta, _gamma, _w, _a, _delta = sp.symbols("beta gamma w a delta", positive=True)
_LOCKDOWN = {0: 2, 5: 0.8, 10: 2}


def _endemic_share(compartment: str) -> sp.Expr:
    flows = {"in": (_S, _I, _beta * _S * _I), "out": (_I, _R, _gamma * _I)}
    model = CompartmentModel(
        flows=flows | {"back": (_R, _S, _w * _R)},
        initial={_S: 1, _I: 0, _R: 0},
        parameters=[_beta, _gamma, _w],
    )
    return model.equilibria()[-1].state[compartment]


def _with_carriers(infectiousness: sp.Expr) -> sp.Expr:
    force = _beta * _S * (_I + infectiousness * _C)
    flows = {"ill": (_S, _I, (1 - _a) * force), "silent": (_S, _C, _a * force)}
    return CompartmentModel(
        flows=flows | {"cured": (_I, None, _gamma * _I), "cleared": (_C, None, _delta * _C)},
        initial={_S: 1, _I: 0, _C: 0},
        parameters=[_beta, _gamma, _a, _delta],
        infected=[_I, _C],
    ).reproduction_number()


def _peak(beta: float, gamma: float, size: int, first: int) -> float:
    values = {"beta": beta, "gamma": gamma, "N": size, "I0": first}
    return sir().solve(values, times=np.linspace(0, 30 / gamma, 30_001))["I"].max()


def _infections(beta: Any, until: float = 500) -> float:
    values = {"beta": beta, "gamma": 1, "N": 10_000, "I0": 10}
    return sir().solve(values, times=[until])["infection"].iloc[0]


EXERCISES = {
    "waning-immunity": Exercise(
        right=lambda: _endemic_share("I"),
        hint="Find S from the equation for I, and then share the rest between I and R.",
        mistakes={
            "that is the share who are infective or recovered.": lambda: 1 - _endemic_share("S")
        },
    ),
    "silent-carriers": Exercise(
        right=lambda: _with_carriers(sp.S.Half),
        hint="A new case takes one of two roads. How many does it infect along each?",
        mistakes={"carriers make only half as many contacts.": lambda: _with_carriers(sp.S.One)},
    ),
    "peak-prevalence": Exercise(
        right=_peak,
        hint="I stops growing when S falls to Nγ/β, unless S starts below that.",
        inputs=[(2, 1, 1000, 1), (3, 0.5, 763, 40), (0.8, 1, 500, 20), (1.5, 1, 100, 50)],
        tolerance=1e-4,
    ),
    "lockdown": Exercise(
        right=lambda: _infections(_LOCKDOWN),
        hint="β takes three values in turn. Read the infection flow once it has stopped rising.",
        mistakes={
            "that is the total without a lockdown.": lambda: _infections(2),
            "the lockdown ends at time 10.": lambda: _infections({0: 2, 5: 0.8}),
            "that counts the ten first cases too.": lambda: _infections(_LOCKDOWN) + 10,
            "the epidemic goes on after time 10.": lambda: _infections({0: 2, 5: 0.8}, 10),
        },
    ),
}
