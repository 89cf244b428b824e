"""Whether a maximum means anything: checks of the data against what was asked of them.

A doubt denies convergence, and a remark only qualifies it. Each names its cause and its cure.
"""

import math
from collections.abc import Iterator

import numpy as np
import sympy as sp

from epilib.dynamics.solvers.codegen import evaluate
from epilib.dynamics.solvers.schedule import Schedule
from epilib.inference.estimation.multistart import Misfit
from epilib.inference.state_space.case_series import CaseSeries
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.results import transmission

# ODEs mimic an epidemic that took off late by a fraction of a case, but not by less than this.
FEWEST_IN_ODES = 0.1
TOO_NARROW = (
    "the ODEs miss the data by more than the reports' noise explains, so the intervals are "
    "too narrow; a fit with process noise would do better"
)


def too_few_counts(series: CaseSeries, parameters: int) -> Iterator[str]:
    """Doubt a curve that is fitted to hardly any counts above 0."""
    if (count := int(np.sum(np.array([*series.counts.values()]) > 0))) < max(parameters, 2):
        yield (
            f"only {count} of the counts {'is' if count == 1 else 'are'} above 0, which cannot "
            "show how an epidemic grows or falls; use more data, or shorter intervals"
        )


def short_of_a_cycle(series: CaseSeries, cycle: float | None) -> Iterator[str]:
    """Doubt a seasonal shape that is fitted to less than one cycle."""
    span = np.ptp(series.times[series.reported]) + series.step
    if cycle and span < 0.98 * cycle:
        yield (
            f"the counts span only {span / cycle:.0%} of a seasonal cycle, so its shape cannot be "
            "told from the epidemic's own; fix the season's parameters, or leave the season out"
        )


def of_counts(
    series: CaseSeries, reporting: np.ndarray, cycle: float | None
) -> dict[str, list[str]]:
    """Return the "doubts" and the "remarks" about a fit that reconstructs the susceptibles."""
    doubts, remarks = list(short_of_a_cycle(series, cycle)), list[str]()
    fractions, rate = np.mean(series.cases[series.cases > 0] % 1 > 0) > 0.5, reporting.mean()
    if fractions or rate < 0.02:
        sure = fractions and not 0.1 < rate < 1.05
        (doubts if sure else remarks).append(
            f"the cases {'are not whole numbers, and ' * bool(fractions)}come to {rate:.2g} of the "
            "births; if they are rates, multiply them by the population to give counts"
        )
    return {"doubts": doubts, "remarks": remarks}


def _fitted_cycle(ssm: StateSpaceModel, schedule: Schedule) -> float | None:
    """Return the longest cycle whose shape is being estimated."""
    if ssm.cycle and set(ssm.season.names) - {"beta"} & set(ssm.names):
        return ssm.cycle
    factors = (x for flow in ssm.process_model.flows.values() for x in sp.Mul.make_args(flow.rate))
    shapes = [x for x in factors if set(map(str, x.free_symbols)) & set(ssm.names)]
    return next(iter(transmission.cycles(ssm.process_model, sp.Tuple(*shapes), schedule)), None)


def _first_cases(ssm: StateSpaceModel, schedule: Schedule) -> float:
    infected_indices, imported = ssm.process_model._infection
    state = schedule.state
    if state.sum() < 2 or imported:  # in shares of a population; or in no need of a first case
        return math.inf
    return state[infected_indices].sum() if infected_indices else state[state > 1e-9].min()


def _rise(counts: np.ndarray, first: int, middle: int) -> float:
    """Return the growth of the running total, in logarithms per report."""
    totals = np.nancumsum(counts) + 1e-300
    return math.log(totals[middle] / totals[first]) / (middle - first)


