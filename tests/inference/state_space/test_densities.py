import pickle

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import optimize, stats

import epilib as epi
from tests.inference.examples import FLU, IN_BED, compiled_log_density

y = sp.Symbol("y", integer=True, nonnegative=True)
n, rho, k, p, M = sp.symbols("n rho k p M", positive=True)
a = sp.Symbol("a", real=True)
VALUES = {"rho": 0.6, "k": 4, "p": 0.3, "a": -0.5, "M": 20}
m, half = rho * n, sp.S.Half
POISSON = m**y * sp.exp(-m) / sp.factorial(y)
NEGATIVE_BINOMIAL = sp.binomial(y + k - 1, y) * (k / (k + m)) ** k * (m / (k + m)) ** y
BINOMIAL = sp.binomial(n, y) * rho**y * (1 - rho) ** (n - y)


def below(x):
    return (1 + sp.erf((x - m) / sp.sqrt(2 * (m + k)))) / 2


LAWS = {
    "poisson": POISSON,
    "negative binomial": NEGATIVE_BINOMIAL,
    "binomial": BINOMIAL,
    "beta-binomial": sp.binomial(n, y) * sp.beta(y + k, n - y + p) / sp.beta(k, p),
    "zero-inflated": p * sp.KroneckerDelta(y, 0) + (1 - p) * POISSON,
    "mixture": (POISSON + POISSON.subs(rho, 3 * rho)) / 2,
    "with a background": POISSON.subs(m, m + k),
    "on a log scale": POISSON.subs(rho, sp.exp(a)),
    "generalised Poisson": m * (m + p * y) ** (y - 1) * sp.exp(-m - p * y) / sp.factorial(y),
    "normal": sp.Piecewise((below(half), y < 1), (below(y + half) - below(y - half), True)),
    "uniform": sp.Piecewise((1 / (n + 1), y <= n), (0, True)),
    "positive tests": sp.binomial(M, y) * (n / (n + k)) ** y * (k / (n + k)) ** (M - y),
}


def of(expr):
    return epi.Reports.from_pmf(expr, y, n, of="prevalence")


@pytest.mark.parametrize("law", LAWS)
def test_both_forms_of_the_logarithm_are_sympys_however_far_out(law):
    reports, cases = of(LAWS[law]), [0, 7, 400]
    exact = LAWS[law].subs({x: sp.Rational(str(VALUES[x.name])) for x in (rho, k, p, a, M)})
    chances = [exact.subs({y: count, n: 10}).evalf(20, maxn=20_000) for count in cases]
    right = [float(sp.log(x)) if x.is_positive else -np.inf for x in chances]
    assert_allclose(reports.log_likelihood(cases, 10, VALUES), right, 1e-10)
    values = [VALUES[name] for name in reports.parameters]
    found = np.array([compiled_log_density(reports, count, 10, values) for count in cases])
    assert_allclose(np.where(found > -1e100, found, -np.inf), right, 1e-10)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("count", [0, 6.3, 700])
def test_samples_follow_the_scores(law, count):
    reports = of(LAWS[law])
    chances = np.exp(reports.log_likelihood(range(6_000), count, VALUES))
    assert chances.sum() == pytest.approx(1)
    sample = reports.sample(np.full(20_000, count), VALUES, rng=1)
    assert (
        abs(np.bincount(sample, minlength=6_000).cumsum() / 20_000 - chances.cumsum()).max() < 0.014
    )


@pytest.mark.parametrize("law", LAWS)
def test_derivatives_match_differences(law):
    reports, cases = of(LAWS[law]), np.array([0.0, 3.0])
    point = np.array([6.3, *(VALUES[name] for name in reports.parameters)])

    def score(x):
        return np.array(reports._density.score(cases, np.full(2, x[0]), x[1:]))

    for nudge, slope in zip(1e-6 * np.eye(len(point)), score(point)[1:], strict=True):
        assert_allclose(slope, (score(point + nudge) - score(point - nudge))[0] / 2e-6, 1e-5, 1e-6)


def test_each_parameter_gets_the_range_in_which_the_sum_is_1():
    laws = [LAWS["zero-inflated"], LAWS["on a log scale"]]
    ranges = {x: s.limits for law in laws for x, s in of(law)._density.scales.items()}
    assert ranges == {"p": (0, 1), "rho": (0, np.inf), "a": (-np.inf, np.inf)}


