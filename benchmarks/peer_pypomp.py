"""The influenza filter and IF2 in pypomp, and its own model of He et al., as in `peer_pomp.R`."""

import functools
import json
import sys

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp
from pypomp.models.measles.uk_measles import UKMeasles

PARTICLES = {"filter": 50_000, "iterate": 2_000}


def rinit(theta_, key, covars, t0):
    """Start with one case."""
    return {"S": 762.0, "I": 1.0}


@pypomp.vectorized
def rproc(X_, theta_, key, covars, t, dt):
    """Take one step with pypomp's own fast, approximate binomial."""
    first, second = jax.random.split(key)
    draw = pypomp.random.fast_binomial
    infected = draw(first, X_["S"], -jnp.expm1(-theta_["beta"] * X_["I"] / 763 * dt))
    recovered = draw(second, X_["I"], -jnp.expm1(-theta_["gamma"] * dt) + 0 * X_["I"])
    return {"S": X_["S"] - infected, "I": X_["I"] + infected - recovered}


def dmeas(Y_, X_, theta_, covars, t):
    """Score a negative-binomial report."""
    return jax.scipy.stats.nbinom.logpmf(Y_["cases"], 20, 20 / (20 + 0.95 * X_["I"] + 1e-4))


@functools.cache
def measles(task):
    """Return the model "001" for a town, at the estimates that follow its name."""
    town, estimates = task.split(maxsplit=1)
    theta = pypomp.PompParameters(json.loads(estimates))
    return UKMeasles.pomp(town, theta, model="001", clean=True)


def main():
    """Answer each line of input."""
    cases = [float(count) for count in input().split()]
    table = pd.DataFrame({"cases": cases}, [day + 1.0 for day in range(len(cases))])
    logarithms = pypomp.ParTrans(
        lambda theta: {name: jnp.log(x) for name, x in theta.items()},
        lambda theta: {name: jnp.exp(x) for name, x in theta.items()},
    )
    start = pypomp.PompParameters({"beta": 1.9, "gamma": 0.5})
    flu = pypomp.Pomp(
        table, start, ["S", "I"], 0.0, rinit, rproc, dmeas=dmeas, par_trans=logarithms, nstep=10
    )
    walk = pypomp.RWSigma({"beta": 0.02, "gamma": 0.02}).geometric_cooling(0.5)
    for seed, task in enumerate(map(str.strip, sys.stdin)):
        options = {"key": jax.random.key(seed), "theta": start}
        if task not in PARTICLES:
            measles(task).pfilter(5_000, key=options["key"])
            print(measles(task).results()["logLik"].iloc[-1], flush=True)
            continue
        if task == "filter":
            flu.pfilter(PARTICLES[task], **options)
        else:
            flu.mif(PARTICLES[task], 50, walk, **options)
        print(flu.results()["logLik" if task == "filter" else "beta"].iloc[-1], flush=True)


if __name__ == "__main__":
    main()
