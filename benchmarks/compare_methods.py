"""The full comparison of the fitting methods, whose table is in docs/choosing-a-method.md."""

import argparse
import math
from functools import partial

import numpy as np
import pandas as pd
import sympy as sp
from scipy import stats

import epilib as epi

REPORTS = epi.Reports(of="incidence", noise="negative_binomial")
S, I, t = sp.symbols("S I t", nonnegative=True)  # noqa: E741
beta, gamma, amplitude, b, N, S0, I0 = sp.symbols("beta gamma amplitude b N S0 I0", positive=True)


def measles(season, *more):
    """Return an SIR model in which everyone is infected before they die, as TSIR assumes."""
    flows = {
        "infection": (S, I, beta * season * S * I / N),
        "recovery": (I, None, gamma * I),
        "birth": (None, S, b),
    }
    parameters = [beta, gamma, b, N, S0, I0, *more]
    return epi.CompartmentModel(flows=flows, initial={S: S0, I: I0}, parameters=parameters, time=t)


# Time is in mean infectious periods, so that beta is R₀.
OUTBREAK = {
    "models": (epi.sir(), epi.sir()),
    "truth": {"beta": 2, "rho": 0.5},
    "hidden": {},
    "known": {"gamma": 1, "N": 2_000, "I0": 5, "k": 50},
    "start": {"beta": 1.7, "rho": 0.4},
    "times": np.arange(1, 31) / 2,
    "step": 0.05,
    "options": {},
}
SEASONS = {
    "models": (measles(1 + amplitude * sp.cos(2 * sp.pi * t / 26), amplitude), measles(1)),
    "truth": {"beta": 20, "amplitude": 0.15},
    "hidden": {"rho": 0.5, "S0": 240_000},
    "known": {"gamma": 1, "b": 3_800, "N": 5e6, "I0": 500, "k": 50, "peak": 0},
    "start": {"beta": 18, "amplitude": 0.1, "rho": 0.45, "S0": 260_000},
    "times": np.arange(1, 105),
    "step": 0.25,
    "options": {"season": "sinusoid", "period": 26},
}
PRIORS = {
    "beta": stats.lognorm(1.5, scale=5),
    "amplitude": stats.uniform(),
    "rho": stats.uniform(),
    "S0": stats.lognorm(1, scale=3e5),
}


def simulate(setting, chance, rng):
    """Report an exact simulation in which the infection takes off, or else the ODEs' solution."""
    values, model = setting["truth"] | setting["hidden"] | setting["known"], setting["models"][0]
    own = {name: x for name, x in values.items() if name in map(str, model.parameters)}
    path = None if chance else model.solve(own, times=setting["times"])
    while path is None or path["infection"].iloc[-1] < 200:
        path = model.simulate(own, times=setting["times"], rng=rng).loc[0]
    cases = REPORTS.sample(REPORTS.true_counts(path), values, rng=rng).reset_index()
    return cases.assign(births=values["b"], population=values["N"]) if "b" in values else cases


def fitted(function, setting, cases, fixed=(), **options):
    """Fit the model that made the data."""
    usual = {"start": setting["start"], "fixed": setting["known"] | dict(fixed)}
    return function(cases, setting["models"][1], REPORTS, **usual | setting["options"] | options)


def in_steps(function, setting, cases, **options):
    """Fit it in steps, with the rate of recovery that keeps the mean infectious period at 1."""
    step = setting["step"]
    return fitted(
        function, setting, cases, {"gamma": -math.log1p(-step) / step}, step=step, **options
    )


def trajectory(setting, cases, rng):
    """Match the ODEs' solution."""
    return fitted(epi.fit_trajectory, setting, cases)


def profiling(setting, cases, rng):
    """Let the states bend."""
    return fitted(epi.fit_profiling, setting, cases, penalty=1_000)


def spectrum(setting, cases, rng):
    """Match the spectrum, which can say nothing of the starting state."""
    start = {name: x for name, x in setting["start"].items() if name != "S0"}
    known = {"S0": setting["hidden"]["S0"]}
    return fitted(epi.fit_spectrum, setting, cases, known, start=start, rng=rng)


def gradients(setting, cases, rng):
    """Match the slopes."""
    return epi.fit_gradients(cases, gamma=1, period=26)


def tsir(alpha, setting, cases, rng):
    """Regress; the amplitude is that of the yearly wave in the 26 β's."""
    fit = epi.fit_tsir(cases, alpha=alpha, period=26)
    if not fit.converged:
        raise RuntimeError(fit.message)
    waves = abs(np.fft.rfft(fit.transmission()["beta"]))
    rows = [[fit.estimates["R0"], *fit.intervals().loc["R0"]], [2 * waves[1] / waves[0]]]
    return pd.DataFrame(rows, ["beta", "amplitude"], ["estimate", "lower", "upper"])


