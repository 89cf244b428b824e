"""A fit reaches the maximum from an awkward start, or says that it has not."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import epilib as epi
from benchmarks import recovery
from epilib.inference.estimation.optimise import Evaluation, Search
from epilib.inference.estimation.profile_likelihood import ProfileLikelihood
from epilib.inference.estimation.transforms import POSITIVE, SHARE, Scale, phase
from epilib.inference.filtering import if2
from tests.inference.examples import (
    CONSETT,
    DISPERSED,
    FLU,
    IN_BED,
    POISSON,
    SEASONAL,
    fit_seasonal,
    sir_with,
)

beta, c, t = sp.Symbol("beta", positive=True), sp.Symbol("c"), sp.Symbol("t", real=True)


@pytest.mark.parametrize("seed", range(40))
def test_random_fits_reach_the_truths_likelihood(seed):
    assert recovery.outcome(seed) == "right"


@pytest.mark.parametrize("seed", [65, 206, 393, 416, 419, 425, 475])
def test_so_do_those_with_a_wide_false_maximum(seed):
    assert recovery.outcome(seed) == "right"


def test_a_search_outlives_a_start_at_the_solvers_limit_of_steps():
    assert recovery.outcome(953) == "right"


@pytest.mark.parametrize("method", ["laplace", "profiling"])
@pytest.mark.parametrize("seed", [3, 6, 7])
def test_so_do_the_other_likelihood_methods(method, seed):
    assert recovery.outcome(seed, method) == "right"


def test_profiling_names_a_ridge_along_which_its_splines_only_grow_freer():
    arguments, truth, _ = recovery.case(4)
    arguments["fixed"]["k"] = truth["k"]
    del arguments["start"]["k"]
    with pytest.warns(UserWarning, match="do not determine gamma"):
        assert not epi.fit_profiling(**arguments, penalty=1e4).converged


@pytest.mark.parametrize("starts", [None, 1])
@pytest.mark.parametrize(
    "start",
    [
        {"beta": 0.3, "amplitude": 0.01},
        {"amplitude": 0},
        {"amplitude": -0.5},
        {"peak": 0},
        {"rho": 1 - 1e-12},
        {"amplitude": 1e-9, "peak": 55},
    ],
    ids=str,
)
def test_starts_at_zero_or_near_a_bound(start, starts):
    fit = fit_seasonal(start, starts=starts)
    assert fit.converged
    assert ("local search" in fit.message) == (starts == 1)
    for name, value in fit.estimates.items():
        assert value % 60 == pytest.approx(SEASONAL[name], rel=0.02)


@pytest.mark.parametrize("start", [0, 1e-9, -3, 2])
def test_a_free_parameter_is_scaled_by_its_effect(start):
    model = sir_with(sp.exp(c * 1e-3), c)
    fixed = {"gamma": 0.54097, "N": 763, "I0": 1, "rho": 1, "k": 11.947}
    fit = epi.fit_trajectory(FLU, model, IN_BED, start={"c": start}, fixed=fixed)
    assert fit.converged
    assert fit.estimates["c"] == pytest.approx(1e3 * np.log(1.72819), rel=1e-4)


def test_a_parameter_that_the_model_bounds_is_a_share():
    fit = epi.fit_laplace(**CONSETT, starts=1)
    assert fit.intervals(parameters="eta").loc["eta", "upper"] == 1


@pytest.mark.parametrize("k", [0, 1e-6, 1e12])
def test_an_estimate_is_not_left_at_a_limit_that_it_started_near(k):
    start, fixed = {"beta": 1.5, "gamma": 0.4, "k": k}, {"N": 763, "I0": 1, "rho": 1}
    fit = epi.fit_trajectory(FLU, epi.sir(), IN_BED, start=start, fixed=fixed, starts=1)
    assert fit.estimates["k"] == pytest.approx(11.947, rel=1e-3)


def searched(loglik, scale, start):
    x = sp.Symbol("x")
    value, slope = (sp.lambdify(x, f) for f in (loglik(x), loglik(x).diff(x)))
    search = Search(
        lambda theta: Evaluation(
            theta, value(theta[0]), np.array([slope(theta[0])]), np.eye(1) * 4
        ),
        {"x": scale},
        np.array([start]),
    )
    search.start_from(search.theta0)
    return ProfileLikelihood(search)


def test_a_start_at_a_minimum_has_no_slope_and_is_not_taken_for_a_maximum():
    found = searched(lambda x: -((x**2 - 1) ** 2), Scale(unit=1), 0.0)
    assert abs(found.estimates[0]) == pytest.approx(1, abs=1e-4)
    assert not found.doubts


@given(
    st.sampled_from([POSITIVE, SHARE, Scale(-1, 1), Scale(high=2), Scale(3), phase(60)]),
    st.floats(-8, 8),
)
def test_a_scale_inverts_and_differentiates_its_map(scale, x):
    assert scale.to_estimation(scale.to_natural(x)) == pytest.approx(x, abs=1e-8)
    slope = (scale.to_natural(x + 1e-4) - scale.to_natural(x - 1e-4)) / 2e-4
    assert scale.jacobian(x) == pytest.approx(slope, rel=1e-6)


def fit_measles(cases, beta, start, **options):
    start = {"beta": beta, "k": 5} | start
    options |= {"fixed": {"gamma": 1, "mu": 0}, "season": "spline", "unit": "fortnights"}
    return epi.fit_trajectory(cases, epi.sir(births="given"), DISPERSED, start=start, **options)


@pytest.mark.parametrize("beta", [10, 20])
def test_london_reaches_its_best_known_maximum_and_keeps_the_others(beta):
    london = epi.datasets.uk_measles("London").query("'1950' <= time < '1960'")
    fit = fit_measles(london, beta, {"rho": 0.5, "S0": 180_000, "I0": 180})
    assert fit.converged
    assert "the starts disagreed" in fit.message
    assert fit.log_likelihood == pytest.approx(-1814.5, abs=0.1)
    maxima = fit.details["maxima"]
    assert_allclose(maxima["log_likelihood"][:2], [-1814.5, -1818.1], atol=0.1)
    assert_allclose(maxima.loc[0, fit.estimates.index].astype(float), fit.estimates)


@pytest.mark.parametrize("beta", [12, 12.001, 30])
def test_real_boston_reaches_its_best_known_maximum_and_does_not_vouch_for_it(beta):
    boston = epi.datasets.us_measles("Boston").query("1920 <= time < 1941")
    fit = fit_measles(boston, beta, {"rho": 0.4, "S0": 54_000, "I0": 1_000})
    assert fit.log_likelihood > -2982.5
    assert not fit.converged
    assert "a higher maximum may exist" in fit.message


def test_a_rival_maximum_lies_within_the_interval():
    fixed = {"gamma": 0.54, "N": 763, "I0": 1, "rho": 1, "k": 12}
    fit = epi.fit_trajectory(FLU, sir_with(c**2, c), IN_BED, start={"c": 1}, fixed=fixed)
    assert "as good a fit" in fit.message
    lower, upper = fit.intervals().loc["c"]
    assert lower == pytest.approx(-upper)


def test_rates_in_the_wrong_unit_are_questioned():
    counts = [2, 3, 7, 12, 21, 34, 45, 48, 39, 27, 16, 9, 4, 2]
    cases = pd.DataFrame({"year": 2031, "week": range(10, 24), "cases": counts})
    options = {"start": {"beta": 1.5}, "fixed": {"gamma": 1, "N": 800, "I0": 3, "rho": 0.5}}
    yearly = epi.fit_trajectory(cases, epi.sir(), POISSON, **options)
    assert "Rates are per year" in repr(yearly)
    assert "if the rates are not meant per year, give unit=" in yearly.message
    weekly = epi.fit_trajectory(cases, epi.sir(), POISSON, unit="weeks", **options)
    assert weekly.message == "converged"


def consett_loglik(fit):
    given = {name: CONSETT[name] for name in ("cases", "model", "reports", "step")}
    values = dict(fit.estimates) | CONSETT["fixed"]
    return epi.particle_filter(**given, parameters=values, particles=20_000, rng=1).log_likelihood


@pytest.mark.parametrize("guided", [True, False])
def test_iterated_filtering_climbs_consetts_ridge_to_the_top(guided, monkeypatch):
    if not guided:
        monkeypatch.setattr(if2, "surrogate", lambda ssm: None)
    fit = epi.fit_iterated_filtering(**CONSETT, rng=2)
    assert fit.converged
    assert consett_loglik(fit) == pytest.approx(-104.3, abs=0.35)


@pytest.mark.parametrize("starts", [1, 2])
def test_cut_short_on_that_ridge_it_says_how_to_continue(starts):
    fit = epi.fit_iterated_filtering(
        **CONSETT, iterations=30, particles=1_000, starts=starts, rng=1
    )
    assert consett_loglik(fit) < -105.5
    assert not fit.converged
    assert "continue with start=fit" in fit.message


def test_a_profile_does_not_stall_on_a_kink_of_the_likelihood():
    counts = [14, 34, 155, 193, 1287, 2797, 4629, 7010, 10914, 8382]
    counts += [6417, 4264, 2789, 1253, 1104, 454, 207, 132, 85, 25]
    cases = pd.DataFrame({"time": range(1, 21), "cases": counts})
    given = cases, epi.sir(), epi.Reports(of="incidence", noise="beta_binomial")
    start, fixed = {"gamma": 1.3, "rho": 0.5, "I0": 20}, {"N": 1e5, "theta": 10}
    fit = epi.fit_trajectory(*given, start=start | {"beta": 2.5}, fixed=fixed)
    held = epi.fit_trajectory(*given, start=start, fixed=fixed | {"beta": 2.17})
    profile = fit.profile("beta", [2.17]).to_numpy().item()
    assert profile == pytest.approx(held.log_likelihood, abs=0.01)
    assert profile - fit.log_likelihood == pytest.approx(-8.313, abs=0.01)
