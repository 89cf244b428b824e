import math

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import optimize, special, stats

import epilib as epi

COLD = [423, 131, 60, 36, 14]
DROP = stats.chi2.ppf(0.95, 1) / 2


def cold(model=epi.ReedFrost, counts=COLD, **options):
    return epi.fit_final_sizes(range(5), model, susceptibles=4, counts=counts, **options)


def assert_covers(fit, truth, width):
    ends = fit.intervals(0.999)
    assert fit.converged
    assert not fit.on_boundary
    assert ((ends["lower"] < truth) & (truth < ends["upper"])).all()
    assert (ends["upper"] - ends["lower"] < width).all()


def test_the_common_cold_matches_the_r_package_chainbinomial():
    for fit in (
        cold(),
        epi.fit_final_sizes(np.repeat(range(5), COLD), epi.ReedFrost, susceptibles=4),
    ):
        assert fit.estimates["p"] == pytest.approx(0.116524, abs=1e-6)
        # The package's "95%" interval cuts at the 97.5% point of chi-squared.
        assert list(fit.intervals(0.975).loc["p"]) == pytest.approx([0.10482, 0.12895], abs=1e-5)
        for end in fit.intervals().loc["p"]:
            law = epi.ReedFrost(susceptibles=4, p=end).final_size().probabilities
            assert fit.log_likelihood - np.log(law) @ COLD == pytest.approx(DROP)
        assert fit.log_likelihood == pytest.approx(-710.1456, abs=1e-4)
        assert fit.aic == pytest.approx(2 + 2 * 710.1456, abs=1e-3)


def test_reed_frost_and_the_constant_period_give_one_fit():
    chain, standard = cold(), cold(epi.StandardSIR, period=epi.Constant())
    assert chain.estimates["p"] == pytest.approx(
        -math.expm1(-standard.estimates["contact_rate"] / 4)
    )
    pd.testing.assert_frame_equal(chain.expected_counts(), standard.expected_counts(), rtol=1e-5)
    large = epi.fit_final_sizes([29], epi.ReedFrost, susceptibles=119)
    assert large.log_likelihood == pytest.approx(-5.15099, abs=5e-6)


def test_goodness_of_fit_matches_scipy_and_pools_rare_outcomes():
    fit = cold(epi.Greenwood)
    law = epi.Greenwood(susceptibles=4, p=fit.estimates["p"]).final_size().probabilities
    table, test = fit.expected_counts(), fit.goodness_of_fit()
    assert list(table["observed"]) == COLD
    np.testing.assert_allclose(table["expected"], 664 * law)
    statistic, p_value = stats.chisquare(COLD, 664 * law, ddof=1)
    assert list(test) == pytest.approx([statistic, 3, p_value])
    fewer = cold(counts=[42, 13, 6, 4, 1])
    observed, expected = (
        np.add.reduceat(c.to_numpy(), range(3)) for _, c in fewer.expected_counts().items()
    )
    pooled = stats.chisquare(observed, expected, ddof=1)
    assert list(fewer.goodness_of_fit()) == pytest.approx([pooled.statistic, 1, pooled.pvalue])
    with pytest.raises(ValueError, match="too few outbreaks"):
        cold(counts=[2, 1, 1, 0, 0]).goodness_of_fit()


def test_one_generation_is_a_binomial_sample():
    fit = cold(generations=1)
    assert fit.estimates["p"] == pytest.approx(np.dot(range(5), COLD) / (4 * 664))
    assert cold(generations=[None, np.inf, 4, 9, 4]).estimates["p"] == pytest.approx(
        0.116524, abs=1e-6
    )
    posterior = fit.posterior(stats.beta(2, 2))
    assert posterior.interval(0.9) == pytest.approx(stats.beta(417, 2243).interval(0.9), rel=1e-5)


@pytest.mark.parametrize(
    ("model", "known"),
    [
        (epi.ReedFrost, {}),
        (epi.Greenwood, {"outside": 0.05}),
        (epi.Enko, {"contacts": 3}),
        (epi.ChainBinomial, {"escape": 1 / (1 + sp.Symbol("p") * sp.Symbol("y"))}),
    ],
)
def test_mixed_households_seen_for_different_times(model, known):
    rng, rows = np.random.default_rng(1), []
    for n, m, seen in [(2, 1, 9), (5, 2, 1), (5, 1, 2), (30, 1, 2)]:
        chain = model(susceptibles=n, infectives=m, p=0.2, **known)
        left = chain.simulate_paths(generations=seen, runs=500, rng=rng)[0][:, -1]
        rows += [(n - x, n, m, seen) for x in left]
    sizes, n, m, seen = np.transpose(rows)
    fit = epi.fit_final_sizes(sizes, model, susceptibles=n, infectives=m, generations=seen, **known)
    assert_covers(fit, 0.2, 0.05)
    assert fit.goodness_of_fit()["p_value"] > 1e-3
    assert fit.expected_counts().index.names == [
        "susceptibles",
        "infectives",
        "generations",
        "size",
    ]


