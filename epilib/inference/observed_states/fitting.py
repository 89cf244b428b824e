"""Fitting a compartment model to counts of its whole state, on the exact likelihood."""

import math
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from epilib.dynamics.compartments import covariates
from epilib.dynamics.compartments.model import CompartmentModel
from epilib.dynamics.solvers.schedule import checked_schedule
from epilib.foundations import checks
from epilib.inference.estimation.exact_fit import ExactFit
from epilib.inference.estimation.fit import Fit
from epilib.inference.estimation.multistart import LOCAL
from epilib.inference.estimation.transforms import Scale
from epilib.inference.observed_states.likelihood import MOST_WORK, Likelihood
from epilib.inference.observed_states.starts import is_timing, starts
from epilib.inference.observed_states.table import as_observed, observations
from epilib.inference.state_space.parameter_ranges import scales_of, waves
from epilib.inference.state_space.parameters import guesses, interior

_IMPROBABLE = 30.0  # a log-probability this far below an even spread over the states


def fit_states(
    table: Any, model: CompartmentModel, *, start: Any = None, fixed: Any = None
) -> "StatesFit":
    """Fit a random epidemic to exact counts of its compartments, by its exact likelihood.

    The likelihood is that of the later rows given the first, which replaces the model's own initial
    state. Each interval's log-probability is right to about 1e-10, though a probability below
    1e-280 counts as 0. ``details["transitions"]`` has each; `log_likelihood_at` takes other values.

    The limit is 200,000 states on the paths between two rows: for the SIR model, the infections
    times the removals, whatever the population. One likelihood may take 2e9 operations.

    Parameters
    ----------
    table : pandas.DataFrame
        "time", in numbers or dates at any spacing, and a column for each compartment. One on which
        no rate depends, such as R, may be left out.
    model : CompartmentModel
        Without noise on its rates. They may change with time.
    start : dict or Fit, optional
        Guesses. Every parameter of the rates that is not `fixed` is estimated; but one that is the
        model's initial population, such as N, is by default the first row's total.
    fixed : dict, optional
        Known values, as for `CompartmentModel.solve`. If all are, nothing is estimated.

    Examples
    --------
    The plague at Eyam in 1666, by months (Raggett 1982):

    >>> eyam = {
    ...     "time": [0, 0.5, 1, 1.5, 2, 2.5, 3, 4],
    ...     "S": [254, 235, 201, 153, 121, 110, 97, 83],
    ...     "I": [7, 14, 22, 29, 20, 8, 8, 0],
    ... }
    >>> fit = epi.fit_states(eyam, epi.sir(), start={"beta": 5, "gamma": 3}, fixed={"N": 261})
    >>> print(fit.estimates.round(3).to_dict(), f"{fit.log_likelihood:.5f}")
    {'beta': 5.116, 'gamma': 3.204} -40.51799
    """
    if not isinstance(model, CompartmentModel):
        raise TypeError(f"model must be a CompartmentModel, not {checks.shown(model)}")
    known = [x.name for x in model.parameters]
    fixed = checks.by_name("fixed", {} if fixed is None else fixed, "parameter", known)
    given = guesses(start)
    if isinstance(start, Fit):  # which may be of another model
        given = {name: x for name, x in given.items() if name in known and name not in fixed}
    given = checks.by_name("start", given, "parameter", known)
    if both := [name for name in given if name in fixed]:
        raise ValueError(f"{both[0]} is in both start and fixed; choose one")
    seen = observations(table, [x.name for x in model.compartments])
    zeros = {
        x for x, value in fixed.items() if not hasattr(value, "items") and not checks.real(x, value)
    }
    observed = as_observed(model, seen.names, frozenset(zeros))
    names, remarks = [x.name for x in observed.parameters], []
    if not isinstance(start, Fit) and (idle := [name for name in given if name not in names]):
        raise ValueError(
            f"{idle[0]} cannot be estimated: given the first row, the table does not depend on it"
        )
    if (total := str(sum(model.initial.values()))) in names and total not in given | fixed:
        if len(seen.names) < len(model.compartments):
            raise ValueError(f"give {total} in fixed, since table lacks some compartments")
        fixed[total] = int(seen.counts[0].sum())
        remarks.append(f"{total} is taken as {fixed[total]:,}, the first row's total")
    free = {name: checks.real(name, given.get(name, 0.5)) for name in names if name not in fixed}
    values = {name: (fixed | free)[name] for name in names}
    stepped, values = covariates.in_steps(observed, values, seen.times[0])
    compiled, first = stepped._compiled, seen.counts[0].astype(float)
    schedule = checked_schedule(compiled, values, seen.times, seen.times[0], first)
    scales = scales_of(stepped, schedule, {name: float(x) for name, x in free.items()}, {})
    rates = sp.Tuple(*(flow.rate for flow in observed.flows.values()))
    in_waves = {x.name for x in sp.Tuple(*waves(rates)).free_symbols}
    for name in (name for name, scale in scales.items() if not is_timing(scale)):
        if name in in_waves or compiled.moving_a_jump([name]):
            if name not in given:
                raise ValueError(
                    f"give {name} in fixed or in start: it is inside a wave or a condition, so the "
                    "likelihood may have many maxima in it"
                )
            remarks.append(f"other values of {name} may give higher maxima, so try other starts")
    guess = [interior(name, free[name], scale, None) for name, scale in scales.items()]
    return StatesFit(Likelihood(compiled, seen, schedule, list(scales)), scales, guess, remarks)


