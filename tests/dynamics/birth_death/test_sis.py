import dataclasses
import math
import pickle
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from numpy.testing import assert_allclose
from scipy import integrate, stats

import epilib as epi


def sis(size, alpha, beta=1):
    return epi.SIS(population=size, infection_rate=alpha, recovery_rate=beta)


def generator(size, alpha, beta=1):
    matrix = mp.zeros(size + 1)
    for n in range(1, size + 1):
        birth = mp.mpf(alpha) * n * (size - n) / size
        matrix[n, n - 1], matrix[n, n] = mp.mpf(beta) * n, -birth - mp.mpf(beta) * n
        if n < size:
            matrix[n, n + 1] = birth
    return matrix


@njit
def uniformised(size, alpha, start, weights):
    """The law as a Poisson mixture of a jump chain's: all terms positive, and no step to choose."""
    n = np.arange(size + 1.0)
    up, down = alpha * n * (size - n) / size / ((alpha + 1) * size), n / ((alpha + 1) * size)
    law, total = (n == start) * 1.0, np.zeros(size + 1)
    for weight in weights:
        total += weight * law
        new = law * (1 - up - down)
        new[1:] += (law * up)[:-1]
        new[:-1] += (law * down)[1:]
        law = new
    return total


@pytest.mark.parametrize(
    ("size", "alpha", "start", "mean"),
    [
        (20, 1.75, 9, 31.1247747084711),
        (40, 1.75, 17, 286.37762274296244),
        (50, 1.75, 21, 909.672584071769),
        (100, 1.25, 20, 67.44932052372269),
    ],
)
def test_known_mean_extinction_times(size, alpha, start, mean):
    assert sis(size, alpha).mean_extinction_time(infectives=start) == pytest.approx(mean, rel=1e-13)


def test_known_quasi_stationary_figures():
    model = sis(60, 1.75)
    law = model.quasi_stationary()
    assert law.support[[0, -1]].tolist() == [1, 60]
    assert law.mean() == pytest.approx(24.10324671561383, rel=1e-13)
    assert model.mean_extinction_time(infectives=law) == pytest.approx(
        2977.3742693500135, rel=1e-13
    )


@pytest.mark.parametrize("alpha", [0, 0.4, 2.5, 9, 4000])
def test_moments_against_a_many_digit_linear_solve(alpha):
    with mp.workdps(120):
        transient = -generator(18, alpha, 2.5)[1:, 1:]
        first = mp.lu_solve(transient, mp.ones(18, 1))
        second = 2 * mp.lu_solve(transient, first)
        for start in (1, 7, 18):
            law = sis(18, alpha, 2.5).extinction_time(infectives=start)
            variance = float(second[start - 1] - first[start - 1] ** 2)
            assert law.mean() == pytest.approx(float(first[start - 1]), rel=1e-13)
            assert (law.var(), law.std() ** 2) == pytest.approx((variance, variance), rel=1e-12)


@pytest.mark.parametrize("alpha", [0.5, 1, 1.002, 1.75])
def test_a_large_mean_against_many_digits(alpha):
    size, start = 100_000, 40_000
    with mp.workdps(30):
        passage = total = mp.mpf(0)
        for k in range(size, 0, -1):
            passage = mp.mpf(1) / k + mp.mpf(alpha) * (size - k) / size * passage
            total += passage * (k <= start)
        truth = float(mp.log(total))
    found = sis(size, alpha).log_mean_extinction_time(infectives=start)
    assert found == pytest.approx(truth, rel=1e-15, abs=1e-12)


@pytest.mark.parametrize("alpha", [0.01, 0.7, 1, 1.3, 6])
def test_the_quasi_stationary_tails_against_many_digits(alpha):
    size = 400
    model = sis(size, alpha)
    with mp.workdps(1500):
        births = [mp.mpf(alpha) * n * (size - n) / size for n in range(size + 1)]

        def shoot(rate):  # balance each state in turn; the right rate leaves nothing beyond N
            q = [0, rate]
            for n in range(1, size + 1):
                q.append(((births[n] + n - rate) * q[n] - births[n - 1] * q[n - 1]) / (n + 1))
            return q

        guess = mp.exp(model.quasi_stationary().logpmf(1))
        rate = mp.findroot(lambda x: shoot(x)[-1] / x, (guess, guess * (1 + 1e-9)), verify=False)
        truth = [float(mp.log(q)) for q in shoot(rate)[1:-1]]
    assert_allclose(model.quasi_stationary().logpmf(range(1, size + 1)), truth, 1e-15, 1e-12)