def test_a_category_reproduces_separate_fits_and_its_interval_is_a_profile():
    first, second = [112, 35, 17, 11, 6], [156, 55, 19, 10, 2]
    fit = epi.fit_final_sizes(
        [*range(5)] * 2, epi.ReedFrost, susceptibles=4, counts=first + second,
        covariates={"home": ["a"] * 5 + ["b"] * 5},
    )  # fmt: skip
    apart = [cold(counts=counts) for counts in (first, second)]
    a, b = (special.logit(part.estimates["p"]) for part in apart)
    assert dict(fit.estimates) == pytest.approx({"intercept": a, "home: b": b - a}, abs=1e-6)
    assert fit.log_likelihood == pytest.approx(sum(part.log_likelihood for part in apart))

    def loglik(logit, counts):
        law = epi.ReedFrost(susceptibles=4, p=special.expit(logit)).final_size()
        return np.log(law.probabilities) @ counts

    for end in fit.intervals().loc["home: b"]:
        best = optimize.minimize_scalar(
            lambda x, end=end: -loglik(x, first) - loglik(x + end, second), (-3, -1)
        )
        assert fit.log_likelihood + best.fun == pytest.approx(DROP, abs=1e-6)
    assert list(fit.expected_counts().loc["b", "observed"]) == second
    assert max(fit.plot(parameter="home: b").lines[0].get_ydata()) == pytest.approx(
        fit.log_likelihood, abs=0.01
    )


def test_a_continuous_covariate_in_awkward_units():
    rng = np.random.default_rng(2)
    year = rng.uniform(2000, 2010, 1500)
    sizes = rng.binomial(3, special.expit(-1 + 0.2 * (year - 2005)))
    fit = epi.fit_final_sizes(
        sizes, epi.ReedFrost, susceptibles=3, generations=1, covariates={"year": year}
    )
    assert_covers(fit, np.array([-402, 0.2]), np.array([200, 0.1]))
    # This is a logistic regression, whose score vanishes at the estimate.
    residuals = sizes - 3 * special.expit(fit.estimates["intercept"] + fit.estimates["year"] * year)
    assert [residuals.sum(), residuals @ (year - 2005)] == pytest.approx([0, 0], abs=1e-3)


def test_infection_from_outside_is_told_from_spread_within():
    model = epi.ReedFrost(susceptibles=4, infectives=0, p=0.2, outside=0.1)
    sizes = model.simulate_final_sizes(runs=3000, rng=3)
    fit = epi.fit_final_sizes(
        sizes, epi.ReedFrost, susceptibles=4, infectives=0, estimate_outside=True
    )
    assert_covers(fit, np.array([0.2, 0.1]), 0.08)
    with pytest.raises(ValueError, match="one parameter"):
        fit.posterior(stats.uniform())


def test_boundaries_are_reported():
    for counts, estimate in [([9, 0, 0, 0, 0], 0), ([0, 0, 0, 0, 9], 1)]:
        fit = cold(counts=counts)
        assert (fit.estimates["p"], fit.on_boundary, fit.converged) == (estimate, True, True)
    assert cold(counts=[9, 0, 0, 0, 0]).intervals().loc["p", "upper"] == pytest.approx(
        -math.expm1(-DROP / 36)
    )
    apart = epi.fit_final_sizes(
        [1, 2, 0, 0, 0], epi.ReedFrost, susceptibles=3, covariates={"masks": [0, 0, 0, 1, 1]}
    )
    assert apart.estimates["masks"] == apart.intervals().loc["masks", "lower"] == -math.inf
    assert np.isfinite(
        [apart.estimates["intercept"], apart.intervals().loc["masks", "upper"]]
    ).all()
    assert "masks is on the boundary" in apart.message
    none_outside = cold(counts=[60, 10, 10, 10, 10], estimate_outside=True)
    assert none_outside.estimates["outside"] == 0
    assert none_outside.estimates["p"] == pytest.approx(
        cold(counts=[60, 10, 10, 10, 10]).estimates["p"], rel=1e-5
    )


