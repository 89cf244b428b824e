"""Random fits whose truth is known: ready-made models, in any unit, from awkward starts."""

import warnings

import numpy as np
import pandas as pd

import epilib as epi

DAYS = {"days": 1, "weeks": 7, "fortnights": 14, "years": 365.25}
RATES = ("beta", "sigma", "gamma", "mu")


def between(rng, low, high):
    """Draw evenly in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _epidemic(rng):
    """Return a model, its parameters by the day, and the days and the number of its reports."""
    name = rng.choice(["sir", "seir", "sis"], p=[0.4, 0.45, 0.15])
    seasonal, births = bool(rng.random() < 0.5), bool(name != "sis" and rng.random() < 0.35)
    gamma, size = 1 / between(rng, 2, 12), round(between(rng, 1e4, 1e6))
    truth = {"gamma": gamma, "sigma": gamma * between(rng, 0.5, 3), "N": size}
    if births:  # years of epidemics, about the endemic state
        number, size, interval = between(rng, 5, 20), 10 * size, 14
        truth |= {"mu": 1 / (365 * between(rng, 30, 70)), "N": size}
        truth["S0"] = size / number * rng.uniform(0.9, 1.1)
        truth["I0"] = max(size * truth["mu"] / gamma * between(rng, 0.3, 2), 5)
        rows, truth["period"], swing = 26 * int(rng.integers(3, 7)), 365.25, (0.03, 0.2)
    else:
        number, truth["I0"] = between(rng, 1.4, 4), between(rng, 5, 50)
        growth = gamma * (number - 1) / (1 + (name == "seir") * number * gamma / truth["sigma"] / 2)
        length = 2.5 * np.log(size / truth["I0"]) / growth + 4 / gamma
        interval = max(round(length / rng.uniform(25, 70)), 1)
        rows, swing = int(np.ceil(length / interval)) + 5, (0.1, 0.5)
        truth["period"] = max(rows * interval / rng.uniform(1.3, 4), 6 * interval)
    truth |= {"beta": number * gamma, "amplitude": rng.uniform(*swing)}
    truth["peak"] = rng.uniform(0, truth["period"])
    model = getattr(epi, name)(births=births, seasonal=seasonal)
    return model, {x.name: truth[x.name] for x in model.parameters}, interval, rows


def _awkward(rng, name, truth):
    """Return a start up to ten times off, or at 0, or near a bound."""
    if name in ("amplitude", "rho") and rng.random() < 0.4:
        return rng.choice([0, 0.001, 0.01, 0.99, 1 if name == "rho" else 0.9])
    if name == "peak":
        return 0 if rng.random() < 0.5 else truth["period"] * rng.random()
    most = {"amplitude": 0.95, "rho": 0.99, "S0": 0.9 * truth["N"], "I0": 0.05 * truth["N"]}
    return min(truth[name] * between(rng, 0.1, 10), most.get(name, np.inf))


def case(seed):
    """Return the arguments of one fit, and the log-likelihood of the truth."""
    rng = np.random.default_rng([14, seed])
    model, truth, interval, rows = _epidemic(rng)
    unit = str(rng.choice(list(DAYS)))
    truth |= {name: truth[name] * DAYS[unit] for name in RATES if name in truth}
    truth |= {name: truth[name] / DAYS[unit] for name in ("period", "peak") if name in truth}
    days = interval * np.arange(1, rows + 1)
    path = model.solve(truth, times=days / DAYS[unit])
    reports = epi.Reports(
        of=str(rng.choice(["incidence", "prevalence", "mortality"], p=[0.6, 0.2, 0.2])),
        noise=str(rng.choice(["poisson", "negative_binomial"], p=[0.35, 0.65])),
    )
    noise = {"rho": rng.uniform(0.15, 0.9), "k": between(rng, 5, 100)}
    truth |= {name: noise[name] for name in reports.parameters}
    counts = reports.true_counts(path).to_numpy()
    cases = reports.sample(counts, truth, rng=rng)
    chances = {"beta": 1, "amplitude": 0.9, "peak": 0.9, "rho": 0.7, "k": 0.7, "I0": 0.6}
    chances |= {"S0": 0.6, "gamma": 0.3, "sigma": 0.15}
    free = [name for name in truth if rng.random() < chances.get(name, 0)]
    table = pd.DataFrame({"time": pd.Timestamp("2001-01-01") + pd.to_timedelta(days, "D")})
    arguments = {"cases": table.assign(cases=cases), "model": model, "reports": reports}
    arguments["start"] = {name: float(_awkward(rng, name, truth)) for name in free}
    arguments["fixed"] = {name: x for name, x in truth.items() if name not in free}
    return arguments | {"unit": unit}, truth, reports.log_likelihood(cases, counts, truth).sum()


def _fit(method, arguments):
    if method == "trajectory":
        return epi.fit_trajectory(**arguments)
    if method == "laplace":
        return epi.fit_laplace(**arguments)
    return epi.fit_profiling(**arguments, penalty=1e4)


def outcome(seed, method="trajectory"):
    """Fit a case: it is "right", "gives up" or is "wrong and silent".

    A method other than trajectory matching has a likelihood of its own. It must then do as well as
    its local search from the truth.
    """
    arguments, truth, loglik = case(seed)
    if method == "profiling" and "k" in arguments["start"]:
        arguments["fixed"]["k"] = truth["k"]
        del arguments["start"]["k"]
    with warnings.catch_warnings(action="ignore"):
        try:
            fit = _fit(method, arguments)
        except ValueError:
            return "gives up"
        if fit.converged and method != "trajectory":
            local = {"start": {name: truth[name] for name in arguments["start"]}, "starts": 1}
            loglik = _fit(method, arguments | local).log_likelihood - 0.5
    if not fit.converged:
        return "gives up"
    return "right" if fit.log_likelihood > loglik - 1e-3 else "wrong and silent"
