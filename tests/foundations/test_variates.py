import _thread
import threading
import time

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from scipy import stats

import epilib as epi
from epilib.foundations import variates, vector_variates
from epilib.foundations.vector_variates import LANES

DRAWS = 400_000


@njit
def draws(kind, count, a=0.0, b=0.0):
    out, stream = np.empty(count), variates.stream_of(np.uint64(7), kind)
    for i in range(count):
        if kind == 0:
            out[i], stream = variates.exponential(stream)
        elif kind == 1:
            out[i], stream = variates.binomial(stream, a, b)
        elif kind == 2:
            out[i], stream = variates.poisson(stream, a)
        elif kind == 4:
            out[i], stream = variates.normal(stream)
        elif kind == 5:
            out[i], stream = variates.beta(stream, a, b)
        else:
            out[i], _ = variates.uniform(variates.stream_of(np.uint64(0), i))
    return out


def assert_follows(sample, law, cuts=None):
    if cuts is None:
        cuts = np.unique(law.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 50), 1 - 1e-3, 1 - 1e-4]))
    expected = np.diff([0, *law.cdf(cuts), 1]) * len(sample)
    observed = np.bincount(np.searchsorted(cuts, sample), minlength=len(expected))
    assert not observed[expected < 1e-6].any()
    kept = expected >= 1e-6
    statistic = ((observed - expected)[kept] ** 2 / expected[kept]).sum()
    assert stats.chi2.sf(statistic, kept.sum() - 1) > 1e-4


def test_exponential_draws_hold_in_every_layer_and_in_the_tail():
    cuts = np.concatenate([np.linspace(0.005, 8, 1600), [9, 10, 11, 12]])
    assert_follows(draws(0, 20_000_000), stats.expon(), cuts)


def test_the_top_layer_of_the_ziggurat_has_the_area_of_the_rest():
    areas = variates._WIDTHS[1:-1] * np.diff(variates._HEIGHTS[1:])
    np.testing.assert_allclose(areas, variates._WIDTHS[0] * variates._HEIGHTS[1], rtol=1e-9)


@pytest.mark.parametrize(
    ("n", "p"),
    [
        *[(1, 0.3), (5, 0.9), (39, 0.5), (41, 0.5), (100, 0.21), (763, 0.05), (763, 0.97)],
        *[(1e8, 1e-9), (1e8, 1.9e-7), (1e8, 2.1e-7), (1e8, 0.4), (1e8, 1 - 1e-8), (1e12, 0.01)],
    ],
)
def test_binomial_draws(n, p):
    assert_follows(draws(1, DRAWS, float(n), p), stats.binom(int(n), p))


@njit
def _in_lanes(keys, trials, chances, kind, by_inversion, size):
    streams = np.zeros(vector_variates.STREAMS_SIZE, np.uint64)
    scratch, out, after = np.zeros(vector_variates.SCRATCH_SIZE), np.empty(len(keys)), keys.copy()
    for first in range(0, len(keys), size):
        count = min(size, len(keys) - first)
        streams[:count] = keys[first : first + count]
        scratch[vector_variates.TRIALS :][:count] = trials[first : first + count]
        scratch[vector_variates.CHANCES :][:count] = chances[first : first + count]
        if kind == 2:
            vector_variates.unit_gammas(streams, scratch, count)
        else:
            vector_variates.counts(streams, scratch, count, kind == 1, by_inversion)
        out[first : first + count] = scratch[vector_variates.DRAWS :][:count]
        after[first : first + count] = streams[:count]
    return out, after


def in_lanes(trials, chances=0.0, law="binomial", by_inversion=64.0, size=LANES):
    keys = np.random.default_rng(1).integers(2**64, size=len(trials), dtype=np.uint64)
    kind = ["binomial", "poisson", "gamma"].index(law)
    return keys, *_in_lanes(keys, trials, chances + 0 * trials, kind, by_inversion, size)


@njit
def one_by_one(keys, trials, chances, is_poisson):
    out, after = np.empty(len(keys)), keys.copy()
    for i, key in enumerate(keys):
        if is_poisson:
            out[i], after[i] = variates.poisson(key, trials[i])
        else:
            out[i], after[i] = variates.binomial(key, trials[i], chances[i])
    return out, after


@pytest.mark.parametrize(
    ("n", "p"),
    [
        *[(1, 0.3), (2, 0.498), (5, 0.9), (92, 0.497), (763, 0.05), (763, 0.08), (763, 0.082)],
        *[(1e8, 1e-9), (1e8, 6.3e-7), (1e8, 6.5e-7), (1e8, 0.4), (1e8, 1 - 1e-8), (1e5, 0.01)],
    ],
)
def test_binomial_draws_side_by_side(n, p):
    _, counts, _ = in_lanes(np.full(DRAWS, float(n)), p)
    assert_follows(counts, stats.binom(int(n), p))


@pytest.mark.parametrize("law", ["binomial", "poisson"])
@pytest.mark.parametrize(("largest", "size"), [(13, LANES), (2.5, LANES), (4, 37), (4, 3), (9, 1)])
def test_lanes_of_every_kind_draw_what_each_would_alone(law, largest, size):
    rng = np.random.default_rng(2)
    trials = 10 ** rng.uniform(-2, largest, DRAWS)
    trials = np.floor(trials) if law == "binomial" else trials
    chances = np.clip(rng.uniform(-0.05, 1.02, DRAWS), 0, 1) ** rng.choice([1, 12], DRAWS)
    keys, *found = in_lanes(trials, chances, law, variates.BY_INVERSION, size)
    np.testing.assert_equal(found, list(one_by_one(keys, trials, chances, law == "poisson")))


