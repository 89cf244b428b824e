"""Fitting outbreak models to final sizes, on the exact likelihood."""

import dataclasses
import math
from collections import Counter
from functools import lru_cache
from typing import Any

import numpy as np

from epilib.foundations import checks
from epilib.foundations.symbolic import require_numbers
from epilib.inference.fit import Fit
from epilib.inference.likelihood import POSITIVE
from epilib.outbreaks import sweep
from epilib.outbreaks.period_families import Exponential
from epilib.outbreaks.periods import Period
from epilib.outbreaks.standard_sir import StandardSIR

# Outbreaks that share a model, with how often each final size was seen.
Groups = dict[StandardSIR, Counter]


def fit_final_sizes(
    sizes: Any,
    model: type,
    *,
    susceptibles: Any,
    infectives: Any = 1,
    period: Period | None = None,
) -> Fit:
    """Estimate the contact rate from the final sizes of independent outbreaks.

    Parameters
    ----------
    sizes : sequence of int
        How many susceptibles each outbreak infected; initial infectives are not counted.
    model : type
        `StandardSIR`.
    susceptibles, infectives : int or sequence of int
        The numbers at the start: one for all outbreaks, or one for each.
    period : Period, default Exponential()
        The infectious period, taken as known.

    Examples
    --------
    Smallpox in Abakaliki, where one case led to 29 more among 120 people:

    >>> fit = epi.fit_final_sizes([29], epi.StandardSIR, susceptibles=119)
    >>> print(f"{fit.estimates['contact_rate']:.5f}, {fit.log_likelihood:.5f}")
    1.12657, -5.69374
    """
    if model is not StandardSIR:
        raise TypeError(f"model must be the class StandardSIR, not {checks.shown(model)}")
    groups = _grouped(sizes, susceptibles, infectives, Exponential() if period is None else period)
    starts = _rough_estimates(groups)
    for in_full in (False, True):
        likelihood = _Likelihood(groups, in_full)
        fit = Fit(lru_cache(1024)(likelihood), "contact_rate", POSITIVE, starts)
        if fit.on_boundary or likelihood.is_resolved(fit.estimates.iloc[0]):
            return fit
    raise ValueError(
        "sizes cannot come from one contact rate: at the best one, some size has a probability "
        "below 1e-250"
    )


def _column(name: str, values: Any, length: int | None = None) -> list[int]:
    array = np.asarray(values, dtype=object)
    if not array.ndim:
        return [checks.whole(name, array.item())] * (length or 1)
    if array.ndim > 1 or not array.size or length not in (None, array.size):
        wanted = f"one number, or {length} of them" if length else "a list of at least one number"
        raise ValueError(f"{name} must be {wanted}, not {checks.shown(values)}")
    return [checks.whole(f"{name}[{i}]", value) for i, value in enumerate(array)]


def _grouped(sizes: Any, susceptibles: Any, infectives: Any, period: Period) -> Groups:
    sizes = _column("sizes", sizes)
    rows = zip(
        sizes,
        _column("susceptibles", susceptibles, len(sizes)),
        _column("infectives", infectives, len(sizes)),
        strict=True,
    )
    groups: Groups = {}
    for (size, n, m), count in Counter(rows).items():
        model = StandardSIR(susceptibles=n, infectives=m, contact_rate=1, period=period)
        require_numbers("fit_final_sizes()", *model._parameters)
        if size > (0 if model._nobody_is_infected else n):
            raise ValueError(
                f"sizes holds {size}, which cannot happen with susceptibles={n}, infectives={m} "
                f"and {period}; a size does not count the initial infectives"
            )
        if not model._nobody_is_infected:
            groups.setdefault(model, Counter())[size] = count
    if not groups:
        raise ValueError("sizes say nothing about spread: in no outbreak could anyone be infected")
    return groups


def _rough_estimates(groups: Groups) -> list[float]:
    """Return starting values that cover what the final-size equation says of each outbreak."""
    mean = float(next(iter(groups)).period.mean())
    guesses = []
    for model, counts in groups.items():
        n, m = model.susceptibles, model.infectives
        guesses += [-n * math.log1p(-(k + 0.5) / (n + 1)) / (k + m) for k in counts]
    rates = np.array(guesses) / (mean if math.isfinite(mean) else 1.0)
    return [np.median(rates), *np.geomspace(rates.min() / 4, rates.max() * 4, 7), rates.max()]


@dataclasses.dataclass(frozen=True, eq=False)
class _Likelihood:
    groups: Groups
    in_full: bool  # whether to keep the far tails of large populations, which is slow

    def _law(self, model: StandardSIR, rate: float) -> sweep.Row:
        n = model.susceptibles
        if math.isinf(rate) and model.period._pieces:  # a period with a density is never 0
            return sweep.Row(np.eye(1, n + 1, n)[0])
        floor = sweep.FULL_FLOOR if self.in_full else sweep.floor_for(n)
        return dataclasses.replace(model, contact_rate=min(rate, 1e100))._in_doubles(floor)

    def __call__(self, rate: float) -> float:
        total = 0.0
        for model, counts in self.groups.items():
            with np.errstate(divide="ignore"):
                logs = np.log(self._law(model, rate).law[list(counts)])
            total += float(logs @ list(counts.values()))
        return total

    def is_resolved(self, rate: float) -> bool:
        """Return whether every size seen is far likelier than all that was dropped."""
        for model, counts in self.groups.items():
            law, dropped = self._law(model, rate)
            if law[list(counts)].min() < max(1e10 * dropped, 1e-250):
                return False
        return True
