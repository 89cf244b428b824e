"""A model's own β(t), read from the rate of its flow of infection."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
import sympy as sp

from epilib.dynamics.compartments import covariates
from epilib.dynamics.compartments.model import CompartmentModel
from epilib.dynamics.solvers import codegen
from epilib.dynamics.solvers.schedule import Schedule
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.parameter_ranges import number, waves

PHASES = np.linspace(0, 1, 53)


def _coefficient(model: CompartmentModel, rate: sp.Expr, varying: frozenset) -> sp.Expr | None:
    """Return the factors of a rate that hold beta, time or a covariate, if they stand apart."""
    factors = sp.Mul.make_args(sp.factor_terms(rate) if rate.is_Add else rate)
    apart = [factor for factor in factors if not factor.has(*model.compartments)]
    marks = {x for x in rate.free_symbols if x.name.startswith("beta") or x == model.time}
    if any(factor.has(*marks) for factor in set(factors) - set(apart)):
        return None
    if any(x.name.startswith("beta") for x in marks):
        # A covariate that only divides the rate is the size of the population.
        marks |= {x for x in rate.free_symbols if x.name in varying and 1 / x not in apart}
        return sp.Mul(*(factor for factor in apart if factor.has(*marks)))
    sizes = [x for x in rate.free_symbols if x.name == "N" and 1 / x in apart]
    return sp.Mul(*apart) * sizes[0] if sizes else None


@lru_cache(maxsize=32)
def formula(model: CompartmentModel, varying: frozenset) -> sp.Expr:
    """Return β(t)."""
    rates = {name: flow.rate for name, flow in model.flows.items()}
    named = (rate for rate in rates.values() if "beta" in map(str, rate.free_symbols))
    if (rate := rates.get("infection", next(named, None))) is not None:
        if (found := _coefficient(model, rate, varying)) is not None:
            return found
        beta = [x for x in rate.free_symbols if x.name == "beta"]
        if beta and model.time not in rate.free_symbols:
            return beta[0]
    raise ValueError(
        "transmission() needs a rate of infection in which beta, and whatever varies with time, "
        "multiply the rest, as in beta * season * S * I / N"
    )


@lru_cache(maxsize=32)
def _compiled(model: CompartmentModel, varying: frozenset) -> Callable:
    symbols = [model.time or sp.Dummy(), *model.parameters]
    modules = ["scipy", "numpy"]
    return sp.lambdify(symbols, codegen.simplest(formula(model, varying)), modules, dummify=True)


@lru_cache(maxsize=64)
def _frequencies(model: CompartmentModel, part: sp.Basic) -> list[sp.Expr]:
    timed = (turns for turns in waves(part).values() if model.time in turns.free_symbols)
    return list(dict.fromkeys(turns.diff(model.time) for turns in timed))


def cycles(model: CompartmentModel, part: sp.Basic, schedule: Schedule) -> list[float]:
    """Return the periods of the waves in time that a part of the model holds, longest first."""
    values = dict(zip(model._compiled.parameters, schedule.values[0].tolist(), strict=False))
    speeds = [abs(number(frequency, values)) for frequency in _frequencies(model, part)]
    return sorted((1 / speed for speed in speeds if speed > 0), reverse=True)


class Transmission:
    """β(t) as a function of theta: over a cycle if it repeats at `centre`, and else by time."""

    def __init__(self, ssm: StateSpaceModel, centre: np.ndarray) -> None:
        self.ssm, self.centre, self._covariates = ssm, centre, frozenset(ssm.covariates)

    def _at(self, schedule: Schedule, times: np.ndarray) -> np.ndarray:
        model = self.ssm.written_model
        columns = dict(zip(self.ssm.compiled.parameters, schedule.values_at(times).T, strict=True))
        values = (covariates.value_at(x.name, columns, times) for x in model.parameters)
        with np.errstate(all="ignore"):
            beta = _compiled(model, self._covariates)(times, *values)
        return beta + np.zeros(len(times))

    def _periods(self, schedule: Schedule) -> list[float]:
        """Return the lengths after which β may repeat. A constant does so after next to no time."""
        model = self.ssm.written_model
        periods = cycles(model, formula(model, self._covariates), schedule)
        return [*periods, 1e-9 * self.ssm.series.step]

    @cached_property
    def _repeating(self) -> int | None:
        """Which of those it repeats after, throughout."""
        schedule, count = self.ssm.schedule_at(self.centre), 20 * len(self.ssm.series.times)
        # Uneven times, so that no wave can keep in step with them.
        since = np.ptp(schedule.edges) * (np.arange(count) * 0.6180339887 % 1)
        beta = self._at(schedule, schedule.edges[0] + since)
        for i, period in enumerate(self._periods(schedule)):
            if np.allclose(beta, self._at(schedule, schedule.edges[0] + since % period), 1e-7, 0):
                return i
        return None

    def __call__(self, theta: np.ndarray) -> pd.Series:
        """Return β."""
        schedule, series = self.ssm.schedule_at(theta), self.ssm.series
        if self._repeating is None:
            return pd.Series(self._at(schedule, series.times), series.index())
        period, begin = self._periods(schedule)[self._repeating], schedule.edges[0]
        times = begin + (PHASES * period - begin) % period
        return pd.Series(self._at(schedule, times), pd.Index(PHASES, name="phase"))