@pytest.mark.parametrize("alpha", [0.5, 1, 1.75])
def test_a_million_people_balance_in_every_state(alpha):
    size = 10**6
    model, n = sis(size, alpha), np.arange(1, size + 1)
    law = model.quasi_stationary()
    logs, births = law.logpmf(n), alpha * n * (size - n) / size
    inflow = np.full(size, law.pmf(1))
    inflow[1:] += births[:-1] * np.exp(-np.diff(logs))
    inflow[:-1] += n[1:] * np.exp(np.diff(logs))
    assert (abs(inflow / (births + n) - 1) < 1e-13 + 1e-15 * abs(logs)).all()
    assert model.log_mean_extinction_time(infectives=law) == pytest.approx(-logs[0], rel=1e-12)


@pytest.mark.parametrize(("alpha", "beta"), [(0, 1), (0.6, 2), (1, 1), (5, 0.5)])
@pytest.mark.parametrize("time", [1e-120, 1e-9, 0.3, 7, 150, 1e8])
def test_the_law_against_a_many_digit_exponential(alpha, beta, time):
    with mp.workdps(450):
        matrix = mp.expm(generator(10, alpha, beta) * time)
        for start in (1, 10):
            row, model = matrix[start, :], sis(10, alpha, beta)
            truth = np.array([float(x) for x in row])
            found = model.state(time=time, infectives=start).probabilities
            assert_allclose(found, truth, 1e-10, 1e-260)
            law, alive = model.extinction_time(infectives=start), mp.fsum(row[0, 1:])
            assert law.logsf(time) == pytest.approx(float(mp.log(alive)), rel=1e-10, abs=1e-260)
            assert law.cdf(time) == pytest.approx(truth[0], rel=1e-10, abs=0)
            assert law.pdf(time) == pytest.approx(beta * truth[1], rel=1e-10, abs=1e-260)
            given_survival = model.state(time=time, infectives=start, surviving=True)
            truth = [float(x / alive) for x in row[0, 1:]]
            assert_allclose(given_survival.probabilities, truth, 1e-10, 1e-260)


@pytest.mark.parametrize("alpha", [0.5, 1, 1.75, 8])
@pytest.mark.parametrize(("start", "time"), [(1, 6), (700, 0.05), (2000, 1.5), (2000, 12)])
def test_far_tails_against_uniformisation(alpha, start, time):
    jumps = (alpha + 1) * 2000 * time
    with mp.workdps(30):
        weights = [mp.exp(-mp.mpf(jumps))]
        for k in range(1, int(jumps + 40 * jumps**0.5 + 500)):
            weights.append(weights[-1] * jumps / k)
    truth = uniformised(2000, float(alpha), start, np.array(weights, float))
    found = sis(2000, alpha).state(time=time, infectives=start).probabilities
    assert_allclose(found, truth, 1e-10, 1e-260)
    assert found.min() >= 0


def test_a_million_people_without_infection_recover_binomially():
    law = sis(10**6, 0).state(time=0.002, infectives=10**6)
    recovered = np.arange(700, 3600, 50)
    with mp.workdps(30):
        p = -mp.expm1(-mp.mpf(0.002))
        truth = [mp.binomial(10**6, k) * p**k * (1 - p) ** (10**6 - k) for k in recovered.tolist()]
    assert_allclose(law.pmf(10**6 - recovered), np.array(truth, float), 1e-10, 1e-260)


def test_an_astronomical_wait_is_exponential():
    model = sis(3000, 1.75)
    mean = model.mean_extinction_time(infectives=1300)
    law = model.extinction_time(infectives=1300)
    assert mean > 1e160
    assert_allclose(law.logsf([mean, 1e4 * mean]), [-1, -1e4], 1e-10)
    assert law.cdf(1e-60 * mean) == pytest.approx(1e-60, rel=1e-10, abs=0)
    assert law.ppf(0.5) == pytest.approx(mean * math.log(2), rel=1e-10)


@pytest.mark.parametrize("alpha", [0.5, 1, 1.75])
def test_the_law_of_the_time_has_its_mean_and_inverts(alpha):
    law = sis(30, alpha, 0.8).extinction_time(infectives=12)
    logs = np.linspace(-25, math.log(60 * law.mean()), 1500)
    area = integrate.trapezoid(law.sf(np.exp(logs)) * np.exp(logs), logs)
    assert area == pytest.approx(law.mean(), rel=1e-9)
    levels = np.array([0.9, 1e-200, 1e-9, 0.3, 0.3, 1 - 1e-9])
    assert_allclose(law.cdf(law.ppf(levels)), levels, 1e-9)
    assert law.ppf([0, 1]).tolist() == [0, np.inf]
    assert law.sf([[-1, 0], [np.inf, 0]]).tolist() == [[1, 1], [0, 1]]
    assert law.plot().lines[0].get_ydata()[-1] == pytest.approx(0.005)


