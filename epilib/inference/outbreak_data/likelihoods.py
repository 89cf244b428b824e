"""The exact likelihoods of final sizes, under either model, and of whole chains."""

import abc
import contextlib
import dataclasses
import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from epilib.foundations import checks
from epilib.foundations.symbolic import require_numbers
from epilib.inference.estimation.transforms import POSITIVE, SHARE, Scale
from epilib.inference.outbreak_data.goodness_of_fit import OutbreakFit, Tables, tabulate
from epilib.outbreaks.binomial_mixtures import FULL_FLOOR, TruncatedPmf
from epilib.outbreaks.chain_binomial import escape
from epilib.outbreaks.chain_binomial.chains import chain_name, compositions, steps_of
from epilib.outbreaks.chain_binomial.families import ReedFrost
from epilib.outbreaks.chain_binomial.model import ChainBinomial
from epilib.outbreaks.final_size import asymptotics, large_population
from epilib.outbreaks.final_size.standard_sir import StandardSIR
from epilib.outbreaks.periods.period import Period

_LARGEST_BATCH = 25  # small groups are solved for every household's p at once
_MOST_PATTERNS = 12  # of covariates, for each to have its own table of counts
_LARGEST_LISTING = 10  # the susceptibles for which all 2^n chains are tabulated


class _Group(NamedTuple):
    label: dict[str, int]
    model: ChainBinomial
    rows: np.ndarray  # of the table of outbreaks


class _ChainBinomialLikelihood(abc.ABC):
    """Outbreaks in groups that share a model; within a group only p varies."""

    def __init__(
        self,
        outbreaks: pd.DataFrame,
        covariates: pd.DataFrame | None,
        make: Callable[..., ChainBinomial],
    ) -> None:
        self.covariates = covariates
        self.design = np.ones((len(outbreaks), 1))
        self.names = ["p"]
        if covariates is not None:
            coded = _coded(covariates)
            self.design, self.names = np.c_[self.design, coded], ["intercept", *coded.columns]
        self.weights = outbreaks["count"].to_numpy()
        self.outcomes = outbreaks["outcome"].to_numpy()
        keys = [key for key in ("susceptibles", "infectives", "generations") if key in outbreaks]
        self.groups = []
        for values, rows in outbreaks.groupby(keys).indices.items():
            label = dict(zip(keys, map(int, values), strict=True))
            model = make(susceptibles=label["susceptibles"], infectives=label["infectives"], p=0.5)
            require_numbers("a fit", *model._definition.parameters)
            self.groups.append(_Group(label, model, rows))

    @abc.abstractmethod
    def log_chances(self, group: _Group, p: np.ndarray, outside: float | None) -> np.ndarray:
        """Return the log-probability of each outbreak of a group, given its p."""

    @abc.abstractmethod
    def laws(self, group: _Group, p: np.ndarray, outside: float | None) -> pd.DataFrame:
        """Return the probability of each outcome (rows) for each p (columns)."""

    def _rough_estimates(self) -> list[float]:
        return []

    def _unpack(self, values: tuple[float, ...]) -> tuple[np.ndarray, float | None]:
        """Return every outbreak's p, and the outside probability if that is being estimated."""
        count = len(self.names)
        outside = values[count] if len(values) > count else None
        if self.covariates is None:
            return np.full(len(self.design), values[0]), outside
        return special.expit(self.design @ values[:count]), outside

    def __call__(self, *values: float) -> float:
        p, outside = self._unpack(values)
        with np.errstate(divide="ignore"):
            terms = [
                self.weights[g.rows] @ self.log_chances(g, p[g.rows], outside) for g in self.groups
            ]
        return float(sum(terms))

    def counts(self, *values: float) -> Tables:
        """Return the observed and the expected counts of each group."""
        p, outside = self._unpack(values)
        patterns: list[tuple] = [()] * len(p)
        if self.covariates is not None and len(self.covariates.drop_duplicates()) <= _MOST_PATTERNS:
            patterns = [tuple(row.items()) for row in self.covariates.to_dict("records")]
        tables = {}
        for group in self.groups:
            label, _, rows = group
            laws = self.laws(group, p[rows], outside)
            for pattern in dict.fromkeys(patterns[row] for row in rows):
                weights = self.weights[rows] * [patterns[row] == pattern for row in rows]
                seen: Counter = Counter()
                for outcome, weight in zip(self.outcomes[rows], weights, strict=True):
                    seen[outcome if outcome in laws.index else "other"] += weight
                tables[*label.items(), *pattern] = tabulate(seen, laws @ weights)
        return tables

    def fit(self, estimate_outside: bool) -> OutbreakFit:
        """Maximise the likelihood, starting from the best common p."""
        largest = max(label["susceptibles"] for label, _, _ in self.groups)
        chances = [0.3, *np.geomspace(0.1 / (largest + 1), 0.5, 12), *np.linspace(0.05, 0.95, 10)]
        chances += self._rough_estimates()
        count = len(self.names)
        scales, metric = {"p": SHARE}, np.eye(count + estimate_outside)
        starts: list[tuple] = [(p,) for p in chances]
        if self.covariates is not None:
            covariance = self.design.T @ (self.design * self.weights[:, None]) / self.weights.sum()
            units = np.sqrt(np.diag(np.linalg.inv(covariance)))
            scales = {
                name: Scale(unit=float(unit)) for name, unit in zip(self.names, units, strict=True)
            }
            metric[:count, :count] = covariance * np.outer(units, units)
            starts = [(special.logit(p), *np.zeros(count - 1)) for p in chances]
        if estimate_outside:
            scales["outside"] = SHARE
            starts = [(*start, outside) for start in starts for outside in (0.01, 0.1, 0.4)]
        if len(scales) < count + estimate_outside:
            raise ValueError(
                "covariates must have distinct names, other than 'intercept' and 'outside', "
                f"not {self.names[1:]}"
            )
        return OutbreakFit(self, scales, starts, largest, metric)


