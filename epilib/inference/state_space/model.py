"""A compartment model, its reports and a series of cases, joined by their parameters."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import sympy as sp

from epilib.dynamics.compartments.model import CompartmentModel
from epilib.dynamics.solvers import odes, simulation
from epilib.dynamics.solvers.euler_multinomial import NO_RENEWAL
from epilib.dynamics.solvers.schedule import (
    Course,
    course,
    in_whole_people,
    initial_state,
    split_at_jumps,
)
from epilib.foundations import checks, variates
from epilib.foundations.checks import by_name
from epilib.inference.estimation.fit import Fit
from epilib.inference.estimation.optimise import Evaluation
from epilib.inference.estimation.transforms import (
    DISPERSION,
    SHARE,
    Scale,
    jacobians,
    to_estimation,
    to_natural,
)
from epilib.inference.state_space.case_series import Series, is_date
from epilib.inference.state_space.observation import Reports
from epilib.inference.state_space.parameter_ranges import role_of, scales_of
from epilib.inference.state_space.seasonality import PHASE, Season

STEPS_BETWEEN_REPORTS = 20  # in a search
_STEPS_LIKE_THE_ODES = 100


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


def lifted(states: np.ndarray) -> np.ndarray:
    """Return starting sizes in which a fitted fraction of a case counts as one."""
    return np.where(states > 1e-9, np.maximum(states, 1), 0)


class Problem:
    """What methods that take a model share. Theta is the free parameters, on estimation scales."""

    processes: tuple[str, ...] = ("deterministic", "steps", "exact")
    arguments = ("start", "fixed")  # what the caller's user calls the two tables of values
    spread = NO_RENEWAL
    forced_dispersion: float | None = None
    remarks: tuple[str, ...] = ()  # for the fit's message
    euler = True  # as in `steps.advance`: steps stand in for the model in continuous time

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
        self.noise_names = reports.parameters
        self.step = series.step / _STEPS_LIKE_THE_ODES
        self.cycle = None if self.season.kind == "constant" else series.period(season[1])
        if self.cycle:
            model = _seasonal(model, self.season, self.cycle)
        self.model, self.system = model, model._system
        system, n = self.system, len(model.initial)
        if shared := set(reports.parameters) & set(system.parameters):
            raise ValueError(f"the model and the reports both have a parameter {shared.pop()}")
        flows = reports.of != "prevalence"
        self.counted = np.add(
            reports._places(system.flows if flows else system.compartments), n * flows
        )
        self.initial_time = series.times[0] - series.step
        if initial_time is not None:
            self.initial_time = self._aligned(series.moment("initial_time", initial_time))
        # A flow that is counted at the very start would have had no time to move anybody.
        if self.initial_time > series.times[0] - flows * 1e-6 * series.step:
            raise ValueError(
                f"initial_time must be {'before' if flows else 'no later than'} the first row, "
                f"at {series.index()[0]}, not {checks.shown(initial_time)}"
            )
        start, self.fixed = map(self._on_the_clock, self._sorted(*given))
        self.fixed = self._from_table(start) | self.fixed
        known = [*system.parameters, *reports.parameters]
        if missing := [name for name in known if name not in start | self.fixed]:
            places = " or in ".join(dict.fromkeys(self.arguments))
            raise ValueError(f"give a value for {', '.join(missing)}, in {places}")
        start = {x: float(checks.real(f"the start of {x}", value)) for x, value in start.items()}
        self.names = list(start)
        self.chosen = [system.parameters.index(x) for x in self.names if x in system.parameters]
        self.of_model = np.array([name in system.parameters for name in self.names], bool)
        # A flow's first report covers one interval, however early the model starts.
        self._lead = int(flows and self.initial_time < series.times[0] - series.step * (1 + 1e-9))
        times = np.concatenate([[series.times[0] - series.step] * self._lead, series.times])
        # Zeros hold the free parameters' places, until their starts have been checked.
        own = {x: 0.0 if x in start else self.fixed[x] for x in system.parameters}
        self._course = course(system, own, times, self.initial_time, state=np.zeros(n))
        self.scales = self._scales_at(start)
        self._scales = list(self.scales.values())
        self.origin = to_estimation(self._scales, [self._inside(*pair) for pair in start.items()])
        reports._numbers(0, values := self.values(self.origin))
        self._course = self.course(values)
        self.jumps_move = bool(system.moving_a_jump(self.names))
        if not self.jumps_move:
            self._course = split_at_jumps(system, self._course)

    def _aligned(self, initial_time: float) -> float:
        return initial_time

    def _sorted(self, start: Any, fixed: Any) -> tuple[dict, dict]:
        """Return the two dicts by name, with a lone beta spread over the season's parameters."""
        known = [*self.system.parameters, *self.reports.parameters]
        spread = self.season.kind != "constant"
        if isinstance(start, Fit):  # which may be of another model
            held = set(map(str, fixed)) if hasattr(fixed, "items") else set()
            wanted = {*known, *["beta"] * spread} - held
            start = {name: x for name, x in start._guesses().items() if name in wanted}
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

    def _on_the_clock(self, values: dict) -> dict:
        """Turn dates into times: those at which a parameter changes, and parameters that are."""
        series, found = self.series, dict(values)
        for name, value in values.items():
            if hasattr(value, "items") and any(is_date(when) for when, _ in value.items()):
                steps = [(series.moment(f"each time of {name}", t), x) for t, x in value.items()]
                if len(dict(steps)) < len(steps):
                    raise ValueError(f"{name} has two values on one date")
                if min(dict(steps)) > self.initial_time:
                    when = series.written(self.initial_time)
                    raise ValueError(f"{name} needs a value from the model's start, at {when}")
                found[name] = dict(steps)
            elif is_date(value) and name == "peak" and self.cycle:
                found[name] = series.moment(name, value) / self.cycle % 1
            elif is_date(value) and name in self.system.parameters:
                if role_of(self.model, name).time:
                    found[name] = series.moment(name, value)
            else:
                found[name] = series.length(name, value)
        return found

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

    def _scales_at(self, start: dict[str, float]) -> dict[str, Scale]:
        given = dict(zip(self.reports.parameters, [SHARE, DISPERSION], strict=False))
        given |= self.season.scales() if self.cycle else {}
        rows = self._course.values.copy()
        rows[:, self.chosen] = [start[self.system.parameters[i]] for i in self.chosen]
        with np.errstate(all="ignore"):
            state = np.nan_to_num(np.array(self.system.initial(*rows[0]), float))
        own = {name: start[name] for name in self.names if name in self.system.parameters}
        scales = scales_of(self.model, self._course._replace(values=rows, state=state), own, given)
        return {name: (given | scales)[name] for name in self.names}

    def _inside(self, name: str, value: float) -> float:
        """Return a start, moved in from any end of its range, where the scale has no point."""
        scale = self.scales[name]
        low, high = scale.limits
        value = min(float(checks.real(f"the start of {name}", value, low, high)), scale.largest)
        if scale.unit or value not in (low, high):
            return value
        margin = 0.01 * (high - low) if high - low <= 2 else min(1.0, (high - low) / 2)
        if high - low == np.inf and not scale.usual and name not in self.opening:
            margin = 0.1 / self.series.step  # most likely a rate
        return low + margin if value == low else high - margin

    @property
    def opening(self) -> set[str]:
        """The parameters of the initial state."""
        return {x.name for size in self.model.initial.values() for x in size.free_symbols}

    @property
    def bounds(self) -> np.ndarray:
        """The least and the greatest theta."""
        return np.array([scale.bounds for scale in self._scales]).T

    @property
    def groups(self) -> list[np.ndarray]:
        """A mask for each free parameter of the rates, β first. A spline's knots move as one."""
        knots = set(self.season.names) if self.season.kind == "spline" else {"beta"}
        rated = {x.name for flow in self.model.flows.values() for x in flow.rate.free_symbols}
        sets = [knots, *({name} for name in self.names if name in rated - knots)]
        return [mask for names in sets if (mask := np.isin(self.names, list(names))).any()]

    def clock(self) -> str:
        """Say what was assumed about time."""
        return self.series.clock(self.initial_time)

    def values(self, theta: np.ndarray) -> dict[str, Any]:
        """Return every parameter by name."""
        return self.fixed | dict(
            zip(self.names, to_natural(self._scales, theta).tolist(), strict=True)
        )

    def noise(self, values: dict) -> tuple[float, float]:
        """Return ρ and the dispersion."""
        if self.forced_dispersion:
            return float(values["rho"]), self.forced_dispersion
        rho, dispersion, *_ = [*(float(values[name]) for name in self.noise_names), 1.0]
        return rho, dispersion

    def stretches(self, theta: np.ndarray) -> np.ndarray:
        """Return each free parameter's derivative by its entry of theta."""
        return jacobians(self._scales, theta)

    def schedule(self, theta: np.ndarray) -> Course:
        """Return the course with other parameters, and the state left as it is."""
        rows = self._course.values.copy()
        rows[:, self.chosen] = to_natural(self._scales, theta)[self.of_model]
        return self._course._replace(values=rows)

    def course(self, values: dict) -> Course:
        """Return the numbers that the solver takes."""
        rows = self._course.values.copy()
        rows[:, self.chosen] = [values[self.system.parameters[i]] for i in self.chosen]
        return self._course._replace(values=rows, state=initial_state(self.system, rows[0]))

    def solve(
        self, values: dict, *, slopes: bool = False, rough: bool = False, rows: int | None = None
    ) -> np.ndarray:
        """Return the solver's table at the times of the reports, or of the first `rows` of them.

        A `rough` one is for exploring, and is refused if it takes unusually many steps.
        """
        times, edges, table, state = self.course(values)
        if rows is not None and rows < len(self.series.times):
            times = times[: self._lead + rows]
            table = table[: edges.searchsorted(times[-1])]
            edges = np.append(edges[: len(table)], times[-1])
        chosen, numbers = self.chosen if slopes else (), Course(times, edges, table, state)
        solver = odes.Solver(self.system, numbers, 1e-6 if rough else 1e-9, chosen, rough=rough)
        most = (2_000 + 30 * len(times)) * (1 if rough else 100)
        return solver.solve(cumulative=False, most_steps=most)[self._lead :]

    def states(self, table: np.ndarray) -> dict[str, np.ndarray]:
        """Return the compartments' columns of a table of times × columns, by name."""
        return dict(zip(self.system.compartments, table.T, strict=False))

    def score(self, theta: np.ndarray, counts: np.ndarray, slopes: np.ndarray) -> Evaluation:
        """Score true counts at the first seen times; `slopes` are theirs by theta."""
        reports, (rho, dispersion) = self.reports, self.noise(self.values(theta))
        cases = self.series.cases[self.series.seen][: len(counts)]
        stretches = self.stretches(theta)
        heights, by_count, by_rho, by_spread = reports._score(cases, counts, rho, dispersion)
        variance, widening = reports._variance(counts, rho, dispersion)
        gradient, means, extra = by_count @ slopes, rho * slopes, np.zeros(len(theta))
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
        return Evaluation(theta, heights.sum(), gradient, information)

    def true_counts(
        self, values: dict, process: str, runs: int, key: variates.Stream
    ) -> np.ndarray:
        """Return what there is to report: runs × times."""
        if process == "deterministic":
            return np.tile(self.solve(values)[:, 0, self.counted].sum(axis=1), (runs, 1))
        numbers = self.course(values)
        numbers = numbers._replace(state=in_whole_people(self.system, lifted(numbers.state)))
        step = self.step if process == "steps" else None
        tallies = simulation.simulate(
            self.system, numbers, runs, step, key, self.spread, self.euler
        )
        counts = tallies[:, :, self.counted].sum(axis=2)
        return (
            counts
            if self.reports.of == "prevalence"
            else np.diff(counts, prepend=0)[:, self._lead :]
        )

    def simulate(
        self, values: dict, process: str, runs: int, restart: bool, rng: np.random.Generator
    ) -> np.ndarray:
        """Return simulated reports: runs × times."""
        if restart:
            raise ValueError("restart=True is for TSIR; give other models a flow of imports")
        counts = self.true_counts(values, process, runs, variates.key(rng))
        return self.reports.sample(counts, values, rng=rng)

    def simulators(self, values: dict, first: str) -> dict[str, Callable]:
        """Return the ways to simulate reports, the usual one first."""
        return {name: partial(self.simulate, values, name) for name in [first, *self.processes]}

    def require_free(self, *, smooth: bool = True) -> None:
        """Refuse a fit with nothing to estimate, or with more parameters than counts."""
        if not 0 < len(self.names) <= self.series.seen.sum():
            raise ValueError(
                f"{self.arguments[0]} must name from 1 to {self.series.seen.sum()} parameters to "
                f"estimate, not {len(self.names)}"
            )
        if smooth:
            self.system.require_fixed_jumps(self.names)