class StatesFit(ExactFit):
    """A `Fit` to counts of every compartment."""

    def __init__(
        self, likelihood: Likelihood, scales: dict[str, Scale], guess: list, remarks: list[str]
    ) -> None:
        seen, candidates = likelihood.seen, starts(likelihood, scales, guess) if scales else [()]
        first, work = _first_possible(likelihood, candidates), likelihood.work
        # A search may stray to rates that take endless steps, and must not wait there.
        likelihood.budget = min(max(3e6, 20 * work), 4 * MOST_WORK)
        kinked = bool(likelihood.compiled.moving_a_jump(scales))
        if work > 5e7 and not any(map(is_timing, scales.values())):
            candidates, remarks = [first], [*remarks, *[LOCAL] * bool(scales)]
        super().__init__(likelihood, scales, candidates, work / 10_000, kinked=kinked)
        result = self._result
        terms, states = likelihood.terms(result.best, remember=True)
        self.details["transitions"] = pd.DataFrame(
            {"log_probability": terms, "states": states.astype(int)}, seen.labels[1:]
        )
        self._remarks += remarks
        if likelihood.was_out_of_reach:  # so a ridge may seem to end where it does not
            result.quick = False
            weak = np.compress(result.covariance.diagonal() > 4, result.names).tolist()
            explained = [*result.unidentified, *self._at_limits()]
            result.unidentified += [name for name in weak if name not in explained]
        if scales and (surprise := terms + np.log(states)).min() < -_IMPROBABLE:
            self._doubts.append(
                f"the change {seen.interval(worst := int(surprise.argmin()))} has a probability of "
                f"only {math.exp(terms[worst]):.0e}; check the table and the model"
            )
        self._conclude()

    def _score(self, *values: float) -> float:
        likelihood, budget = self._likelihood, self._likelihood.budget
        likelihood.budget = max(budget, MOST_WORK)
        try:
            return float(likelihood.terms(values)[0].sum())
        finally:
            likelihood.budget = budget

    def _interval(self, index: int, level: float) -> tuple[float, float]:
        """Leave an end open if it is only where the work ran out."""
        threshold = self._threshold(level)
        if (index, threshold) not in self._intervals:
            self._likelihood.was_out_of_reach = False
            ends, limits = [*super()._interval(index, level)], self._result.scales[index].limits
            profile = self._result.profile(index)
            for side in (0, 1) if self._likelihood.was_out_of_reach else ():
                if ends[side] != limits[side] and abs(profile(ends[side]) - threshold) > 0.01:
                    self._remarks.append(
                        f"the profile of {self._result.names[index]} takes too much work beyond "
                        f"{ends[side]:.3g}, so that end of its interval is left open"
                    )
                    ends[side] = limits[side]
                    self._conclude()
            self._intervals[index, threshold] = ends[0], ends[1]
        return self._intervals[index, threshold]

    def _table(self) -> pd.DataFrame:
        return super()._table() if self._free else self.details["transitions"]

    def _notes(self) -> list[str]:
        return [*super()._notes(), self._likelihood.seen.clock]


def _first_possible(likelihood: Likelihood, candidates: list[tuple]) -> tuple:
    """Return the first start that can be scored; or say why none can be."""
    errors = []
    for values in candidates:
        try:
            terms = likelihood.terms(values, remember=True)[0]
        except ValueError as error:
            errors.append(error)
            continue
        if terms.min() > -math.inf:
            return values
        errors.append(
            ValueError(
                f"the change {likelihood.seen.interval(int(terms.argmin()))} is impossible, or has "
                f"a probability below 1e-280, at {'every start' if values else 'these values'}"
                "; a flow that it needs may have a rate of 0, as infection has with no infectives"
            )
        )
    raise errors[0]
