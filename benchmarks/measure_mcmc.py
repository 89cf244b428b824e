"""The time to 1,000 effective draws of the boarding school's posterior under the ODEs.

The rival is emcee with `solve_ivp`, if emcee is installed. It is given a start at the mode.
"""

import os
import time

import numpy as np
from arviz_stats.base import array_stats
from scipy import integrate, special, stats

import epilib as epi

FLU = epi.datasets.boarding_school_influenza()
PRIORS = {"beta": stats.norm(2, 1), "gamma": stats.norm(0.4, 0.5), "k": stats.invgamma(1, scale=5)}


def log_posterior(logs, cases=FLU["cases"].to_numpy()):  # noqa: B008
    """Score the logarithms of β, γ and k."""
    beta, gamma, k = np.exp(logs)

    def slopes(_, x):
        return [-beta * x[0] * x[1] / 763, beta * x[0] * x[1] / 763 - gamma * x[1]]

    options = {"t_eval": range(1, 15), "rtol": 1e-6, "atol": 1e-6}
    mean = np.maximum(integrate.solve_ivp(slopes, [0, 14], [762, 1], **options).y[1], 1e-9)
    ways = special.gammaln(cases + k) - special.gammaln(k)
    loglik = np.sum(ways + cases * np.log(mean / (mean + k)) + k * np.log(k / (mean + k)))
    prior = -((beta - 2) ** 2) / 2 - ((gamma - 0.4) / 0.5) ** 2 / 2 - 5 / k - 2 * np.log(k)
    return loglik + prior + logs.sum()


def by_emcee(seed):
    """Return draws, chains × draws × parameters."""
    import emcee

    sampler = emcee.EnsembleSampler(16, 3, log_posterior)
    sampler.random_state = np.random.RandomState(seed).get_state()
    start = np.log([1.73, 0.54, 8]) + 0.02 * np.random.default_rng(seed).normal(size=(16, 3))
    sampler.run_mcmc(start, 2_000)
    return np.exp(sampler.get_chain(discard=100).swapaxes(0, 1))


def by_epilib(seed):
    """Do the same from the priors alone, with every default."""
    reports = epi.Reports(of="prevalence", noise="negative_binomial")
    options = {"fixed": {"N": 763, "I0": 1, "rho": 1}, "process": "ode", "rng": seed}
    return (
        epi.fit_mcmc(FLU, epi.sir(), reports, priors=PRIORS, **options)
        .draws.to_numpy()
        .reshape(4, -1, 3)
    )


def main():
    """Print each one's time, least effective size and time to 1,000, taking turns."""
    os.environ["EPILIB_PROGRESS"] = "0"
    by_epilib(0)
    for seed in (1, 2):
        for sampler in (by_epilib, by_emcee):
            began = time.perf_counter()
            try:
                draws = sampler(seed)
            except ImportError:
                print("emcee is not installed")
                continue
            seconds, size = (
                time.perf_counter() - began,
                array_stats.ess(np.moveaxis(draws, 2, 0)).min(),
            )
            np.testing.assert_allclose(draws.mean(axis=(0, 1))[:2], [1.7365, 0.5417], atol=0.01)
            print(
                sampler.__name__, f"| {seconds:.1f} s | {size:,.0f} | {1e3 * seconds / size:.1f} s"
            )


if __name__ == "__main__":
    main()