def _early_start(ssm: StateSpaceModel, values: dict, table: dict) -> Iterator[str]:
    series, counts = ssm.series, np.nan_to_num(ssm.series.cases)
    main = next((one for one in ssm.observed if one.name == "cases"), ssm.observed[0])
    fitted = np.nan_to_num(table.get(series.label("fitted", main.name), 0 * counts))
    first, totals = int((counts > 0).argmax()), counts.cumsum()
    middle = int(totals.searchsorted(totals[-1] / 2))
    wait = (series.times[first] - ssm.initial_time) / series.step
    if wait < 3.5 or middle <= first or totals[-1] < 20 or not series.seen[first:middle].all():
        return
    # Followed back at the pace of its rise, the epidemic would have been this small at the start.
    rise, compiled = _rise(counts, first, middle), ssm.compiled
    if counts[first] * math.exp(-rise * wait) > 1e-5 * main.means(np.array([100.0]), values)[0]:
        return
    may_wait = compiled.varies_in_time or len(ssm.schedule.values) > 1
    may_wait |= (
        ssm.process_model._infection.is_imported
        or len(compiled.compartments) in compiled.ends[:, 0]
    )
    if not may_wait or _rise(fitted, first, middle) < 0.7 * rise:
        yield (
            f"the model starts {wait:.0f} reports before the first case, too long for an epidemic "
            "that then grows so fast; drop the rows before "
            f"{series.written(series.times[first])}, and start the model just before that"
        )


def _lasting_infection(ssm: StateSpaceModel, schedule: Schedule) -> Iterator[str]:
    """Question a unit of time that nobody chose, if in it hardly anyone ever recovers."""
    compiled, series, infected_indices = (
        ssm.compiled,
        ssm.series,
        ssm.process_model._infection.indices,
    )
    exits = np.isin(compiled.ends[:, 0], infected_indices) & ~np.isin(
        compiled.ends[:, 1], infected_indices
    )
    if series.unit and series.unit_is_assumed and exits.any():
        state, now = np.maximum(schedule.state, 1), ssm.initial_time
        rates = evaluate(compiled.rates.address, now, now, state, schedule.values[0], len(exits))
        pace = (rates / np.append(state, 1)[compiled.ends[:, 0]])[exits].max()
        if 0 < pace * np.ptp(series.times) < 1:
            yield (
                f"an illness lasts {series.lasting(1 / pace)} on average, longer than the whole "
                f"series; if the rates are not meant per {series.unit[:-1]}, give unit="
            )


def review(
    ssm: StateSpaceModel, theta: np.ndarray, fitted: dict, fewest: float = 0.5
) -> dict[str, list[str]]:
    """Return the "doubts" and the "remarks" about a model's fit, given its `fitted_values`.

    Any start from less than one case is remarked on. One from less than the `fewest` is doubted:
    by default, what would round to nobody.
    """
    values = ssm.values(theta)
    doubts = [*too_few_counts(ssm.series, int(ssm.in_process_model.sum()))]
    try:
        schedule = ssm.schedule_for(values)
    except ValueError:  # between two modes of a posterior
        return {"doubts": doubts, "remarks": []}
    doubts += short_of_a_cycle(ssm.series, _fitted_cycle(ssm, schedule))
    doubts += _early_start(ssm, values, fitted)
    remarks = [*ssm.remarks, *_lasting_infection(ssm, schedule)]
    if (first := _first_cases(ssm, schedule)) < 0.995:
        chosen = not ssm.initial_value_parameters.isdisjoint(ssm.names)
        (doubts if chosen and first < fewest else remarks).append(
            f"the infection starts with {first:.2g} of a person, less than one first case; "
            "fix it at 1, or start the model later"
        )
    return {"doubts": doubts, "remarks": remarks}


def causes(ssm: StateSpaceModel) -> str:
    """Return what to add to a refusal: whatever in the data explains a search's failure."""
    doubts = review(ssm, ssm.theta0, {}, 0)["doubts"]
    return "".join(f". Note that {doubt}" for doubt in doubts)


def misfit(residuals: np.ndarray, cases: np.ndarray, fitted: np.ndarray) -> Misfit:
    """Judge Pearson's residuals by their size, and by how alike they are from one to the next."""
    n, size, calm = len(residuals), max(np.mean(residuals**2), 1e-9), np.arcsinh(residuals)
    correlation = calm[1:] @ calm[:-1] / (calm @ calm + 0.1 * n)
    # In standard errors, roughly; the tails of counts make that of the size half as large again.
    excess = max(math.log(size) * math.sqrt(n / 2) / 1.9, correlation * math.sqrt(n))
    if excess < 3:
        return Misfit.NONE if excess < 2 else Misfit.SLIGHT
    logs, missed = np.log1p(cases), np.mean((np.log1p(cases) - np.log1p(fitted)) ** 2)
    gross = missed > max((0.2 if size > 10 else 0.5) * logs.var(), 0.1)
    return Misfit.GROSS if gross else Misfit.CLEAR
