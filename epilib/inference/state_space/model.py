"""The state-space model, as every method sees it: solved, stepped or scored at some theta."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from epilib.dynamics.solvers import odes
from epilib.dynamics.solvers.schedule import (
    Schedule,
    TimeGrid,
    split_at_jumps,
    time_grid,
)
from epilib.inference.estimation.optimise import Evaluation
from epilib.inference.estimation.transforms import (
    bounds_of,
    jacobians,
    to_natural,
)
from epilib.inference.state_space.parameter_ranges import names_in_rates
from epilib.inference.state_space.specification import Specification


class StateSpaceModel(Specification):
    """A `Specification`, with what the methods compute from it."""

    @property
    def cases_by_row(self) -> np.ndarray:
        """The reports, with NaN for none: rows × series."""
        cases = np.column_stack([one.cases for one in self.observed])
        return np.pad(cases, [(self.lead_in, 0), (0, 0)], constant_values=np.nan)

    @property
    def rows(self) -> int:
        """The number of rows: the reports, and any lead-in."""
        return self.lead_in + len(self.series.times)

    def extended(self, steps: int) -> "StateSpaceModel":
        """Return the model of the data up to the last report, and of so many gaps after it."""
        other = copy.copy(self)
        other.series = self.series.extended(steps)
        other.observed = [replace(x, cases=other.series.counts[x.name]) for x in self.observed]
        other.schedule = other._blank_schedule()
        other._settle_schedule()
        if self.stochastic:
            other.grid = other._time_grid()
        return other

    @property
    def bounds(self) -> np.ndarray:
        """The least and the greatest theta."""
        return bounds_of(self.transforms)

    @property
    def groups(self) -> list[np.ndarray]:
        """A mask for each free parameter of the rates, β first. A spline's knots move as one."""
        knots = set(self.season.names) if self.season.kind == "spline" else {"beta"}
        rated = names_in_rates(self.process_model)
        sets = [knots, *({name} for name in self.names if name in rated - knots)]
        return [mask for names in sets if (mask := np.isin(self.names, list(names))).any()]

    def jacobians(self, theta: np.ndarray) -> np.ndarray:
        """Return each free parameter's derivative by its entry of theta."""
        return jacobians(self.transforms, theta)

    def schedule_at(self, theta: np.ndarray) -> Schedule:
        """Return the schedule with other parameters, and its state left as it is."""
        rows = self.schedule.values.copy()
        rows[:, self.chosen] = to_natural(self.transforms, theta)[self.in_process_model]
        return self.schedule._replace(values=rows)

    def solve(
        self, values: dict, *, slopes: bool = False, rough: bool = False, rows: int | None = None
    ) -> np.ndarray:
        """Return the solver's table at the times of the reports, or of the first `rows` of them.

        Its shape is times × (value, then any `slopes`) × (compartments, then flows). A `rough` one
        is for exploring, and is refused if it takes unusually many steps.
        """
        times, edges, table, state = self.schedule_for(values)
        if rows is not None and rows < len(self.series.times):
            times = times[: self.lead_in + rows]
            table = table[: edges.searchsorted(times[-1])]
            edges = np.append(edges[: len(table)], times[-1])
        chosen, schedule = self.chosen if slopes else (), Schedule(times, edges, table, state)
        solver = odes.Solver(self.compiled, schedule, 1e-6 if rough else 1e-9, chosen, rough=rough)
        most = (2_000 + 30 * len(times)) * (1 if rough else 100)
        return solver.solve(cumulative=False, most_steps=most)[self.lead_in :]

    def in_steps_of(self, step: float) -> "StateSpaceModel":
        """Return the same compartment model with another step."""
        other = copy.copy(self)
        other.step = step
        other.grid = other._time_grid()
        return other

    def grid_at(self, theta: np.ndarray, *, varied: bool = False) -> TimeGrid:
        """Return the steps for parameters that may move a jump.

        If they are `varied` among the particles, each has its own jumps. No grid suits them all, so
        the steps are made short beside the time between jumps.
        """
        if not self.jumps_move or self._renewal:
            return self.grid
        edges = split_at_jumps(self.compiled, self.schedule_at(theta)).edges
        if not varied:
            return time_grid(self.schedule, self.step, edges[1:-1])
        between = np.diff(np.setdiff1d(edges, self.schedule.edges)).min(initial=np.inf)
        return self.in_steps_of(np.clip(between / 8, self.step / 8, self.step)).grid

    def parameter_table(self, theta: np.ndarray) -> np.ndarray:
        """Return the process's parameters, then the reports': a row for each piece of time."""
        values, own = self.values(theta), len(self.compiled.parameters)
        rows = np.empty((len(self.schedule.values), own + len(self.noise_names)))
        rows[:, :own] = self.schedule.values
        rows[:, own:] = [x for one in self.observed for x in one.values(values)]
        rows[:, self.free_columns] = [values[name] for name in self.names]
        return rows

    @property
    def first_columns(self) -> np.ndarray:
        """Where each series' parameters begin in that table."""
        sizes = [len(one.parameters) for one in self.observed[:-1]]
        return np.cumsum([len(self.compiled.parameters), *sizes])

    def without_fractions_of_cases(self, states: np.ndarray) -> np.ndarray:
        """Let a fitted fraction of a case count as one; or if infection is imported, be rounded."""
        least = 0.5 if self.process_model._infection.is_imported else 1e-9
        return np.where(states >= least, np.maximum(states, 1), 0)

    def initial_states(self, rows: np.ndarray) -> np.ndarray:
        """Return the initial state for each row of parameters; NaN where there can be none."""
        states = np.empty((len(rows), len(self.compiled.compartments)))
        with np.errstate(all="ignore"):
            for i, size in enumerate(
                self.compiled.initial(*rows.T[: len(self.compiled.parameters)])
            ):
                states[:, i] = size
            rounding = 1e-15 * abs(states).sum(axis=1, keepdims=True)
            sound = ((states >= -rounding) & (states <= 1e15)).all(axis=1, keepdims=True)
        return np.where(sound, np.maximum(states, 0), np.nan)

    @property
    def compartments(self) -> list[str]:
        """Those that users see: the first of the state, without a renewal model's past cases."""
        return self.compiled.compartments[: 2 if self._renewal else None]

    def states(self, table: np.ndarray) -> dict[str, np.ndarray]:
        """Return those compartments' columns of a table of times × columns, by name."""
        return dict(zip(self.compartments, table.T, strict=False))

    def true_counts(self, table: np.ndarray) -> np.ndarray:
        """Return each series' true counts, from a table whose last axis is a solution's columns."""
        return np.array([one.true_counts(table) for one in self.observed])

    def fitted(self, counts: np.ndarray, values: dict) -> dict[str, np.ndarray]:
        """Return the mean reports of each series' true counts, by their heading."""
        pairs = zip(self.observed, counts, strict=True)
        return {self.series.label("fitted", one.name): one.means(x, values) for one, x in pairs}

    def logliks(self, counts: np.ndarray, values: dict) -> np.ndarray:
        """Return the log probability of each time's reports, given each series' true counts."""
        total = np.zeros(counts.shape[1])
        for one, x in zip(self.observed, counts, strict=True):
            seen = one.seen
            total[seen] += one.density.logliks(one.cases[seen], x[seen], one.values(values))
        return total

    def score(self, theta: np.ndarray, counts: np.ndarray, slopes: np.ndarray) -> Evaluation:
        """Score each series' true counts at the first rows; `slopes` are theirs by theta."""
        values = self.values(theta)
        own = dict(zip(self.names, np.diag(self.jacobians(theta)), strict=True))
        parts = zip(self.observed, counts, slopes, strict=True)
        scores = [one.score(values, x, by_theta, own) for one, x, by_theta in parts]
        totals: Any = map(sum, zip(*scores, strict=True))
        return Evaluation(theta, *totals)

    @property
    def processes(self) -> tuple[str, ...]:
        """The ways in which the process can be simulated."""
        return ("steps",) if self._renewal else ("deterministic", "steps", "exact")