@pytest.mark.parametrize("shape", [0.02, 0.355, 1, 7.5, 1e6])
def test_gamma_draws_side_by_side(shape):
    assert_follows(
        in_lanes(np.full(DRAWS, float(shape)), law="gamma")[1], stats.gamma(shape, 0, 1 / shape)
    )


@given(st.floats(-700, 0) | st.floats(-1e-3, 0))
def test_the_vector_exponential_has_every_digit(x):
    assert vector_variates.exp_and_expm1(x) == pytest.approx(
        (np.exp(x), np.expm1(x)), 5e-16, 1e-320
    )


@given(
    st.floats(20, 1e7) | st.floats(20, 60), st.floats(1e-3, 0.5) | st.just(0.5), st.floats(-7, 7)
)
def test_the_squeeze_holds_the_binomial_probabilities(mean, p, deviations):
    n = int(np.ceil(mean / p))
    law, k = stats.binom(n, p), np.clip(round(n * p + deviations * mean**0.5), 0, n)
    upper, width = vector_variates.squeeze(float(k), n * p, p)
    with np.errstate(divide="ignore"):
        assert upper - width <= np.log(law.pmf(k) / law.pmf(np.floor(n * p + p))) <= upper


@given(st.floats(20, 1e7) | st.floats(20, 60), st.floats(-4, 7))
def test_the_squeeze_holds_the_poisson_probabilities(mean, deviations):
    k = round(mean + deviations * mean**0.5)
    upper, width = vector_variates.squeeze(float(k), mean, 0.0)
    assert upper - width <= stats.poisson.logpmf(k, mean) + np.log(2 * np.pi * mean) / 2 <= upper


@pytest.mark.parametrize(("n", "p"), [(45, 0.5), (400, 0.06), (5e3, 0.3), (1e8, 3e-7), (1e8, 0.01)])
def test_the_shortcuts_of_rejection_decide_as_the_probabilities_do(n, p):
    law, mode = stats.binom(int(n), p), np.floor((n + 1) * p)
    for k in np.unique(np.round(n * p + law.std() * np.linspace(-6, 6, 200)).clip(0, n)):
        ratio = law.pmf(k) / law.pmf(mode)
        assert variates._is_under(ratio * (1 - 1e-6), k, float(n), p)
        assert not variates._is_under(ratio * (1 + 1e-6), k, float(n), p)


def test_normal_draws_hold_in_every_layer_and_in_the_tails():
    cuts = np.concatenate([[-4.5, -4], np.linspace(-3.7, 3.7, 1500), [4, 4.5]])
    assert_follows(draws(4, 20_000_000), stats.norm(), cuts)


@pytest.mark.parametrize(
    ("a", "b"), [(0.01, 5), (0.5, 0.5), (1, 1), (3, 0.7), (20, 2e3), (10, 1e12), (1e7, 3e7)]
)
def test_beta_draws(a, b):
    assert_follows(draws(5, DRAWS, float(a), float(b)), stats.beta(a, b))


def test_beta_draws_whose_gammas_underflow_are_0_or_1_in_proportion():
    assert draws(5, DRAWS, 1e-9, 3e-9).mean() == pytest.approx(0.25, abs=0.003)


@pytest.mark.parametrize("mean", [0.01, 3, 19.9, 20, 47.3, 1e4, 1e9])
def test_poisson_draws(mean):
    assert_follows(draws(2, DRAWS, float(mean)), stats.poisson(mean))


@pytest.mark.parametrize(("n", "p", "count"), [(0, 0.5, 0), (9, 0, 0), (9, 1, 9), (9, 1e-300, 0)])
def test_certain_binomials(n, p, count):
    assert set(draws(1, 100, float(n), float(p))) == {count}


def test_neighbouring_runs_are_independent():
    firsts = draws(3, DRAWS)
    assert_follows(firsts, stats.uniform())
    assert abs(np.corrcoef(firsts[1:], firsts[:-1])[0, 1]) < 4 / DRAWS**0.5


VALUES = {"beta": 2, "gamma": 1, "N": 300, "I0": 5}
SEASON = {"amplitude": 0.5, "period": 2, "peak": 0}
SIS = epi.SIS(population=300, infection_rate=2, recovery_rate=1)
SIMULATORS = {
    "sis": lambda **run: SIS.simulate(infectives=50, **run),
    "gillespie": lambda **run: epi.sis().simulate(VALUES | {"I0": 50}, **run),
    "thinning": lambda **run: epi.sis(seasonal=True).simulate(VALUES | SEASON | {"I0": 50}, **run),
    "steps": lambda **run: epi.sis().simulate(VALUES | {"I0": 50}, step=0.01, **run),
}


@pytest.mark.parametrize("simulate", SIMULATORS.values(), ids=SIMULATORS)
def test_one_seed_gives_one_result_whatever_the_threads(simulate, monkeypatch):
    results = []
    for threads in (1, 2, 7):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        results.append(np.asarray(simulate(times=[1, 2], runs=101, rng=5)))
    assert all(np.array_equal(results[0], result) for result in results)
    assert not np.array_equal(results[0], simulate(times=[1, 2], runs=101, rng=6))


@pytest.mark.parametrize("simulate", SIMULATORS.values(), ids=SIMULATORS)
def test_an_interrupt_stops_one_long_run_and_its_thread(simulate, interruptible):
    simulate(times=[1], rng=1)
    threads = threading.active_count()
    timer = threading.Timer(0.5, _thread.interrupt_main)
    began = time.monotonic()
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        simulate(times=[2e8], rng=1)  # a quarter of an hour or more
    timer.join()
    assert time.monotonic() - began < 120
    assert threading.active_count() == threads
