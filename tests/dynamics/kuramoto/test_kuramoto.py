import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import epilib as epi
from epilib.dynamics.kuramoto import splitting


def model(count, coupling, width=1, frequencies="quantiles"):
    return epi.Kuramoto(oscillators=count, coupling=coupling, width=width, frequencies=frequencies)


def test_formulas():
    coupling, width, r = sp.symbols("K gamma r", positive=True)
    general = model(2, coupling, width)
    assert general.critical_coupling() == 2 * width
    order = sp.sqrt(1 - 2 * width / coupling)
    assert general.order_parameter() == sp.Piecewise((order, coupling > 2 * width), (0, True))
    slope = general.ott_antonsen_equation().rhs
    assert sp.expand(slope + width * r - coupling / 2 * r * (1 - r**2)) == 0
    assert [model(2, k).order_parameter() for k in (0, 1, 2)] == [0, 0, 0]


def test_the_order_parameter_solves_the_integral_equation():
    r, density = model(2, 3.3, 0.7).order_parameter(), stats.cauchy(scale=0.7).pdf
    area, _ = integrate.quad(
        lambda x: np.cos(x) ** 2 * density(3.3 * r * np.sin(x)), -np.pi / 2, np.pi / 2
    )
    assert 3.3 * area == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("coupling", [0, 1, 2 - 1e-12, 2, 2 + 1e-12, 5])
@pytest.mark.parametrize("start", [1e-9, 0.3, 1])
def test_ott_antonsen_solves_its_equation(coupling, start):
    def slope(_, log):
        return coupling / 2 * (1 - np.exp(2 * log)) - 1

    times = [0, 0.5, 12, 500]
    truth = integrate.solve_ivp(
        slope, (0, 500), [np.log(start)], "LSODA", times, rtol=1e-13, atol=1e-13
    )
    found = model(2, coupling).ott_antonsen(times=times, initial_r=start)["r"]
    assert_allclose(found, np.exp(truth.y[0]), 1e-9)


@pytest.mark.parametrize("coupling", [1, 5])
def test_the_simulation_converges_to_the_pairwise_equations_at_second_order(coupling):
    oscillators = model(40, coupling, frequencies="random")
    paths = [
        oscillators.simulate_phases(duration=3, frames=1, step=h, rng=1) for h in (0.01, 0.005)
    ]
    omega = paths[0].columns.to_numpy()

    def slope(_, theta):
        return omega + coupling * np.sin(theta - theta[:, None]).mean(axis=1)

    truth = integrate.solve_ivp(slope, (0, 3), paths[0].iloc[0], "DOP853", rtol=1e-12, atol=1e-12)
    ends = np.exp(1j * truth.y[:, -1])
    coarse, fine = (abs(np.exp(1j * path.iloc[-1]) - ends) for path in paths)
    assert coarse.median() < 1e-3
    assert coarse.max() / fine.max() == pytest.approx(4, rel=0.1)
    r, psi = oscillators.simulate(duration=3, step=0.005, rng=1).loc[3]
    assert abs(r * np.exp(1j * psi) - ends.mean()) <= fine.mean() < 1e-3


@pytest.mark.parametrize("turns", [1, 2, 1000])
def test_an_oscillator_that_turns_once_a_step_does_not_lock(turns):
    omega = np.array([0.0] * 50 + [turns * 2 * np.pi / 0.01 + 1])
    rows = splitting.prepare(omega, np.zeros(51), 1.0, 0.01)
    splitting.advance(rows, 5 * 0.01 / 2, np.empty(301, complex))
    assert np.arctan2(rows[1, -1], rows[0, -1]) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("frequencies", ["random", "quantiles"])
def test_frequencies_are_lorentzian_tails_and_all(frequencies):
    phases = model(100_000, 1, 2, frequencies).simulate_phases(duration=0.01, frames=1, rng=1)
    assert stats.kstest(phases.columns, stats.cauchy(scale=2).cdf).pvalue > 1e-3
    assert abs(phases.columns).max() > 10_000


@pytest.mark.parametrize(("coupling", "start"), [(1, 0.9), (2, 1), (5, 0.2)])
def test_many_oscillators_follow_ott_antonsen(coupling, start):
    many = model(40_000, coupling)
    path = many.simulate(duration=6, step=0.02, initial_r=start, rng=2)
    assert_allclose(path[["r"]], many.ott_antonsen(times=path.index, initial_r=start), atol=0.02)


def test_halving_the_step_leaves_the_result_unchanged():
    oscillators = model(300, 5, frequencies="random")
    coarse, fine = (oscillators.simulate(duration=200, step=h, rng=1)["r"] for h in (0.01, 0.005))
    assert coarse.loc[50:].mean() == pytest.approx(fine.loc[50:].mean(), abs=1e-4)


@given(st.integers(1, 30), st.floats(0, 9), st.floats(0, 1e6), st.floats(0.01, 3), st.floats(0, 1))
def test_invariants(count, coupling, width, duration, start):
    oscillators = model(count, coupling, width)
    path = oscillators.simulate(duration=duration, initial_r=start, rng=1)
    assert path["r"].between(0, 1).all()
    assert path.index[-1] == pytest.approx(duration)
    assert np.diff(path.index).max() <= 0.01 * (1 + 1e-8)
    phases = oscillators.simulate_phases(duration=duration, frames=1, initial_r=start, rng=1)
    assert abs(np.exp(1j * phases.iloc[-1]).mean()) == pytest.approx(path["r"].iloc[-1], abs=1e-9)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: model(0, 1), "oscillators"),
        (lambda: model(5, -1), "coupling"),
        (lambda: model(5, 1, frequencies="clipped"), "'random' or 'quantiles'"),
        (lambda: model(5, 100).simulate(duration=1), "at most 0.005"),
        (lambda: model(5, 1).simulate(duration=0), "duration"),
        (lambda: model(5, 1).simulate(duration=1e9), "steps"),
        (lambda: model(5, 1).simulate(duration=1, initial_r=2), "initial_r"),
        (lambda: model(10**7, 1).simulate_phases(duration=1), "frames"),
        (lambda: model(5, sp.Symbol("K")).simulate(duration=1), "number for K"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()
