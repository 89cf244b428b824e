"""A compartment model, its reports and a series of cases, joined by their parameters."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import sympy as sp
from scipy import special

from epilib.dynamics import jumps, odes
from epilib.dynamics.compartments import CompartmentModel
from epilib.dynamics.course import Course, course, in_whole_people, initial_state
from epilib.dynamics.definition import by_name
from epilib.dynamics.steps import NO_RENEWAL
from epilib.foundations import checks, streams
from epilib.inference import ascent, case_fit
from epilib.inference.likelihood import POSITIVE, PROBABILITY, Scale, unbounded
from epilib.inference.reports import Reports
from epilib.inference.seasons import PHASE, Season
from epilib.inference.series import Series

STEPS_BETWEEN_REPORTS = 20


@lru_cache(maxsize=32)
def _seasonal(model: CompartmentModel, season: Season, period: float) -> CompartmentModel:
    """Return the model with its parameter beta made to follow the seasons."""
    beta = next((p for p in model.parameters if p.name == "beta"), None)
    if beta is None or any(size.has(beta) for size in model.initial.values()):
        raise ValueError("season= needs a parameter named beta, in the rates and not in the start")
    time = sp.Symbol("time of year", real=True) if model.time is None else model.time
    varying = {beta: season.formula.xreplace({PHASE: time / period})}
    return replace(
        model,
        flows={
            name: (*flow[:2], flow.rate.xreplace(varying)) for name, flow in model.flows.items()
        },
        parameters=[*season.symbols, *(p for p in model.parameters if p != beta)],
        time=time,
    )


def repeatable(values: Any, digits: int) -> np.ndarray:
    """Round to significant digits. The last bits of a search would change what a seed draws."""
    return np.vectorize(lambda x: float(f"{x:.{digits}g}"))(values)[()]


def lifted(states: np.ndarray) -> np.ndarray:
    """Return starting sizes in which a fitted fraction of a case counts as one."""
    return np.where(states > 1e-9, np.maximum(states, 1), 0)


class Problem:
    """What the methods that take a model share. A place is the free parameters' working values."""

    processes: tuple[str, ...] = ("deterministic", "steps", "exact")
    arguments = ("start", "fixed")  # what the caller's user calls the two tables of values
    spread = NO_RENEWAL

    def __init__(
        self,
        series: Series,
        model: CompartmentModel,
        reports: Reports,
        given: tuple[Any, Any],
        season: tuple[Season, Any],
        initial_time: Any = None,
    ) -> None:
        for name, value, kind in [
            ("model", model, CompartmentModel),
            ("reports", reports, Reports),
        ]:
            if not isinstance(value, kind):
                raise TypeError(f"{name} must be a {kind.__name__}, not {checks.shown(value)}")
        self.series, self.reports, self.season = series, reports, season[0]
        self.step = series.step / STEPS_BETWEEN_REPORTS
        if self.season.kind != "constant":
            model = _seasonal(model, self.season, series.period(season[1]))
        self.model, self.system = model, model._system
        system, n = self.system, len(model.initial)
        if shared := set(reports.parameters) & set(system.parameters):
            raise ValueError(f"the model and the reports both have a parameter {shared.pop()}")
        flows = reports.of != "prevalence"
        self.counted = np.add(
            reports._places(system.flows if flows else system.compartments), n * flows
        )
        start, self.fixed = self._sorted(*given)
        self.initial_time = series.times[0] - series.step
        if initial_time is not None:
            self.initial_time = self._aligned(series.moment("initial_time", initial_time))
        # A flow that is counted at the very start would have had no time to move anybody.
        if self.initial_time > series.times[0] - flows * 1e-6 * series.step:
            raise ValueError(
                f"initial_time must be {'before' if flows else 'no later than'} the first row, "
                f"at {series.index()[0]}, not {checks.shown(initial_time)}"
            )
        self.fixed = self._from_table(start) | self.fixed
        known = [*system.parameters, *reports.parameters]
        if missing := [name for name in known if name not in start | self.fixed]:
            places = " or in ".join(dict.fromkeys(self.arguments))
            raise ValueError(f"give a value for {', '.join(missing)}, in {places}")
        self.scales = {name: self._scale(name, value) for name, value in start.items()}
        self.names, self._scales = list(self.scales), list(self.scales.values())
        self.origin = ascent.working(self._scales, [self._inside(*pair) for pair in start.items()])
        self.chosen = [system.parameters.index(x) for x in self.names if x in system.parameters]
        self.of_model = np.array([name in system.parameters for name in self.names], bool)
        values = self.values(self.origin)
        reports._numbers(0, values)
        # A flow's first report covers one interval, however early the model starts.
        self._lead = int(flows and self.initial_time < series.times[0] - series.step * (1 + 1e-9))
        times = np.concatenate([[series.times[0] - series.step] * self._lead, series.times])
        self._course = course(
            system, {x: values[x] for x in system.parameters}, times, self.initial_time
        )

    def _aligned(self, initial_time: float) -> float:
        return initial_time

    def _sorted(self, start: Any, fixed: Any) -> tuple[dict, dict]:
        """Return the two dicts by name, with a lone beta spread over the season's parameters."""
        known = [*self.system.parameters, *self.reports.parameters]
        spread = self.season.kind != "constant"
        start, fixed = (
            by_name(
                argument, {} if values is None else values, "parameter", known + ["beta"] * spread
            )
            for argument, values in zip(self.arguments, [start, fixed], strict=True)
        )
        if both := [name for name in start if name in fixed]:
            raise ValueError(f"{both[0]} is in both {' and '.join(self.arguments)}; choose one")
        if spread and "beta" in fixed and "beta" not in known:
            raise ValueError("a spline has no one beta; its parameters are beta_1, beta_2, ...")
        if spread and "beta" in start | fixed and self.arguments[0] != self.arguments[1]:
            guesses = self.season.guesses((start | fixed)["beta"])
            start = {x: guess for x, guess in guesses.items() if x not in fixed} | start
        return {name: value for name, value in start.items() if name in known}, fixed

    def _from_table(self, start: dict) -> dict[str, dict]:
        """Return the birth rate b and the population N of each interval, if nobody gave them."""
        series, schedules = self.series, {}
        begins = [min(self.initial_time, series.times[0] - series.step), *series.times[:-1]]
        for name, column, unit in [("b", "births", series.step), ("N", "population", 1)]:
            if (
                name in self.system.parameters
                and name not in start | self.fixed
                and column in series.table
            ):
                values = series.filled(column) / unit
                schedules[name] = (
                    dict(zip(begins, values, strict=True)) if np.ptp(values) else values[0]
                )
        return schedules

    def _scale(self, name: str, value: Any) -> Scale:
        value = float(checks.real(f"the start of {name}", value))
        if name in self.reports.parameters:
            return PROBABILITY if name == "rho" else POSITIVE
        if self.season.kind != "constant" and name in self.season.names:
            return self.season.scales()[name]
        symbol = self.model.parameters[self.system.parameters.index(name)]
        signed = not symbol.is_nonnegative and (symbol.is_real or value <= 0)
        return unbounded(abs(value) or 1.0) if signed else POSITIVE

    def _inside(self, name: str, value: Any) -> float:
        low, high = self.scales[name].limits
        value = 0.99 if high == 1 == value else value
        return float(checks.real(f"the start of {name}", value, low, high, exclusive=True))

    def values(self, place: np.ndarray) -> dict[str, Any]:
        """Return every parameter by name."""
        return self.fixed | dict(
            zip(self.names, ascent.natural(self._scales, place).tolist(), strict=True)
        )

    def noise(self, values: dict) -> tuple[float, float]:
        """Return ρ and the dispersion."""
        rho, dispersion, *_ = [*(float(values[name]) for name in self.reports.parameters), 1.0]
        return rho, dispersion

    def stretches(self, place: np.ndarray) -> np.ndarray:
        """Return each free parameter's derivative by its working value."""
        return ascent.stretches(self._scales, place)

    def course(self, values: dict) -> Course:
        """Return the numbers that the solver takes."""
        rows = self._course.values.copy()
        rows[:, self.chosen] = [values[self.system.parameters[i]] for i in self.chosen]
        return self._course._replace(values=rows, state=initial_state(self.system, rows[0]))

    def solve(self, values: dict, *, slopes: bool = False) -> np.ndarray:
        """Return the solver's table at the times of the reports."""
        solver = odes.Solver(self.system, self.course(values), 1e-9, self.chosen if slopes else ())
        return solver.solve(cumulative=False)[self._lead :]

    def states(self, table: np.ndarray) -> dict[str, np.ndarray]:
        """Return the compartments' columns of a table of times × columns, by name."""
        return dict(zip(self.system.compartments, table.T, strict=False))

    def score(self, place: np.ndarray, counts: np.ndarray, slopes: np.ndarray) -> ascent.Point:
        """Score true counts at the seen times; `slopes` are theirs by the working values."""
        reports, (rho, dispersion) = self.reports, self.noise(self.values(place))
        cases, stretches = self.series.cases[self.series.seen], self.stretches(place)
        heights, by_count, by_rho, by_spread = reports._score(cases, counts, rho, dispersion)
        variance, widening = reports._variance(counts, rho, dispersion)
        gradient, means, extra = by_count @ slopes, rho * slopes, np.zeros(len(place))
        for i, name in enumerate(self.names):
            if name == "rho" and not self.of_model[i]:
                gradient[i] += by_rho.sum() * stretches[i]
                means[:, i] += counts * stretches[i]
            elif not self.of_model[i]:
                gradient[i] += by_spread.sum() * stretches[i]
                extra[i] = ((widening * stretches[i] / variance) ** 2).sum() / 2
        means /= np.sqrt(variance)[:, None]
        information = means.T @ means + np.diag(extra)
        if reports._is_capped:  # a true count that only just allows its report is on a cliff
            cliffs = slopes * np.where(counts < cases, np.sqrt(abs(by_count) / counts), 0)[:, None]
            information += cliffs.T @ cliffs
        return ascent.Point(place, heights.sum(), gradient, information)

    def true_counts(self, values: dict, process: str, runs: int, key: streams.Stream) -> np.ndarray:
        """Return what there is to report: runs × times."""
        if process == "deterministic":
            return np.tile(self.solve(values)[:, 0, self.counted].sum(axis=1), (runs, 1))
        numbers = self.course(values)
        numbers = numbers._replace(state=in_whole_people(self.system, lifted(numbers.state)))
        step = self.step if process == "steps" else None
        tallies = jumps.simulate(self.system, numbers, runs, step, key, self.spread)
        counts = tallies[:, :, self.counted].sum(axis=2)
        return (
            counts
            if self.reports.of == "prevalence"
            else np.diff(counts, prepend=0)[:, self._lead :]
        )

    def _rounded(self, values: dict) -> dict:
        """Return the values with the estimates `repeatable`, if the model can start from those."""
        rounded = values | {name: float(repeatable(values[name], 4)) for name in self.names}
        try:
            self.course(rounded)
        except ValueError:
            return values
        return rounded

    def simulators(self, values: dict, first: str) -> dict[str, Callable]:
        """Return the ways to simulate reports, the usual one first."""

        def simulate(
            process: str, runs: int, restart: bool, rng: np.random.Generator
        ) -> np.ndarray:
            if restart:
                raise ValueError("restart=True is for TSIR; give other models a flow of imports")
            used = values if process == "deterministic" else self._rounded(values)
            counts = self.true_counts(used, process, runs, streams.key(rng))
            return self.reports.sample(counts, used, rng=rng)

        return {name: partial(simulate, name) for name in [first, *self.processes]}

    def season_at(self, values: dict) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return phases of the cycle, β there, and its derivatives by the season's parameters."""
        phases = np.linspace(0, 1, 53)
        if not all(np.isscalar(values.get(name)) for name in self.season.names):
            raise ValueError("transmission() needs a model with one parameter named beta")
        return phases, *self.season.at(phases, [float(values[x]) for x in self.season.names])

    def transmission(self, peak: ascent.Peak) -> case_fit.Transmission:
        """Return β over its cycle."""
        phases, beta, slopes = self.season_at(self.values(peak.top.place))
        wanted = np.equal.outer(self.season.names, self.names) * self.stretches(peak.top.place)
        return case_fit.transmission(phases, beta, slopes @ wanted, peak)

    def scattered(self, count: int, width: float = 0.4) -> list[np.ndarray]:
        """Return the origin and places around it, from an even sequence that needs no seed."""
        roots = np.sqrt(np.cumsum(np.arange(2.0, len(self.origin) + 2)) * np.pi)
        shifts = (width * special.ndtri(k * roots % 1) for k in range(1, count))
        return [self.origin, *(self.origin + shift for shift in shifts)]

    def require_free(self, *, smooth: bool = True) -> None:
        """Refuse a fit with nothing to estimate, or with more parameters than counts."""
        if not 0 < len(self.names) <= self.series.seen.sum():
            raise ValueError(
                f"{self.arguments[0]} must name from 1 to {self.series.seen.sum()} parameters to "
                f"estimate, not {len(self.names)}"
            )
        if smooth:
            self.system.require_fixed_jumps(self.names)