def _coded(covariates: pd.DataFrame) -> pd.DataFrame:
    """Return numeric columns: a category becomes an indicator for each level but its first."""
    if covariates.isna().any(axis=None):
        raise ValueError(
            f"covariates has a missing value in {list(covariates.columns[covariates.isna().any()])}"
        )
    tidy = covariates.infer_objects().apply(
        lambda column: (
            column.cat.remove_unused_categories() if column.dtype == "category" else column
        )
    )
    if dates := list(tidy.select_dtypes(["datetime", "datetimetz", "timedelta"])):
        raise TypeError(
            f"covariates must be numbers or categories; turn {dates} into numbers of days"
        )
    coded = pd.get_dummies(tidy, drop_first=True, prefix_sep=": ").rename(columns=str)
    values = checks.floats("covariates", coded.astype(float))
    if not np.isfinite(values).all():
        raise ValueError("covariates must be finite")
    centred = values - values.mean(axis=0)
    sizes = abs(centred).max(axis=0, initial=0)
    if (tidy.nunique() < 2).any() or np.linalg.matrix_rank(centred / sizes, tol=1e-8) < len(sizes):
        raise ValueError(
            f"covariates {list(coded.columns)} cannot be told apart: one is constant, "
            "or follows from the others"
        )
    return coded.astype(float)


