"""A problem whose model moves whole people in steps, as the filters see it."""

from typing import Any, NamedTuple

import numpy as np

from epilib.dynamics.compartments import CompartmentModel
from epilib.dynamics.course import in_whole_people
from epilib.dynamics.renewal import Renewal, whole_steps
from epilib.foundations import checks
from epilib.inference import seasons
from epilib.inference.fit import Fit
from epilib.inference.problem import Problem, repeatable
from epilib.inference.reports import Reports
from epilib.inference.series import Series

_MOST_STEPS = 10**7


class Timing(NamedTuple):
    """The keywords about time that every method with process noise takes, unchecked."""

    step: Any
    season: Any
    knots: Any
    period: Any
    unit: Any
    initial_time: Any


def guesses_of(fit: Fit) -> dict[str, Any]:
    """Return a fit's estimates, to start another from; one on its boundary is left just inside."""
    values = getattr(fit._surface, "best", fit.estimates)
    return {name: repeatable(x, 4) for name, x in zip(fit.estimates.index, values, strict=True)}


class Stepped(Problem):
    """A `Problem` with its steps laid out. Rows are the reports, after any unreported lead-in.

    Attributes
    ----------
    plan : tuple
        Each row's first step; each step's time, length and stretch of the parameters; and each
        row's count.
    opening : set
        The parameters of the initial state.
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
        if isinstance(tables[0], Fit):
            held = set(map(str, tables[-1] or ())) if len(tables) > 1 else set()
            tables[0] = {k: x for k, x in guesses_of(tables[0]).items() if k not in held}
        if renewal and isinstance(reports, Reports) and reports.of != "incidence":
            raise ValueError(f"a renewal model has only incidence to report, not {reports.of}")
        super().__init__(
            series,
            model._flows if isinstance(model, Renewal) else model,
            reports,
            (tables[0] if len(tables) > 1 else {}, tables[-1]),
            (seasons.season(timing.season, timing.knots), timing.period),
            timing.initial_time,
        )
        reports._require_whole(series.cases[series.seen])
        if timing.step is not None:
            self.step = float(checks.real("step", timing.step, 0, exclusive=True))
        gaps = np.diff(self._course.times, prepend=self.initial_time)
        self.shown = list(range(len(self.system.compartments)))
        if renewal:
            self._take_steps_of(renewal, gaps, timing.step)
        self._lay_out(gaps)
        if fault := self.system.fault(
            self.initial_time, self._course.state, self._course.values[0]
        ):
            raise fault
        self.opening = {x.name for size in self.model.initial.values() for x in size.free_symbols}
        self.starts_vary = not self.opening.isdisjoint(self.names)
        if not self.starts_vary:
            in_whole_people(self.system, self._course.state)
        everything = [*self.system.parameters, *reports.parameters]
        self.slots = np.array([everything.index(name) for name in self.names], np.int64)

    def _generation(self, model: Renewal) -> float:
        """Return a renewal model's step, stretched to divide the interval between reports."""
        count = whole_steps(self.series.step, model.step, "the interval between reports")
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

    def _lay_out(self, gaps: np.ndarray) -> None:
        counts = np.ceil(gaps / self.step * (1 - 1e-9))
        if counts.sum() > _MOST_STEPS:
            raise ValueError(
                f"step={self.step:g} makes {counts.sum():.1e} steps, and the limit is "
                f"{_MOST_STEPS:.0e}; lengthen it"
            )
        firsts = np.cumsum([0, *counts]).astype(np.int64)
        rows = np.repeat(np.arange(len(gaps)), np.diff(firsts))
        lengths = gaps[rows] / counts[rows]
        begins = np.append(self.initial_time, self._course.times)[rows]
        times = begins + (np.arange(len(rows)) - firsts[rows]) * lengths
        stretches = np.searchsorted(self._course.edges[:-1], times + 1e-9 * lengths, "right") - 1
        cases = np.concatenate([[np.nan] * self._lead, self.series.cases])
        self.plan = firsts, times, lengths, stretches, cases

    def table(self, place: np.ndarray) -> np.ndarray:
        """Return the model's parameters, ρ and the dispersion: a row for each stretch of time."""
        values = self.values(place)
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

    def fraction_at_start(self, place: np.ndarray) -> str | None:
        """Say so if some parameters start a compartment with less than one person."""
        state = self.starts(self.table(place)[:1])[0]
        for name, size in zip(self.system.compartments, state, strict=True):
            if 1e-9 < size < 0.5:
                return (
                    f"{name} starts at {size:.2g} of a person, which a simulation takes for one; "
                    "fix it at 1, or give a later initial_time"
                )
        return None

    def by_name(self, table: np.ndarray) -> dict[str, np.ndarray]:
        """Return the compartments that users see, from a table of rows × compartments."""
        return {self.system.compartments[i]: table[self._lead :, i] for i in self.shown}