def laplace(setting, cases, rng):
    """Approximate the stochastic model's likelihood."""
    return in_steps(epi.fit_laplace, setting, cases)


def renewal(setting, cases, rng):
    """Do so for a renewal model that takes every generation to last exactly one period."""
    known = {name: x for name, x in setting["known"].items() if name != "gamma"}
    step = setting["times"][0]
    model = epi.Renewal(kernel=[0] * round(1 / step - 1) + [1], step=step, births="b" in known)
    return fitted(
        epi.fit_laplace,
        setting | {"models": (None, model), "known": known | {"delta": 1_000}},
        cases,
    )


def iterated(setting, cases, rng):
    """Maximise that likelihood by IF2."""
    sizes = {"particles": 256, "iterations": 24, "starts": 4}
    return in_steps(epi.fit_iterated_filtering, setting, cases, rng=rng, **sizes)


def mcmc(setting, cases, rng):
    """Sample the posterior, from Laplace's fit."""
    priors = {name: PRIORS[name] for name in setting["start"]}
    sizes = {"particles": 64, "chains": 2, "warmup": 100, "draws": 2_400}
    start = laplace(setting, cases, rng)
    return in_steps(epi.fit_mcmc, setting, cases, priors=priors, start=start, rng=rng, **sizes)


SCENARIOS = {
    "Outbreak without process noise": (OUTBREAK, False),
    "Outbreak with process noise": (OUTBREAK, True),
    "Seasons without process noise": (SEASONS, False),
    "Seasons with process noise": (SEASONS, True),
}
FOR_SEASONS_ONLY = {
    "TSIR": partial(tsir, None),
    "TSIR, α = 1": partial(tsir, 1),
    "gradients": gradients,
    "spectrum": spectrum,
}
CHEAP = {
    "trajectory": trajectory,
    "profiling": profiling,
    "Laplace": laplace,
    "Laplace, renewal": renewal,
}
COSTLY = {"IF2": iterated, "particle MCMC": mcmc}


def show(summary):
    """Print a table for each scenario, with errors as percentages of the truth."""
    for scenario, table in summary.groupby("scenario", sort=False):
        heads = [f"Bias of {name} | RMSE | Coverage" for name in table["parameter"].unique()]
        print(f"\n### {scenario}\n\n| Method | {' | '.join(heads)} | Failures | Seconds |")
        print("|:--|" + "--:|" * 8)
        for method, rows in table.groupby("method", sort=False):
            cells = []
            for row in rows.itertuples():
                bias, error, rmse = 100 * np.array([row.bias, row.bias_error, row.rmse]) / row.truth
                covered = "" if np.isnan(row.coverage) else f"{100 * row.coverage:.0f}"
                cells += [
                    f"{bias.round(1) + 0:+.1f} ± {error:.1f}".replace("-", "−"),
                    f"{rmse:.1f}",
                    covered,
                ]
            cells += [f"{row.failures} of {row.fits}", f"{row.seconds:.2g}"]
            print(f"| {method} | {' | '.join(cells)} |")


def main():
    """Run or resume the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cheap", type=int, default=100, help="replicates of the cheap methods")
    parser.add_argument("--costly", type=int, default=20, help="replicates of IF2 and MCMC")
    parser.add_argument("--path", default="study.jsonl", help="where the fits are saved")
    arguments = parser.parse_args()
    scenarios = {
        name: (partial(simulate, setting, chance), setting["truth"])
        for name, (setting, chance) in SCENARIOS.items()
    }
    methods = {
        method: {
            name: partial(fit, setting)
            for name, (setting, _) in SCENARIOS.items()
            if setting is SEASONS or method not in FOR_SEASONS_ONLY
        }
        for method, fit in (FOR_SEASONS_ONLY | CHEAP | COSTLY).items()
    }
    # Is the likelihood methods' bias that of their step?
    methods["Laplace, step 1/16"] = {
        "Seasons with process noise": partial(laplace, SEASONS | {"step": 1 / 16})
    }
    counts = {
        method: arguments.costly if method in COSTLY else arguments.cheap for method in methods
    }
    study = epi.simulation_study(scenarios, methods, replicates=counts, path=arguments.path, rng=1)
    show(study.summary)
    print(
        "\n",
        study.rows.drop_duplicates(["scenario", "method", "replicate"])
        .value_counts(["method", "failure"])
        .head(20),
    )


if __name__ == "__main__":
    main()
