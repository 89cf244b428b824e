import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import epilib as epi
from epilib.dynamics.solvers import codegen
from epilib.foundations import variates

A, B, C, k, t = sp.symbols("A B C k t")
RUNS = 20_000


def build(start=30, **flows):
    return epi.CompartmentModel(flows=flows, initial={A: start, B: 0, C: 0}, parameters=[k], time=t)


def assert_follows(sample, probabilities):
    expected = np.asarray(probabilities) * len(sample)
    observed = np.bincount(sample, minlength=len(expected))
    rare = expected < 5
    pooled = [np.append(x[~rare], x[rare].sum()) for x in (observed, expected)]
    statistic = ((pooled[0] - pooled[1]) ** 2 / np.maximum(pooled[1], 1)).sum()
    assert stats.chi2.sf(statistic, (~rare).sum()) > 1e-4


def test_the_final_size_is_balls():
    values = {"beta": 2, "gamma": 1, "N": 31, "I0": 1}
    sizes = epi.sir().simulate(values, times=[1e9], runs=RUNS, rng=1)["infection"]
    exact = epi.StandardSIR(susceptibles=30, contact_rate=2 * 30 / 31).final_size()
    assert_follows(sizes, exact.probabilities)


@pytest.mark.parametrize("seasonal", [False, True])
def test_sis_follows_the_master_equation(seasonal):
    values = {"beta": 1.75, "gamma": 1, "N": 20, "I0": 3}
    values |= {"amplitude": 1, "period": 1.3, "peak": 0.2} if seasonal else {}
    n = np.arange(21)

    def slope(time, law):
        season = 1 + seasonal * np.cos(2 * np.pi * (time - 0.2) / 1.3)
        up, down = 1.75 * season * n * (1 - n / 20) * law, n * law
        return np.roll(up, 1) + np.roll(down, -1) - up - down

    laws = integrate.solve_ivp(
        slope, (0, 4), 1.0 * (n == 3), t_eval=[0.4, 4], rtol=1e-9, atol=1e-12
    )
    paths = epi.sis(seasonal=seasonal).simulate(values, times=[0.4, 4], runs=RUNS, rng=2)
    for time, law in zip(laws.t, laws.y.T, strict=True):
        assert_follows(paths["I"].xs(time, level="time"), law)


@pytest.mark.parametrize(
    ("hazard", "value", "exposure"),
    [
        (k, {0: 0, 3: 0.25, 5: 0, 50: 0.01}, 1),
        (k * (1 + sp.sin(sp.pi * t)), {0: 0.01, 50: 0}, 0.5),
        (k * sp.exp(-((t - 70) ** 2) * 10**6), 500, np.sqrt(np.pi) / 2),
        (sp.Piecewise((k, (t > 70) & (t <= 70.001)), (0, True)), 800, 0.8),
        (sp.Piecewise((k, sp.Mod(t, 1) < 0.01), (0, True)), 1, 1),
        (k * t**2, 3e-6, 1),
    ],
)
def test_thinning_misses_no_pulse(hazard, value, exposure):
    ends = build(go=(A, B, hazard * A)).simulate({k: value}, times=[100], runs=4_000, rng=3)
    assert_follows(ends["A"], stats.binom.pmf(range(31), 30, np.exp(-exposure)))


FLOWS = [
    (A, B, A * (B + 1) / 20),
    (B, A, B * (1 + k * A / (A + 9))),
    (None, C, sp.Integer(3)),
    (C, A, sp.Min(C, 4)),
    (B, None, 0 * B),
    (A, C, sp.sqrt(A) * sp.exp(k)),
    (B, C, A * B / (A + B) + B / 5),
    (C, None, C * k**2),
]


@pytest.mark.parametrize("count", [1, 2, 6, 7, 13])
def test_a_seed_gives_the_path_of_the_direct_method(count):
    flows, times = (FLOWS * 2)[:count], [0, 0.01, 0.02, 1, 4, 9]
    model = build(**{f"f{f}": flow for f, flow in enumerate(flows)})
    found = model.simulate({k: {0: 0.5, 2: -0.5}}, times=times, rng=count).to_numpy()
    rates = sp.lambdify([A, B, C, k], [rate for _, _, rate in flows], "math")
    stream = np.uint64(variates.stream_of(variates.key(count), 0))
    state, fired, path = {A: 30, B: 0, C: 0, None: 0}, [0] * count, []
    for now, end, value in [(0, 2, 0.5), (2, 9, -0.5)]:
        while True:
            sizes = [state[A], state[B], state[C]]
            sums = np.cumsum(rates(*sizes, value))
            wait, stream = variates.exponential(np.uint64(stream))
            share, stream = variates.uniform(np.uint64(stream))
            now += wait / sums[-1] if sums[-1] else np.inf
            path += [sizes + fired for time in times[len(path) :] if time <= min(now, end)]
            if now >= end:
                break
            f = np.searchsorted(sums, share * sums[-1], "right")
            state[flows[f][0]] -= 1
            state[flows[f][1]] += 1
            fired[f] += 1
    assert found.tolist() == path


