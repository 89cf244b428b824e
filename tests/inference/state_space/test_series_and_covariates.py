import io
import itertools
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import epilib as epi
from tests.inference.examples import DISPERSED, FLU, IN_BED, POISSON, beta, sir_with

TRUTH = {"beta": 0.6, "gamma": 0.25, "rho_cases": 0.5, "k_cases": 30, "rho_deaths": 0.05}
TOWN = {"N": 50_000, "I0": 200}
BOTH = {"cases": DISPERSED, "deaths": epi.Reports(of="mortality", noise="poisson")}


def outbreak(**options):
    values, times = TOWN | {"beta": 0.6, "gamma": 0.25}, range(1, 41)
    path = (epi.sir().simulate if options else epi.sir().solve)(values, times=times, **options)
    table = {"time": times}
    for (name, reports), rng in zip(BOTH.items(), (1, 2), strict=True):
        own = {x: TRUTH[f"{x}_{name}"] for x in reports.parameters}
        table[name] = reports.sample(reports.true_counts(path).to_numpy(), own, rng=rng) * 1.0
    table["cases"][[3, 20, 21]] = table["deaths"][::3] = np.nan
    return pd.DataFrame(table)


def test_two_series_have_the_likelihood_of_the_forward_algorithm():
    table = pd.DataFrame({"time": [1, 2, 3, 4], "ill": [2, None, None, 1], "new": [1, 2, None, 0]})
    law, right = {(7, 2): 1.0}, []
    for ill, new in table[["ill", "new"]].to_numpy():
        ahead = defaultdict(float)
        for (s, i), chance in law.items():
            for infected, gone in itertools.product(range(s + 1), range(i + 1)):
                move = stats.binom.pmf([infected, gone], [s, i], -np.expm1([-2.5 * i / 9, -0.8]))
                seen = (
                    stats.binom.pmf(ill, i + infected - gone, 0.7),
                    stats.poisson.pmf(new, 0.4 * infected),
                )
                ahead[s - infected, i + infected - gone] += chance * move.prod() * np.nanprod(seen)
        right.append(np.log(total := sum(ahead.values())))
        law = {state: chance / total for state, chance in ahead.items()}
    reports = {"ill": epi.Reports(of="prevalence", noise="binomial"), "new": POISSON}
    values = {"beta": 2.5, "gamma": 0.8, "N": 9, "I0": 2, "rho_ill": 0.7, "rho_new": 0.4}
    options = {"step": 1, "particles": 50_000, "replicates": 8, "rng": 1}
    result = epi.particle_filter(table, epi.sir(), reports, parameters=values, **options)
    assert_allclose(result.reports["log_likelihood"], right, atol=0.01)
    assert_allclose(result.reports["fitted_ill"], 0.7 * result.states["I"])
    assert_allclose(result.reports["fitted_new"], 0.4 * result.states["count_new"])


def test_trajectory_matching_of_two_series_is_a_plain_optimisers():
    table = outbreak()

    def misfit(x):
        rates, (rho, k, fatal) = (
            dict(zip(["beta", "gamma"], np.exp(x), strict=False)),
            np.exp(x[2:]),
        )
        path = epi.sir().solve(TOWN | rates, times=range(41)).diff()[1:]
        cases = stats.nbinom.logpmf(table["cases"], k, k / (k + rho * path["infection"]))
        return -np.nansum([cases, stats.poisson.logpmf(table["deaths"], fatal * path["recovery"])])

    right = optimize.minimize(misfit, np.log(list(TRUTH.values())), method="Powell", tol=1e-10)
    start = {"beta": 3, "gamma": 0.05, "rho_cases": 0.9, "k_cases": 1, "rho_deaths": 0.5}
    fit = epi.fit_trajectory(
        io.StringIO(table.to_csv(index=False)), epi.sir(), BOTH, start=start, fixed=TOWN
    )
    assert fit.converged
    assert_allclose([*fit.estimates, fit.log_likelihood], [*np.exp(right.x), -right.fun], 1e-3)
    assert list(fit.fitted_values())[:4] == ["cases", "deaths", "fitted_cases", "fitted_deaths"]
    for runs in (fit.simulate(runs=50, rng=1), fit.forecast(steps=40, runs=50, rng=1)):
        assert runs["deaths"].shape == runs["cases"].shape == (40, 50)
    assert fit.simulate(runs=50, rng=1)["deaths"].sum().mean() == pytest.approx(
        fit.fitted_values()["fitted_deaths"].sum(), rel=0.02
    )