@given(st.integers(1, 80), st.floats(0, 6), st.floats(0.01, 50), st.floats(0, 1), st.floats(0, 30))
def test_invariants(size, ratio, beta, share, time):
    model, start = sis(size, ratio * beta, beta), round(share * size)
    whole = model.state(time=time, infectives=start)
    halves = model.state(time=time / 2, infectives=model.state(time=time / 2, infectives=start))
    assert_allclose(halves.probabilities, whole.probabilities, 1e-9, 1e-250)
    assert whole.probabilities.min() >= 0
    means = [model.log_mean_extinction_time(infectives=n) for n in (0, start, size)]
    assert means == sorted(means)
    law = model.quasi_stationary()
    later = model.state(time=time, infectives=law, surviving=True)
    assert_allclose(later.probabilities, law.probabilities, 1e-9, 1e-250)


def test_simulated_paths_follow_the_exact_curves():
    model, times = sis(25, 1.5, 0.7), [0, 0.5, 4, 60]
    paths = model.simulate(infectives=3, times=times, runs=20_000, rng=1)
    exact = model.mean_path(infectives=3, times=times)
    assert (abs(paths.mean(axis=0) - exact["infectives"]) <= 4 * stats.sem(paths) + 1e-12).all()
    last = paths[paths[:, -1] > 0, -1]
    assert abs(last.mean() - exact["given_survival"].iloc[-1]) < 4 * stats.sem(last)
    assert abs(len(last) / 20_000 - exact["survival"].iloc[-1]) < 4 * 0.5 / 20_000**0.5
    assert np.array_equal(model.simulate(infectives=3, times=[60], runs=9, rng=1), paths[:9, -1:])


def test_simulated_extinction_times_follow_their_law():
    model, start = sis(20, 1.75), epi.Distribution([0.5, 0, 0.5], first=1)
    times = model.simulate_extinction_times(infectives=start, runs=5_000, rng=2)
    assert stats.kstest(times, model.extinction_time(infectives=start).cdf).pvalue > 1e-3


def test_time_in_each_state_from_the_quasi_stationary_law():
    model = sis(15, 1.75)
    law = model.quasi_stationary()
    spent = model.simulate_occupancy(infectives=law, runs=20_000, rng=3)
    expected = law.probabilities * model.mean_extinction_time(infectives=law)
    assert (abs(spent.mean(axis=0)[1:] - expected) < 4 * stats.sem(spent)[1:]).all()
    times = model.simulate_extinction_times(infectives=law, runs=20_000, rng=3)
    assert_allclose(spent.sum(axis=1), times)
    limited = model.simulate_occupancy(infectives=law, duration=9, runs=20_000, rng=3)
    assert_allclose(limited[:, 0], np.maximum(9 - times, 0), atol=1e-12)
    assert_allclose(limited.sum(axis=1), 9)


@pytest.mark.parametrize(("alpha", "beta"), [(3e45, 1e45), (3e-60, 1e-60), (1e12, 1)])
def test_quantiles_in_any_units(alpha, beta):
    for start in (1, 4):
        law, levels = sis(4, alpha, beta).extinction_time(infectives=start), [1e-100, 1e-12, 0.5]
        assert_allclose(law.cdf(law.ppf(levels)), levels, 1e-9)
        assert law.median() == pytest.approx(law.ppf(levels)[-1], rel=1e-9, abs=0)


def test_nobody_infected():
    model = sis(5, 2)
    assert model.mean_extinction_time(infectives=0) == 0
    assert model.state(time=3, infectives=0).pmf(0) == 1
    assert not model.simulate(infectives=0, times=[0, 1e200], runs=2).any()
    law = model.extinction_time(infectives=0)
    assert (law.cdf(0), law.sf(1), law.ppf(0.5), law.var()) == (1, 0, 0, 0)


