"""The likelihood of final sizes under the standard SIR epidemic."""

import dataclasses
import math
from collections import Counter

import numpy as np
import pandas as pd

from epilib.foundations.symbolic import require_numbers
from epilib.inference.estimation.transforms import POSITIVE
from epilib.inference.outbreak_data.goodness import tabulate
from epilib.inference.outbreak_data.goodness_of_fit import OutbreakFit
from epilib.outbreaks.final_size import asymptotics, large_population
from epilib.outbreaks.final_size.standard_sir import StandardSIR
from epilib.outbreaks.periods.period import Period

# Outbreaks that share a model, with how often each final size was seen.
Groups = dict[StandardSIR, Counter]


def fit_contact_rate(outbreaks: pd.DataFrame, period: Period) -> OutbreakFit:
    """Fit a table of outbreaks with their "outcome", "susceptibles", "infectives" and "count"."""
    groups = _grouped(outbreaks, period)
    starts = [(rate,) for rate in _rough_estimates(groups)]
    largest = max(model.susceptibles for model in groups)
    for in_full in (False, True):
        likelihood = _Likelihood(groups, in_full)
        try:
            fit = OutbreakFit(likelihood, {"contact_rate": POSITIVE}, starts, largest)
        except ValueError:  # every start may leave some size among the dropped tails
            continue
        if fit.on_boundary or likelihood.is_resolved(fit.estimates.iloc[0]):
            return fit
    raise ValueError(
        "sizes cannot come from one contact rate: at the best one, some size has a probability "
        "below 1e-250"
    )


def _grouped(outbreaks: pd.DataFrame, period: Period) -> Groups:
    groups: Groups = {}
    counts = outbreaks.groupby(["susceptibles", "infectives", "outcome"])["count"].sum()
    for (n, m, size), count in counts.items():
        model = StandardSIR(susceptibles=n, infectives=m, contact_rate=1, period=period)
        require_numbers("fit_final_sizes()", *model._parameters)
        if not model._nobody_is_infected:
            groups.setdefault(model, Counter())[size] = count
        elif size:
            raise ValueError(
                f"sizes holds {size}, which cannot happen with susceptibles={n}, infectives={m} "
                f"and {period}; a size does not count the initial infectives"
            )
    if not groups:
        raise ValueError("sizes say nothing about spread: in no outbreak could anyone be infected")
    return groups


def _rough_estimates(groups: Groups) -> list[float]:
    """Return starting values that cover what the final-size equation says of each outbreak."""
    mean = float(next(iter(groups)).period.mean())
    guesses = []
    for model, counts in groups.items():
        n, m = model.susceptibles, model.infectives
        guesses += [n * asymptotics.rough_pair_hazard(k, n, m) for k in counts]
    rates = np.array(guesses) / (mean if math.isfinite(mean) else 1.0)
    return [np.median(rates), *np.geomspace(rates.min() / 4, rates.max() * 4, 7), rates.max()]


@dataclasses.dataclass(frozen=True, eq=False)
class _Likelihood:
    groups: Groups
    in_full: bool  # whether to keep the far tails of large populations, which is slow

    def _law(self, model: StandardSIR, rate: float) -> large_population.Row:
        n = model.susceptibles
        if math.isinf(rate) and model.period._pieces:  # a period with a density is never 0
            return large_population.Row(np.eye(1, n + 1, n)[0])
        floor = large_population.FULL_FLOOR if self.in_full else large_population.floor_for(n)
        return dataclasses.replace(model, contact_rate=min(rate, 1e100))._in_doubles(floor)

    def __call__(self, rate: float) -> float:
        total = 0.0
        for model, counts in self.groups.items():
            with np.errstate(divide="ignore"):
                logs = np.log(self._law(model, rate).law[list(counts)])
            total += float(logs @ list(counts.values()))
        return total

    def counts(self, rate: float) -> dict[tuple, pd.DataFrame]:
        """Return the observed and the expected counts of each group."""
        return {
            (("susceptibles", model.susceptibles), ("infectives", model.infectives)): tabulate(
                seen, pd.Series(self._law(model, rate).law * seen.total()).rename_axis("size")
            )
            for model, seen in self.groups.items()
        }

    def is_resolved(self, rate: float) -> bool:
        """Return whether every size seen is far likelier than all that was dropped."""
        for model, counts in self.groups.items():
            law, dropped = self._law(model, rate)
            if law[list(counts)].min() < max(1e10 * dropped, 1e-250):
                return False
        return True
