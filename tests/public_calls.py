"""Every public call that takes numbers, with small and valid arguments."""

from functools import cache, partial

import numpy as np
import pandas as pd
import sympy as sp
from matplotlib.figure import Figure
from scipy import stats

import epilib as epi

x, y, p = sp.symbols("x y p", positive=True)
LAW = epi.Distribution([0.25, 0.25, 0.5])
SIR = epi.StandardSIR(susceptibles=6, contact_rate=2)
TYPES = {"susceptibles": [3, 2], "infectives": [0, 1], "contact_rates": [[2, 1], [0.5, 1]]}
AGES = epi.MultitypeSIR(**TYPES)
CHAIN = epi.Greenwood(susceptibles=4, p=0.25)
SIS = epi.SIS(population=8, infection_rate=2, recovery_rate=1)
CROWD = epi.Kuramoto(oscillators=8, coupling=3)
RATES = {"beta": 2, "gamma": 0.5, "N": 763, "I0": 1}
IN_BED = epi.Reports(of="prevalence", noise="negative_binomial")
NOISE = {"rho": 1, "k": 20}
FLU = {"cases": epi.datasets.boarding_school_influenza(), "model": epi.sir(), "reports": IN_BED}
SEARCH = FLU | {"start": {"beta": 2}, "fixed": {"gamma": 0.5, "N": 763, "I0": 1} | NOISE}
TIMING = {"knots": 6, "initial_time": 0}
MEASLES = epi.datasets.uk_measles()[156:286]
WEEKS = pd.DataFrame({"time": 1950 + np.arange(104) / 52, "cases": 3.0})
SCENARIOS = {"normal": (lambda rng: rng.normal(size=3), {"mu": 0})}
FITS = {
    "sizes": lambda: epi.fit_final_sizes([0, 2, 1], epi.ReedFrost, susceptibles=4),
    "clusters": lambda: epi.fit_cluster_sizes([1, 2, 9], [9, 2, 1]),
    "trajectory": lambda: epi.fit_trajectory(**SEARCH, starts=1),
    "filter": lambda: epi.particle_filter(**FLU, parameters=RATES | NOISE, particles=200, rng=1),
    "tsir": lambda: epi.fit_tsir(MEASLES),
}


@cache
def fitted(name):
    return FITS[name]()


def of_fit(name, method):
    return lambda **arguments: getattr(fitted(name), method)(**arguments)


def then(maker, method, **fixed):
    """Return a call that builds an object and uses it, since much is only checked then."""
    return lambda **arguments: getattr(maker(**arguments), method)(**fixed)


def sizes(period):
    return lambda **given: epi.StandardSIR(
        susceptibles=6, contact_rate=2, period=period(**given)
    ).final_size()


def lifetime(method):
    return lambda **arguments: getattr(SIS.extinction_time(), method)(*arguments.values())


def nothing(ax, n):
    ax.plot([0, n])


def widget(**arguments):
    return epi.explore(**arguments, n=epi.Choice("n", [1]))(lambda axes, n: None).problem


