"""Data and models that several tests fit."""

from pathlib import Path

import numpy as np
import pandas as pd
import sympy as sp
from numba import njit

import epilib as epi
from epilib.dynamics.solvers.codegen import call_in_lanes

S, Y, R = sp.symbols("S I R", nonnegative=True)
beta, gamma, eta, N, I0 = sp.symbols("beta gamma eta N I0", positive=True)
t = sp.Symbol("t", real=True)
POISSON = epi.Reports(of="incidence", noise="poisson")
DISPERSED = epi.Reports(of="incidence", noise="negative_binomial")
IN_BED = epi.Reports(of="prevalence", noise="negative_binomial")
FLU = epi.datasets.boarding_school_influenza()
SEASONAL = {"beta": 0.3, "gamma": 0.2, "amplitude": 0.3, "period": 60, "peak": 25, "N": 1e5}
SEASONAL |= {"I0": 50, "rho": 0.5}
CONSETT = {
    "cases": pd.read_csv(Path(__file__).parents[1] / "data" / "measles_consett_1948.csv").rename(
        columns={"week": "time"}
    ),
    "model": epi.CompartmentModel(
        flows={"infection": (S, Y, beta * S * Y / N), "recovery": (Y, R, gamma * Y)},
        initial={S: eta * N, Y: 1, R: (1 - eta) * N},
        parameters=[beta, gamma, eta, N],
    ),
    "reports": epi.Reports(of="mortality", noise="negative_binomial"),
    "start": {"beta": 15, "rho": 0.5, "eta": 0.06},
    "fixed": {"gamma": 2, "k": 10, "N": 38_000},
    "step": 1 / 7,
}


@njit
def _in_one_lane(address, y, counts, values):
    call_in_lanes(address, y, 1, counts, values, values, counts[1:])
    return counts[1]


def compiled_log_density(reports, y, n, values):
    """Return a report's log probability as the filters' kernels find it."""
    address = reports._density.in_lanes()
    return _in_one_lane(address, float(y), np.array([n, 0.0]), np.array(values, float))


def sir_with(contacts, *parameters):
    """Return the SIR model with a formula in place of β."""
    return epi.CompartmentModel(
        flows={"infection": (S, Y, contacts * S * Y / N), "recovery": (Y, R, gamma * Y)},
        initial={S: N - I0, Y: I0, R: 0},
        parameters=[*parameters, gamma, N, I0],
        time=t,
    )


def reported(model, values, times, start=0):
    own = {x.name: values[x.name] for x in model.parameters}
    path = model.solve(own, times=times, start=start)
    return POISSON.sample(POISSON.true_counts(path), values, rng=1).reset_index()


def fit_seasonal(start, rows=79, **options):
    model = epi.sir(seasonal=True)
    cases = reported(model, SEASONAL, 2.0 * np.arange(1, rows + 1))
    fixed = {name: x for name, x in SEASONAL.items() if name not in start}
    return epi.fit_trajectory(cases, model, POISSON, start=start, fixed=fixed, **options)
