import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import epilib as epi
from epilib.dynamics.solvers import odes, radau
from epilib.dynamics.solvers.schedule import checked_schedule

A, B, C, k, t = sp.symbols("A B C k t")
OUTBREAK = {"beta": 2, "gamma": 1, "N": 1000, "I0": 1}
MEASLES = {"beta": 1250, "gamma": 73, "mu": 0.02, "amplitude": 0.08, "period": 1, "peak": 0}
MEASLES |= {"N": 5e6, "S0": 3e5, "I0": 500}


def one_flow(rate, start=1, source=A):
    return epi.CompartmentModel(
        flows={"move": (source, B, rate)}, initial={A: start, B: 0}, parameters=[k], time=t
    )


def by_scipy(model, values, times, method="DOP853", logs=(), tolerance=1e-13):
    """Solve the symbolic ODEs, with the compartments in `logs` on a logarithmic scale."""
    numbers = {p: values[p.name] for p in model.parameters}
    change = {x: sp.exp(x) for x in model.compartments if x.name in logs}
    pairs = zip(model.compartments, model.odes().subs(numbers).subs(change), strict=True)
    slopes = sp.Matrix([sp.expand(slope / change.get(x, 1), deep=False) for x, slope in pairs])
    arguments = [model.time or t, model.compartments]
    logged = [x in change for x in model.compartments]
    start = np.array([size.subs(numbers) for size in model.initial.values()], float)
    start[logged] = np.log(start[logged])
    jacobian = {"jac": sp.lambdify(arguments, slopes.jacobian(model.compartments))}
    path = integrate.solve_ivp(
        *(sp.lambdify(arguments, list(slopes)), (0, times[-1]), start, method, times),
        **({} if method == "DOP853" else jacobian),
        rtol=tolerance,
        atol=np.where(logged, tolerance, 1e-22),
    ).y.T
    path[:, logged] = np.exp(path[:, logged])
    return path


@pytest.fixture
def implicit_legs(monkeypatch):
    legs, advance = [], radau.advance
    monkeypatch.setattr(radau, "advance", lambda *a: legs.append(1) or advance(*a))
    return legs


@pytest.mark.parametrize("family", [epi.sir, epi.seir, epi.sis])
@pytest.mark.parametrize("more", [False, True])
def test_against_scipy(family, more):
    model = family(births=more, seasonal=more)
    values = OUTBREAK | {"sigma": 3, "mu": 0.1, "S0": 900, "amplitude": 0.5, "period": 7, "peak": 1}
    values, times = {p.name: values[p.name] for p in model.parameters}, np.linspace(0, 60, 241)
    found = model.solve(values, times=times)[list(map(str, model.compartments))]
    assert_allclose(found, by_scipy(model, values, times), 3e-8)


def test_the_ready_made_models_are_the_textbook_ones():
    model = epi.seir(births=True, seasonal=True)
    S, E, Y, R = model.compartments
    beta, sigma, gamma, mu, amplitude, period, peak, N, S0, I0 = model.parameters
    force = beta * (1 + amplitude * sp.cos(2 * sp.pi * (model.time - peak) / period)) * Y / N
    slopes = [mu * N - force * S, force * S - sigma * E, sigma * E - gamma * Y, gamma * Y]
    deaths = mu * sp.Matrix(model.compartments)
    assert (model.odes() - sp.Matrix(slopes) + deaths).expand().is_zero_matrix
    assert dict(model.initial) == {S: S0, E: 0, Y: I0, R: N - S0 - I0}


def test_the_final_size_and_the_logistic_curve():
    end = epi.sir().solve(OUTBREAK, times=[600]).iloc[0]
    left = -special.lambertw(-2 * 0.999 * np.exp(-2)).real * 500
    assert_allclose(end[["S", "infection", "recovery"]], [left, 999 - left, 1000 - left], 1e-10)
    assert 0 < end["I"] < 1e-140
    times = np.linspace(0, 30, 50)
    curve = epi.sis().solve(OUTBREAK, times=times + 1944, start=1944)["I"]
    assert_allclose(curve, 500 / (1 + 499 * np.exp(-times)), 1e-8)


@pytest.mark.parametrize("changes", [{"S0": 1.6e5}, {"S0": 5e5, "amplitude": 0.02}])
def test_a_century_of_measles_keeps_its_troughs(changes):
    model, times = epi.sir(births=True, seasonal=True), np.linspace(0, 100, 2601)
    truth = by_scipy(model, MEASLES | changes, times, logs=["I"])
    found = model.solve(MEASLES | changes, times=times, tolerance=1e-12)
    assert truth[:, 1].min() < 1e-12 * MEASLES["N"]
    assert_allclose(found[["S", "I", "R"]], truth, 1e-6)


def test_flows_between_times_keep_their_digits_in_a_trough():
    model, times = one_flow(k * A, 1e9), np.arange(1.0, 300)
    numbers = checked_schedule(model._compiled, {"k": 1}, times, 0)
    moved = odes.Solver(model._compiled, numbers, 1e-10).solve(cumulative=False)[:, 0, 2]
    assert_allclose(moved, 1e9 * np.exp(-times) * np.expm1(1), 1e-7)


