import math
import pickle

import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from scipy import stats

import epilib as epi

t, s, a, b = sp.symbols("t s a b", positive=True)

PEERS = [
    (epi.Exponential(rate=3), stats.expon(scale=1 / 3)),
    (epi.Gamma(shape=2.5, rate=4), stats.gamma(2.5, scale=1 / 4)),
    (epi.Uniform(low=0.5, high=2), stats.uniform(0.5, 1.5)),
    (epi.LogNormal(mu=0.2, sigma=0.5), stats.lognorm(0.5, scale=math.exp(0.2))),
    (epi.Weibull(shape=2, scale=3), stats.weibull_min(2, scale=3)),
    (epi.Weibull(shape=1.3, scale=0.5), stats.weibull_min(1.3, scale=0.5)),
    (epi.Period.from_density(sp.Max(0, 1 - abs(t - 1)), t), stats.triang(0.5, scale=2)),
    (epi.Period.from_density(sp.exp(3 - t) * sp.Heaviside(t - 3), t), stats.expon(loc=3)),
]


@pytest.mark.parametrize(("period", "peer"), PEERS, ids=lambda x: repr(x)[:20].split(" at")[0])
def test_periods_match_scipy(period, peer):
    assert [float(period.mean()), float(period.var())] == pytest.approx([peer.mean(), peer.var()])
    assert float(period.density(t).subs(t, 1.2)) == pytest.approx(peer.pdf(1.2))
    transform = peer.expect(lambda x: np.exp(-0.7 * x))
    assert period.laplace(0.7) == pytest.approx(transform, rel=1e-7)
    assert float(period.laplace(mp.mpf(0.7))) == pytest.approx(period.laplace(0.7), rel=1e-14)
    assert float(period.laplace(s).subs(s, 0.7)) == pytest.approx(transform, rel=1e-7)
    assert stats.kstest(period.sample(50_000, rng=1), peer.cdf).pvalue > 1e-3
    assert pickle.loads(pickle.dumps(period)) == period


@pytest.mark.parametrize(
    ("period", "transform", "mean", "variance"),
    [
        (epi.Exponential(b), b / (b + s), 1 / b, 1 / b**2),
        (epi.Gamma(a, b), (b / (b + s)) ** a, a / b, a / b**2),
        (epi.Constant(a), sp.exp(-a * s), a, 0),
        (epi.Uniform(0, b), (1 - sp.exp(-b * s)) / (b * s), b / 2, b**2 / 12),
        (
            epi.Period.from_density(b**2 * t * sp.exp(-b * t), t),
            (b / (b + s)) ** 2,
            2 / b,
            2 / b**2,
        ),
        (epi.Period.from_laplace(sp.exp(-a * s) / (1 + s), s), sp.exp(-a * s) / (1 + s), a + 1, 1),
    ],
)
def test_symbolic_parameters(period, transform, mean, variance):
    derived = sp.Matrix([period.laplace(s), period.mean(), period.var()])
    assert sp.simplify(derived - sp.Matrix([transform, mean, variance])).is_zero_matrix
    assert period.subs({a: 2, b: 3}).laplace(1) == pytest.approx(
        float(transform.subs({a: 2, b: 3, s: 1}))
    )


def test_without_a_closed_form_the_integral_stands_and_moments_are_still_derived():
    assert epi.LogNormal(a, b).laplace(s).has(sp.Integral)
    assert epi.Weibull(a, b).laplace(s).has(sp.Integral)
    assert epi.LogNormal(a, b).mean() == sp.exp(a + b**2 / 2)


def test_sympy_is_not_left_to_hang_on_a_users_density():
    period = epi.Period.from_density(epi.LogNormal().density(t), t)
    assert period.laplace(s).has(sp.Integral)
    assert period.laplace(1) == pytest.approx(epi.LogNormal().laplace(1), rel=1e-14)


def test_many_digit_quadrature_against_a_closed_form():
    with mp.workdps(60):
        root = mp.sqrt(mp.pi / 12)
        closed = root * mp.exp(mp.mpf(1) / 12) * mp.erfc(1 / mp.sqrt(12))
        assert abs(epi.Weibull(0.5, 1).laplace(mp.mpf(3)) / closed - 1) < 1e-58


@pytest.mark.parametrize(
    "period",
    [
        *(period for period, _ in PEERS[:6]),
        *(epi.Gamma(shape, 3) for shape in (0.01, 999, 1000, 1e15)),
        epi.LogNormal(-3, 1e-6),
        epi.Uniform(0.999, 1.001),
        epi.Weibull(0.1, 2),
    ],
    ids=repr,
)
def test_the_weights_in_doubles_are_those_of_the_formula(period):
    (piece,) = period._pieces
    x = np.linspace(-3, 2, 23)
    # The formula's centre is rounded, which moves a narrow density by more than its last digit.
    tolerance = 1e-11 + 1e-13 * abs(piece.centre) / piece.width
    np.testing.assert_allclose(piece._evaluate(x), piece._by_mpmath(x), rtol=tolerance, atol=1e-300)


