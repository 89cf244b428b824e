"""Reading what a user gives for a model's parameters: in `start`, `fixed` and `priors`."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epilib.dynamics.compartments.covariates import Interpolated
from epilib.dynamics.compartments.model import CompartmentModel
from epilib.foundations import checks
from epilib.inference.estimation.fit import Fit
from epilib.inference.estimation.priors import Prior
from epilib.inference.estimation.transforms import Scale
from epilib.inference.state_space.case_series import CaseSeries, is_date
from epilib.inference.state_space.parameter_ranges import role_of
from epilib.inference.state_space.seasonality import Season


def free_and_fixed(
    start: Any, fixed: Any, known: list[str], season: Season, arguments: tuple[str, str]
) -> tuple[dict, dict]:
    """Return the two dicts by name, with a lone beta standing for the season's parameters.

    `arguments` is what the user calls them.
    """
    seasonal = season.kind != "constant"
    allowed = known + ["beta"] * seasonal
    if isinstance(start, Fit):  # which may be of another model
        held = set(map(str, fixed)) if hasattr(fixed, "items") else set()
        start = {name: x for name, x in start._guesses().items() if name in set(allowed) - held}
    start, fixed = (
        checks.by_name(argument, {} if values is None else values, "parameter", allowed)
        for argument, values in zip(arguments, [start, fixed], strict=True)
    )
    if both := [name for name in start if name in fixed]:
        raise ValueError(f"{both[0]} is in both {' and '.join(arguments)}; choose one")
    if seasonal and "beta" in fixed and "beta" not in known:
        raise ValueError("a spline has no one beta; its parameters are beta_1, beta_2, ...")
    if seasonal and "beta" in start | fixed and arguments[0] != arguments[1]:
        guesses = season.guesses((start | fixed)["beta"])
        start = {x: guess for x, guess in guesses.items() if x not in fixed} | start
    return {name: value for name, value in start.items() if name in known}, fixed


class Covariate(NamedTuple):
    """A parameter's values on the fit's clock, what was assumed, and how long they last.

    Only a regular series of values runs out; a few steps last for ever.
    """

    values: Any
    assumed: list[str]
    known_until: float


def covariate(name: str, given: Any, series: CaseSeries, begin: float) -> Covariate:
    """Read a parameter that changes in time, for a model that starts at `begin`."""
    points = [(time, x) for time, x in given.items() if pd.isna(x) is not True]
    if not points:
        raise ValueError(f"{name} needs a value from the start, and has none")
    times = series.moments(name, [time for time, _ in points], begin)
    values = dict(zip(times, (x for _, x in points), strict=True))
    if len(values) < len(points):
        raise ValueError(f"{name} has two values at one time or date")
    first, last, linear = min(times), max(times), isinstance(given, Interpolated)
    if first > series.times[-1 if linear else 0] + 1e-6 * series.step:
        raise ValueError(f"{name} needs a value from the model's start, at {series.written(begin)}")
    assumed = []
    if gaps := len(list(given.items())) - len(points):
        assumed.append(f"has {gaps} gap{'s' * (gaps > 1)}, passed over")
    if first > begin + 1e-9 * series.step:
        assumed.append(f"has its first value before {series.written(first)}")
    values.setdefault(min(first, begin), values[first])
    until = last + np.median(np.diff(sorted(times))) * (not linear) if len(times) > 4 else np.inf
    if until < series.times[-1] - 0.5 * series.step:
        assumed.append(f"keeps its last value after {series.written(last)}")
    return Covariate(Interpolated(values) if linear else values, assumed, until)


def dates_to_times(
    values: dict, series: CaseSeries, model: CompartmentModel, cycle: float | None
) -> dict:
    """Convert the parameters that are dates or lengths of time."""
    found = dict(values)
    for name, value in values.items():
        if is_date(value) and name == "peak" and cycle:
            found[name] = series.moment(name, value) / cycle % 1
        elif is_date(value) and name in model._compiled.parameters:
            if role_of(model, name).time:
                found[name] = series.moment(name, value)
        else:
            found[name] = series.length(name, value)
    return found


def demography(series: CaseSeries, wanted: Collection[str], begin: float) -> dict[str, Any]:
    """Return the birth rate b and the population N of each interval, if wanted and in the table."""
    found, begins = {}, [min(begin, series.times[0] - series.step), *series.times[:-1]]
    for name, column, unit in [("b", "births", series.step), ("N", "population", 1)]:
        if name in wanted and column in series.table:
            values = series.filled(column) / unit
            found[name] = dict(zip(begins, values, strict=True)) if np.ptp(values) else values[0]
    return found


def interior(name: str, value: float, scale: Scale, small_rate: float | None) -> float:
    """Return a start, moved in from any end of its range, where the scale has no point.

    A parameter with no upper end, if it may be a rate, moves in by `small_rate`.
    """
    low, high = scale.limits
    value = min(float(checks.real(f"the start of {name}", value, low, high)), scale.largest)
    if scale.unit or value not in (low, high):
        return value
    margin = 0.01 * (high - low) if high - low <= 2 else min(1.0, (high - low) / 2)
    if high - low == np.inf and not scale.usual and small_rate:
        margin = small_rate
    return low + margin if value == low else high - margin


def guesses(start: Any) -> dict[str, Any]:
    """Return the values by name of a `start` that may be a fit, or left out."""
    known = start._guesses() if isinstance(start, Fit) else {} if start is None else start
    if not hasattr(known, "items"):
        raise TypeError(f"start must be a dict or a fit, not {checks.shown(start)}")
    return {str(name): x for name, x in known.items()}


def prior_of(name: str, priors: dict[str, Any]) -> Any:
    """Return the distribution given for a parameter. That of beta serves a spline's knots."""
    if (found := priors.get(name, priors.get("beta") if "beta_" in name else None)) is None:
        raise ValueError(f"give {name} a prior, or a value in fixed")
    return found


def start_under(priors: dict[str, Prior], start: Any) -> dict[str, Any]:
    """Return the values of `start`, and the priors' medians where it has none."""
    given, found = guesses(start), {}
    for name, prior in priors.items():
        found[name] = given.get(name, prior.quantile(0.5))
        if isinstance(start, Fit):  # which knew nothing of the priors
            found[name] = np.clip(found[name], *prior.quantile(np.array([1e-4, 1 - 1e-4])))
    return found
