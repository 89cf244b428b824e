import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import stats

import epilib as epi
from tests.inference.examples import FLU, IN_BED, beta, sir_with, t

SCHOOL = {"N": 763, "I0": 1, "rho": 1}
STAN = {"beta": stats.norm(2, 1), "gamma": stats.norm(0.4, 0.5), "k": stats.invgamma(1, scale=5)}


def posterior(model=None, priors=STAN, fixed=(), **options):
    options = {"fixed": SCHOOL | dict(fixed), "process": "ode", "rng": 1} | options
    return epi.fit_mcmc(FLU, model or epi.sir(), IN_BED, priors=priors, **options)


@pytest.mark.parametrize("start", [None, {"beta": 9, "gamma": 0.01}])
def test_the_boarding_school_has_stans_posterior(start):
    fit = posterior(start=start)
    assert fit.converged
    assert fit.diagnostics["effective_size"].min() > 1_000
    assert_allclose(fit.draws[["beta", "gamma"]].mean(), [1.7365, 0.5417], atol=0.004)
    assert_allclose(fit.intervals()[:2], [[1.64, 1.85], [0.45, 0.64]], atol=0.02)
    assert fit.forecast(steps=2, rng=1).shape == (2, 1_000)
    assert_allclose(fit.simulate(runs=300, rng=1).mean(axis=1), fit.fitted_values()["fitted"], 0.15)


def test_where_the_data_say_nothing_the_draws_are_the_priors():
    idle = sp.Symbol("idle", positive=True)
    fit = posterior(
        sir_with(beta, beta, idle), {"idle": stats.gamma(2)}, {"beta": 1.7, "gamma": 0.5, "k": 9}
    )
    assert stats.kstest(fit.draws["idle"][::3], stats.gamma(2).cdf).pvalue > 0.001


def test_a_parameter_that_moves_a_jump_has_the_posterior_of_quadrature():
    day = sp.Symbol("day", positive=True)
    model = sir_with(sp.Piecewise((beta, t < day), (beta / 4, True)), beta, day)
    values, grid = {"beta": 1.8, "gamma": 0.5, "N": 763, "I0": 1}, np.linspace(3, 9, 121)
    counts = [model.solve(values | {"day": x}, times=FLU["time"])["I"] for x in grid]
    logliks = IN_BED.log_likelihood(FLU["cases"], counts, {"rho": 1, "k": 10}).sum(axis=1)
    fit = posterior(model, {"day": stats.uniform(3, 6)}, values | {"k": 10}, draws=500)
    assert fit.draws["day"].mean() == pytest.approx(
        np.average(grid, weights=np.exp(logliks)), abs=0.1
    )


def test_two_modes_are_not_passed_off_as_one():
    c = sp.Symbol("c", real=True)
    fit = posterior(
        sir_with(c**2, c), {"c": stats.norm(0.1, 2)}, {"gamma": 0.54, "k": 12}, draws=200
    )
    assert not fit.converged
    assert fit.draws["c"].min() < -1 < 1 < fit.draws["c"].max()


def test_what_does_not_apply_is_named():
    with pytest.warns(UserWarning, match="particles= has no effect with process='ode'"):
        posterior(particles=10, draws=10, warmup=0)
    with pytest.raises(ValueError, match="Renewal has no ODEs"):
        posterior(epi.Renewal(kernel=[1]))
    with pytest.raises(ValueError, match="process must be 'steps' or 'ode'"):
        posterior(process="exact")
