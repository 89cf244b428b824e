"""How often a forecast's 90% band holds the report that follows, on each method's own model.

An SIR outbreak is seen for ten days, while it still grows, and the next six are forecast.
"""

import os
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import epilib as epi

REPORTS = epi.Reports(of="incidence", noise="negative_binomial")
RATES, KNOWN = {"beta": 0.6}, {"gamma": 0.25, "N": 20_000, "I0": 20}
NOISE, SEEN, AHEAD, STEP = {"rho": 0.5, "k": 30}, 10, 6, 0.25
GUESS = {"start": {"beta": 1, "rho": 0.3}, "fixed": KNOWN | {"k": 30}}
PRIORS = {
    "priors": {"beta": stats.uniform(0.3, 0.6), "rho": stats.uniform()},
    "fixed": GUESS["fixed"],
}
CHAINS = {"draws": 300, "warmup": 200, "chains": 2}
METHODS = {
    "filter": lambda *data, rng: epi.particle_filter(
        *data, parameters=RATES | KNOWN | NOISE, particles=1_000, step=STEP, rng=rng
    ),
    "trajectory": lambda *data, rng: epi.fit_trajectory(*data, **GUESS, starts=1),
    "Laplace": lambda *data, rng: epi.fit_laplace(*data, **GUESS, step=STEP, starts=1),
    "IF2": lambda *data, rng: epi.fit_iterated_filtering(
        *data, **GUESS, particles=500, step=STEP, rng=rng
    ),
    "particle MCMC": lambda *data, rng: epi.fit_mcmc(
        *data, **PRIORS, **CHAINS, particles=64, step=STEP, rng=rng
    ),
    "MCMC of ODEs": lambda *data, rng: epi.fit_mcmc(
        *data, **PRIORS, **CHAINS, process="ode", rng=rng
    ),
}


def coverage(method, replicates, runs=500):
    """Return the share covered at each horizon. Ties, which counts have, are broken at random."""
    rng, covered, times = np.random.default_rng(1), [], range(1, SEEN + AHEAD + 1)
    for _ in range(replicates):
        if method in ("trajectory", "MCMC of ODEs"):
            path = epi.sir().solve(RATES | KNOWN, times=times)
        else:
            path = epi.sir().simulate(RATES | KNOWN, times=times, step=STEP, rng=rng)
        cases = REPORTS.sample(REPORTS.true_counts(path).to_numpy(), NOISE, rng=rng)
        table = pd.DataFrame({"time": times, "cases": cases})[:SEEN]
        with warnings.catch_warnings(action="ignore"):
            result = METHODS[method](table, epi.sir(), REPORTS, rng=rng)
            ahead = result.forecast(AHEAD, runs=runs, rng=rng).to_numpy()
        ranks = (
            ahead + rng.random(ahead.shape) < (cases[SEEN:] + rng.random(AHEAD))[:, None]
        ).mean(axis=1)
        covered.append((ranks > 0.05) & (ranks <= 0.95))
    return np.mean(covered, axis=0)


if __name__ == "__main__":
    os.environ["EPILIB_PROGRESS"] = "0"
    for name in METHODS:
        print(
            f"| {name} |",
            " | ".join(f"{x:.0%}" for x in coverage(name, 200)[[0, 2, 5]]),
            "|",
            flush=True,
        )
