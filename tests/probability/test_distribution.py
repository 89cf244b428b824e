import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epilib as epi

PEER = stats.binom(12, 0.3, loc=2)
LAW = epi.Distribution(PEER.pmf(np.arange(2, 15)), first=2)


@pytest.mark.parametrize("method", ["pmf", "cdf", "sf"])
def test_it_follows_scipy_on_and_off_the_support(method):
    k = np.array([[-5, 1, 2, 2.5], [7, 14, 15, 1e300]])
    np.testing.assert_allclose(getattr(LAW, method)(k), getattr(PEER, method)(k), rtol=1e-13)
    assert type(getattr(LAW, method)(5)) is float


def test_moments_and_quantiles_follow_scipy():
    assert [LAW.mean(), LAW.var(), LAW.std()] == pytest.approx(
        [PEER.mean(), PEER.var(), PEER.std()]
    )
    q = [0.001, 0.3, 0.5, 0.99, 1]
    assert list(LAW.ppf(q)) == list(PEER.ppf(q))
    assert (LAW.cdf(np.inf), LAW.sf(-np.inf), LAW.pmf(np.inf), LAW.ppf(0)) == (1, 1, 0, 2)


def test_a_far_tail_keeps_its_digits():
    law = epi.Distribution(stats.binom.pmf(np.arange(101), 100, 0.01))
    assert law.sf(90) == pytest.approx(stats.binom.sf(90, 100, 0.01), rel=1e-12, abs=0)


@given(st.lists(st.integers(0, 50), min_size=1, max_size=20).filter(any), st.floats(1e-9, 1 - 1e-9))
def test_ppf_is_the_least_value_that_reaches_the_level(weights, q):
    law = epi.Distribution(np.array(weights) / sum(weights))
    assert law.cdf(law.ppf(q) - 1) < q <= law.cdf(law.ppf(q))


def test_summaries_keep_the_arithmetic_of_the_probabilities():
    model = epi.StandardSIR(susceptibles=5, contact_rate=2)
    exact, digits = model.final_size(exact=True), model.final_size(digits=50)
    for summary in (lambda d: d.mean(), lambda d: d.var(), lambda d: d.sf(2), lambda d: d.cdf(2)):
        assert isinstance(summary(exact), sp.Rational)
        assert isinstance(summary(digits), mp.mpf)
        assert abs(summary(exact) - sp.Float(summary(digits), 60)) < 1e-49
    assert exact.ppf(0.5) == digits.ppf(0.5) == model.final_size().ppf(0.5)


def test_fractions_too_long_to_print_still_display():
    law = epi.StandardSIR(susceptibles=70, contact_rate=0.7).final_size(exact=True)
    assert "≈" in repr(law)
    assert "≈" in law._repr_markdown_()


def test_table_plot_and_display():
    assert LAW.to_frame().loc[5, "probability"] == LAW.pmf(5)
    x, y = LAW.plot().lines[0].get_data()
    assert list(y[2:-2]) == list(LAW.pmf(x[2:-2])) == list(LAW.probabilities)
    assert "<b>" not in epi.Distribution([1], name="<b>")._repr_markdown_()


def test_refusals():
    with pytest.raises(ValueError, match="sum to 1"):
        epi.Distribution([0.5, 0.6])
    with pytest.raises(ValueError, match="sum to 1"):
        epi.Distribution([0, sp.Rational(1, 3), sp.Rational(1, 3)])
    with pytest.raises(ValueError, match="q must lie"):
        LAW.ppf(1.5)
    with pytest.raises(ValueError, match="NaN"):
        LAW.cdf(np.nan)
    with pytest.raises(ValueError, match="read-only"):
        LAW.probabilities[0] = 1


def test_logpmf_keeps_the_arithmetic_of_the_probabilities():
    model = epi.StandardSIR(susceptibles=2, contact_rate=2)
    assert model.final_size(exact=True).logpmf([1, 3]).tolist() == [-sp.log(6), -sp.oo]
    with mp.workdps(40):
        assert abs(model.final_size(digits=30).logpmf(1) + mp.log(6)) < 1e-29
    logs = epi.Distribution([0.25, 0, 0.75], first=1).logpmf([0, 1, 1.5, 2])
    assert logs.tolist() == [-np.inf, np.log(0.25), -np.inf, -np.inf]
