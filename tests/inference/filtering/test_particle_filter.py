import _thread
import itertools
import threading
import tracemalloc
from collections import defaultdict

import mpmath as mp
import numba
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epilib as epi
from epilib.inference.filtering import bootstrap_kernel
from epilib.inference.filtering.particles import logmeanexp
from tests.inference.examples import compiled_log_density

FLU = epi.datasets.boarding_school_influenza()
IN_BED = epi.Reports(of="prevalence", noise="negative_binomial")
VALUES = {"beta": 1.9, "gamma": 0.5, "N": 763, "I0": 1, "rho": 0.95, "k": 20}
SMALL = {"beta": 2.5, "gamma": 0.8, "N": 9, "I0": 2, "rho": 0.7}
NOISES = ("poisson", "negative_binomial", "binomial", "beta_binomial")
DISPERSIONS = {"negative_binomial": {"k": 3}, "beta_binomial": {"theta": 4}}


def flu(cases=FLU, reports=IN_BED, model=None, changes=(), **options):
    options = {"particles": 500, "step": 0.1, "rng": 1} | options
    values = VALUES | dict(changes)
    return epi.particle_filter(cases, model or epi.sir(), reports, parameters=values, **options)


def table(counts, **columns):
    return pd.DataFrame({"time": np.arange(1, len(counts) + 1), "cases": counts} | columns)


def sir_moves(state, row, dt=0.5):
    (s, i), n = state, SMALL["N"]
    infections = stats.binom.pmf(range(s + 1), s, -np.expm1(-SMALL["beta"] * i / n * dt))
    recoveries = stats.binom.pmf(range(i + 1), i, -np.expm1(-SMALL["gamma"] * dt))
    for new, gone in itertools.product(range(s + 1), range(i + 1)):
        counts = {"incidence": new, "mortality": gone}
        yield (s - new, i + new - gone), counts, infections[new] * recoveries[gone]


def forward(moves, start, reports, values, counts, steps=2):
    """The exact filter: each report's log probability, and the filtered mean and deviation of S."""
    law, rows = {start: 1.0}, []
    for row, y in enumerate(counts):
        joint = {(state, 0): p for state, p in law.items()}
        for _ in range(steps):
            ahead, options = defaultdict(float), {s: list(moves(s, row)) for s, _ in joint}
            for (state, total), p in joint.items():
                for after, moved, q in options[state]:
                    ahead[
                        after, total + moved[reports.of] if reports.of in moved else after[1]
                    ] += p * q
            joint = ahead
        seen = np.exp(reports.log_likelihood(y, [total for _, total in joint], values))
        weights, law = seen * list(joint.values()), defaultdict(float)
        for (state, _), weight in zip(joint, weights / weights.sum(), strict=True):
            law[state] += weight
        mean, square = (sum(p * state[0] ** k for state, p in law.items()) for k in (1, 2))
        rows.append([np.log(weights.sum()), mean, np.sqrt(square - mean**2)])
    return np.array(rows)


def assert_exact(result, exact):
    assert abs(result.log_likelihood - exact[:, 0].sum()) < 4 * result.standard_error < 0.03
    found = [result.reports["log_likelihood"], result.states["S"], result.state_errors["S"]]
    np.testing.assert_allclose(np.transpose(found), exact, atol=0.02)


def test_influenza_has_the_likelihood_that_pomp_finds():
    result = flu(particles=50_000, replicates=10)
    assert abs(result.log_likelihood + 60.531) < 3 * np.hypot(0.005, result.standard_error) < 0.025
    assert result.reports["log_likelihood"].sum() == pytest.approx(result.log_likelihood)
    np.testing.assert_allclose(result.states[["S", "I", "R"]].sum(axis=1), 763)
    np.testing.assert_allclose(result.reports["fitted"], 0.95 * result.states["I"])


@pytest.mark.parametrize("of", ["incidence", "mortality", "prevalence"])
@pytest.mark.parametrize("noise", NOISES)
def test_a_small_population_has_the_likelihood_of_the_forward_algorithm(of, noise):
    reports, values = epi.Reports(of=of, noise=noise), SMALL | DISPERSIONS.get(noise, {})
    counts, options = [1, 2, np.nan, 1, 0], {"particles": 20_000, "replicates": 16, "rng": 2}
    result = epi.particle_filter(
        table(counts), epi.sir(), reports, parameters=values, step=0.5, **options
    )
    assert_exact(result, forward(sir_moves, (7, 2), reports, values, counts))


