"""Parameters that change linearly between given times.

The solvers know only parameters that change in steps. So such a parameter p becomes
p + slope × (t − since), whose three parts do.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from epilib.dynamics.solvers.schedule import checked_table
from epilib.foundations import checks


class Interpolated:
    """A parameter's value that runs in straight lines through some points, and is level beyond.

    It may stand wherever a dict or a Series stands for a parameter that changes in steps.

    Parameters
    ----------
    values : dict or pandas.Series
        The value at each time. In a fit the times may be dates, and gaps are passed over.

    Examples
    --------
    >>> values = {"beta": epi.Interpolated({0: 3, 4: 1}), "gamma": 1, "N": 1e12, "I0": 1}
    >>> np.log(epi.sir().solve(values, times=[2, 4, 6])["I"]).round(6).tolist()
    [3.0, 4.0, 4.0]
    """

    def __init__(self, values: Any) -> None:
        if not hasattr(values, "items") or np.ndim(values) > 1:
            raise TypeError(
                f"values must be a dict or a Series by time, not {checks.shown(values)}"
            )
        self._points = list(values.items())

    def items(self) -> list[tuple]:
        """Return the points, as pairs of a time and a value."""
        return list(self._points)

    def __repr__(self) -> str:
        return f"Interpolated({checks.shown(dict(self._points))})"


def _slope_and_since(name: str) -> tuple[str, str]:
    """Return the names of the further parameters that an interpolated one needs."""
    return f"slope of {name}", f"last time of {name}"


def value_at(name: str, steps: dict[str, Any], times: np.ndarray) -> np.ndarray:
    """Return a parameter at some times, from the values there of those that `in_steps` made."""
    slope, since = (steps.get(part, 0) for part in _slope_and_since(name))
    return steps[name] + slope * (times - since)


@lru_cache(maxsize=32)
def _with_slopes(model: Any, names: tuple[str, ...]) -> Any:
    time = sp.Symbol("time of year", real=True) if model.time is None else model.time
    lines, parameters = {}, list(model.parameters)
    for symbol in (x for x in model.parameters if x.name in names):
        slope, since = (sp.Symbol(name, real=True) for name in _slope_and_since(symbol.name))
        lines[symbol] = symbol + slope * (time - since)
        parameters += [slope, since]
    flows = {name: (*flow[:2], flow.rate.xreplace(lines)) for name, flow in model.flows.items()}
    return replace(model, flows=flows, parameters=parameters, time=time)


def in_steps(model: Any, parameters: Any, start: Any) -> tuple[Any, Any]:
    """Return a compartment model and its parameters, rewritten so that none is `Interpolated`."""
    given = parameters.items() if hasattr(parameters, "items") else ()
    if not (linear := {key: x for key, x in given if isinstance(x, Interpolated)}):
        return model, parameters
    compiled, steps = model._compiled, dict(parameters)
    rates = sp.Tuple(*(flow.rate for flow in model.flows.values()))
    start, beyond_rates = float(checks.real("start", start)), sp.Tuple(*model.noise.values())
    for name, points in checks.by_name(
        "parameters", linear, "parameter", compiled.parameters
    ).items():
        index = compiled.parameters.index(name)
        if not rates.has(model.parameters[index]) or beyond_rates.has(model.parameters[index]):
            raise ValueError(f"only a parameter of the rates can be interpolated, and not {name}")
        times, values = checked_table(f"{name}'s value", points, compiled.least_values[index])
        knots = np.append(start, times[times > start])
        levels = np.interp(knots, times, values)
        slopes = np.append(np.diff(levels) / np.diff(knots), 0)
        steps.pop(model.parameters[index], None)
        for part, x in zip([name, *_slope_and_since(name)], [levels, slopes, knots], strict=True):
            steps[part] = dict(zip(knots.tolist(), x.tolist(), strict=True))
    return _with_slopes(model, tuple(sorted(map(str, linear)))), steps
