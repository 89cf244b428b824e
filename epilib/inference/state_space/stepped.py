"""A problem whose model moves whole people in steps, as the filters see it."""

import copy
import warnings
from typing import Any, NamedTuple

import numpy as np

from epilib.dynamics.compartments.model import CompartmentModel
from epilib.dynamics.compartments.renewal import Renewal, whole_steps
from epilib.dynamics.solvers.schedule import Course, in_whole_people, slack, split_at_jumps
from epilib.foundations import checks
from epilib.inference.state_space import seasonality
from epilib.inference.state_space.case_series import Series
from epilib.inference.state_space.model import STEPS_BETWEEN_REPORTS, Problem
from epilib.inference.state_space.observation import Reports

_MOST_STEPS = 10**7


class Timing(NamedTuple):
    """The keywords about time that every method with process noise takes, unchecked."""

    step: Any
    season: Any
    knots: Any
    period: Any
    unit: Any
    initial_time: Any


class Stepped(Problem):
    """A `Problem` with its steps laid out. Rows are the reports, after any unreported lead-in.

    Attributes
    ----------
    plan : tuple
        Each row's first step; each step's time, length and stretch of the parameters; and each
        row's count.
    slots : numpy.ndarray
        Where each free parameter stands in a row of `table`.
    """

    def __init__(
        self,
        cases: Any,
        model: CompartmentModel | Renewal,
        reports: Reports,
        given: dict[str, Any],
        timing: Timing,
    ) -> None:
        if not isinstance(model, CompartmentModel | Renewal):
            raise TypeError(
                f"model must be a CompartmentModel or a Renewal, not {checks.shown(model)}"
            )
        names, tables = list(given), list(given.values())
        self.arguments = names[0], names[-1]
        series = Series(cases, timing.unit, fewest=1, zeros=len(given) == 1)
        self._renewal = renewal = model if isinstance(model, Renewal) else None
        if renewal and isinstance(reports, Reports) and reports.of != "incidence":
            raise ValueError(f"a renewal model has only incidence to report, not {reports.of}")
        super().__init__(
            series,
            model._flows if isinstance(model, Renewal) else model,
            reports,
            (tables[0] if len(tables) > 1 else {}, tables[-1]),
            (seasonality.season(timing.season, timing.knots, timing.period), timing.period),
            timing.initial_time,
        )
        reports._require_whole(series.cases[series.seen])
        self.step, self.euler = series.step / STEPS_BETWEEN_REPORTS, False
        if timing.step is not None:
            self.step = float(
                checks.real("step", series.length("step", timing.step), 0, exclusive=True)
            )
        gaps = np.diff(self._course.times, prepend=self.initial_time)
        self.shown = list(range(len(self.system.compartments)))
        if renewal:
            self._take_steps_of(renewal, gaps, timing.step)
        self.plan = self._laid_out(self._course)
        if fault := self.system.fault(
            self.initial_time, self._course.state, self._course.values[0]
        ):
            raise fault
        self.starts_vary = not self.opening.isdisjoint(self.names)
        if not self.starts_vary:
            in_whole_people(self.system, self._course.state)
        everything = [*self.system.parameters, *reports.parameters]
        self.slots = np.array([everything.index(name) for name in self.names], np.int64)

    def _generation(self, model: Renewal) -> float:
        """Return a renewal model's step, stretched to divide the interval between reports."""
        unit = f", in {self.series.unit}," if self.series.unit else ""
        count = whole_steps(self.series.step, model.step, f"the interval between reports{unit}")
        return self.series.step / count[0]

    def _aligned(self, initial_time: float) -> float:
        """Put the start on a renewal model's grid, since a sliver would be a whole generation."""
        if self._renewal is None or (lead := self.series.times[0] - initial_time) <= 0:
            return initial_time
        step = self._generation(self._renewal)
        count = whole_steps(lead, step, "the time from initial_time to the first report")
        return self.series.times[0] - count[0] * step

    def _take_steps_of(self, model: Renewal, gaps: np.ndarray, step: float | None) -> None:
        if step is not None and self.step != model.step:
            raise ValueError(
                f"step={step} differs from the renewal model's own, {model.step:g}; leave it out"
            )
        self.step = (gaps / np.maximum((gaps / self._generation(model)).round(), 1)).max()
        self.spread, self.processes = self.system.parameters.index("delta"), ("steps",)
        self.shown = self.shown[:2]
        checks.real("delta", self._course.values[:, self.spread].min(), 0, exclusive=True)
        self._question_the_unit_of(model)

    def _question_the_unit_of(self, model: Renewal) -> None:
        series, reach = self.series, len(model.kernel) * model.step
        if series.unit_is_assumed and series.unit == "days" and reach < 0.99 * series.step:
            problem = f"in days, so no generation lasts beyond {reach:g} of the {series.step:g}"
            problem += " between reports"
        elif len(series.times) > 8 and reach > 0.75 * np.ptp(series.times):
            problem = f"in {series.unit or 'the units of the times'}, so a generation may last "
            problem += "nearly as long as the whole series"
        else:
            return
        self.remarks = (
            f"the renewal model's step={model.step:g} is {problem}; if that is not meant, change "
            "its step, and in any case say which unit= it is in",
        )
        warnings.warn(self.remarks[0], stacklevel=5)

    def clock(self) -> str:
        """Say what was assumed about time."""
        kind = "The renewal model's step is" if self._renewal else "Steps are at most"
        return f"{super().clock()} {kind} {self.series.lasting(self.step)}."

    def in_steps_of(self, step: float) -> "Stepped":
        """Return the same problem with another step."""
        other = copy.copy(self)
        other.step = step
        other.plan = other._laid_out(self._course)
        return other

    def plan_at(self, theta: np.ndarray, *, varied: bool = False) -> tuple:
        """Return the plan for parameters that may move a jump.

        If they are `varied` among the particles, each has its own jumps. No plan suits them all, so
        the steps are made short beside the time between jumps.
        """
        if not self.jumps_move or self._renewal:
            return self.plan
        course = split_at_jumps(self.system, self.schedule(theta))
        if not varied:
            return self._laid_out(course)
        between = np.diff(np.setdiff1d(course.edges, self._course.edges)).min(initial=np.inf)
        return self.in_steps_of(np.clip(between / 8, self.step / 8, self.step)).plan

    def _laid_out(self, course: Course) -> tuple:
        """Take equal steps from each row or jump to the next, as `jumps.simulate` does."""
        near, rows = slack(course.edges, self.step), np.append(self.initial_time, course.times)
        cuts = np.empty(0) if self._renewal else course.edges[1:-1]
        after = rows.searchsorted(cuts)
        apart = np.minimum(rows[after] - cuts, cuts - rows[after - 1]) > near
        ends = np.union1d(rows, cuts[apart & (np.diff(cuts, prepend=-np.inf) > near)])
        gaps = np.diff(ends)
        counts = np.maximum(np.ceil(gaps / self.step * (1 - 1e-9) - near / self.step), 1)
        if counts.sum() > _MOST_STEPS:
            raise ValueError(
                f"step={self.step:g} makes {counts.sum():.1e} steps, and the limit is "
                f"{_MOST_STEPS:.0e}; lengthen it"
            )
        firsts = np.cumsum([0, *counts]).astype(np.int64)
        spans = np.repeat(np.arange(len(gaps)), np.diff(firsts))
        lengths = gaps[spans] / counts[spans]
        times = ends[spans] + (np.arange(len(spans)) - firsts[spans]) * lengths + near
        stretches = np.searchsorted(self._course.edges[:-1], times, "right") - 1
        cases = np.concatenate([[np.nan] * self._lead, self.series.cases])
        return firsts[ends.searchsorted(rows)], times, lengths, stretches, cases

    def table(self, theta: np.ndarray) -> np.ndarray:
        """Return the model's parameters, ρ and the dispersion: a row for each stretch of time."""
        values = self.values(theta)
        rows = np.empty((len(self._course.values), len(self.system.parameters) + 2))
        rows[:, :-2], rows[:, -2:] = self._course.values, self.noise(values)
        rows[:, self.slots] = [values[name] for name in self.names]
        return rows

    def starts(self, rows: np.ndarray) -> np.ndarray:
        """Return the initial state for each row of parameters; NaN where there can be none."""
        states = np.empty((len(rows), len(self.system.compartments)))
        with np.errstate(all="ignore"):
            for i, size in enumerate(self.system.initial(*rows.T[:-2])):
                states[:, i] = size
            rounding = 1e-15 * abs(states).sum(axis=1, keepdims=True)
            sound = ((states >= -rounding) & (states <= 1e15)).all(axis=1, keepdims=True)
        return np.where(sound, np.maximum(states, 0), np.nan)

    def by_name(self, table: np.ndarray) -> dict[str, np.ndarray]:
        """Return the compartments that users see, from a table of rows × compartments."""
        return {self.system.compartments[i]: table[self._lead :, i] for i in self.shown}