@pytest.mark.parametrize(
    ("expr", "words"),
    [
        (2 * POISSON, "sum to 2"),
        (0.999 * POISSON, "sum to 0.999"),
        (m**y / sp.factorial(y), "must sum to 1"),
        (sp.exp(-((y - m) ** 2) / 2) / sp.sqrt(2 * sp.pi), "must sum to 1"),
        (2 * POISSON - POISSON.subs(rho, 3 * rho), "none negative"),
        (sp.besseli(y, n), "besseli, which cannot be compiled"),
        (POISSON.subs(n, 3), "n must be a symbol of its own"),
        (sp.Function("f")(y, n), "no formula"),
    ],
)
def test_what_is_no_pmf_is_refused(expr, words):
    with pytest.raises(ValueError, match=words):
        of(expr)


def test_text_is_never_evaluated():
    with pytest.raises(TypeError, match="SymPy expression"):
        of("exp(-n) * n**y / factorial(y)")


SCHOOL = {"beta": 1.9, "gamma": 0.5, "N": 763, "I0": 1}


def test_a_sum_that_fails_only_where_it_is_used_is_refused_there():
    cut_short = of(sp.Piecewise((POISSON, y < 150), (0, True)))
    with pytest.raises(ValueError, match="must sum to 1"):
        epi.particle_filter(FLU[:4], epi.sir(), cut_short, parameters=SCHOOL | {"rho": 4}, rng=1)
    with pytest.raises(ValueError, match=r"M = 2\.5.* they sum to"):
        of(LAWS["positive tests"]).sample([1], VALUES | {"M": 2.5})


@pytest.mark.parametrize(
    ("expr", "noise"), [(NEGATIVE_BINOMIAL, "negative_binomial"), (BINOMIAL, "binomial")]
)
def test_every_method_that_takes_a_formula_finds_what_it_does_with_the_built_in_law(expr, noise):
    laws = of(expr), epi.Reports(of="prevalence", noise=noise)
    start = {"beta": 4, "gamma": 0.1} | dict.fromkeys(laws[1].parameters[1:], 2)
    options = {"start": start, "fixed": {"N": 763, "I0": 1, "rho": 0.8}}
    ours, theirs = (epi.fit_trajectory(FLU, epi.sir(), x, **options) for x in laws)
    assert ours.converged == theirs.converged
    if noise == "binomial":  # whose surface has a small maximum at every kink
        assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=0.05)
    else:
        assert_allclose(ours.intervals(), theirs.intervals(), 1e-3)
        assert_allclose(ours.fitted_values(), theirs.fitted_values(), 1e-3)
    assert pickle.loads(pickle.dumps(ours)).forecast(steps=2, runs=5, rng=1).shape == (2, 5)
    values = theirs.estimates.to_dict() | options["fixed"]
    ours, theirs = (epi.particle_filter(FLU, epi.sir(), x, parameters=values, rng=1) for x in laws)
    pd.testing.assert_frame_equal(ours.reports, theirs.reports)


def test_iterated_filtering_perturbs_a_formulas_parameters():
    options = {"start": {"beta": 1.5, "k": 2}, "step": 0.2, "particles": 500, "starts": 1, "rng": 1}
    options |= {"fixed": {"gamma": 0.5, "N": 763, "I0": 1, "rho": 0.9}, "iterations": 10}
    ours, theirs = (
        epi.fit_iterated_filtering(FLU, epi.sir(), x, **options).details["traces"]
        for x in (of(NEGATIVE_BINOMIAL), IN_BED)
    )
    assert ours["k"].iloc[-1] > 3
    assert_allclose(ours, theirs, 1e-6)


def test_a_zero_inflated_truth_is_recovered_from_a_bad_start():
    reports = epi.Reports.from_pmf(LAWS["zero-inflated"], y, n)
    path = epi.sir().solve({"beta": 0.5, "gamma": 0.25, "N": 1e4, "I0": 20}, times=range(1, 61))
    cases = reports.sample(reports.true_counts(path), VALUES, rng=1).reset_index()
    start, fixed = {"beta": 2, "rho": 0.1, "p": 0.9}, {"gamma": 0.25, "N": 1e4, "I0": 20}
    fit = epi.fit_trajectory(cases, epi.sir(), reports, start=start, fixed=fixed)
    bounds = fit.intervals(0.99)
    assert fit.converged
    assert ((bounds["lower"] < [0.5, 0.6, 0.3]) & (bounds["upper"] > [0.5, 0.6, 0.3])).all()


