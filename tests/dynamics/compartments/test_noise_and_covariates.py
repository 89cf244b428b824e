import pickle

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import integrate, stats

import epilib as epi

X, Z = sp.symbols("X Z", nonnegative=True)
r, s, n = sp.symbols("r s n", positive=True)
DYING = {"flows": {"death": (X, None, r * X)}, "initial": {X: n}, "parameters": [r, s, n]}
NOISY = epi.CompartmentModel(**DYING, noise={"death": s})


@pytest.mark.parametrize("step", [2, 0.3, 0.01])
def test_the_log_of_survival_is_the_gamma_process_whatever_the_step(step):
    runs = NOISY.simulate({"r": 0.5, "s": 0.7, "n": 1e14}, times=[2], runs=5_000, step=step, rng=1)
    elapsed = -np.log(runs["X"] / 1e14) / 0.5
    assert stats.kstest(elapsed, stats.gamma(2 / 0.49, scale=0.49).cdf).pvalue > 0.001


def test_noisy_births_are_negative_binomial_and_each_flow_has_noise_of_its_own():
    model = epi.CompartmentModel(
        flows={"one": (None, X, r), "plain": (None, X, r), "two": (None, Z, r)},
        initial={X: 0, Z: 0},
        parameters=[r, s],
        noise={"two": s, "one": 2 * s},
    )
    runs = model.simulate({"r": 40, "s": 0.1}, times=[3], runs=40_000, step=0.5, rng=1)
    totals = runs[["one", "plain", "two"]]
    assert_allclose(totals.mean(), 120, 0.005)
    assert_allclose(totals.var(), 120 + 40**2 * 3 * np.array([0.04, 0, 0.01]), 0.03)
    assert_allclose(totals.corr(), np.eye(3), atol=0.02)


def test_the_odes_ignore_noise_and_events_refuse_it():
    values = {"r": 0.5, "s": 0.7, "n": 100}
    assert NOISY.solve(values, times=[2])["X"].item() == pytest.approx(100 / np.e)
    with pytest.raises(ValueError, match=r"noise on 'death'.*give step="):
        NOISY.simulate(values, times=[2])
    for step in (None, 0.5):
        runs = NOISY.simulate(values | {"s": 0}, times=[2], runs=4_000, step=step, rng=1)["X"]
        assert (runs.mean(), runs.var()) == pytest.approx((36.79, 23.25), rel=0.07)


def test_a_model_shows_its_noise_and_keeps_it():
    assert "gamma white noise of intensity s" in repr(NOISY)
    assert r"\text{ and variance } s^{2} \, dt" in NOISY._repr_latex_()
    assert pickle.loads(pickle.dumps(NOISY)) == NOISY != epi.CompartmentModel(**DYING)


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        ({"deaths": s}, "did you mean 'death'"),
        ({"death": X}, "unknown symbol X"),
        ({"death": -1}, "at least 0"),
        ({"death": "s"}, "not the text"),
        (s, "must be a dict"),
    ],
)
def test_bad_noise_is_refused(noise, words):
    with pytest.raises((TypeError, ValueError), match=words):
        epi.CompartmentModel(**DYING, noise=noise)


POINTS = {-1: 0.0, 1: 1.0, 1.5: 0.2, 4: 0.3}
PLAIN = epi.CompartmentModel(**DYING)


def test_an_interpolated_rate_is_solved_differentiated_and_simulated():
    values = {r: epi.Interpolated(POINTS), "s": 1, "n": 1_000}
    hazards = [
        integrate.quad(np.interp, 0, t, (list(POINTS), list(POINTS.values())), points=[1, 1.5, 4])[
            0
        ]
        for t in (1.2, 5)
    ]
    right = 1_000 * np.exp(np.negative(hazards))
    assert_allclose(PLAIN.solve(values, times=[1.2, 5])["X"], right, 1e-9)
    assert_allclose(PLAIN.sensitivities(values, times=[1.2, 5])["r", "X"], -right * [1.2, 5], 1e-8)
    for step in (None, 0.002):
        runs = PLAIN.simulate(values, times=[1.2, 5], runs=500, step=step, rng=1)
        assert_allclose(runs["X"].groupby("time").mean(), right, atol=2.5)


def test_only_a_rates_parameter_is_interpolated_and_never_below_its_range():
    with pytest.raises(ValueError, match="only a parameter of the rates"):
        PLAIN.solve({"r": 1, "s": 1, "n": epi.Interpolated(POINTS)}, times=[1])
    with pytest.raises(ValueError, match="r's value must be a finite number of at least 0"):
        PLAIN.solve({"r": epi.Interpolated({0: 1, 1: -1}), "s": 1, "n": 1}, times=[1])
