import math

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import epilib as epi

DROP = stats.chi2.ppf(0.95, 1) / 2


def fit(sizes, n, **known):
    return epi.fit_final_sizes(sizes, epi.StandardSIR, susceptibles=n, **known)


def chance(k, n, rate, m=1):
    return epi.StandardSIR(susceptibles=n, infectives=m, contact_rate=rate).final_size().pmf(k)


@pytest.mark.parametrize(
    ("period", "estimate", "loglik"),
    [(epi.Exponential(), 1.12657, -5.69374), (epi.Constant(), 1.13318, -5.15099)],
)
def test_abakaliki(period, estimate, loglik):
    result = fit([29], 119, period=period)
    assert result.estimates["contact_rate"] == pytest.approx(estimate, abs=5e-6)
    assert result.log_likelihood == pytest.approx(loglik, abs=5e-6)
    assert result.converged
    assert not result.on_boundary


@pytest.mark.parametrize("level", [0.5, 0.95, 0.9999])
def test_intervals_end_where_the_likelihood_has_dropped_enough(level):
    result = fit([29], 119)
    lower, upper = result.intervals(level=level).loc["contact_rate"]
    assert lower < result.estimates["contact_rate"] < upper
    drops = [result.log_likelihood - math.log(chance(29, 119, end)) for end in (lower, upper)]
    assert drops == pytest.approx([stats.chi2.ppf(level, 1) / 2] * 2)


def test_pairs_have_a_closed_form_estimate_and_posterior():
    # One susceptible is infected with chance λ/(1 + λ); that chance has a Beta posterior.
    result = fit([1] * 7 + [0] * 3, 1)
    assert result.estimates["contact_rate"] == pytest.approx(7 / 3, rel=1e-6)
    posterior, truth = result.posterior(stats.betaprime(2, 3)), stats.betaprime(9, 6)
    assert posterior.mean() == pytest.approx(truth.mean(), rel=1e-5)
    assert posterior.interval(0.95) == pytest.approx(truth.interval(0.95), rel=1e-5)


@pytest.mark.parametrize("size", [0, 29, 119])
@pytest.mark.parametrize(
    "prior", [stats.uniform(0, 5), stats.gamma(0.5, scale=3), stats.norm(9, 0.01), stats.norm(0, 2)]
)
def test_the_posterior_mean_matches_quadrature(size, prior):
    ends = max(prior.ppf(1e-15), 0), prior.isf(1e-15)

    def moment(power):
        def integrand(x):
            return x**power * prior.pdf(x) * chance(size, 119, x)

        return integrate.quad(integrand, *ends, epsabs=0, epsrel=1e-7, limit=200)[0]

    assert fit([size], 119).posterior(prior).mean() == pytest.approx(
        moment(1) / moment(0), rel=1e-4
    )


def test_no_cases_put_the_estimate_at_zero():
    result = fit([0], 119)
    assert (result.estimates["contact_rate"], result.log_likelihood) == (0, 0)
    assert result.on_boundary
    assert result.converged
    assert "boundary" in repr(result)
    assert list(result.intervals().iloc[0]) == pytest.approx([0, math.expm1(DROP)])


@pytest.mark.parametrize("period", [epi.Exponential(), epi.Constant(), epi.Gamma(0.3, 0.3)])
def test_everyone_infected_puts_the_estimate_at_infinity(period):
    result = fit([1, 1], 1, period=period)
    assert (result.estimates["contact_rate"], result.log_likelihood) == (math.inf, 0)
    assert "boundary" in result._repr_html_()
    lower, upper = result.intervals().iloc[0]
    assert upper == math.inf
    assert 2 * math.log(1 - period.laplace(lower)) == pytest.approx(-DROP)
    assert np.isfinite(result.plot().lines[0].get_ydata()).all()


def test_mixed_groups_recover_a_known_rate():
    rng, rows = np.random.default_rng(1), []
    for n, m in [(3, 1), (10, 2), (60, 1)]:
        model = epi.StandardSIR(susceptibles=n, infectives=m, contact_rate=1.7)
        rows += [(k, n, m) for k in model.simulate_final_sizes(runs=700, rng=rng)]
    data = pd.DataFrame(rows, columns=["size", "n", "m"])
    lower, upper = fit(data["size"], data["n"], infectives=data["m"]).intervals(0.999).iloc[0]
    assert 1.5 < lower < 1.7 < upper < 1.9


def test_the_unit_of_time_only_rescales_the_estimate():
    slow = fit([29], 119, period=epi.Exponential(rate=1e-6))
    assert slow.estimates["contact_rate"] == pytest.approx(1.12657e-6, rel=1e-5)


def test_sizes_in_the_dropped_tails_of_a_large_population_are_still_scored():
    from epilib.outbreaks.final_size.recursions import black_ross

    result = fit([1000, 2450, 2450], 2500)
    law = black_ross(2500, 1, 1, result.estimates["contact_rate"] / 2500)
    assert law[[1000, 2450]].min() < 1e-25
    assert result.log_likelihood == pytest.approx(np.log(law[[1000, 2450, 2450]]).sum())


def test_the_plot_shows_the_likelihood():
    x, y = fit([29], 119).plot().lines[0].get_data()
    assert y[10] == pytest.approx(math.log(chance(29, 119, x[10])))


@pytest.mark.parametrize(
    ("sizes", "n", "known", "message"),
    [
        ([], 5, {}, "at least one"),
        ([6], 5, {}, "does not count the initial"),
        ([1, 2.5], 5, {}, r"sizes\[1\] must be a whole"),
        ([1, math.nan], 5, {}, r"sizes\[1\]"),
        ([1, 2], [5, 5, 5], {}, "susceptibles must be one number, or 2"),
        ([1], 5, {"infectives": 0}, "cannot happen"),
        ([0], 0, {}, "say nothing"),
    ],
)
def test_bad_data_is_refused(sizes, n, known, message):
    with pytest.raises(ValueError, match=message):
        fit(sizes, n, **known)


def test_bad_priors_and_levels_are_refused():
    result = fit([2], 5)
    with pytest.raises(TypeError, match="prior must be"):
        result.posterior(stats.poisson(2))
    with pytest.raises(ValueError, match="prior must give"):
        result.posterior(stats.uniform(-2, 1))
    with pytest.raises(ValueError, match="level must be"):
        result.intervals(95)


def test_vague_priors():
    # With no cases the likelihood is 1/(1 + λ), so the posterior mean is 1/E[1/(1 + λ)] - 1.
    evidence = float(mp.mpf("0.001") ** 0.001 * mp.hyperu(0.001, 0.001, 0.001))
    posterior = fit([0], 5).posterior(stats.gamma(0.001, scale=1000))
    assert posterior.mean() == pytest.approx(1 / evidence - 1, rel=1e-3)
    flat_in_logs = [stats.lognorm(100), stats.invgamma(0.001, scale=0.001)]
    first, second = (fit([29], 119).posterior(prior).mean() for prior in flat_in_logs)
    assert first == pytest.approx(second, rel=1e-3)