@pytest.mark.parametrize("sigma", [1e12, 1e13, 1e16, 1e30])
def test_a_fleeting_latent_stage_is_stiff_and_leaves_sir(sigma, implicit_legs):
    values, times = MEASLES | {"S0": 1.6e5}, np.arange(0.5, 20, 0.5)
    stiff = epi.seir(births=True, seasonal=True).solve(values | {"sigma": sigma}, times=times)
    assert implicit_legs
    plain = epi.sir(births=True, seasonal=True).solve(values, times=times, tolerance=1e-13)
    assert plain["I"].min() < 1e-12 * values["N"]
    assert_allclose(stiff[plain.columns], plain, 1e-6)
    assert_allclose(stiff["onset"], stiff["infection"], 1e-9)


def test_robertsons_stiff_reactions(implicit_legs):
    flows = {"a": (A, B, 0.04 * A), "b": (B, A, 1e4 * B * C), "c": (B, C, 3e7 * B**2)}
    model = epi.CompartmentModel(flows=flows, initial={A: 1, B: 0, C: 0})
    times = np.logspace(-3, 9, 13)
    found = model.solve({}, times=times)[["A", "B", "C"]]
    assert implicit_legs
    assert_allclose(found, by_scipy(model, {}, times, "Radau", tolerance=1e-11), 1e-7)


def test_a_long_chain_of_stages_is_erlang():
    stages = sp.symbols("I:30")
    flows = {
        f"on {i}": (a, b, a)
        for i, (a, b) in enumerate(zip(stages, [*stages[1:], None], strict=True))
    }
    model = epi.CompartmentModel(flows=flows, initial=dict.fromkeys(stages, 0) | {stages[0]: 1})
    found = model.solve({}, times=[15, 200]).iloc[:, :30]
    assert_allclose(found, stats.poisson.pmf(range(30), [[15], [200]]), 1e-8)


@pytest.mark.parametrize(
    ("hazard", "exposure"),
    [
        (sp.Piecewise((k, (t > 70) & (t <= 70.001)), (0, True)), 0.002),
        (sp.Piecewise((k, sp.Mod(t, 1) < 0.01), (0, True)), 2),
        (sp.Heaviside(sp.sin(sp.pi * t)) / 50, 1),
        (sp.floor(t / 10) / 450, 1),
        (sp.Max(0, t - 99), 0.5),
        (sp.Abs(t - 50) / 2500, 1),
    ],
)
@pytest.mark.parametrize("start", [0, 1950])
def test_no_jump_or_kink_in_time_is_missed(hazard, exposure, start):
    found = one_flow(hazard.subs(t, t - start) * A).solve({k: 2}, times=[start + 100], start=start)
    assert_allclose(found.iloc[0], [np.exp(-exposure), *[-np.expm1(-exposure)] * 2], 1e-8)


def test_a_smooth_pulse_as_wide_as_the_times_is_seen():
    found = one_flow(sp.exp(-((t - 700) ** 2)) * A).solve({k: 0}, times=range(1000))
    assert found["A"].iloc[-1] == pytest.approx(np.exp(-np.sqrt(np.pi)), rel=1e-8)


@pytest.mark.parametrize("centre", [3, 110, 201.7, 350])
def test_a_campaign_of_a_few_days_is_seen_from_the_years_end(centre):
    found = one_flow(sp.exp(-4 * (t - centre) ** 2) * A).solve({k: 0}, times=[365])
    assert found["A"].iloc[-1] == pytest.approx(np.exp(-np.sqrt(np.pi) / 2), rel=1e-8)


def test_the_sensitivity_to_an_exponent_from_an_empty_start():
    model = epi.CompartmentModel(
        flows={"onset": (A, B, A), "spread": (None, C, B**k)},
        initial={A: 10, B: 0, C: 0},
        parameters=[k],
    )
    truth, _ = integrate.quad(lambda s: special.xlogy(*[-10 * np.expm1(-s)] * 2), 0, 2)
    found = model.sensitivities({k: 1}, times=[2])["k", "C"].iloc[0]
    assert found == pytest.approx(truth, rel=1e-8)


@pytest.mark.parametrize("form", [dict, pd.Series])
def test_a_parameter_that_changes_in_steps(form):
    rate = form({3: 0, -1: 2, 1: 0.5, 9: 7})
    found = one_flow(k * A).solve({k: rate}, times=[0, 0.5, 1, 1, 2, 4, 9])
    assert_allclose(-np.log(found["A"]), [0, 1, 2, 2, 2.5, 3, 3], 1e-9)


def test_stiff_steps_respect_changing_parameters(implicit_legs):
    values = OUTBREAK | {"beta": {0: 2, 4.5: 0.5, 6: 3}}
    stiff = epi.seir().solve(values | {"sigma": 1e10}, times=[2, 6, 6, 9])
    plain = epi.sir().solve(values, times=[2, 6, 6, 9])
    assert implicit_legs
    assert_allclose(stiff[plain.columns], plain, 1e-7)


