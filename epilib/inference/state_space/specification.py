"""Reading a fit's arguments: the data, the process and the reports, joined by parameters."""

import warnings
from typing import Any, Self

import numpy as np

from epilib.dynamics.compartments import covariates
from epilib.dynamics.compartments.model import CompartmentModel
from epilib.dynamics.compartments.renewal import Renewal, whole_steps
from epilib.dynamics.solvers.euler_multinomial import NO_RENEWAL
from epilib.dynamics.solvers.schedule import (
    Schedule,
    TimeGrid,
    checked_schedule,
    in_whole_people,
    initial_state,
    split_at_jumps,
    time_grid,
)
from epilib.foundations import checks
from epilib.inference.estimation.priors import Prior
from epilib.inference.estimation.transforms import (
    Scale,
    to_estimation,
    to_natural,
)
from epilib.inference.state_space import parameters, seasonality
from epilib.inference.state_space.case_series import CaseSeries
from epilib.inference.state_space.observation import observed
from epilib.inference.state_space.parameter_ranges import scales_of
from epilib.inference.state_space.seasonality import Season, seasonal

STEPS_BETWEEN_REPORTS = 20  # by default, for a stochastic process
_STEPS_LIKE_THE_ODES = 100


def _require_kinds(model: Any, reports: Any, stochastic: bool) -> None:
    if not isinstance(model, CompartmentModel | Renewal if stochastic else CompartmentModel):
        kinds = "a CompartmentModel" + " or a Renewal" * stochastic
        raise TypeError(f"model must be {kinds}, not {checks.shown(model)}")
    for one in observed.by_series(reports).values():
        if isinstance(model, Renewal) and one.of != "incidence":
            raise ValueError(f"a renewal model has only incidence to report, not {one.of}")


def _generation(model: Renewal, series: CaseSeries) -> float:
    """Return a renewal model's step, stretched to divide the interval between reports."""
    unit = f", in {series.unit}," if series.unit else ""
    count = whole_steps(series.step, model.step, f"the interval between reports{unit}")
    return series.step / count[0]


def _doubtful_unit(model: Renewal, series: CaseSeries) -> str | None:
    """Say why a renewal model's step seems to be in the wrong unit, if it does."""
    reach = len(model.kernel) * model.step
    if series.unit_is_assumed and series.unit == "days" and reach < 0.99 * series.step:
        why = f"in days, so no generation lasts beyond {reach:g} of the {series.step:g}"
        why += " between reports"
    elif len(series.times) > 8 and reach > 0.75 * np.ptp(series.times):
        why = f"in {series.unit or 'the units of the times'}, so a generation may last "
        why += "nearly as long as the whole series"
    else:
        return None
    return (
        f"the renewal model's step={model.step:g} is {why}; if that is not meant, change "
        "its step, and in any case say which unit= it is in"
    )


