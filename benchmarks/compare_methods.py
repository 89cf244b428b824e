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
# Generations of half a period to one and a half.
RENEWAL = OUTBREAK | {
    "models": (epi.Renewal(kernel=[1, 2, 1], step=0.5),) * 2,
    "known": {"delta": 100, "N": 20_000, "I0": 20, "k": 50},
}
PRIORS = {
    "beta": stats.lognorm(1.5, scale=5),
    "amplitude": stats.uniform(),
    "rho": stats.uniform(),
    "S0": stats.lognorm(1, scale=3e5),
}
TSIR_BETA = 16 * (1 + 0.2 * np.cos(2 * np.pi * np.arange(26) / 26))


def simulate(setting, chance, rng):
    """Report an exact simulation in which the infection takes off, or else the ODEs' solution."""
    values, model = setting["truth"] | setting["hidden"] | setting["known"], setting["models"][0]
    own = {name: x for name, x in values.items() if name in map(str, model.parameters)}
    path = None if chance else model.solve(own, times=setting["times"])
    while path is None or path["infection"].iloc[-1] < 200:
        path = model.simulate(own, times=setting["times"], rng=rng).loc[0]
    cases = REPORTS.sample(REPORTS.true_counts(path), values, rng=rng).reset_index()
    cases.attrs["true mean S"] = path["S"].mean()
    return cases.assign(births=values["b"], population=values["N"]) if "b" in values else cases


def simulate_tsir(rng):
    """Report half of the cases of twenty years of the TSIR model, after ten to settle in."""
    states = [(4e5, 3_000)]
    for t in range(779):
        susceptibles, infectives = states[-1]
        mean = TSIR_BETA[t % 26] * susceptibles * infectives**0.97 / 5e6
        new = rng.negative_binomial(infectives, infectives / (infectives + mean))
        states.append((susceptibles + 4_000 - new, new))
    susceptibles, infectives = np.transpose(states[260:])
    cases = pd.DataFrame({"time": range(520), "cases": rng.binomial(infectives.astype(int), 0.5)})
    cases.attrs["true mean S"] = susceptibles.mean()
    return cases.assign(births=4_000, population=5e6)


def judged(fit, cases, **names):
    """Return a fit's table under the truth's names, with mean S as a share of this run's own."""
    if not fit.converged:
        raise RuntimeError(fit.message)
    table = fit.estimates.to_frame().join(fit.intervals())
    table.loc["mean S"] = table.loc["mean_susceptibles"] / cases.attrs["true mean S"]
    return table.drop(list(names.values()), errors="ignore").rename(
        names | {"reporting_rate": "rho"}
    )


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


def free_start(setting, cases, rng):
    """Do so with the first cases estimated, which lets the epidemic be early or late."""
    known = {name: x for name, x in setting["known"].items() if name != "I0"}
    start = setting["start"] | {"I0": setting["known"]["I0"]}
    return trajectory(setting | {"known": known, "start": start}, cases, rng)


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
    return judged(epi.fit_gradients(cases, gamma=1, period=26, rng=rng), cases)


def tsir(alpha, setting, cases, rng):
    """Regress, and take the corrected R₀ for β."""
    return judged(epi.fit_tsir(cases, alpha=alpha, period=26, rng=rng), cases, corrected_R0="beta")


def laplace(setting, cases, rng):
    """Approximate the stochastic model's likelihood."""
    return in_steps(epi.fit_laplace, setting, cases)


def corrected(setting, cases, rng):
    """Move Laplace's estimates and intervals by the step's bias, as the fit itself reports it."""
    fit = fitted(epi.fit_laplace, setting, cases, step=setting["step"] / 2)
    if not fit.converged:
        raise RuntimeError(fit.message)
    table = fit.estimates.to_frame().join(fit.intervals(parameters=[*setting["truth"], "rho"]))
    return table.sub(fit.details["step_bias"]["bias"], axis=0)


def renewal(setting, cases, rng):
    """Fit the renewal model that made the data."""
    return fitted(epi.fit_laplace, setting, cases)


def fixed_interval(setting, cases, rng):
    """Fit a renewal model that wrongly takes every generation to last exactly one period."""
    known = {"delta": 1_000} | {name: x for name, x in setting["known"].items() if name != "gamma"}
    step = setting["times"][0]
    model = epi.Renewal(kernel=[0] * round(1 / step - 1) + [1], step=step, births="b" in known)
    return renewal(setting | {"models": (None, model), "known": known}, cases, rng)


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