@pytest.mark.parametrize("others", [0, 7])
@pytest.mark.parametrize(
    ("rate", "value", "words"),
    [
        (k * A * B, {0: 1, 1: -1}, "'go' is negative"),
        (A / k, 0, "'go' is not a finite"),
        (A * B + k, 1, "'go' takes people from A when it is empty"),
    ],
)
def test_a_rate_of_a_harmless_form_is_still_checked(rate, value, words, others):
    rest = {f"f{f}": (C, None, C) for f in range(others)}
    model = build(go=(A, C, rate / 9), birth=(None, B, sp.Integer(9)), **rest)
    with pytest.raises(ValueError, match=words):
        model.simulate({k: value}, times=[500], rng=1)


def test_a_loop_in_which_numba_would_confuse_two_names():
    b, g, unused = sp.symbols("b g unused")
    flows = {"i": (A, B, b * B * sp.Max(0, 1 - (B + C) / 3000)), "r": (B, C, g * B)}
    model = epi.CompartmentModel(
        flows=flows | {"w": (C, A, g * C)},
        initial={A: 1500, B: 500, C: 1000},
        parameters=[b, g, unused],
    )
    end = model.simulate({b: 2, g: 1, unused: 0}, times=[1], rng=1).iloc[0]
    assert end["B"] == 500 + end["i"] - end["r"]


BOUNDED = [
    sp.cos(3 * t) * sp.sin(t - k) - t**3 + (t - 1) ** 2,
    sp.Max(t, k, 1 - t) * sp.Min(sp.tanh(t), sp.erf(t)) + sp.Abs(t - k) + sp.atan(t) * sp.cosh(t),
    sp.log(1 + t**2) + 2**t + sp.sqrt(sp.Abs(t)) + 1 / (t - k - 0.0137) + sp.sinh(-t),
    sp.Mod(t, 1.5) * sp.floor(t) - sp.ceiling(t) * sp.sign(t - k) + sp.frac(t),
    sp.Piecewise(
        (t, (t >= k) & (t < 2)), (-t, (t <= -1) | sp.Eq(t, 0)), (3, sp.Ne(t, 3)), (9, True)
    ),
]


@pytest.mark.parametrize("formula", BOUNDED)
def test_compiled_values_match_numpy_and_lie_within_their_bounds(formula):
    ours = formula.subs({t: codegen.TIME, k: codegen.numbered("p", 1)[0]})
    ours = codegen.simplest(ours)
    lines = [f"out[0] = {codegen.value_code(ours)}"]
    code = codegen.compile_lines([*lines, f"out[1], out[2] = {codegen.range_code(ours)}"], 0, 1)
    truth, rng = sp.lambdify((t, k), formula, ["scipy", "numpy"]), np.random.default_rng(1)
    for width in [0, 0.01, 0.5, 1, 7] * 60:
        begin, value = rng.integers(-16, 16) / 4, rng.integers(-4, 4, 1) / 2
        found, low, high = codegen.evaluate(code.address, begin, begin + width, value, value, 3)
        inside = truth(np.linspace(begin, begin + width, 101), value[0])
        assert found == pytest.approx(inside[0], abs=1e-11)
        assert low - 1e-11 <= inside.min() <= inside.max() <= high + 1e-11
        assert width or high - low < 1e-11


@pytest.mark.parametrize("step", [None, 0.3, 5])
def test_competing_exits_are_multinomial_at_any_step(step):
    model = build(b=(A, B, k * A), c=(A, C, 2 * k * A), out=(A, None, 3 * k * A))
    ends = model.simulate({k: 0.1}, times=[2], runs=RUNS, step=step, rng=4)
    for name, share in [("B", 1 / 6), ("C", 1 / 3), ("out", 1 / 2)]:
        assert_follows(ends[name], stats.binom.pmf(range(31), 30, -share * np.expm1(-1.2)))
    assert (ends[["A", "B", "C", "out"]].sum(axis=1) == 30).all()