GROUP = {"susceptibles": 4, "infectives": 1, "p": 0.25, "outside": 0.125}
RUNS = {"runs": 3, "rng": 1}
PATHS = {"times": [1, 2], "start": 0}
CALLS = {
    "Distribution": (
        epi.Distribution,
        {"probabilities": [0.5, 0.5], "first": 1, "dropped_mass": 0},
    ),
    **{
        f"Distribution.{name}": (getattr(LAW, name), {"k": 1})
        for name in ("pmf", "logpmf", "cdf", "sf")
    },
    "Distribution.ppf": (LAW.ppf, {"q": 0.5}),
    "Constant": (sizes(epi.Constant), {"length": 1}),
    "Exponential": (sizes(epi.Exponential), {"rate": 1}),
    "Gamma": (sizes(epi.Gamma), {"shape": 2, "rate": 2}),
    "LogNormal": (sizes(epi.LogNormal), {"mu": 0, "sigma": 0.5}),
    "Uniform": (sizes(epi.Uniform), {"low": 0, "high": 2}),
    "Weibull": (sizes(epi.Weibull), {"shape": 2, "scale": 1}),
    "Period.density": (epi.Gamma().density, {"t": 1}),
    "Period.laplace": (epi.Gamma().laplace, {"s": 1}),
    "Period.sample": (epi.Gamma().sample, {"size": 3, "rng": 1}),
    "Period.subs": (lambda values: epi.Gamma(shape=x).subs(values).mean(), {"values": {x: 2}}),
    "StandardSIR": (
        then(epi.StandardSIR, "final_size"),
        {"susceptibles": 6, "infectives": 1, "contact_rate": 2},
    ),
    "StandardSIR.attack_rate": (SIR.attack_rate, {"many_infectives": True}),
    "StandardSIR.major_outbreak_size": (SIR.major_outbreak_size, {"many_infectives": True}),
    "StandardSIR.ball_system": (SIR.ball_system, {"bits": 53, "rows": 2}),
    "StandardSIR.final_size": (SIR.final_size, {"digits": 20, "exact": False}),
    "StandardSIR.sellke": (lambda rng: SIR.sellke(rng=rng).thresholds, {"rng": 1}),
    "StandardSIR.simulate_final_sizes": (SIR.simulate_final_sizes, RUNS),
    "StandardSIR.small_outbreak_pmf": (SIR.small_outbreak_pmf, {"k": 2}),
    "StandardSIR.solve_ball": (SIR.solve_ball, {"bits": 53}),
    "MultitypeSIR": (lambda **given: epi.MultitypeSIR(**given).final_size().mean(), TYPES),
    "MultitypeSIR in the limit": (then(epi.MultitypeSIR, "attack_rate"), TYPES),
    "MultitypeSIR as it starts": (then(epi.MultitypeSIR, "major_outbreak_probability"), TYPES),
    "MultitypeSIR.attack_rate": (AGES.attack_rate, {"many_infectives": True}),
    "MultitypeSIR.final_size": (
        lambda **arguments: AGES.final_size(**arguments).probabilities,
        {"digits": 20, "exact": False},
    ),
    "MultitypeSIR.simulate_final_sizes": (AGES.simulate_final_sizes, RUNS),
    "JointDistribution.pmf": (lambda k: AGES.final_size().pmf(k), {"k": [1, 2]}),
    "JointDistribution.marginal": (lambda index: AGES.final_size().marginal(index), {"index": 1}),
    "ChainBinomial": (then(partial(epi.ChainBinomial, escape=1 - p / y), "duration"), GROUP),
    "Enko": (then(epi.Enko, "final_size"), GROUP | {"contacts": 2}),
    "Greenwood": (then(epi.Greenwood, "mean_path", generations=2), GROUP),
    "ReedFrost": (then(epi.ReedFrost, "final_size"), GROUP),
    "ChainBinomial.chain_probability": (CHAIN.chain_probability, {"chain": [1, 2, 0]}),
    "ChainBinomial.conditional_means": (CHAIN.conditional_means, {"x": 3, "y": 1}),
    "ChainBinomial.step_law": (CHAIN.step_law, {"x": 3, "y": 1}),
    "ChainBinomial.duration": (CHAIN.duration, {"or_no_susceptibles": True, "digits": 20}),
    "ChainBinomial.size_and_duration": (CHAIN.size_and_duration, {"digits": 20}),
    "ChainBinomial.final_size": (CHAIN.final_size, {"generations": 2}),
    "ChainBinomial.state": (CHAIN.state, {"generation": 2}),
    "ChainBinomial.mean_path": (CHAIN.mean_path, {"generations": 2}),
    "ChainBinomial.mean_field_path": (CHAIN.mean_field_path, {"generations": 2}),
    "Greenwood.mean_path_without_stopping": (CHAIN.mean_path_without_stopping, {"generations": 2}),
    "ChainBinomial.generating_function": (CHAIN.generating_function, {"size": 2, "duration": 1}),
    "ChainBinomial.generating_matrices": (CHAIN.generating_matrices, {"z": 2}),
    "ChainBinomial.transition_matrix": (
        lambda **arguments: CHAIN.transition_matrix(**arguments).to_frame(),
        {"susceptibles_only": True, "exact": False},
    ),
    "ChainBinomial.simulate_final_sizes": (CHAIN.simulate_final_sizes, RUNS),
    "ChainBinomial.simulate_outbreaks": (CHAIN.simulate_outbreaks, RUNS),
    "ChainBinomial.simulate_paths": (CHAIN.simulate_paths, RUNS | {"generations": 2}),
    "CompartmentModel": (
        lambda rate, initial: epi.CompartmentModel(
            flows={"arrival": (None, x, rate)}, initial=initial
        ).solve({}, times=[1]),
        {"rate": 2, "initial": {x: 5}},
    ),
    "CompartmentModel.equilibria": (
        lambda parameters: [point.stable is True for point in epi.sis().equilibria(parameters)],
        {"parameters": RATES},
    ),
    "CompartmentModel.next_generation_matrix": (
        epi.sir().next_generation_matrix,
        {"parameters": RATES},
    ),
    "CompartmentModel.reproduction_number": (
        epi.sir().reproduction_number,
        {"parameters": RATES, "at": {"S": 700, "I": 0, "R": 63}},
    ),
    "CompartmentModel.solve": (epi.sir().solve, {"parameters": RATES, "tolerance": 2**-20} | PATHS),
    "CompartmentModel.sensitivities": (epi.sir().sensitivities, {"parameters": RATES} | PATHS),
    "CompartmentModel.simulate": (epi.sir().simulate, {"parameters": RATES} | PATHS | RUNS),
    "CompartmentModel.simulate in steps": (
        epi.sir().simulate,
        {"parameters": RATES, "step": 0.5} | PATHS | RUNS,
    ),
    **{
        name: (then(getattr(epi, name), "odes"), {"births": True, "seasonal": False})
        for name in ("sir", "seir", "sis")
    },
    "Renewal": (
        lambda **arguments: epi.Renewal(**arguments).weights,
        {"kernel": [1, 3], "step": 1, "births": False, "imports": False},
    ),
    "Renewal.simulate": (
        epi.Renewal(kernel=[1, 3]).simulate,
        {"parameters": {"beta": 2, "delta": 10, "N": 500, "I0": 5}} | PATHS | RUNS,
    ),
    "SIS": (
        then(epi.SIS, "quasi_stationary"),
        {"population": 8, "infection_rate": 2, "recovery_rate": 1},
    ),
    "SIS.action": (SIS.action, {"x": 0.25}),
    "SIS.extinction_time": (then(SIS.extinction_time, "mean"), {"infectives": 2}),
    **{
        f"SIS.extinction_time.{name}": (lifetime(name), {"t": 2})
        for name in ("pdf", "cdf", "logsf")
    },
    "SIS.extinction_time.ppf": (lifetime("ppf"), {"q": 0.5}),
    "SIS.mean_extinction_time": (SIS.mean_extinction_time, {"infectives": 2}),
    "SIS.log_mean_extinction_time": (SIS.log_mean_extinction_time, {"infectives": 2}),
    "SIS.mean_path": (SIS.mean_path, {"times": [1, 2], "infectives": 2}),
    "SIS.state": (SIS.state, {"time": 1, "infectives": 2, "surviving": True}),
    "SIS.simulate": (SIS.simulate, {"times": [1, 2], "infectives": 2} | RUNS),
    "SIS.simulate_extinction_times": (SIS.simulate_extinction_times, {"infectives": 2} | RUNS),
    "SIS.simulate_occupancy": (SIS.simulate_occupancy, {"infectives": 2, "duration": 1} | RUNS),
    "Kuramoto": (
        then(epi.Kuramoto, "simulate", duration=1, rng=1),
        {"oscillators": 8, "coupling": 3, "width": 1, "frequencies": "random"},
    ),
    "Kuramoto.ott_antonsen": (CROWD.ott_antonsen, {"times": [1, 2], "initial_r": 0.5}),
    "Kuramoto.simulate": (CROWD.simulate, {"duration": 1, "step": 0.125, "initial_r": 0, "rng": 1}),
    "Kuramoto.simulate_phases": (CROWD.simulate_phases, {"duration": 1, "frames": 2, "rng": 1}),
    "to_fortnights": (
        epi.to_fortnights,
        {"weekly": WEEKS, "births": {1950: 260, 1951: 520}, "population": {1950: 900, 1951: 950}},
    ),
    "fit_final_sizes": (
        partial(epi.fit_final_sizes, model=epi.ReedFrost),
        {"sizes": [0, 2], "susceptibles": 4, "infectives": 1, "counts": [2, 1], "generations": 2}
        | {"outside": 0.125, "estimate_outside": False},
    ),
    "fit_final_sizes of SIR": (
        partial(epi.fit_final_sizes, model=epi.StandardSIR),
        {"sizes": [0, 2], "susceptibles": 4, "infectives": 1},
    ),
    "fit_chains": (
        partial(epi.fit_chains, model=epi.ReedFrost),
        {"chains": [[1, 2, 0], [1, 0]], "susceptibles": 4, "counts": 2},
    ),
    "fit_cluster_sizes": (
        epi.fit_cluster_sizes,
        {"sizes": [1, 2, 9], "counts": [9, 2, 1], "infectives": 1, "ongoing": False},
    ),
    "fit_states": (
        partial(epi.fit_states, model=epi.sir()),
        {"table": {"time": [0, 1], "S": [5, 3], "I": [2, 2]}}
        | {"start": {"beta": 2}, "fixed": {"gamma": 1, "N": 7}},
    ),
    "reproduction_numbers": (
        epi.reproduction_numbers,
        {"cases": [4, 2, 5, 3], "serial_interval": [0.25, 0.75], "window": 2}
        | {"prior_mean": 2, "prior_sd": 4, "level": 0.75},
    ),
    "Fit.confidence_region": (of_fit("clusters", "confidence_region"), {"level": 0.75}),
    "Fit.log_likelihood_at": (of_fit("clusters", "log_likelihood_at"), {"parameters": {"R": 2}}),
    "Fit.intervals": (of_fit("sizes", "intervals"), {"level": 0.75, "parameters": "p"}),
    "Fit.profile": (of_fit("trajectory", "profile"), {"parameter": "beta", "values": [2]}),
    "Fit.simulate": (of_fit("trajectory", "simulate"), RUNS),
    "Fit.simulate of TSIR": (of_fit("tsir", "simulate"), RUNS | {"restart": False}),
    "Fit.forecast": (of_fit("trajectory", "forecast"), RUNS | {"steps": 2}),
    "Fit.transmission": (of_fit("tsir", "transmission"), {"level": 0.75}),
    "Reports": (
        lambda **arguments: str(epi.Reports(**arguments)),
        {"of": "incidence", "noise": "poisson"},
    ),
    "Reports.log_likelihood": (
        IN_BED.log_likelihood,
        {"cases": [1, 2], "true_counts": [2, 3], "parameters": NOISE},
    ),
    "Reports.sample": (IN_BED.sample, {"true_counts": [2, 3], "parameters": NOISE, "rng": 1}),
    "fit_trajectory": (epi.fit_trajectory, SEARCH | TIMING | {"starts": 1, "method": "likelihood"}),
    "fit_profiling": (partial(epi.fit_profiling, **SEARCH), {"penalty": 100, "horizon": 2}),
    "fit_laplace": (epi.fit_laplace, SEARCH | TIMING | {"step": 0.5, "starts": 1}),
    "fit_spectrum": (
        partial(
            epi.fit_spectrum, MEASLES[["cases"]].reset_index(names="time")[:40], epi.sis(), IN_BED
        ),
        {
            "start": {"beta": 2},
            "fixed": {"gamma": 1, "N": 2_000, "I0": 900} | NOISE,
            "runs": 10,
            "rng": 1,
        },
    ),
    "fit_tsir": (
        epi.fit_tsir,
        {"cases": MEASLES, "regression": "spline", "smoothing": 1, "alpha": 1, "season": "spline"}
        | {"mean_susceptibles": 200_000, "knots": 4},
    ),
    "fit_tsir in terms": (
        epi.fit_tsir,
        {"cases": MEASLES, "season": "terms", "holidays": [[200, 251]]},
    ),
    "fit_gradients": (
        epi.fit_gradients,
        {"cases": MEASLES, "gamma": 1, "mu": 0, "spacing": 4, "unit": "fortnights", "period": 26},
    ),
    "particle_filter": (
        lambda **arguments: epi.particle_filter(**arguments).log_likelihood,
        FLU
        | {"parameters": RATES | NOISE, "particles": 64, "replicates": 2, "paths": 1}
        | {"step": 0.5, "initial_time": 0, "rng": 1},
    ),
    "fit_iterated_filtering": (
        epi.fit_iterated_filtering,
        SEARCH
        | {"particles": 64, "iterations": 4, "starts": 1, "perturbation": 0.125, "cooling": 0.5}
        | {"step": 0.5, "rng": 1},
    ),
    "fit_mcmc": (
        partial(epi.fit_mcmc, priors={"beta": stats.uniform(1, 3)}),
        SEARCH | {"particles": 16, "draws": 20, "warmup": 20, "chains": 2, "step": 0.5, "rng": 1},
    ),
    "fit_mcmc of ODEs": (
        # `fixed` is tried above. Here a rate of 1e300 would make each of 3,600 solutions stiff.
        partial(epi.fit_mcmc, priors={"beta": stats.uniform(1, 3)}, fixed=SEARCH["fixed"]),
        FLU
        | {
            "start": {"beta": 2},
            "process": "ode",
            "draws": 20,
            "warmup": 20,
            "chains": 2,
            "rng": 1,
        },
    ),
    "Filtered.forecast": (
        lambda **arguments: fitted("filter").forecast(**arguments),
        RUNS | {"steps": 2},
    ),
    "fit_autoregression": (epi.fit_autoregression, {"cases": FLU["cases"], "order": 1}),
    "diagram": (
        lambda **arguments: epi.diagram(**arguments, ax=Figure().subplots()).get_xlim(),
        {"nodes": {"a": (0, 0), "b": (1, 0)}, "arrows": [("a", "b")], "shaded": ["a"]},
    ),
    "CompartmentModel.diagram": (
        lambda ax: epi.sir().diagram(ax).get_xlim(),
        {"ax": Figure().subplots()},
    ),
    "fan_chart": (
        lambda **arguments: epi.fan_chart(**arguments, ax=Figure().subplots()).lines[0].get_ydata(),
        {"runs": pd.DataFrame([[1, 2], [3, 4]]), "cases": FLU["cases"]},
    ),
    "Interpolated": (
        lambda values: epi.sir().solve(RATES | {"beta": epi.Interpolated(values)}, times=[1]),
        {"values": {0: 2, 2: 1}},
    ),
    "Reports.from_pmf": (
        lambda **arguments: epi.Reports.from_pmf(**arguments).log_likelihood(1, 2, {}),
        {"expr": x**y * sp.exp(-x) / sp.factorial(y), "y": y, "n": x, "of": "incidence"},
    ),
    "simulation_study": (
        lambda **arguments: epi.simulation_study(
            SCENARIOS, {"mean": lambda data, rng: {"mu": data.mean()}}, **arguments
        ).summary[["bias", "rmse"]],
        {"replicates": 2, "level": 0.75, "workers": 1, "rng": 1},
    ),
    "subplots": (lambda **given: np.shape(epi.subplots(**given)[1]), {"rows": 1, "columns": 2}),
    "Slider": (
        lambda **given: epi.explore(n=epi.Slider("n", **given))(nothing).controls["n"].value,
        {"low": 0, "high": 4, "step": 1, "value": 2, "play": False},
    ),
    "explore": (widget, {"panels": 2, "run_button": False}),
}