def scenario(setting, chance, **more):
    """Return a scenario's setting, its simulator and its truth."""
    return setting, partial(simulate, setting, chance), setting["truth"] | more


ALSO = {"peak": 0, "rho": 0.5, "mean S": 1}
# At TSIR's mean incidence, which is the births.
CORRECTED_R0 = -5e6 / 4_000 * math.log1p(-16 * 4_000**0.97 / 5e6)
SCENARIOS = {
    "Outbreak without process noise": scenario(OUTBREAK, False),
    "Outbreak with process noise": scenario(OUTBREAK, True),
    "Outbreak from a renewal model": scenario(RENEWAL, True),
    "Seasons without process noise": scenario(SEASONS, False, **ALSO),
    "Seasons with process noise": scenario(SEASONS, True, **ALSO),
    "Seasons from the TSIR model": (
        None,
        simulate_tsir,
        {"beta": CORRECTED_R0, "alpha": 0.97, "R0": 16, "rho": 0.5, "mean S": 1},
    ),
}
SMOOTH, NOISY, RENEWED, SMOOTH_SEASONS, NOISY_SEASONS, STEPPED_SEASONS = SCENARIOS
# Each method with its replicates and its scenarios.
METHODS = {
    "TSIR": (partial(tsir, None), 200, [NOISY_SEASONS, STEPPED_SEASONS]),
    "TSIR, α = 1": (partial(tsir, 1), 200, [NOISY_SEASONS]),
    "gradients": (gradients, 200, [SMOOTH_SEASONS, NOISY_SEASONS]),
    "spectrum": (spectrum, 100, [NOISY_SEASONS]),
    "trajectory": (trajectory, 100, [SMOOTH, NOISY, SMOOTH_SEASONS, NOISY_SEASONS]),
    "trajectory, I0 free": (free_start, 100, [NOISY, NOISY_SEASONS]),
    "profiling": (profiling, 100, [NOISY, NOISY_SEASONS]),
    "Laplace": (laplace, 100, [NOISY, NOISY_SEASONS]),
    "Laplace, less its step's bias": (corrected, 100, [NOISY_SEASONS]),
    "renewal, right interval": (renewal, 100, [RENEWED]),
    "renewal, fixed interval": (fixed_interval, 100, [NOISY, RENEWED, NOISY_SEASONS]),
    "IF2": (iterated, 20, [NOISY, NOISY_SEASONS]),
    "particle MCMC": (mcmc, 20, [NOISY, NOISY_SEASONS]),
}


def show(summary):
    """Print a table for each scenario: β in full, and the coverage of the other parameters."""
    for name, table in summary.groupby("scenario", sort=False):
        others = [x for x in SCENARIOS[name][2] if x != "beta"]
        heads = ["Method", "Bias of β", "RMSE", "Coverage", *others, "Failures", "Seconds"]
        print(f"\n### {name}\n\n| {' | '.join(heads)} |\n|:--|" + "--:|" * (len(heads) - 1))
        for method, rows in table.set_index("parameter").groupby("method", sort=False):
            row, covered = rows.loc["beta"], 100 * rows["coverage"].reindex(["beta", *others])
            bias, error, rmse = 100 * row[["bias", "bias_error", "rmse"]] / row["truth"]
            cells = [f"{round(bias, 1) + 0:+.1f} ± {error:.1f}".replace("-", "−"), f"{rmse:.1f}"]
            cells += ["" if np.isnan(x) else f"{x:.0f}" for x in covered]
            cells += [f"{row['failures']} of {row['fits']}", f"{row['seconds']:.2g}"]
            print(f"| {method} | {' | '.join(cells)} |")


def main():
    """Run or resume the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1, help="of the replicates to make")
    parser.add_argument("--only", nargs="+", default=METHODS, help="the methods to compare")
    parser.add_argument("--path", default="study.jsonl", help="where the fits are saved")
    arguments = parser.parse_args()
    scenarios = {name: design for name, (_, *design) in SCENARIOS.items()}
    methods = {
        method: {name: partial(fit, SCENARIOS[name][0]) for name in names}
        for method, (fit, _, names) in METHODS.items()
        if method in arguments.only
    }
    counts = {method: math.ceil(arguments.share * METHODS[method][1]) for method in methods}
    study = epi.simulation_study(scenarios, methods, replicates=counts, path=arguments.path, rng=1)
    show(study.summary)
    fits = study.rows.drop_duplicates(["scenario", "method", "replicate"])
    print("\n", fits.assign(failure=fits["failure"].str[:90]).value_counts(["method", "failure"]))


if __name__ == "__main__":
    main()
