import pickle
import warnings

import numba
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import signal, stats

import epilib as epi
from benchmarks import he2010, measure_forecasts
from tests.inference.examples import CONSETT, FLU, IN_BED, POISSON

SCHOOL = {"beta": 1.9, "gamma": 0.5, "N": 763, "I0": 1, "rho": 0.95, "k": 20}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(("town", "right"), [("London", -3799), ("Hastings", -1583.5)])
def test_he_et_al_have_their_likelihood(town, right):
    result = he2010.filter_at(town, replicates=4, rng=1)
    assert result.log_likelihood == pytest.approx(right, abs=3)
    assert result.reports["cases"].count() == 730 - (town == "London")


def test_without_its_noise_london_is_lost():
    assert he2010.filter_at("London", {"sigma_se": 0}, particles=500, rng=1).log_likelihood < -6_000


def test_iterated_filtering_improves_on_a_perturbed_start_of_he_et_al():
    cases, covariates = he2010.data("London")
    start = {"R0": 50, "sigma_se": 0.2, "amplitude": 0.4, "psi": 0.25, "I_0": 1e-4}
    fixed = {x: value for x, value in he2010.estimates("London").items() if x not in start}
    data, options = (cases[:156], he2010.MODEL, he2010.REPORTS), he2010.CLOCK | {"rng": 1}
    before, paper = (
        epi.particle_filter(
            *data, parameters=he2010.estimates("London") | covariates | x, **options
        )
        for x in (start, {})
    )
    options |= {"particles": 500, "iterations": 20, "starts": 1}
    fit = epi.fit_iterated_filtering(*data, start=start, fixed=fixed | covariates, **options)
    assert before.log_likelihood + 30 < paper.log_likelihood < fit.log_likelihood + 6
    assert fit._result.scales[2].limits == (0, 1)


NOISY = epi.CompartmentModel(
    **{x: getattr(epi.sir(), x) for x in ("flows", "initial")},
    parameters=[*epi.sir().parameters, he2010.sigma_se],
    noise={"infection": he2010.sigma_se},
)


def test_particle_mcmc_has_the_posterior_of_the_noise_that_a_grid_of_filters_gives():
    grid, options = np.arange(0.05, 1, 0.1), {"step": 0.25, "rng": 1}
    logliks = [
        epi.particle_filter(
            FLU, NOISY, IN_BED, parameters=SCHOOL | {"sigma_se": x}, **options
        ).log_likelihood
        for x in grid
    ]
    fit = epi.fit_mcmc(
        FLU,
        NOISY,
        IN_BED,
        priors={"sigma_se": stats.uniform()},
        fixed=SCHOOL,
        particles=64,
        **options,
    )
    assert fit.draws["sigma_se"].mean() == pytest.approx(
        np.average(grid, weights=np.exp(logliks)), abs=0.03
    )


@pytest.mark.parametrize("method", [epi.fit_trajectory, epi.fit_profiling, epi.fit_laplace])
def test_methods_that_cannot_see_the_noise_refuse_to_estimate_it(method):
    with pytest.raises(ValueError, match=f"{method.__name__} cannot .* noise on 'infection'"):
        method(FLU, NOISY, IN_BED, start={"sigma_se": 0.1}, fixed=SCHOOL)


def test_a_fit_of_odes_says_that_it_ignores_the_noise():
    fixed = {x: value for x, value in SCHOOL.items() if x != "beta"} | {"sigma_se": 0.3}
    assert (
        "ignore the gamma noise"
        in epi.fit_trajectory(FLU, NOISY, IN_BED, start={"beta": 2}, fixed=fixed).message
    )


def test_a_forecast_is_the_filters_law_of_the_next_report():
    reports, values = epi.Reports(of="incidence", noise="binomial"), SCHOOL | {"N": 12, "I0": 2}
    del values["k"]

    def filtered(counts):
        table = pd.DataFrame({"time": range(1, len(counts) + 1), "cases": counts})
        return epi.particle_filter(
            table, epi.sir(), reports, parameters=values, particles=100_000, step=0.5, rng=1
        )

    runs = filtered([1, 2]).forecast(steps=2, runs=40_000, rng=1)
    for time, gaps in [(3, []), (4, [None])]:
        right = [filtered([1, 2, *gaps, y]).reports["log_likelihood"].iloc[-1] for y in range(5)]
        assert_allclose(np.bincount(runs.loc[time])[:5] / 40_000, np.exp(right), atol=0.01)


def test_consetts_week_21_is_foreseen():
    data = CONSETT["cases"][:20], CONSETT["model"], CONSETT["reports"]
    values = CONSETT["fixed"] | {"beta": 3.629, "rho": 0.0557, "eta": 0.6126}
    result = epi.particle_filter(*data, parameters=values, step=1 / 7, rng=1)
    runs = result.forecast(steps=1, runs=4_000, rng=1)
    blank = CONSETT["cases"][:21].assign(cases=data[0]["cases"])
    paths = epi.particle_filter(
        blank, *data[1:], parameters=values, step=1 / 7, paths=4_000, rng=2
    ).paths
    right = data[2].sample(data[2].true_counts(paths), values, rng=1).xs(21, level="time")
    low, middle, high = runs.loc[21].quantile([0.05, 0.5, 0.95])
    assert_allclose([low, middle, high], right.quantile([0.05, 0.5, 0.95]), rtol=0.1)
    assert 15 < low < CONSETT["cases"]["cases"][20] < high < 85


@pytest.mark.parametrize("method", ["filter", "trajectory", "Laplace"])
def test_the_bands_cover(method):
    shares = measure_forecasts.coverage(method, 60, runs=100)
    assert 0.8 < shares.mean() < 0.97


