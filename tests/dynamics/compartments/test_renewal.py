import pickle

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import epilib as epi

VALUES = {"beta": 2, "delta": 3, "N": 60, "I0": 10}


@pytest.mark.parametrize("delta", [0.2, 3, 1e9])
def test_a_step_is_beta_binomial(delta):
    model = epi.Renewal(kernel=[3, 1], step=7)
    cases = model.simulate(VALUES | {"delta": delta}, times=[7], runs=200_000, rng=1)["I"]
    p = -np.expm1(-2 * 0.75 * 10 / 60)
    law = stats.betabinom(50, delta / (1 - p), delta / p) if delta < 1e6 else stats.binom(50, p)
    assert abs(np.bincount(cases, minlength=51).cumsum() / 2e5 - law.cdf(range(51))).max() < 0.004


def test_one_lag_without_extra_noise_is_reed_and_frosts_chain():
    values = VALUES | {"delta": 1e12, "N": 8, "I0": 1}
    sizes = epi.Renewal(kernel=[1]).simulate(values, times=[9], runs=10**6, rng=1)["infection"]
    exact = epi.ReedFrost(susceptibles=7, p=-np.expm1(-2 / 8)).final_size().probabilities
    np.testing.assert_allclose(np.bincount(sizes) / 1e6, exact, atol=0.0015)


def test_growth_solves_lotkas_equation_and_the_kernel_may_hold_a_parameter():
    a = sp.Symbol("a", positive=True)
    model = epi.Renewal(kernel=[1, a, a**2], step=0.5)
    values = {"beta": 1.5, "delta": 1e12, "a": 2, "N": 1e15, "I0": 1e6}
    cases = model.simulate(values, times=[20, 20.5], rng=1)["I"].to_numpy()
    right = optimize.brentq(lambda z: 1.5 * (1 / z + 2 / z**2 + 4 / z**3) - 7, 1, 2)
    assert cases[1] / cases[0] == pytest.approx(right, rel=1e-3)
    assert sp.simplify(sum(model.weights)) == 1


def test_a_negative_weight_counts_as_0():
    a, options = sp.Symbol("a", positive=True), {"times": [5], "runs": 5, "rng": 1}
    found = epi.Renewal(kernel=[a, 1 - a]).simulate(VALUES | {"a": 2}, **options)
    assert found.equals(epi.Renewal(kernel=[1, 0]).simulate(VALUES, **options))


def test_a_distribution_is_rounded_to_the_nearest_step():
    weights = epi.Renewal(kernel=stats.uniform(0, 10), step=2).weights
    assert weights == pytest.approx([0.3, 0.2, 0.2, 0.2, 0.1])
    weights = epi.Renewal(kernel=stats.gamma(9, scale=1.5)).weights
    assert np.arange(1, len(weights) + 1) @ weights == pytest.approx(13.5, abs=0.03)


@given(st.floats(0, 50), st.floats(1e-3, 1e6), st.integers(0, 10**8), st.floats(0, 1e4))
def test_nobody_is_lost_or_negative(beta, delta, susceptibles, b):
    values = {"beta": beta, "delta": delta, "S0": susceptibles, "I0": 5, "b": b, "N": 1e3}
    paths = epi.Renewal(kernel=[1, 1], births=True).simulate(values, times=[1, 9], runs=3, rng=1)
    assert (paths >= 0).all(axis=None)
    assert (paths["S"] == susceptibles + paths["birth"] - paths["infection"]).all()
    assert abs(paths["birth"].xs(9, level="time") - 9 * b).max() < 9


def test_fractions_of_a_birth_keep_their_mean():
    values = VALUES | {"S0": 0, "b": 0.3}
    paths = epi.Renewal(kernel=[1], births=True).simulate(values, times=[100], runs=400, rng=1)
    assert paths["birth"].mean() == pytest.approx(30, abs=0.8)


def test_imports_act_as_so_many_cases():
    values = VALUES | {"I0": 0, "iota": 10}
    model = epi.Renewal(kernel=[1, 5], imports=True)
    cases = model.simulate(values, times=[1], runs=100_000, rng=1)["I"]
    assert abs(cases.mean() + 60 * np.expm1(-2 * 10 / 60)) < 3 * cases.sem()


def test_it_is_a_value_that_shows_its_equations():
    model = epi.Renewal(kernel=[1, 3], step=2)
    assert pickle.loads(pickle.dumps(model)) == model
    assert r"\left(0.25, 0.75\right)" in model._repr_latex_()


@pytest.mark.parametrize(
    ("kernel", "error", "words"),
    [
        ([], ValueError, "above 0"),
        ([0, 0.0], ValueError, "above 0"),
        ([1, -1], ValueError, "each weight"),
        (["1"], TypeError, "each weight"),
        ([1] * 101, ValueError, "100 steps"),
        (stats.expon(scale=50), ValueError, "100 steps"),
        (stats.norm(), ValueError, "never negative"),
        (stats.gamma, TypeError, "valid parameters"),
        (stats.gamma(-1), TypeError, "valid parameters"),
        (stats.gamma([2, 3]), TypeError, "one distribution"),
        (epi.Gamma(), TypeError, "SciPy distribution"),
        ([sp.Symbol("N"), 1], ValueError, "two things"),
    ],
)
def test_bad_kernels(kernel, error, words):
    with pytest.raises(error, match=words):
        epi.Renewal(kernel=kernel)


def test_times_between_steps_and_no_dispersion_are_refused():
    with pytest.raises(ValueError, match=r"not 1\.5 of them"):
        epi.Renewal(kernel=[1], step=2).simulate(VALUES, times=[2, 5])
    with pytest.raises(ValueError, match="delta must be"):
        epi.Renewal(kernel=[1]).simulate(VALUES | {"delta": 0}, times=[2])
