import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import epilib as epi

VALUES = {"rho": 0.7, "k": 4.5, "theta": 10}
PEERS = {
    "poisson": lambda n: stats.poisson(0.7 * n),
    "binomial": lambda n: stats.binom(n, 0.7),
    "beta_binomial": lambda n: stats.betabinom(n, 7, 3),
    "negative_binomial": lambda n: stats.nbinom(4.5, 4.5 / (4.5 + 0.7 * n)),
}


def reports(noise, of="prevalence"):
    return epi.Reports(of=of, noise=noise)


@pytest.mark.parametrize("noise", PEERS)
@pytest.mark.parametrize("count", [0, 1, 30, 4000])
def test_scores_are_scipys(noise, count):
    cases = np.unique(np.linspace(0, 1.2 * count + 2, 20).round())
    found = reports(noise).log_likelihood(cases, count, VALUES)
    assert_allclose(found, PEERS[noise](count).logpmf(cases), 1e-11, 1e-11)


@pytest.mark.parametrize("noise", PEERS)
def test_samples_follow_the_scores_at_a_fractional_count(noise):
    law = np.exp(reports(noise).log_likelihood(range(200), 6.3, VALUES))
    assert (law.sum(), law @ np.arange(200)) == pytest.approx((1, 0.7 * 6.3))
    sample = reports(noise).sample(np.full(50_000, 6.3), VALUES, rng=1)
    shares = np.bincount(sample, minlength=200) / 50_000
    assert (abs(shares - law) <= 4.5 * np.sqrt(law / 50_000) + 2e-5).all()


@given(
    st.sampled_from([*PEERS, "rounded_normal"]),
    st.integers(0, 40),
    st.floats(0.1, 0.9),
    st.integers(0, 60),
)
def test_derivatives_match_differences(noise, cases, rho, whole):
    point, y = np.array([whole + 0.4, rho, 3.0]), np.array([float(cases)])
    size = 1 + len(reports(noise).parameters)
    _, *slopes = reports(noise)._density.score(y, point[:1], point[1:size])
    for nudge, slope in zip(1e-6 * np.eye(size, 3), slopes, strict=True):
        high, low = (
            reports(noise)._density.score(y, x[:1], x[1:size])[0]
            for x in (point + nudge, point - nudge)
        )
        assert slope == pytest.approx((high - low) / 2e-6, rel=1e-5, abs=1e-5)


def test_gaps_and_certainties():
    for noise in ("binomial", "beta_binomial"):
        found = reports(noise).log_likelihood([5, 4, 6, np.nan], 5, VALUES | {"rho": 1})
        assert_allclose(found, [0, -np.inf, -np.inf, 0], atol=1e-12)
    assert reports("poisson").log_likelihood([0, 1], 5, {"rho": 0}).round(12).tolist() == [
        0,
        -np.inf,
    ]


def test_true_counts_balance_in_every_run():
    values = {"beta": 2, "gamma": 1, "N": 500, "I0": 10}
    paths = epi.sir().simulate(values, times=[1, 2, 3], runs=4, rng=1)
    new, removed, ill = (
        reports("poisson", of).true_counts(paths).unstack("run")
        for of in ("incidence", "mortality", "prevalence")
    )
    assert (10 + (new - removed).cumsum()).equals(ill)
    both = epi.Reports(of="prevalence", noise="poisson", columns=["I", "R"]).true_counts(paths)
    assert both.tolist() == (500 - paths["S"]).tolist()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: reports("normal"), "noise must be"),
        (lambda: reports("poisson", "deaths"), "of must be"),
        (lambda: reports("negative_binomial").sample([1], {"rho": 1}), "value for k"),
        (lambda: reports("poisson").sample([1], {"rho": 2}), "rho"),
        (lambda: reports("poisson").sample([-1], VALUES), "true_counts"),
        (lambda: reports("poisson").log_likelihood([1.5], [1], VALUES), "whole numbers"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()