def test_greenwood_chains_estimate_cases_over_exposures():
    chains, counts = ["1-0", "1-1-0", [1, 2, 1, 0], "1-3-0", "2-1"], [10, 4, 2, 1, 3]
    fit = epi.fit_chains(chains, epi.Greenwood, susceptibles=3, counts=counts)
    assert fit.estimates["p"] == pytest.approx((4 + 6 + 3 + 3) / (30 + 20 + 8 + 3 + 9))
    with pytest.raises(ValueError, match="2-1 should end in -0"):
        fit.expected_counts()


@pytest.mark.parametrize("n", [4, 12])
def test_simulated_chains(n):
    model = epi.ReedFrost(susceptibles=n, p=0.1)
    fit = epi.fit_chains(
        model.simulate_paths(generations=n + 1, runs=1000, rng=1)[1], epi.ReedFrost, susceptibles=n
    )
    assert_covers(fit, 0.1, 0.04)
    table, fitted = fit.expected_counts(), epi.ReedFrost(susceptibles=n, p=fit.estimates["p"])
    assert list(table.sum()) == pytest.approx([1000, 1000])
    assert table.loc["1-2-1-0", "expected"] == pytest.approx(
        1000 * fitted.chain_probability("1-2-1-0")
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": {"a": [1] * 5}}, "cannot be told apart"),
        ({"covariates": {"a": range(5), "b": range(1, 6)}}, "cannot be told apart"),
        ({"covariates": {"a": [1, 2, None, 4, 5]}}, "missing value"),
        ({"covariates": {"a": [1, 2]}}, "5 rows"),
        ({"covariates": {"intercept": range(5)}}, "distinct names"),
        ({"infectives": 0}, "impossible"),
        ({"infectives": 0, "outside": 0.1, "generations": 0}, "say nothing"),
        ({"counts": 0}, "at least one outbreak"),
        ({"model": epi.StandardSIR, "generations": 2}, "need a chain binomial"),
    ],
)
def test_bad_data_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cold(**options)


@pytest.mark.parametrize("chain", ["1-0-1", "1-3-2", "0-1"])
def test_impossible_chains_are_refused(chain):
    with pytest.raises(ValueError, match=f"{chain} cannot happen"):
        epi.fit_chains([chain], epi.ReedFrost, susceptibles=4)


@pytest.mark.parametrize("sizes", [[2000], [2000, 0, 1], [1000, 2450, 2450]])
def test_large_populations_agree_with_the_standard_epidemic(sizes):
    chain = epi.fit_final_sizes(sizes, epi.ReedFrost, susceptibles=2500)
    same = epi.fit_final_sizes(sizes, epi.StandardSIR, susceptibles=2500, period=epi.Constant())
    assert chain.log_likelihood == pytest.approx(same.log_likelihood, abs=1e-7)


def test_separated_data_put_whole_combinations_at_infinity():
    options = {"model": epi.ReedFrost, "susceptibles": 4}
    fit = epi.fit_final_sizes([4, 4, 1, 2], covariates={"g": list("aabb")}, **options)
    assert list(fit.estimates) == [math.inf, -math.inf]
    fit = epi.fit_final_sizes([0, 0, 4, 4], covariates={"g": [1, 2, 3, 4]}, counts=50, **options)
    assert 0 < fit.intervals().loc["g", "lower"] < fit.estimates["g"] == math.inf


def test_parameters_that_the_data_cannot_determine_are_named():
    ridge = epi.fit_final_sizes(
        [0, 1], epi.ReedFrost, susceptibles=1, counts=[30, 10], estimate_outside=True
    )
    assert not ridge.converged
    assert "do not determine p and outside" in ridge.message
    assert (1 - ridge.estimates).prod() == pytest.approx(0.75)
    flat = epi.fit_final_sizes(
        [0] * 4, epi.ReedFrost, susceptibles=4, covariates={"g": list("aabb")}
    )
    assert "do not determine g: b" in flat.message


def test_a_search_that_drifts_to_a_boundary_has_converged():
    counts = dict(enumerate([144, 64, 144, 16, 36, 121]))
    fit = epi.fit_final_sizes(
        counts.keys(), epi.Greenwood, susceptibles=5, counts=counts.values(), estimate_outside=True
    )
    assert fit.converged
    assert fit.estimates["outside"] == 0
