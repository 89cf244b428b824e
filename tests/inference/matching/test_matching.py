"""Gradient matching, generalised profiling and spectral matching."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate

import epilib as epi
from epilib.inference.matching import generalised_profiling
from epilib.inference.matching.collocation import Collocation
from epilib.inference.matching.gradient_regression import NaturalSpline
from epilib.inference.state_space import seasonality
from epilib.inference.state_space.case_series import CaseSeries
from epilib.inference.state_space.model import StateSpaceModel

TRUTH = {"beta": 500 / 26, "amplitude": 0.15, "peak": 0, "S0": 2.5e5, "I0": 500}
KNOWN = {"gamma": 1, "mu": 1 / 1300, "N": 5e6}
NEW_CASES = epi.Reports(of="incidence", noise="negative_binomial")
IN_BED = epi.Reports(of="prevalence", noise="negative_binomial")
FLU, SEASON = epi.datasets.boarding_school_influenza(), {"season": "sinusoid", "period": 26}


@cache
def measles(years, seed=1):
    """Process noise, observation noise and three gaps."""
    model, times = epi.sir(births=True, seasonal=True), range(1, 26 * years + 1)
    path = model.simulate(TRUTH | KNOWN | {"period": 26}, times=times, rng=seed).loc[0]
    cases = NEW_CASES.sample(NEW_CASES.true_counts(path), {"rho": 0.5, "k": 100}, rng=seed)
    table = cases.mask(cases.index.isin([30, 31, 99])).reset_index()
    return table.assign(births=5e6 / 1300, population=5e6)


def test_the_natural_spline_is_the_least_squares_one():
    rows, values = np.arange(61), np.random.default_rng(1).normal(size=61)
    values[[5, 33]], seen = np.nan, ~np.isin(rows, [5, 33])
    basis = interpolate.CubicSpline(rows[::6], np.eye(11), bc_type="natural")
    solve = np.linalg.pinv(basis(rows[seen]))
    smoothed, slopes = NaturalSpline(seen, 6)(values)
    assert_allclose(smoothed, basis(rows) @ solve @ values[seen], atol=1e-5)
    assert_allclose(slopes, basis(rows, 1) @ solve @ values[seen], atol=1e-5)


@pytest.mark.parametrize("season", ["sinusoid", "spline"])
def test_gradient_matching_recovers_the_level_and_the_swing(season):
    fit = epi.fit_gradients(measles(20), gamma=1, mu=1 / 1300, period=26, season=season)
    beta = fit.transmission()["beta"]
    assert fit.converged
    assert beta.mean() == pytest.approx(TRUTH["beta"], rel=0.15)
    assert np.ptp(beta) / 2 / beta.mean() == pytest.approx(0.15, abs=0.025)
    assert min(beta.idxmax(), 1 - beta.idxmax()) < 0.04
    assert fit.simulate(runs=5, rng=1).mean(axis=None) == pytest.approx(
        measles(20)["cases"].mean(), 0.1
    )


def test_gradient_matching_copes_with_a_town_of_zeros():
    fit = epi.fit_gradients(epi.datasets.uk_measles("Hastings"), gamma=1, unit="fortnights")
    assert np.isfinite(fit.intervals()).all(axis=None)
    assert fit.fitted_values()["fitted"].min() >= 0


@pytest.mark.parametrize("of", ["prevalence", "incidence"])
def test_a_stiff_penalty_gives_trajectory_matching(of):
    reports = epi.Reports(of=of, noise="negative_binomial")
    cases = FLU.assign(cases=(FLU["cases"] // 3).mask(FLU["time"] == 4))
    cases.loc[13, "cases"] = 0
    options = {"start": {"beta": 1.5, "gamma": 0.4, "rho": 0.4, "I0": 2}, "fixed": {"k": 10}}
    exact = epi.fit_trajectory(cases, epi.sir(), reports, **options)
    fit = epi.fit_profiling(cases, epi.sir(), reports, penalty=1e6, **options)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.01)
    assert_allclose(fit.fitted_values()["fitted"], exact.fitted_values()["fitted"], 0.01)


@pytest.mark.parametrize("reports", [IN_BED, NEW_CASES])
def test_the_outer_gradient_of_profiling_is_exact(reports):
    given = {"start": {"beta": 1.5, "gamma": 0.4, "rho": 0.9, "I0": 2}, "fixed": {"k": 10}}
    ssm = StateSpaceModel(
        CaseSeries(FLU), epi.sir(), reports, season=seasonality.season("constant", 6), **given
    )
    profile = generalised_profiling._Profile(Collocation(ssm, ssm.theta0), 30)
    slopes = [
        (profile(ssm.theta0 + nudge).loglik - profile(ssm.theta0 - nudge).loglik) / 0.01
        for nudge in 0.005 * np.eye(4)
    ]
    assert_allclose(profile(ssm.theta0).gradient, slopes, 5e-3, 0.01)


def test_profiling_recovers_seasonal_measles_and_chooses_by_forecast():
    start, fixed = {"beta": 15, "rho": 0.4, "S0": 3e5, "I0": 400}, KNOWN | {"k": 100}
    fit = epi.fit_profiling(
        measles(10),
        epi.sir(births=True),
        NEW_CASES,
        start=start,
        fixed=fixed,
        penalty=[30, 3000],
        **SEASON,
    )
    table, bounds = fit.details["penalties"], fit.intervals(0.999)
    assert fit.converged
    assert table.index[table["chosen"]].tolist() == [table["forecast_error"].idxmin()] == [3000]
    for name, value in (TRUTH | {"rho": 0.5}).items():
        assert bounds.loc[name, "lower"] < value < bounds.loc[name, "upper"]
    assert fit.estimates["beta"] == pytest.approx(TRUTH["beta"], rel=0.1)
    assert list(fit.fitted_values()) == ["cases", "fitted", "S", "I"]


def fit_spectrum(start, rng=1, starts=None, **fixed):
    fixed = {
        k: v for k, v in (TRUTH | KNOWN | {"k": 100, "rho": 0.5} | fixed).items() if k not in start
    }
    model = epi.sir(births=True)
    return epi.fit_spectrum(
        measles(10),
        model,
        NEW_CASES,
        start=start,
        fixed=fixed,
        runs=20,
        starts=starts,
        rng=rng,
        **SEASON,
    )


def test_spectral_matching_recovers_seasonal_measles():
    fit = fit_spectrum({"beta": 18, "amplitude": 0.1, "rho": 0.4})
    assert fit.converged
    assert_allclose(fit.estimates[["beta", "amplitude", "rho"]], [TRUTH["beta"], 0.15, 0.5], 0.12)
    spectra = fit.details["spectra"]
    assert np.corrcoef(np.log(spectra).T)[0, 1] > 0.95
    assert_allclose(fit.plot().lines[1].get_ydata(), spectra["fitted"])


def test_one_seed_gives_one_spectral_fit():
    first, second = (fit_spectrum({"rho": 0.4}, rng=7).estimates for _ in range(2))
    assert first.equals(second)


def test_runs_that_die_out_are_no_fit():
    with pytest.warns(UserWarning, match="do not determine"):
        fit = fit_spectrum({"beta": 0.1}, I0=1, starts=1)
    assert not fit.converged
    assert "die out" in fit.message


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: epi.fit_gradients(FLU, gamma=1), "column of births"),
        (lambda: epi.fit_gradients(measles(10), gamma=0), "gamma"),
        (lambda: epi.fit_gradients(measles(10), gamma=1, spacing=1), "spacing"),
        (lambda: epi.fit_spectrum(FLU, epi.sir(), IN_BED, start={}), "at least 32"),
        (
            lambda: epi.fit_profiling(
                FLU,
                epi.sir(),
                IN_BED,
                start={"beta": 2, "k": 9},
                fixed={"gamma": 1, "I0": 1, "rho": 1},
            ),
            "cannot estimate k",
        ),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()
