"""The measles model of He, Ionides and King (2010, J. R. Soc. Interface 7:271), and its estimates.

Rates are per year.
"""

import sympy as sp

import epilib as epi

DT, DELAY = 1 / 365.25, 4  # a step of one day; children become susceptible at four years old

S, E, I, R, t = sp.symbols("S E I R t", nonnegative=True)  # noqa: E741
PARAMETERS = sp.symbols("R0 amplitude alpha iota sigma gamma mu cohort sigma_se N b", positive=True)
R0, amplitude, alpha, iota, sigma, gamma, mu, cohort, sigma_se, N, b = PARAMETERS
SHARES = dict(zip([S, E, I, R], sp.symbols("S_0 E_0 I_0 R_0", positive=True), strict=True))

day = sp.Mod(t, 1) * 365.25
TERMS = [(7, 100), (115, 199), (252, 300), (308, 356)]
in_term = sp.Or(*((first <= day) & (day <= last) for first, last in TERMS))
season = sp.Piecewise((1 + amplitude * 0.2411 / 0.7589, in_term), (1 - amplitude, True))
beta = R0 * season * (1 - sp.exp(-(gamma + mu) * DT)) / DT
school_entry = sp.Piecewise((1 / DT, (day >= 251) & (day < 252)), (0, True))

MODEL = epi.CompartmentModel(
    flows={
        "birth": (None, S, b * (1 - cohort + cohort * school_entry)),
        "infection": (S, E, beta * (I + iota) ** alpha / N * S),
        "onset": (E, I, sigma * E),
        "recovery": (I, R, gamma * I),
        **{f"death in {x}": (x, None, mu * x) for x in (S, E, I)},  # R acts on nothing
    },
    initial={x: N * share / sum(SHARES.values()) for x, share in SHARES.items()},
    parameters=[*PARAMETERS, *SHARES.values()],
    time=t,
    noise={"infection": sigma_se},
)
REPORTS = epi.Reports(of="mortality", noise="rounded_normal")
CLOCK = {"unit": "years", "step": DT}


def data(town):
    """Return the weeks of 1950-63, and the covariates, which stand at mid-year."""
    cases = epi.datasets.uk_measles(town, weekly=True).query("'1950' <= time < '1964'")
    annual = epi.datasets.uk_demography(town).rename(lambda year: year + 0.5)
    entrants = annual["births"].rename(lambda year: year + DELAY)
    return cases, {"N": epi.Interpolated(annual["population"]), "b": epi.Interpolated(entrants)}


def estimates(town):
    """Return the paper's."""
    rows = {
        "R0": (56.8, 34.2),
        "amplitude": (0.554, 0.299),
        "alpha": (0.976, 1.0),
        "iota": (2.9, 0.186),
        "sigma": (28.9, 56.3),
        "gamma": (30.4, 74.1),
        "mu": (0.02, 0.02),
        "cohort": (0.557, 0.329),
        "sigma_se": (0.0878, 0.0955),
        "rho": (0.488, 0.695),
        "psi": (0.116, 0.396),
        "S_0": (0.0297, 0.0233),
        "E_0": (5.17e-5, 5.61e-6),
        "I_0": (5.14e-5, 3.4e-6),
        "R_0": (0.97, 0.977),
    }
    return {name: row[["London", "Hastings"].index(town)] for name, row in rows.items()}


def filter_at(town, changes=(), **options):
    """Filter at the paper's estimates, with any changes."""
    cases, covariates = data(town)
    values = estimates(town) | covariates | dict(changes)
    return epi.particle_filter(cases, MODEL, REPORTS, parameters=values, **CLOCK, **options)