class Specification:
    """A partially observed Markov process with its data, checked, and its parameters sorted.

    Theta is the free parameters, on their estimation scales. The rows of a solution are the
    reports, after an unreported one if the model has a `lead_in`.

    Parameters
    ----------
    series, model, reports
        The data, the process model and the observation model: one `Reports`, or a dict of them.
    start, fixed, season, period, initial_time, step
        As the user gave them to a fit, but for the `season`, which has been checked.
    priors : dict, optional
        SciPy distributions by name. Then those parameters are the free ones, whatever `start` has.
    stochastic : bool
        Whether the process is one of whole people in binomial steps, as the filters need. If not,
        it is the continuous one, a renewal model is refused, and any steps only stand in for it.
    arguments : pair of str
        What the user calls the free and the fixed values.

    Attributes
    ----------
    names, scales, theta0
        The free parameters, the estimation scale of each by name, and where a search starts.
        `transforms` lists those scales.
    chosen, in_process_model
        Where the process model's free parameters are among its own, and among the free ones.
    observed : list of Observed
        Each series of reports.
    written_model, process_model : CompartmentModel
        The flows with their season; and the same with the slopes of any interpolated covariates.
    grid : TimeGrid
        The steps of a stochastic process.
    """

    grid: TimeGrid

    def __init__(
        self,
        series: CaseSeries,
        model: CompartmentModel | Renewal,
        reports: Any,
        *,
        season: Season,
        start: Any = None,
        fixed: Any = None,
        priors: dict[str, Any] | None = None,
        period: Any = None,
        initial_time: Any = None,
        step: Any = None,
        stochastic: bool = False,
        arguments: tuple[str, str] = ("start", "fixed"),
    ) -> None:
        _require_kinds(model, reports, stochastic)
        self.series, self.season = series, season
        self.stochastic, self._arguments = stochastic, arguments
        self.remarks: list[str] = []  # for the fit's message
        self._renewal = model if isinstance(model, Renewal) else None
        self.cycle = None if season.kind == "constant" else series.period(period)
        flows = model._flows if isinstance(model, Renewal) else model
        self.written_model = seasonal(flows, season, self.cycle) if self.cycle else flows
        compiled = self.written_model._compiled
        self.delta_index = compiled.parameters.index("delta") if self._renewal else NO_RENEWAL
        self.observed = observed.bind(reports, series.counts, compiled)
        self.noise_names = [name for one in self.observed for name in one.parameters]
        self._set_start(initial_time)
        self._set_parameters(start, fixed, priors)
        self.step = series.step / (STEPS_BETWEEN_REPORTS if stochastic else _STEPS_LIKE_THE_ODES)
        if step is not None:
            self.step = float(checks.real("step", series.length("step", step), 0, exclusive=True))
        if stochastic:
            self._set_steps(step)

    @classmethod
    def of(
        cls,
        cases: Any,
        model: Any,
        reports: Any,
        *,
        season: Any,
        knots: Any,
        unit: Any,
        fewest: int = 1,
        zeros: bool = False,
        **options: Any,
    ) -> Self:
        """Read a fit's arguments. A parameter with no value follows any column of its name."""
        _require_kinds(model, reports, options.get("stochastic", False))
        tables: list[Any] = [
            options.get("fixed"),
            options.get("priors"),
            parameters.guesses(options.get("start")),
        ]
        given = {str(name) for x in tables if hasattr(x, "items") for name, _ in x.items()}
        named, unset = observed.by_series(reports), {x.name for x in model.parameters} - given
        stock = all(x.of == "prevalence" for x in named.values())
        series = CaseSeries(
            cases,
            unit,
            fewest,
            zeros=zeros,
            names=[*named],
            covariates=unset,
            stock=stock,
            stacklevel=4,
        )
        form = seasonality.season(season, knots, options.get("period"), stacklevel=5)
        ssm = cls(series, model, reports, season=form, **options)
        ssm.remarks += series.remarks
        for name in series.unused:
            ssm.remarks.append(
                f"the column {name!r} is not used; to fit it too, give "
                f"reports={{'cases': ..., {name!r}: ...}}"
            )
            warnings.warn(ssm.remarks[-1], stacklevel=3)
        return ssm

    def _set_start(self, initial_time: Any) -> None:
        """Find when the model starts."""
        series, counts_flows = self.series, any(one.counts_flows for one in self.observed)
        self.initial_time = series.times[0] - series.step
        if initial_time is not None:
            self.initial_time = series.moment("initial_time", initial_time)
            if self._renewal and (lead := series.times[0] - self.initial_time) > 0:
                # On the model's own grid, since a sliver of time would be a whole generation.
                step = _generation(self._renewal, series)
                count = whole_steps(lead, step, "the time from initial_time to the first report")
                self.initial_time = series.times[0] - count[0] * step
        # A flow that is counted at the very start would have had no time to move anybody.
        if self.initial_time > series.times[0] - counts_flows * 1e-6 * series.step:
            raise ValueError(
                f"initial_time must be {'before' if counts_flows else 'no later than'} the first "
                f"row, at {series.index()[0]}, not {checks.shown(initial_time)}"
            )
        # A flow's first report covers one interval, however early the model starts.
        self.lead_in = int(
            counts_flows and self.initial_time < series.times[0] - series.step * (1 + 1e-9)
        )

    def _set_parameters(self, start: Any, fixed: Any, priors: dict[str, Any] | None) -> None:
        """Sort the parameters into free and fixed, and find their scales and their schedule."""
        series, compiled, free = self.series, self.written_model._compiled, start
        if priors is not None:
            free = {x: Prior(f"the prior of {x}", law).quantile(0.5) for x, law in priors.items()}
        known = [*compiled.parameters, *self.noise_names]
        free, fixed = (
            parameters.dates_to_times(x, series, self.written_model, self.cycle)
            for x in parameters.free_and_fixed(free, fixed, known, self.season, self._arguments)
        )
        self._set_covariates(fixed, [x for x in compiled.parameters if x not in free | fixed])
        compiled = self.compiled
        if missing := [name for name in known if name not in free | self.fixed]:
            where = " or in ".join(dict.fromkeys(self._arguments))
            raise ValueError(f"give a value for {', '.join(missing)}, in {where}")
        free = {x: float(checks.real(f"the start of {x}", value)) for x, value in free.items()}
        self.names = list(free)
        self.chosen = [compiled.parameters.index(x) for x in free if x in compiled.parameters]
        self.in_process_model = np.array([name in compiled.parameters for name in free], bool)
        self.schedule = self._blank_schedule()
        self.priors = {} if priors is None else self._priors_within_range(free, priors)
        self.scales = {x: prior.scale for x, prior in self.priors.items()} or self._scales_at(free)
        self.transforms = list(self.scales.values())
        rates = dict.fromkeys(set(free) - self.initial_value_parameters, 0.1 / series.step)
        free |= parameters.start_under(self.priors, start) if self.priors else {}
        inside = [parameters.interior(x, free[x], self.scales[x], rates.get(x)) for x in free]
        self.theta0 = to_estimation(self.transforms, inside)
        values = self.values(self.theta0)
        for one in self.observed:
            one.density.checked(one.parameters, [values[name] for name in one.parameters])
        self.jumps_move = bool(compiled.moving_a_jump(self.names))
        self._settle_schedule()

    def _set_covariates(self, fixed: dict, unset: list[str]) -> None:
        """Complete the fixed values from the table, and put those that change on the clock."""
        series, begin = self.series, self.initial_time
        values = parameters.demography(series, unset, begin) | fixed
        followed = (x for x in unset if x in series.table and x not in values)
        columns = {x: series.table.set_index("time")[x] for x in followed}
        own = self.written_model._compiled.parameters
        changing = {x: v for x, v in (fixed | columns).items() if x in own and hasattr(v, "items")}
        self.covariates = {
            x: parameters.covariate(x, v, series, begin) for x, v in changing.items()
        }
        for name in columns:
            self.covariates[name].assumed.insert(0, "follows its column, from each row to the next")
        values |= {name: x.values for name, x in self.covariates.items()}
        self.process_model, self.fixed = covariates.in_steps(self.written_model, values, begin)
        self.compiled = self.process_model._compiled

    def _blank_schedule(self) -> Schedule:
        """Return the schedule with zeros for the free parameters, whose starts are unchecked."""
        series, compiled = self.series, self.compiled
        times = np.concatenate([[series.times[0] - series.step] * self.lead_in, series.times])
        own = {x: 0.0 if x in self.names else self.fixed[x] for x in compiled.parameters}
        state = np.zeros(len(compiled.compartments))
        return checked_schedule(compiled, own, times, self.initial_time, state)

    def _settle_schedule(self) -> None:
        self.schedule = self.schedule_for(self.values(self.theta0))
        if not self.jumps_move:
            self.schedule = split_at_jumps(self.compiled, self.schedule)

    def _time_grid(self) -> TimeGrid:
        return time_grid(
            self.schedule, self.step, self.schedule.edges[1 : 1 if self._renewal else -1]
        )

    def _priors_within_range(self, medians: dict, priors: dict[str, Any]) -> dict[str, Prior]:
        laws = {name: parameters.prior_of(name, priors) for name in medians}
        # For a symbol of undeclared sign, it is the prior that says whether it may be negative.
        signs = {x: -1e-9 if laws[x].support()[0] < 0 else value for x, value in medians.items()}
        scales = self._scales_at(signs)
        return {x: Prior(f"the prior of {x}", law, scales[x].limits) for x, law in laws.items()}

    def _scales_at(self, start: dict[str, float]) -> dict[str, Scale]:
        scales_in_order = (x for one in self.observed for x in one.density.scales.values())
        given = dict(zip(self.noise_names, scales_in_order, strict=True))
        given |= self.season.scales() if self.cycle else {}
        rows = self.schedule.values.copy()
        rows[:, self.chosen] = [start[self.compiled.parameters[i]] for i in self.chosen]
        with np.errstate(all="ignore"):
            state = np.nan_to_num(np.array(self.compiled.initial(*rows[0]), float))
        own = {name: start[name] for name in self.names if name in self.compiled.parameters}
        scales = scales_of(
            self.process_model, self.schedule._replace(values=rows, state=state), own, given
        )
        return {name: (given | scales)[name] for name in self.names}

    def _set_steps(self, given: Any) -> None:
        """Lay out the steps of a stochastic process, and check that it can start."""
        series, schedule, compiled = self.series, self.schedule, self.compiled
        self.require_whole_reports()
        if renewal := self._renewal:
            if given is not None and self.step != renewal.step:
                raise ValueError(
                    f"step={given} differs from the renewal model's own, {renewal.step:g}; "
                    "leave it out"
                )
            gaps = np.diff(schedule.times, prepend=self.initial_time)
            self.step = (gaps / np.maximum((gaps / _generation(renewal, series)).round(), 1)).max()
            checks.real("delta", schedule.values[:, self.delta_index].min(), 0, exclusive=True)
            if remark := _doubtful_unit(renewal, series):
                self.remarks.append(remark)
                warnings.warn(remark, stacklevel=5)
        self.grid = self._time_grid()
        if fault := compiled.fault(self.initial_time, schedule.state, schedule.values[0]):
            raise fault
        self.start_is_free = not self.initial_value_parameters.isdisjoint(self.names)
        if not self.start_is_free:
            in_whole_people(compiled, schedule.state, self.process_model._infection.is_imported)
        everything = [*compiled.parameters, *self.noise_names]
        self.free_columns = np.array([everything.index(name) for name in self.names], np.int64)

    @property
    def initial_value_parameters(self) -> set[str]:
        """The parameters of the initial state."""
        return {x.name for size in self.process_model.initial.values() for x in size.free_symbols}

    def values(self, theta: np.ndarray) -> dict[str, Any]:
        """Return every parameter by name."""
        return self.fixed | dict(
            zip(self.names, to_natural(self.transforms, theta).tolist(), strict=True)
        )

    def schedule_for(self, values: dict) -> Schedule:
        """Return the schedule for some values by name, with the state that they start from."""
        rows = self.schedule.values.copy()
        rows[:, self.chosen] = [values[self.compiled.parameters[i]] for i in self.chosen]
        return self.schedule._replace(values=rows, state=initial_state(self.compiled, rows[0]))

    def clock(self) -> str:
        """Say what was assumed about time."""
        clock = self.series.clock(self.initial_time)
        kind = "The renewal model's step is" if self._renewal else "Steps are at most"
        steps = [f"{kind} {self.series.lasting(self.step)}."] * self.stochastic
        assumed = (
            f"{x} {', and '.join(c.assumed)}." for x, c in self.covariates.items() if c.assumed
        )
        return " ".join([clock, *steps, *assumed])

    def require_free(self, *, smooth: bool = True) -> None:
        """Refuse a fit with nothing to estimate, or with more parameters than counts."""
        if not 0 < len(self.names) <= self.series.count:
            raise ValueError(
                f"{self._arguments[0]} must name from 1 to {self.series.count} parameters to "
                f"estimate, not {len(self.names)}"
            )
        if smooth:
            self.compiled.require_fixed_jumps(self.names)

    def require_whole_reports(self) -> None:
        """Refuse a report that no density allows."""
        for one in self.observed:
            one.reports._require_whole(one.cases[one.seen])

    def require_one_series(self, method: str) -> None:
        """Refuse several series, in the name of a method that cannot use them."""
        if len(self.observed) > 1:
            raise ValueError(
                f"{method} takes one series, not {list(self.series.counts)}; for several, use "
                "fit_trajectory's likelihood, fit_laplace, fit_iterated_filtering or fit_mcmc"
            )

    def ignore_noise(self, method: str) -> None:
        """Say that a method of ODEs ignores any gamma noise, and refuse to estimate its size."""
        model = self.process_model
        used = {x.name for flow in model.flows.values() for x in flow.rate.free_symbols}
        for flow, intensity in model.noise.items():
            for name in sorted(set(map(str, intensity.free_symbols)) & set(self.names) - used):
                raise ValueError(
                    f"{method} cannot estimate {name}, since the ODEs ignore the noise on "
                    f"{flow!r}; put it in fixed, or use fit_iterated_filtering or particle MCMC"
                )
            self.remarks.append(f"the ODEs ignore the gamma noise on {flow!r}")
