import math

import numpy as np
import pytest
import sympy as sp
from scipy import stats

import epilib as epi

s = sp.Symbol("s")


def model(rate, period=None, n=1000, m=1):
    period = period or epi.Exponential()
    return epi.StandardSIR(susceptibles=n, infectives=m, contact_rate=rate, period=period)


@pytest.mark.parametrize("rate", [0, 0.5, 1, 1.0001, 2, 500])
@pytest.mark.parametrize("m", [0, 1, 3])
def test_exponential_lines_die_out_with_chance_one_over_r0(rate, m):
    expected = 1 - max(rate, 1) ** -m
    assert model(rate, m=m).major_outbreak_probability() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("rate", [1.000001, 1.01, 2, 30, 500])
def test_the_attack_rate_solves_its_equation_and_is_a_constant_periods_survival(rate):
    outbreak = model(rate, epi.Constant())
    share = outbreak.attack_rate()
    assert share > 0
    assert -math.expm1(-rate * share) == pytest.approx(share, rel=1e-14)
    assert outbreak.major_outbreak_probability() == pytest.approx(share, rel=1e-8)


def test_below_threshold_and_in_symbols():
    assert model(1).attack_rate() == model(0.3).attack_rate() == 0
    rate = sp.Symbol("lambda", positive=True)
    assert model(rate, epi.Gamma(3, 2)).reproduction_number() == 3 * rate / 2
    assert float(model(rate).attack_rate().subs(rate, 2)) == pytest.approx(model(2).attack_rate())
    with pytest.raises(ValueError, match="no major outbreak"):
        model(1).major_outbreak_size()
    with pytest.raises(ValueError, match="finite variance"):
        model(2, epi.Period.from_laplace(sp.exp(-sp.sqrt(s)), s)).major_outbreak_size()


@pytest.mark.parametrize("m", [1, 5])
@pytest.mark.parametrize(
    ("period", "children_of"),
    [
        (epi.Constant(), lambda cases: stats.poisson(1.4 * cases)),
        (epi.Gamma(0.5, 0.5), lambda cases: stats.nbinom(0.5 * cases, 0.5 / 1.9)),
        (epi.Period.from_laplace(1 / (1 + s), s), lambda cases: stats.nbinom(cases, 1 / 2.4)),
    ],
)
def test_small_outbreaks_follow_the_hitting_time_theorem(period, children_of, m):
    k = np.arange(60)
    expected = m / (m + k) * children_of(m + k).pmf(k)
    np.testing.assert_allclose(model(1.4, period, m=m).small_outbreak_pmf(k), expected, rtol=1e-11)


def test_small_and_major_outbreaks_share_the_probability():
    outbreak = model(2.5, epi.LogNormal(), m=2)
    small = outbreak.small_outbreak_pmf(np.arange(300)).sum()
    assert small + outbreak.major_outbreak_probability() == pytest.approx(1, abs=1e-12)
    assert model(0).small_outbreak_pmf(0) == model(2, m=0).small_outbreak_pmf(0) == 1


@pytest.mark.parametrize("rate", [0.7, 2])
def test_the_gaussian_law_with_many_infectives(rate):
    outbreak = model(rate, epi.Gamma(3, 2), n=20_000, m=2_000)
    gaussian, law = outbreak.major_outbreak_size(many_infectives=True), outbreak.final_size()
    assert gaussian.mean() == pytest.approx(law.mean(), rel=5e-4)
    assert gaussian.std() == pytest.approx(law.std(), rel=2e-3)


def test_a_certain_outbreak_has_a_tiny_spread_and_no_nan():
    gaussian = model(500).major_outbreak_size()
    assert gaussian.mean() == 1000
    assert 0 < gaussian.std() < 1e-9