class SizeLikelihood(_ChainBinomialLikelihood):
    """Outbreaks whose outcome is the number infected."""

    _in_full = False  # whether to keep the far tails of large populations, which is slow

    def _rough_estimates(self) -> list[float]:
        """Return what the final-size equation says of large outbreaks, whose peaks are narrow."""
        guesses = []
        for label, model, rows in self.groups:
            if model.susceptibles > _LARGEST_BATCH:
                sizes = np.quantile(self.outcomes[rows], [0, 0.5, 1])
                hazards = asymptotics.rough_pair_hazard(
                    sizes, model.susceptibles, label["infectives"]
                )
                guesses += list(-np.expm1(-hazards))
        return list(np.quantile(guesses, np.linspace(0, 1, 5), method="nearest")) if guesses else []

    def fit(self, estimate_outside: bool) -> OutbreakFit:
        """Maximise the likelihood, keeping the far tails if a size may lie among those dropped."""
        dropping = [
            g for g in self.groups if g.model.susceptibles > large_population.LARGEST_IN_FULL
        ]
        if dropping:
            with contextlib.suppress(ValueError):  # the second attempt says what is wrong
                fit = super().fit(estimate_outside)
                p, outside = self._unpack(tuple(fit._result.best))
                if all(self.log_chances(g, p[g.rows], outside).min() > -15 for g in dropping):
                    return fit
            self._in_full = True
        return super().fit(estimate_outside)

    def _laws(self, group: _Group, p: np.ndarray, outside: float | None) -> tuple[np.ndarray, Any]:
        label, model, _ = group
        distinct, position = np.unique(p, return_inverse=True)
        outside = float(model.outside) if outside is None else outside
        generations = min(label.get("generations", model.susceptibles), model.susceptibles)
        if model.susceptibles + label["infectives"] <= _LARGEST_BATCH:
            chain = escape.for_many_p(model._definition, distinct, outside)
            if generations == model.susceptibles:
                return chain.final_size(), position
            return chain.state(generations).sum(axis=1), position
        laws = []
        for chance in distinct:
            at_p = dataclasses.replace(model, p=float(chance), outside=outside)
            if self._in_full and isinstance(at_p, ReedFrost) and generations == at_p.susceptibles:
                laws.append(at_p._in_doubles(FULL_FLOOR).law)
            else:
                laws.append(at_p.final_size(generations=generations).probabilities)
        return np.transpose(laws), position

    def log_chances(self, group: _Group, p: np.ndarray, outside: float | None) -> np.ndarray:
        """Return the log-probability of each size."""
        laws, position = self._laws(group, p, outside)
        return np.log(laws[self.outcomes[group.rows], position])

    def laws(self, group: _Group, p: np.ndarray, outside: float | None) -> pd.DataFrame:
        """Return the law of the size for each p."""
        laws, position = self._laws(group, p, outside)
        return pd.DataFrame(laws[:, position]).rename_axis("size")


class ChainLikelihood(_ChainBinomialLikelihood):
    """Outbreaks whose outcome is a whole chain, written as by `chain_name`."""

    @staticmethod
    def _log_chances(model: ChainBinomial, chains: Any, p: np.ndarray) -> np.ndarray:
        steps = [
            (i, *step)
            for i, chain in enumerate(chains)
            for step in steps_of(chain, model.susceptibles)
        ]
        owner, x, y, hit = np.array(steps, np.int64).reshape(-1, 4).T
        chances = escape.escapes(model.escape, x, y, p[owner])
        return np.bincount(owner, stats.binom.logpmf(x - hit, x, chances), len(chains))

    def log_chances(self, group: _Group, p: np.ndarray, outside: float | None) -> np.ndarray:
        """Return the log-probability of each chain."""
        return self._log_chances(group.model, self.outcomes[group.rows], p)

    def laws(self, group: _Group, p: np.ndarray, outside: float | None) -> pd.DataFrame:
        """Return the probability of each chain for each p."""
        label, model, rows = group
        n, chains = model.susceptibles, sorted(set(self.outcomes[rows]))
        for chain in chains:
            if not chain.endswith("-0") and sum(hit for *_, hit in steps_of(chain, n)) < n:
                raise ValueError(f"expected counts need finished chains; {chain} should end in -0")
        if n <= _LARGEST_LISTING:
            chains = [chain_name((label["infectives"], *later, 0), n) for later in compositions(n)]
        table = [np.exp(self._log_chances(model, [chain] * len(p), p)) for chain in chains]
        laws = pd.DataFrame(table, pd.Index(chains, name="chain"))
        if n > _LARGEST_LISTING:
            laws.loc["other"] = np.maximum(1 - laws.sum(), 0)
        return laws


# Outbreaks that share a model, with how often each final size was seen.
Groups = dict[StandardSIR, Counter]


def fit_contact_rate(outbreaks: pd.DataFrame, period: Period) -> OutbreakFit:
    """Fit a table of outbreaks with their "outcome", "susceptibles", "infectives" and "count"."""
    groups = _grouped(outbreaks, period)
    starts = [(rate,) for rate in _rough_estimates(groups)]
    largest = max(model.susceptibles for model in groups)
    for in_full in (False, True):
        likelihood = _StandardSIRLikelihood(groups, in_full)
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
class _StandardSIRLikelihood:
    groups: Groups
    in_full: bool  # whether to keep the far tails of large populations, which is slow

    def _law(self, model: StandardSIR, rate: float) -> TruncatedPmf:
        n = model.susceptibles
        if math.isinf(rate) and model.period._pieces:  # a period with a density is never 0
            return TruncatedPmf(np.eye(1, n + 1, n)[0])
        floor = FULL_FLOOR if self.in_full else large_population.floor_for(n)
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