def test_a_forecast_is_the_same_on_any_threads_and_after_pickling(monkeypatch):
    options = {
        "start": {"beta": 2},
        "fixed": {x: SCHOOL[x] for x in list(SCHOOL)[1:]},
        "step": 0.25,
    }
    fit = epi.fit_laplace(FLU[:8], epi.sir(), IN_BED, **options)
    first = fit.forecast(rng=1)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 1)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).forecast(rng=1), first)
    assert first.shape == (4, 1_000)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2021-12-03", periods=9, freq="7D"),
        pd.date_range("2021-06-01", periods=9, freq="MS"),
        pd.date_range("2021-05-31", periods=9, freq="ME"),
        1950 + np.arange(9) / 26,
    ],
)
def test_a_forecast_goes_on_with_the_tables_own_times(times):
    table = pd.DataFrame({"time": times[:6], "cases": [1, 0, 0, 0, 0, None]})
    values = {"beta": 0.01, "gamma": 0.01, "N": 763, "I0": 5, "rho": 0.5}
    runs = epi.particle_filter(table, epi.sir(), POISSON, parameters=values, rng=1).forecast(rng=1)
    assert runs.index.tolist() == (pytest.approx if times.dtype == float else list)(list(times[5:]))


def test_what_has_no_state_refuses_to_forecast():
    with pytest.raises(ValueError, match=r"fit_tsir.*start=fit"):
        epi.fit_tsir(epi.datasets.uk_measles()).forecast()
    with warnings.catch_warnings(action="ignore"):
        failed = epi.particle_filter(FLU, epi.sir(), IN_BED, parameters=SCHOOL | {"rho": 0})
    with pytest.raises(ValueError, match="every particle failed"):
        failed.forecast()


def test_a_fan_chart_draws_the_quantiles():
    ax = epi.fan_chart(pd.DataFrame([np.arange(101), 2 * np.arange(101)], [15, 16]), FLU)
    inner, outer = (set(band.get_paths()[0].vertices[:, 1].round()) for band in ax.collections)
    assert (inner, outer) == ({25, 50, 75, 150}, {5, 10, 95, 190})
    assert ax.lines[1].get_ydata().tolist() == FLU["cases"].tolist()


def test_the_diagnostics_are_the_filters_own_and_need_the_same_data():
    result = epi.particle_filter(FLU, epi.sir(), IN_BED, parameters=SCHOOL, rng=1)
    benchmark = epi.fit_autoregression(FLU)
    logliks, lead, sizes = (ax.lines[0].get_ydata() for ax in result.plot_diagnostics(benchmark))
    assert logliks.sum() == pytest.approx(result.log_likelihood)
    assert lead[-1] == pytest.approx(result.log_likelihood - benchmark.log_likelihood)
    assert_allclose(sizes, result.reports["effective_size"])
    with pytest.raises(ValueError, match="same reports"):
        result.plot_diagnostics(epi.fit_autoregression(FLU[1:]))


@pytest.mark.parametrize("method", [epi.fit_trajectory, epi.fit_laplace])
def test_a_fits_conditional_log_likelihoods_sum_to_its_own(method):
    fixed = {x: value for x, value in SCHOOL.items() if x != "beta"}
    fit = method(FLU, epi.sir(), IN_BED, start={"beta": 2}, fixed=fixed)
    (ax,) = fit.plot_diagnostics()
    assert ax.lines[0].get_ydata().sum() == pytest.approx(fit.log_likelihood)


def test_with_large_counts_the_benchmark_is_weighted_least_squares_with_its_jacobian():
    logs = 12 + signal.lfilter([0.3], [1, -1.2, 0.5], np.random.default_rng(1).normal(size=300))
    table = pd.DataFrame({"time": range(300), "cases": np.expm1(logs).round()})
    table.loc[[0, 100, 101], "cases"] = None
    fit, seen = epi.fit_autoregression(table), np.log1p(table["cases"].dropna())
    design = np.column_stack([np.ones(297), seen.shift(1).bfill(), seen.shift(2).bfill()])[1:]
    widths = np.sqrt(np.diff(seen.index))
    weights, squares, *_ = np.linalg.lstsq(design / widths[:, None], seen[1:] / widths, rcond=None)
    sd = np.sqrt(squares[0] / 296)
    right = stats.norm.logpdf(seen[1:], design @ weights, sd * widths).sum() - seen.sum()
    right += stats.norm.logpdf(seen.iloc[0], seen.mean(), seen.std(ddof=0))
    assert fit.converged
    assert_allclose([*fit.estimates, fit.log_likelihood], [*weights, sd, right], 1e-4)


def test_the_benchmark_is_a_probability_even_among_zeros():
    cases = he2010.data("Hastings")[0]
    fit = epi.fit_autoregression(cases)
    assert fit.converged
    assert (fit.details["reports"]["log_likelihood"] < 0).all()
    assert -1_800 < fit.log_likelihood < -1_583.7


def test_searches_that_drift_apart_do_not_vouch_for_their_likelihood():
    cases, covariates = he2010.data("Hastings")
    start = he2010.estimates("Hastings")
    fixed = {name: start.pop(name) for name in ("mu", "alpha", "R_0")} | covariates
    options = {"start": start, "fixed": fixed, "particles": 1_500, "iterations": 15, "rng": 1}
    fit = epi.fit_iterated_filtering(
        cases[:80], he2010.MODEL, he2010.REPORTS, **options, **he2010.CLOCK
    )
    assert not fit.converged
    assert "ended far apart in" in fit.message