@pytest.mark.parametrize("step", [None, 0.7])
def test_births_are_poisson(step):
    model = build(birth=(None, B, k))
    ends = model.simulate({k: {0: 1, 2: 10}}, times=[2, 3], runs=RUNS, step=step, rng=5)
    assert_follows(ends["B"].xs(3, level="time"), stats.poisson.pmf(range(60), 12))


def test_steps_longer_than_any_illness_are_reed_frost():
    values = {"beta": 1.4, "gamma": 1e9, "N": 7, "I0": 1}
    sizes = epi.sir().simulate(values, times=[8], step=1, runs=RUNS, rng=6)["infection"]
    assert_follows(
        sizes, epi.ReedFrost(susceptibles=6, p=-np.expm1(-0.2)).final_size().probabilities
    )


def test_steps_use_the_rate_at_their_start_and_divide_each_interval():
    ends = build(10**12, go=(A, B, t * A)).simulate({k: 0}, times=[0.3, 0.55], step=0.1, rng=7)
    exposure = np.cumsum([0.1 * (0 + 0.1 + 0.2), 0.25 / 3 * (0.9 + 0.25)])
    np.testing.assert_allclose(ends["A"], 1e12 * np.exp(-exposure), 1e-5)


@given(st.floats(0, 9), st.floats(0, 1), st.integers(1, 300), st.sampled_from([None, 0.1, 4]))
def test_flows_account_for_every_person(beta, share, size, step):
    model = epi.sir(births=True, seasonal=True)
    values = {"beta": beta, "gamma": 1, "mu": 0.2, "amplitude": share, "period": 2, "peak": 0}
    values |= {"N": size, "S0": size - 1, "I0": 1}
    path = model.simulate(values, times=[0, 0, 1, 7.5], runs=3, step=step, rng=size)
    assert path.min(axis=None) >= 0
    assert path.dtypes.eq("int64").all()
    assert path["S"].equals(size - 1 + path["birth"] - path["infection"] - path["death of S"])
    assert path["I"].equals(1 + path["infection"] - path["recovery"] - path["death of I"])


def test_the_start_is_rounded_to_whole_people_keeping_the_total():
    values = {"beta": 0, "gamma": 0, "mu": 0, "N": 10, "S0": 4.5, "I0": 2.5}
    start = epi.sir(births=True).simulate(values, times=[0]).iloc[0]
    assert start[["S", "I", "R"]].tolist() == [5, 2, 3]


@pytest.mark.parametrize("step", [None, 0.5])
@pytest.mark.parametrize("season", [1, 2 + sp.cos(t)])
def test_a_population_may_die_out_under_a_ratio(step, season):
    model = build(3, meet=(A, B, season * A * (B + 1) / (A + B)), a=(A, None, A), b=(B, None, B))
    assert not model.simulate({k: 0}, times=[99], runs=50, step=step, rng=8)["B"].any()


@pytest.mark.parametrize("step", [None, 0.1])
@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (A * (2.5 - B), "'go' is negative"),
        (A * sp.cos(t) / 9, "'go' is negative"),
        (A * sp.sqrt(2.5 - B), "'go' is not a finite"),
        (A * sp.sqrt(1 - t) / 9, "'go' is not a finite"),
        (99 * k, "'go' takes people from A when it is empty"),
        (99 * t, "'go' takes people from A when it is empty"),
    ],
)
def test_an_impossible_rate_is_named(rate, words, step):
    with pytest.raises(ValueError, match=words):
        build(go=(A, B, rate)).simulate({k: 1}, times=[50], runs=4, step=step, rng=9)


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"N": 1, "I0": 0.01}, {}, "whole people.* I starts at 0.01"),
        ({"N": 1e12}, {}, r"2e\+12 events.*step="),
        ({}, {"step": 1e-12}, "steps"),
        ({}, {"step": 0}, "step must be"),
        ({}, {"runs": 0}, "runs"),
        ({}, {"runs": 10**9}, "batches"),
        ({}, {"rng": -1}, "rng"),
    ],
)
def test_refusals(changes, options, words):
    values = {"beta": 2, "gamma": 1, "N": 100, "I0": 1} | changes
    with pytest.raises(ValueError, match=words):
        epi.sir().simulate(values, times=[99], **options)