@pytest.mark.parametrize("rate", [sp.sqrt(A), sp.Piecewise((k, A > 0), (0, True))])
def test_a_compartment_may_empty_in_finite_time(rate):
    found = one_flow(rate).solve({k: 0.75}, times=[1, 5])
    assert_allclose(found[["A", "B"]], [[0.25, 0.75], [0, 1]], atol=1e-9)


@pytest.mark.parametrize("sigma", [3, 1e7])
def test_sensitivities_against_differences(sigma, implicit_legs):
    model, times = epi.seir(births=True, seasonal=True), [0, 2, 9]
    values = OUTBREAK | {
        "sigma": sigma,
        "mu": 0.1,
        "S0": 900,
        "amplitude": 0.5,
        "period": 7,
        "peak": 1,
    }
    found = model.sensitivities(values, times=times)
    assert bool(implicit_legs) == (sigma > 3)
    for name, value in values.items():
        low, high = (
            model.solve(values | {name: value * shift}, times=times, tolerance=1e-13)
            for shift in (1 - 1e-5, 1 + 1e-5)
        )
        assert_allclose(found[name] * value, (high - low) / 2e-5, 1e-6, 1e-3)


def test_sensitivities_where_the_solution_itself_is_at_rest():
    found = epi.sir().sensitivities(OUTBREAK | {"I0": 0}, times=[1, 20], to=["I0", "beta"])
    assert_allclose(found["I0", "I"], np.exp([1, 20]), 1e-8)
    assert not found["beta"].to_numpy().any()


def test_sensitivities_through_jumps_in_time_and_kinks():
    model = one_flow(sp.Piecewise((sp.Max(k, 1), sp.Mod(t, 1) < 0.5), (0, True)) * A)
    found = model.sensitivities({k: 2}, times=[3])
    assert found["k", "A"].iloc[0] == pytest.approx(-1.5 * np.exp(-3), rel=1e-8)


@given(st.floats(0, 60), st.floats(0, 20), st.floats(0, 1), st.floats(1, 1e12), st.floats(0, 300))
def test_people_are_neither_lost_nor_negative(beta, gamma, share, size, end):
    values = {"beta": beta, "sigma": 2, "gamma": gamma, "N": size, "I0": share * size}
    found = epi.seir().solve(values, times=np.linspace(0, end, 9))
    assert found.min(axis=None) >= 0
    assert_allclose(found[["S", "E", "I", "R"]].sum(axis=1), size, 1e-11)
    assert_allclose(found["infection"] - found["onset"], found["E"], atol=1e-11 * size)
    assert found["infection"].is_monotonic_increasing


def solve(values=OUTBREAK, **options):
    return epi.sir().solve(values, **{"times": [9]} | options)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: solve({"beta": 1, "N": 9}), ValueError, "value for gamma, I0"),
        (lambda: solve(OUTBREAK | {"gama": 1}), ValueError, "'gama' .*did you mean 'gamma'"),
        (lambda: solve(OUTBREAK | {"gamma": -1}), ValueError, "gamma must be .* at least 0"),
        (lambda: solve(OUTBREAK | {"gamma": np.nan}), ValueError, "gamma"),
        (lambda: solve(OUTBREAK | {"gamma": "1"}), TypeError, "gamma"),
        (lambda: solve(OUTBREAK | {"I0": 1001}), ValueError, "S must start .* at -1"),
        (
            lambda: solve(OUTBREAK | {"beta": {1: 2}}),
            ValueError,
            "beta needs a value from the start",
        ),
        (lambda: solve(OUTBREAK | {"beta": pd.Series([1, 2], [0, 0])}), ValueError, "two values"),
        (lambda: solve([2, 1, 1000, 1]), TypeError, "dict"),
        (lambda: solve(times=[-1]), ValueError, "earlier than the start"),
        (lambda: solve(times=[]), ValueError, "at least one"),
        (lambda: solve(tolerance=0), ValueError, "tolerance"),
        (
            lambda: one_flow(k * A).solve({k: -2}, times=[1]),
            ValueError,
            "'move' is negative.*k = -2",
        ),
        (
            lambda: one_flow(sp.cos(t) * A).solve({k: 0}, times=[3]),
            ValueError,
            "'move' is negative",
        ),
        (lambda: one_flow(A / k).solve({k: 0}, times=[1]), ValueError, "'move' is not a finite"),
        (
            lambda: one_flow(sp.sqrt(1 - t) * A).solve({k: 0}, times=[2]),
            ValueError,
            "'move' is not",
        ),
        (lambda: one_flow(k).solve({k: 2}, times=[1]), ValueError, "from A when it is empty"),
        (lambda: one_flow(1 + B**2, 1, None).solve({k: 0}, times=[2]), ValueError, "time 1.5708"),
        (
            lambda: one_flow(sp.besselj(0, A)).solve({k: 0}, times=[1]),
            ValueError,
            "'move' uses bes",
        ),
        (lambda: epi.sir().sensitivities(OUTBREAK, times=[1], to="R0"), ValueError, "'R0' is not"),
        (
            lambda: one_flow(sp.Heaviside(t - k) * A).sensitivities({k: 1}, times=[2]),
            ValueError,
            "k is inside a condition",
        ),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()