def test_the_stochastic_fits_agree_on_two_series():
    data, options = (outbreak(step=0.25, rng=1), epi.sir(), BOTH), {"fixed": TOWN, "step": 0.25}
    laplace = epi.fit_laplace(*data, start=dict.fromkeys(TRUTH, 0.4), **options)
    bounds = laplace.intervals(0.99)
    assert laplace.converged
    assert ((bounds["lower"] < pd.Series(TRUTH)) & (bounds["upper"] > pd.Series(TRUTH))).all()
    values = laplace.estimates.to_dict() | TOWN
    exact = epi.particle_filter(*data, parameters=values, step=0.25, replicates=4, rng=1)
    assert laplace.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.15)
    assert laplace.fitted_values().iloc[-1]["I"] == pytest.approx(
        exact.states["I"].iloc[-1], rel=0.02
    )
    start = TRUTH | {"rho_deaths": 0.1, "rho_cases": 0.3}
    iterated = epi.fit_iterated_filtering(*data, start=start, particles=500, rng=1, **options)
    assert iterated.log_likelihood == pytest.approx(laplace.log_likelihood, abs=0.7)
    options["fixed"] = {x: value for x, value in values.items() if x != "rho_deaths"}
    priors = {"rho_deaths": stats.uniform()}
    posterior = epi.fit_mcmc(
        *data, priors=priors, start=laplace, particles=64, draws=300, warmup=60, rng=1, **options
    )
    assert posterior.estimates.item() == pytest.approx(values["rho_deaths"], rel=0.02)


def test_a_failure_names_its_series():
    reports = BOTH | {"deaths": epi.Reports(of="mortality", noise="binomial")}
    table = outbreak().assign(deaths=[None, 9_000] + [1] * 38)
    with pytest.warns(UserWarning, match=r"report 2 \(9000 deaths"):
        epi.particle_filter(table, epi.sir(), reports, parameters=TRUTH | TOWN, particles=50)


def test_a_column_of_deaths_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match=r"'deaths' is not used.*reports=") as caught:
        fit = epi.fit_trajectory(
            outbreak(),
            epi.sir(),
            DISPERSED,
            start={"beta": 1},
            fixed=TOWN | {"gamma": 0.25, "rho": 0.5, "k": 30},
        )
    assert "'deaths' is not used" in fit.message
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("method", "changes", "words"),
    [
        (epi.fit_profiling, {}, "fit_profiling takes one series"),
        (epi.fit_spectrum, {}, "fit_spectrum takes one series"),
        (epi.fit_trajectory, {"method": "least_squares"}, "least_squares' takes one"),
        (epi.fit_trajectory, {"reports": BOTH | {"beds": IN_BED}}, "no column is named 'beds'"),
        (epi.fit_trajectory, {"start": {"rho": 0.5}}, "'rho' is not a parameter.*rho_cases"),
    ],
)
def test_refusals_of_several_series(method, changes, words):
    arguments = {"reports": BOTH, "start": TRUTH, "fixed": TOWN} | changes
    with pytest.raises(ValueError, match=words):
        method(outbreak(), epi.sir(), **arguments)


