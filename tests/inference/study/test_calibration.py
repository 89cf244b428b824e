"""Intervals are as wide as the estimates' errors. The full study measures their coverage."""

import numpy as np
import pytest

from benchmarks import compare_methods as study

SEASONS = study.SEASONS


def standardised_errors(simulate, method, truth, count):
    """Return each error as a share of its interval's reach on that side."""
    rows = []
    for seed in range(count):
        table = method(SEASONS, simulate(np.random.default_rng(seed)), seed).loc[list(truth)]
        errors = list(truth.values()) - table["estimate"]
        rows.append(errors / (table["upper"].where(errors > 0, table["lower"]) - table["estimate"]))
    return np.array(rows)


@pytest.mark.parametrize(
    ("method", "scenario", "names"),
    [
        ("gradients", study.NOISY_SEASONS, ["beta", "amplitude", "peak", "rho", "mean S"]),
        ("TSIR", study.STEPPED_SEASONS, ["beta", "alpha", "R0", "rho", "mean S"]),
    ],
)
def test_bootstrap_intervals_are_neither_too_narrow_nor_too_wide(method, scenario, names):
    _, simulate, truth = study.SCENARIOS[scenario]
    truth = {name: truth[name] for name in names}
    shares = standardised_errors(simulate, study.METHODS[method][0], truth, 20)
    # The root mean square is 1 / 1.96 without bias, and nears 1 with much.
    assert (np.mean(shares < 1, axis=0) >= 0.75).all()
    assert (np.sqrt(np.mean(shares**2, axis=0)) > 0.33).all()


@pytest.mark.parametrize("beta", [4, 18, 22, 60])
def test_the_spectrum_is_matched_from_far_off(beta):
    cases = study.simulate(SEASONS, True, np.random.default_rng(1))
    fit = study.spectrum(SEASONS | {"start": SEASONS["start"] | {"beta": beta}}, cases, 1)
    lower, upper = fit.intervals(0.999).loc["beta"]
    assert fit.converged
    assert 18.5 < lower < 20 < upper < 21.5
    assert abs(fit.details["step_bias"].loc["beta", "standard_errors"]) < 1


@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_a_spectrum_that_the_model_cannot_give_is_no_fit():
    cases = study.simulate(SEASONS, True, np.random.default_rng(1))
    wrong = SEASONS | {
        "start": {"rho": 0.5},
        "known": SEASONS["known"] | {"beta": 19, "amplitude": 0.01},
    }
    fit = study.spectrum(wrong, cases, 1)
    assert not fit.converged
    assert "no values tried reproduce the spectrum" in fit.message