def test_formulas():
    size, alpha, beta, x = sp.symbols("N alpha beta x", positive=True)
    model, ratio = sis(size, alpha, beta), alpha / beta
    free, endemic = model.equilibria()
    assert (free.state["x"], free.stable, endemic.stable) == (0, beta > alpha, alpha > beta)
    assert sp.simplify(endemic.state["x"] - 1 + 1 / ratio) == 0
    drift, spread = model.expansion()
    assert sp.expand(drift.rhs - alpha * x * (1 - x) + beta * x) == 0
    (steady,) = sp.solve(spread.rhs.subs(x, 1 - 1 / ratio), spread.lhs.expr)
    assert sp.simplify(steady - 1 / ratio) == 0
    assert sp.simplify(model.action(0) - (sp.log(ratio) - 1 + 1 / ratio)) == 0
    prefactor = sp.sqrt(2 * sp.pi / size) * ratio / (beta * (ratio - 1) ** 2)
    found = sp.exp(model.approximate_log_extinction_time() - size * model.action(0))
    assert sp.simplify(found / prefactor) == 1


def test_the_master_equation_holds_for_the_computed_law():
    model = sis(8, 1.5, 0.5)
    equation = model.master_equation()
    n, t = equation.lhs.expr.args
    laws = [model.state(time=time, infectives=2) for time in (1 - 1e-5, 1, 1 + 1e-5)]
    for k in range(9):
        right = equation.rhs.subs(n, k).replace(sp.Function("P"), lambda j, _: laws[1].pmf(j))
        assert not right.has(t)
        assert float(right) == pytest.approx((laws[2].pmf(k) - laws[0].pmf(k)) / 2e-5, abs=1e-8)


def test_the_limits_describe_a_large_population():
    model = sis(10**5, 3.5, 2)
    exact = model.log_mean_extinction_time(infectives=40_000)
    assert model.approximate_log_extinction_time() == pytest.approx(exact, abs=1e-3)
    law, x = model.quasi_stationary(), np.linspace(0.1, 1, 10)
    drops = law.logpmf(law.support).max() - law.logpmf(np.round(x * 10**5))
    assert_allclose(model.action(x), drops / 10**5, atol=1e-4)
    assert_allclose(model.action(x), [model.action(value) for value in x], atol=1e-14)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: sis(0, 1), ValueError, "population"),
        (lambda: sis(2.5, 1), ValueError, "population"),
        (lambda: sis(5, -1), ValueError, "infection_rate"),
        (lambda: sis(5, "2"), TypeError, "infection_rate"),
        (lambda: sis(5, 1, 0), ValueError, "recovery_rate"),
        (lambda: sis(5, sp.Symbol("a")).quasi_stationary(), ValueError, "number for a"),
        (lambda: sis(10**7, 2).quasi_stationary(), ValueError, "approximate_log_extinction_time"),
        (lambda: sis(5, 2).state(time=1, infectives=6), ValueError, "infectives .* 0 to 5"),
        (lambda: sis(5, 2).state(time=-1), ValueError, "time"),
        (lambda: sis(5, 2).mean_path(times=[1], infectives=0), ValueError, "survival"),
        (lambda: sis(5, 2).simulate(times=[2, 1]), ValueError, "1 follows 2"),
        (lambda: sis(5, 2).simulate(times=[1, np.inf]), ValueError, "finite"),
        (lambda: sis(5, 2).simulate(times=[1, 2], runs=10**8), ValueError, "batches"),
        (lambda: sis(5, 1).action(0.5), ValueError, "R₀ above 1"),
        (lambda: sis(5, 2).action([0.5, 2]), ValueError, "x must"),
        (lambda: sis(10**4, 2).mean_extinction_time(), ValueError, "log_mean_extinction_time"),
        (lambda: sis(10**4, 2).extinction_time().ppf(0.9), ValueError, "too large for a double"),
        (lambda: sis(1000, 2).simulate_extinction_times(), ValueError, r"e\+85 events.* years"),
        (lambda: sis(1000, 2).simulate_occupancy(), ValueError, "events"),
        (lambda: sis(1000, 2).simulate(times=[1e12]), ValueError, "events"),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_long_horizon_is_cheap_when_extinction_comes_first():
    assert not sis(20, 1.75).simulate(infectives=9, times=[1e200], runs=50, rng=1).any()


def test_the_model_is_immutable_and_pickles_small():
    model = sis(np.int64(10**5), Fraction(7, 4), sp.Integer(1))
    mean = model.log_mean_extinction_time()
    stored = pickle.dumps(model)
    assert len(stored) < 1000
    assert pickle.loads(stored) == model
    assert mean == sis(10**5, 1.75).log_mean_extinction_time()
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.population = 3