a, temp = sp.symbols("a temp", real=True)
WARMED = sir_with(beta * sp.exp(a * temp), beta, a, temp)
WEATHER = np.round(3 * np.sin(np.arange(1, 41) / 4), 1)
KNOWN = TOWN | {"gamma": 0.25, "rho": 0.5}
TIMES = {
    "numbers": (np.arange(1, 41), {}),
    "dates": (pd.date_range("2021-01-02", periods=40), {}),
    "weekly dates": (pd.date_range("2021-01-08", periods=40, freq="7D"), {"unit": "weeks"}),
    "rounded years": (np.round(1950 + np.arange(1, 41) * 7 / 365.25, 6), {"unit": "weeks"}),
}


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("linear", [False, True])
def test_a_covariate_is_a_column_or_a_series_on_the_tables_own_times(times, linear):
    def slopes(t, x):
        now = np.interp(t, range(1, 41), WEATHER) if linear else WEATHER[max(int(t) - 1, 0)]
        infections = 0.5 * np.exp(-0.1 * now) * x[0] * x[1] / 50_000
        return [-infections, infections - 0.25 * x[1]]

    states = [[49_800, 200]]
    for day in range(40):
        states.append(
            integrate.solve_ivp(slopes, [day, day + 1 - 1e-12], states[-1], rtol=1e-10).y[:, -1]
        )
    means, (index, options) = -0.5 * np.diff(states, axis=0)[:, 0], TIMES[times]
    table = pd.DataFrame({"time": index, "cases": means.round(), "temp": WEATHER})
    series = table.set_index("time")["temp"]
    for fixed in [{"temp": epi.Interpolated(series)}] if linear else [{"temp": series}, {}]:
        start = {"beta": 1, "a": 0}
        fit = epi.fit_trajectory(
            table, WARMED, POISSON, start=start, fixed=KNOWN | fixed, **options
        )
        assert_allclose(fit.estimates, [0.5, -0.1], 2e-3)
        assert_allclose(fit.fitted_values()["fitted"], means, 2e-3)
        assert_allclose(fit.transmission()["beta"][:-1], 0.5 * np.exp(-0.1 * WEATHER[:-1]), 2e-3)
        assert ("temp follows its column" in fit.clock) == (not fixed)


def test_what_is_assumed_of_a_covariate_is_said():
    table = outbreak().drop(columns="deaths").assign(temp=[1, None, *WEATHER[2:30], *[None] * 10])
    values = KNOWN | {"beta": 0.6, "a": 0, "k": 5}
    result = epi.particle_filter(table, WARMED, DISPERSED, parameters=values, particles=50, rng=1)
    assert "has 11 gaps" in result.clock
    assert "keeps its last value after 30" in result.clock
    with pytest.raises(ValueError, match="temp needs a value from the model's start"):
        epi.particle_filter(table, WARMED, DISPERSED, parameters=values | {"temp": {5: 1}})


def test_a_forecast_takes_covariates_from_blank_rows_and_warns_past_them():
    table = outbreak()[:12].drop(columns="deaths").assign(temp=[0] * 9 + [-50] * 3)
    table.loc[10:, "cases"] = None
    values = KNOWN | {"beta": 0.6, "a": 1, "k": 30}
    result = epi.particle_filter(table, WARMED, DISPERSED, parameters=values, rng=1)
    assert result.forecast(steps=3, rng=1).max(axis=1).to_dict() == {11: 0, 12: 0, 13: 0}
    with pytest.warns(UserWarning, match="temp is known only until 13"):
        result.forecast(steps=4, rng=1)


@pytest.mark.parametrize(
    "method", [epi.fit_trajectory, epi.fit_laplace, epi.fit_iterated_filtering]
)
def test_the_initial_state_is_estimated(method):
    cases = outbreak(step=0.05, rng=1).drop(columns="deaths")
    fixed = {"beta": 0.6, "gamma": 0.25, "N": 50_000, "rho": 0.5, "k": 30}
    options = (
        {"particles": 300, "step": 0.1, "rng": 1} if method is epi.fit_iterated_filtering else {}
    )
    fit = method(cases, epi.sir(), DISPERSED, start={"I0": 40}, fixed=fixed, **options)
    assert fit.estimates["I0"] == pytest.approx(200, rel=0.3)


def test_further_columns_are_kept_under_their_own_names():
    text = "Date;Cases;Deaths;Temp (°C);Note\n02.01.2021;1.200;;-1,5;x\n01.01.2021;3;1;2,25;y"
    lines = io.StringIO(text)
    table = epi.read_cases(lines, keep=["deaths", "temp", "cases"], day_first=True)
    assert list(table) == ["time", "cases", "deaths", "temp"]
    assert_allclose(table.drop(columns="time"), [[3, 1, 2.25], [1200, np.nan, -1.5]])
    with pytest.raises(ValueError, match=r"no column is named 'rain', among \['time', 'cases'"):
        epi.read_cases(FLU, keep=["rain"])


def test_the_population_is_still_n_beside_a_column_of_that_name():
    values = {"beta": 2, "gamma": 0.5, "I0": 1, "rho": 1, "k": 9}
    first, second = (
        epi.particle_filter(table, epi.sir(), IN_BED, parameters=values, particles=50, rng=1)
        for table in (FLU, FLU.assign(N=14))
    )
    assert first.log_likelihood == second.log_likelihood