def test_so_has_a_renewal_model_with_covariates_and_two_steps_to_a_report():
    births, sizes, counts = [2, 0, 2], [10, 12, 9], [3, np.nan, 1]
    values = {"beta": 2, "delta": 1.5, "S0": 5, "I0": 1, "rho": 0.6}

    def moves(state, row):
        s, last, earlier = state
        p = -np.expm1(-2 * (0.25 * last + 0.75 * earlier) / sizes[row])
        law = stats.betabinom.pmf(range(s + 1), s, 1.5 / (1 - p), 1.5 / p) if p and s else [1]
        for new, q in enumerate(law):
            yield (s + births[row] // 2 - new, new, last), {"incidence": new}, q

    model = epi.Renewal(kernel=[1, 3], step=0.5, births=True)
    cases = table(counts, births=births, population=sizes)
    reports = epi.Reports(of="incidence", noise="poisson")
    options = {"particles": 20_000, "replicates": 16, "rng": 1}
    result = epi.particle_filter(cases, model, reports, parameters=values, **options)
    assert_exact(result, forward(moves, (5, 1, 1), reports, values, counts))
    assert list(result.states) == ["S", "I", "count"]


def test_the_likelihood_is_unbiased_with_three_particles():
    reports, counts = epi.Reports(of="prevalence", noise="poisson"), [2, 3, 1]
    options = {"particles": 3, "replicates": 6_000, "step": 0.5, "rng": 1}
    result = epi.particle_filter(table(counts), epi.sir(), reports, parameters=SMALL, **options)
    exact = forward(sir_moves, (7, 2), reports, SMALL, counts)[:, 0].sum()
    assert abs(result.log_likelihood - exact) < 3 * result.standard_error < 0.04
    assert np.isinf(result.replicates).any()


def test_births_and_population_drive_a_compartment_model():
    cases = table([0, 0, 0], births=[1000, 0, 5000], population=[1e4, 2e4, 3e4])
    values = {"beta": 1, "gamma": 1, "mu": 0, "S0": 100, "I0": 0, "rho": 1, "k": 1}
    result = epi.particle_filter(cases, epi.sir(births="given"), IN_BED, parameters=values, rng=1)
    np.testing.assert_allclose(result.states["S"], [1100, 1100, 6100], atol=4)
    np.testing.assert_allclose(result.state_errors["S"] ** 2, [1000, 1000, 6000], rtol=0.08)


def test_an_early_start_is_a_gap_and_a_late_one_is_the_first_report():
    reports = epi.Reports(of="incidence", noise="poisson")
    options = {"parameters": SMALL, "step": 0.5, "rng": 1}
    padded = table([np.nan, 2, 1])
    early = epi.particle_filter(padded[1:], epi.sir(), reports, initial_time=0, **options)
    whole = epi.particle_filter(padded, epi.sir(), reports, **options)
    pd.testing.assert_frame_equal(early.reports, whole.reports[1:])
    assert whole.reports.iloc[0][["log_likelihood", "effective_size"]].tolist() == [0, 5000]
    first = flu(initial_time=1).reports["log_likelihood"].iloc[0]
    assert first == pytest.approx(stats.nbinom.logpmf(3, 20, 20 / 20.95))


@pytest.mark.parametrize(("start", "generations"), [(-3.01, 4), (-2.99, 4), (-1e-6, 1), (1e-6, 1)])
def test_a_rounded_start_adds_no_generation(start, generations):
    values = {"beta": 2, "delta": 1e9, "N": 1e14, "I0": 1e6, "rho": 1e-9}
    data = table([0, 0]), epi.Renewal(kernel=[1]), epi.Reports(of="incidence", noise="poisson")
    result = epi.particle_filter(*data, parameters=values, initial_time=start, rng=1)
    assert result.states["count"].iloc[0] == pytest.approx(1e6 * 2**generations, rel=1e-3)


@given(
    st.sampled_from(NOISES),
    st.integers(0, 300),
    st.integers(0, 300) | st.integers(0, 10**8),
    st.sampled_from([0, 1]) | st.floats(1e-6, 0.999),
    st.floats(0.01, 1e5),
)
def test_the_compiled_density_is_scipys(noise, y, n, rho, dispersion):
    mean, shapes = rho * n, (rho * dispersion, (1 - rho) * dispersion)
    if noise == "poisson" or mean == 0:
        right = stats.poisson.logpmf(y, mean)
    elif noise == "negative_binomial":
        right = mp.log(mp.binomial(y + mp.mpf(dispersion) - 1, y)) - y * mp.log1p(dispersion / mean)
        right = float(right - dispersion * mp.log1p(mean / dispersion))
    elif noise == "binomial" or rho == 1:
        right = stats.binom.logpmf(y, n, rho)
    else:
        right = stats.betabinom.logpmf(y, n, *shapes)
    reports = epi.Reports(of="incidence", noise=noise)
    found = compiled_log_density(reports, y, n, [rho, dispersion])
    assert found == pytest.approx(right, rel=1e-9, abs=1e-5)
    values = {"rho": rho, "k": dispersion, "theta": dispersion}
    assert found == pytest.approx(reports.log_likelihood(y, n, values), rel=1e-9, abs=1e-5)


@given(st.lists(st.just(-np.inf) | st.floats(-5, 5), min_size=1, max_size=30), st.integers(0, 99))
def test_resampling_gives_each_particle_its_share_rounded_up_or_down(logs, key):
    logs, record = np.array([*logs, 0.0]) - 5_000, np.zeros((1, 2))
    size, shares = len(logs), np.exp(logs + 5_000) / np.exp(logs + 5_000).sum()
    parents, states = np.zeros((2, size), np.int64), np.zeros((2, size, 1))
    particles = bootstrap_kernel.ParticleArrays(states, states, parents, 0 * shares[None], logs)
    assert bootstrap_kernel.resample(particles, np.uint64(key), 0, record)
    assert (abs(np.bincount(parents[1], minlength=size) - size * shares) < 1).all()
    assert record[0, 1] == pytest.approx(1 / (shares @ shares))


def test_the_standard_error_is_the_jackknife():
    logs = np.array([-1003.0, -1001, -1002.5, -1000])
    without = [np.log(np.exp(np.delete(logs, i) + 1000).mean()) for i in range(4)]
    right = np.log(np.exp(logs + 1000).mean()) - 1000, np.sqrt(3 * np.var(without))
    assert logmeanexp(logs) == pytest.approx(right)
    assert flu().standard_error is None


@pytest.mark.parametrize("options", [{"particles": 3001}, {"replicates": 3, "paths": 4}])
def test_threads_change_nothing(monkeypatch, options):
    results = []
    for threads in (1, 2, 5):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        results.append(flu(**options))
    for result in results[1:]:
        assert result.log_likelihood == results[0].log_likelihood != flu(rng=2).log_likelihood
        assert result.states.equals(results[0].states)


@pytest.mark.parametrize("replicates", [1, 3])
def test_an_interrupt_stops_the_filter_and_its_threads(replicates, interruptible):
    flu()
    threads, timer = threading.active_count(), threading.Timer(0.3, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        flu(particles=100_000, step=1e-4, replicates=replicates)  # five minutes or more
    timer.join()
    assert threading.active_count() == threads


def test_paths_are_whole_histories_given_every_report():
    reports = epi.Reports(of="incidence", noise="binomial")
    options = {"parameters": SMALL | {"rho": 1}, "step": 0.5, "paths": 500, "rng": 1}
    paths = epi.particle_filter(table([np.nan, 2, 4]), epi.sir(), reports, **options).paths
    new = reports.true_counts(paths).unstack("run")
    assert (new.loc[2:].T == [2, 4]).all(axis=None)
    assert set(new.loc[1]) == {0, 1}  # hindsight: seven could be infected, and six were later
    assert (paths["S"] + paths["infection"] == 7).all()
    assert (paths["R"] == paths["recovery"]).all()


def test_memory_does_not_grow_with_the_reports():
    peaks = []
    for rows in (14, 14, 700):
        tracemalloc.start()
        flu(table(np.full(rows, np.nan)).assign(cases=FLU["cases"]), particles=20_000, step=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


@pytest.mark.parametrize(
    ("changes", "noise", "words", "kept"),
    [
        ({"gamma": 500, "beta": 1e-9}, "poisson", r"report 1 \(3 cases at time 1.*died out", 0),
        ({"N": 200, "beta": 2.5}, "binomial", r"report 5 \(222 cases.*at least that", 4),
        ({"rho": 0}, "poisson", "rho = 0", 0),
    ],
)
def test_a_filter_that_fails_says_where_and_why(changes, noise, words, kept):
    values = {name: x for name, x in (VALUES | changes).items() if name != "k"}
    reports = epi.Reports(of="prevalence", noise=noise)
    with pytest.warns(UserWarning, match=words):
        result = epi.particle_filter(
            FLU, epi.sir(), reports, parameters=values, replicates=2, rng=1
        )
    assert (result.log_likelihood, len(result.reports)) == (-np.inf, kept)
    assert result.failure in repr(result)
    assert result.states.notna().all(axis=None)


def test_a_rate_that_turns_negative_is_named():
    I, c = sp.symbols("I c", nonnegative=True)  # noqa: E741
    model = epi.CompartmentModel(flows={"growth": (None, I, c - I)}, initial={I: 1}, parameters=[c])
    with pytest.raises(ValueError, match="flow 'growth' is negative"):
        epi.particle_filter(
            FLU, model, IN_BED, parameters={"c": 9, "rho": 1, "k": 1}, step=1, rng=1
        )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"particles": 0}, "particles must be"),
        ({"particles": 10**9}, "limit of"),
        ({"particles": 10**6, "step": 1e-4}, "steps in all"),
        ({"step": 1e-9}, "lengthen it"),
        ({"step": -1}, "step must be"),
        ({"replicates": 0}, "replicates must be"),
        ({"changes": {"bta": 1}}, "did you mean 'beta'"),
        ({"changes": {"rho": 2}}, "rho must be"),
        ({"changes": {"I0": 0.001}}, "whole people"),
        ({"season": "sinusoid", "period": 7}, "amplitude, peak, in parameters"),
        ({"cases": FLU.assign(cases=0.5)}, "whole numbers"),
        ({"cases": FLU[:1]}, "two rows"),
        ({"model": epi.Renewal(kernel=[1])}, "only incidence"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        flu(**options)
