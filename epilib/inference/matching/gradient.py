"""Gradient matching: regress the slope of smoothed log incidence on the susceptibles."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from epilib.foundations import checks, variates
from epilib.foundations.checks import Seed
from epilib.inference.estimation import multistart
from epilib.inference.estimation.optimise import inverse
from epilib.inference.estimation.profile_likelihood import ProfileLikelihood, Wald
from epilib.inference.estimation.transforms import POSITIVE
from epilib.inference.matching.gradient_regression import Regression
from epilib.inference.state_space import seasonality
from epilib.inference.state_space.case_series import CaseSeries
from epilib.inference.state_space.results import plausibility
from epilib.inference.state_space.results.case_fit import CaseFit
from epilib.inference.tsir import bootstrap
from epilib.inference.tsir.reconstruction import reconstruct


def fit_gradients(
    cases: Any,
    *,
    gamma: float,
    mu: float = 0,
    spacing: float = 6,
    season: str = "sinusoid",
    knots: int = 6,
    period: float | None = None,
    unit: str | None = None,
    regression: str = "linear",
    direction: str = "births_on_cases",
    smoothing: float = 1,
    rng: Seed = 0,
) -> CaseFit:
    """Fit the SIR model to the slopes of a spline through log incidence (Ellner et al. 2002).

    Incidence is β(t) S I / N, so that slope is β(t) S / N − (γ + μ) plus those of log β and log S.
    No ODE is solved. S is reconstructed as in `fit_tsir`, and its mean is estimated with β(t).
    Intervals come from a parametric bootstrap with process noise, and allow for the bias of the
    smoothing and of the reconstruction.

    ``details["gradients"]`` has the "smoothed" and "fitted" slopes by time, and
    ``details["naive_intervals"]`` the 95% intervals that take the slopes for independent data.

    Parameters
    ----------
    cases : anything that `read_cases` takes
        It needs births and population. Half a case is added to each count, for the zeros.
    gamma, mu : numbers
        The known rates of recovery and death, per unit of time.
    spacing : number
        How many reports lie between the spline's knots.
    season, knots, period, unit
        As for `fit_trajectory`.
    regression, direction, smoothing, rng
        As for `fit_tsir`.

    Examples
    --------
    >>> fit = epi.fit_gradients(epi.datasets.uk_measles(), gamma=1, unit="fortnights")
    >>> list(fit.estimates.index)
    ['beta', 'amplitude', 'peak', 'mean_susceptibles', 'reporting_rate']
    """
    series = CaseSeries(cases, unit, fewest=12, trimmed=True)
    form = seasonality.season(season, knots, period)
    gamma = float(checks.real("gamma", gamma, 0, 1e100, exclusive=True))
    mu = float(checks.real("mu", mu, 0, 1e100))
    spacing = float(checks.real("spacing", spacing, 1.5, len(series.times)))
    trend = partial(reconstruct, regression=regression, direction=direction, smoothing=smoothing)
    model = Regression(series, trend, form=form, period=period, gamma=gamma, mu=mu, spacing=spacing)
    seasonality.warn_if_unused(
        "regression='linear'", 3, smoothing=smoothing != 1 and regression == "linear"
    )
    found = ProfileLikelihood(search := model.search())
    model.settle_at(found.mle.theta)
    scales = model.scales | {"reporting_rate": POSITIVE}
    covariance = linalg.block_diag(inverse(found.mle.information), model.found.log_error**2)
    naive = Wald(scales, found.mle._replace(theta=model.theta), covariance)
    result = bootstrap.Bootstrap(model, naive, scales, int(variates.key(rng)))
    result.estimates[:-1], result.maxima = found.estimates, found.maxima
    result.unidentified, result.doubts = found.unidentified, found.doubts
    if found.best[-1] > 0.99 * model.size:
        result.unidentified, result.doubts = ["mean_susceptibles", form.names[0]], []
    multistart.report(search, result, multistart.Misfit.NONE)
    gradients = pd.DataFrame({"smoothed": model.slopes, "fitted": model.growth}, series.index())
    fitted = {
        "fitted": np.maximum(model.reporting * np.exp(model.smoothed) - 0.5, 0),
        "susceptibles": found.best[-1] + model.found.deviations,
        "reporting_rate": model.reporting,
    }
    review = plausibility.of_counts(series, model.reporting, model.cycle)
    given = model.fitted_model()
    return CaseFit(
        result,
        series,
        fitted,
        {name: partial(model.simulate, name) for name in ("steps", "deterministic", "exact")},
        model.transmission,
        clock=series.clock(series.times[0] - series.step),
        details={"gradients": gradients, "naive_intervals": bootstrap.naive_intervals(naive)},
        doubts=review["doubts"],
        remarks=review["remarks"],
        guesses={name: given[name] for name in [*form.names, "rho", "S0", "I0"]},
    )