@pytest.mark.parametrize(
    "density", [24 / (2 + t) ** 4, 2 * (sp.exp(-t) - sp.exp(-2 * t)), sp.expint(1, t)], ids=str
)
def test_doubles_stand_in_for_a_users_density_only_where_they_are_right(density):
    (piece,) = epi.Period.from_density(density, t)._pieces
    x = np.linspace(-6.5, 2, 600)
    np.testing.assert_allclose(
        piece._evaluate(x, quickly=True), piece._by_mpmath(x), rtol=1e-12, atol=1e-300
    )


def test_transforms_survive_cancellation_and_extremes():
    assert epi.Uniform().laplace([0, 1e-200]).tolist() == [1, 1]
    assert epi.Gamma(1000, 1000).laplace(500) == pytest.approx(1.5**-1000, rel=1e-12, abs=0)
    assert epi.Gamma(1e9, 1e9).laplace(2) == pytest.approx(math.exp(-2 + 2e-9), rel=1e-13)
    assert epi.Constant(0).laplace(s) == 1


def test_heavy_tails_have_infinite_moments():
    pareto = epi.Period.from_density(2 / (1 + t) ** 3, t)
    assert (pareto.mean(), pareto.var()) == (1, sp.oo)
    assert epi.Period.from_laplace(sp.exp(-sp.sqrt(s)), s).mean() == sp.oo


@pytest.mark.parametrize(
    ("density", "reason"),
    [
        (sp.exp(-2 * t), "integrates to 0.5"),
        ((2 - t) * sp.exp(-t), "negative"),
        (1 / (1 + t), "does not converge"),
        (2 * a * sp.exp(-a * t), "integrates to 2"),
        (sp.DiracDelta(t - 1), "point mass"),
        (sp.Function("f")(t), "explicit formula"),
        (sp.exp(-sp.Symbol("t")), "very same symbol"),
    ],
)
def test_what_is_not_a_density_is_refused(density, reason):
    with pytest.raises(ValueError, match=reason):
        epi.Period.from_density(density, t)


@pytest.mark.parametrize(
    "transform",
    [
        1 / (2 + s),
        sp.exp(-(s**2)),
        1 / (1 + s**2),
        1 - s,
        sp.exp(s),
        1 / (1 + s + s**2),
        a / (2 * a + s),
    ],
)
def test_what_is_not_a_transform_is_refused(transform):
    with pytest.raises(ValueError, match="not the Laplace transform of a probability law"):
        epi.Period.from_laplace(transform, s)


@pytest.mark.parametrize("make", [epi.Period.from_density, epi.Period.from_laplace, epi.Gamma])
def test_text_is_never_evaluated(make):
    with pytest.raises(TypeError, match="must be"):
        make("exp(-t)", t)


@pytest.mark.parametrize(
    ("family", "arguments"),
    [
        (epi.Exponential, {"rate": 0}),
        (epi.Gamma, {"shape": -1}),
        (epi.Constant, {"length": math.nan}),
        (epi.Uniform, {"high": 1, "low": 1}),
        (epi.LogNormal, {"sigma": 0}),
        (epi.Weibull, {"scale": math.inf}),
    ],
)
def test_bad_parameters_are_named(family, arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))} must be"):
        family(**arguments)


@pytest.mark.parametrize(
    ("make", "same"),
    [
        (lambda: epi.Period.from_density(sp.Piecewise((1 / 11, t < 11)), t), epi.Uniform(0, 11)),
        (lambda: epi.Period.from_density(1.1**2 * t * sp.exp(-1.1 * t), t), epi.Gamma(2, 1.1)),
        (lambda: epi.Period.from_density((1 + 1e-12) * sp.exp(-t), t), epi.Exponential()),
        (
            lambda: epi.Period.from_density((1 - 1e-12) * epi.Weibull(3).density(t), t),
            epi.Weibull(3),
        ),
        (lambda: epi.Period.from_laplace((0.7 / (0.7 + s)) ** 3, s), epi.Gamma(3, 0.7)),
        (lambda: epi.Period.from_laplace((2.3 / (2.3 + s)) ** 2.5, s), epi.Gamma(2.5, 2.3)),
    ],
)
def test_a_rounded_constant_does_not_leak_into_the_tail(make, same):
    given, truth = (
        epi.StandardSIR(susceptibles=8, contact_rate=1e-3, period=p) for p in (make(), same)
    )
    computed = given.final_size(digits=15).probabilities.astype(float)
    np.testing.assert_allclose(computed, truth.final_size().probabilities, rtol=1e-12)


def test_two_narrow_modes_are_both_sampled():
    peaks = sum(sp.exp(-50 * (t - mean) ** 2) for mean in (3, 14)) * sp.sqrt(50 / sp.pi) / 2
    sample = epi.Period.from_density(peaks, t).sample(50_000, rng=1)
    assert (
        stats.kstest(sample, lambda x: stats.norm.cdf(x[:, None], [3, 14], 0.1).mean(axis=1)).pvalue
        > 1e-3
    )


def test_symbols_without_assumptions_and_densities_at_numbers():
    rate, time = sp.symbols("rate time")
    assert epi.Period.from_density(rate * sp.exp(-rate * time), time).mean() == 1 / rate
    assert epi.Period.from_density(sp.Piecewise((0.5, t < 2)), t).density([1, 3]).tolist() == [
        0.5,
        0,
    ]
    with pytest.raises(ValueError, match="t must be"):
        epi.LogNormal().density(0)