NORMAL = epi.Reports(of="prevalence", noise="rounded_normal")


@pytest.mark.parametrize("count", [1, 30, 4_000])
@pytest.mark.parametrize(("share", "psi"), [(0.5, 0.1), (0.9, 0), (1, 0.4)])
def test_the_rounded_normal_is_its_definition_in_many_digits(count, share, psi):
    mean = share * count
    sd = np.sqrt(mean * (1 - share + psi**2 * mean))
    cases = np.unique(
        np.maximum(mean + sd * np.array([-300, -31, -3, 0, 1, 29, 31, 1e4]), 0).round()
    )

    def chance(report):
        low, high = ((mp.mpf(report) + x - mean) / sd for x in (-0.5, 0.5))
        if low > 0:
            return mp.ncdf(-low) - mp.ncdf(-high)
        return mp.ncdf(high) - (mp.ncdf(low) if report else 0)

    with mp.workdps(40):
        right = [float(mp.log(chance(report))) for report in cases]
    assert_allclose(NORMAL.log_likelihood(cases, count, {"rho": share, "psi": psi}), right, 1e-10)
    assert_allclose(
        [compiled_log_density(NORMAL, x, count, [share, psi]) for x in cases], right, 1e-10
    )


@pytest.mark.parametrize("count", [0, 1.5, 40])
def test_rounded_normal_samples_follow_the_scores(count):
    values = {"rho": 0.5, "psi": 0.6}
    chances = np.exp(NORMAL.log_likelihood(range(200), count, values))
    shares = np.bincount(NORMAL.sample(np.full(50_000, count), values, rng=1), minlength=200)
    assert chances.sum() == pytest.approx(1)
    assert abs(shares.cumsum() / 50_000 - chances.cumsum()).max() < 0.009


@pytest.mark.parametrize("reports", [NORMAL, of(POISSON), of(LAWS["normal"])])
def test_a_far_outlier_costs_likelihood_but_does_not_fail_the_filter(reports):
    cases, known = (
        FLU.assign(cases=FLU["cases"].where(FLU["time"] != 6, 1e5)),
        {"psi": 0.1} | VALUES,
    )
    values = SCHOOL | {name: known[name] for name in reports.parameters}
    result = epi.particle_filter(cases, epi.sir(), reports, parameters=values, rng=1)
    assert result.failure is None
    assert -1e8 < result.reports["log_likelihood"][6] < -1e5


def test_the_rounded_normal_fits_odes_as_a_plain_optimiser_does():
    def misfit(x):
        values = {"beta": x[0], "gamma": x[1], "N": 763, "I0": 1}
        mean = 0.9 * epi.sir().solve(values, times=FLU["time"])["I"].to_numpy()
        law = stats.norm(mean, np.sqrt(mean * (0.1 + x[2] ** 2 * mean)))
        return -np.log(law.cdf(FLU["cases"] + 0.5) - law.cdf(FLU["cases"] - 0.5)).sum()

    right = optimize.minimize(misfit, [1.7, 0.5, 0.3], method="Nelder-Mead", tol=1e-8)
    start, fixed = {"beta": 5, "gamma": 0.1, "psi": 0}, {"N": 763, "I0": 1, "rho": 0.9}
    fit = epi.fit_trajectory(FLU, epi.sir(), NORMAL, start=start, fixed=fixed)
    assert fit.converged
    assert_allclose([*fit.estimates, fit.log_likelihood], [*right.x, -right.fun], 1e-4)


@pytest.mark.parametrize("method", [epi.fit_laplace, epi.fit_profiling])
@pytest.mark.parametrize(("reports", "name"), [(NORMAL, "rounded_normal"), (of(POISSON), "pmf")])
def test_other_methods_refuse_by_name(method, reports, name):
    fixed = {"gamma": 0.5, "N": 763, "I0": 1} | dict.fromkeys(reports.parameters, 0.5)
    with pytest.raises(ValueError, match=f"{method.__name__} needs .*{name}"):
        method(FLU, epi.sir(), reports, start={"beta": 2}, fixed=fixed)
