"""A fit that has converged to nonsense says so, and no option is ignored in silence."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epilib as epi
from tests.inference.examples import DISPERSED, FLU, IN_BED, POISSON, fit_seasonal

LONDON = epi.datasets.uk_measles("London")
OUTBREAK = [1, 9, 70, 260, 170, 45, 10, 2, 0]
QUICKLY = {
    epi.fit_trajectory: {},
    epi.fit_laplace: {"step": 0.25},
    epi.fit_profiling: {"penalty": 100, "starts": 1},
    epi.fit_iterated_filtering: {"particles": 200, "iterations": 5, "step": 0.25, "rng": 1},
}
# Absurd fits may also leave parameters undetermined, or counts too small for Laplace's method.
absurd = pytest.mark.filterwarnings("ignore::UserWarning")


def table(counts):
    return pd.DataFrame({"time": range(1, len(counts) + 1), "cases": counts})


def fit_counts(function, counts, start, **fixed):
    fixed = {"gamma": 2, "N": 1_000, "k": 5, "rho": 0.6} | fixed
    options = {"start": start, "fixed": fixed} | QUICKLY[function]
    return function(table(counts), epi.sir(), DISPERSED, **options)


def complaint(function, counts):
    """Return why a fit has not converged, or was refused."""
    try:
        fit = fit_counts(function, counts, {"beta": 3}, I0=1)
    except ValueError as error:
        return str(error)
    assert not fit.converged
    return fit.message


@absurd
@pytest.mark.parametrize("function", QUICKLY)
def test_a_model_that_starts_long_before_the_first_case(function):
    why = complaint(function, [0] * 14 + OUTBREAK)
    assert "15 reports before the first case" in why
    assert "drop the rows before 15" in why


def test_a_few_zeros_before_a_slow_rise_are_no_fault():
    path = epi.sir().solve({"beta": 2.5, "gamma": 2, "N": 1e6, "I0": 2}, times=range(1, 40))
    counts = POISSON.sample(POISSON.true_counts(path), {"rho": 0.002}, rng=2).to_numpy()
    assert not counts[:4].any()
    assert fit_counts(epi.fit_trajectory, counts, {"beta": 3}, I0=2, N=1e6, rho=0.002).converged


@pytest.mark.parametrize("zeros", [0, 14])
def test_less_than_one_first_case(zeros):
    fit = fit_counts(epi.fit_trajectory, [0] * zeros + OUTBREAK, {"beta": 3, "I0": 1}, k=100)
    assert fit.estimates["beta"] == pytest.approx(4.43, abs=0.05)
    assert not fit.converged
    assert "less than one first case; fix it at 1, or start the model later" in fit.message


@absurd
@pytest.mark.parametrize("function", QUICKLY)
def test_a_single_count_above_zero(function):
    assert "only 1 of the counts is above 0" in complaint(function, [0, 5, 0, 0, 0, 0])


@absurd
def test_a_seasonal_shape_needs_a_whole_cycle():
    school = {"start": {"beta": 1.7}, "fixed": {"gamma": 0.5, "I0": 1, "rho": 1, "k": 10}}
    for fit in [
        fit_seasonal({"amplitude": 0.2}, rows=20),
        epi.fit_trajectory(FLU, epi.sir(), IN_BED, season="sinusoid", period=365, **school),
        epi.fit_tsir(LONDON[160:180], season="terms", alpha=1),
        epi.fit_gradients(LONDON[160:180], gamma=1, unit="fortnights"),
    ]:
        assert not fit.converged
        assert "of a seasonal cycle" in fit.message
    assert fit_seasonal({"beta": 0.2}, rows=20).converged  # a known shape is no trouble


def test_rates_are_not_counts():
    rates = LONDON.assign(cases=1e5 * LONDON["cases"] / LONDON["population"])
    for fit in (epi.fit_tsir(rates), epi.fit_gradients(rates, gamma=1, unit="fortnights")):
        assert not fit.converged
        assert "if they are rates, multiply them by the population" in fit.message


def test_a_tsir_series_that_starts_at_zero_is_simulated_from_its_first_case():
    fit = epi.fit_tsir(LONDON.assign(cases=LONDON["cases"].where(LONDON.index > 1, 0)))
    assert "starts with zero cases" in fit.message
    assert "begin at 1944-02-11" in fit.message
    for process in ("deterministic", "poisson"):
        cases = fit.simulate(process=process, rng=1)[0]
        assert not cases.iloc[:2].any()
        assert cases.sum() == pytest.approx(LONDON["cases"].sum(), rel=0.15)


def test_noise_that_swamps_the_epidemics_spoils_tsirs_exponent():
    cases = np.random.default_rng(1).negative_binomial(20, 20 / 1_020, 260)
    steady = table(cases).assign(births=2_000, population=1e6)
    fit = epi.fit_tsir(steady, season="constant", mean_susceptibles=1e5)
    assert not fit.converged
    assert "fix alpha" in fit.message


FIXED = {"gamma": 0.5, "I0": 1, "rho": 1, "k": 10}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: epi.fit_trajectory(
                FLU, epi.sir(), IN_BED, start={"beta": 2}, fixed=FIXED, period=7
            ),
            "period= has no effect with season='constant'",
        ),
        (
            lambda: epi.particle_filter(
                FLU, epi.sir(), IN_BED, parameters=FIXED | {"beta": 2}, knots=8
            ),
            "knots= has no effect",
        ),
        (lambda: epi.fit_tsir(LONDON, season="constant", period=364), "period= has no effect"),
        (lambda: epi.fit_tsir(LONDON, holidays=[(200, 250)]), "holidays= has no effect"),
        (lambda: epi.fit_tsir(LONDON, smoothing=0.5), "smoothing= has no effect"),
    ],
)
def test_an_option_that_has_no_effect(call, words):
    with pytest.warns(UserWarning, match=words):
        call()


def test_a_renewal_step_in_the_wrong_unit():
    values = {"beta": 2, "delta": 50, "N": 1e4, "I0": 10, "rho": 0.5}
    weeks = table([12, 18, 30, 52, 80, 130, 190, 260, 300, 310])
    dated = weeks.assign(time=pd.date_range("2020-01-06", periods=10, freq="7D"))

    def run(cases, kernel, **options):
        model = epi.Renewal(kernel=kernel)
        return epi.particle_filter(cases, model, POISSON, parameters=values, rng=1, **options)

    with pytest.warns(UserWarning, match="step=1 is in days"):
        run(dated, [1, 2, 1])
    with pytest.warns(UserWarning, match="nearly as long as the whole series"):
        run(weeks, stats.gamma(4, scale=3))  # in days
    assert (
        run(dated, [1, 2, 1], unit="weeks").log_likelihood == run(weeks, [1, 2, 1]).log_likelihood
    )
