"""Reports bound to a model and to the data: one `Observed` for each series."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epilib.dynamics.solvers.compiled_model import CompiledModel
from epilib.foundations import checks
from epilib.inference.state_space.observation.densities import Density
from epilib.inference.state_space.observation.reports import Reports


def by_series(reports: Any) -> dict[str, Reports]:
    """Return the user's `reports` by the name of their column."""
    named = dict(reports) if isinstance(reports, Mapping) else {"cases": reports}
    sound = all(isinstance(name, str) and isinstance(x, Reports) for name, x in named.items())
    if not (named and sound):
        raise TypeError(
            f"reports must be a Reports, or a dict of them by column, not {checks.shown(reports)}"
        )
    return named


@dataclass(frozen=True)
class Observed:
    """One series of reports.

    Attributes
    ----------
    name : str
        Its column.
    cases : numpy.ndarray
        Its counts, with NaN for a gap.
    counted : numpy.ndarray
        The columns of a solution whose sum is the true count.
    parameters : tuple of str
        What the user calls the parameters of its density.
    held : dict
        Values that those take whatever the user says, in a stand-in for the true density.
    """

    name: str
    reports: Reports
    cases: np.ndarray
    counted: np.ndarray
    parameters: tuple[str, ...]
    held: dict[str, float] = field(default_factory=dict)

    @property
    def density(self) -> Density:
        """The law of its reports."""
        return self.reports._density

    @property
    def seen(self) -> np.ndarray:
        """Which rows have a report."""
        return ~np.isnan(self.cases)

    @property
    def counts_flows(self) -> bool:
        """Whether a report covers an interval, and not a moment."""
        return self.reports.of != "prevalence"

    def values(self, everything: Mapping[str, Any]) -> list[float]:
        """Return its density's parameters."""
        return [float(self.held[x] if x in self.held else everything[x]) for x in self.parameters]

    def true_counts(self, table: np.ndarray) -> np.ndarray:
        """Return what there is to report, from a table whose last axis is a solution's columns."""
        return table[..., self.counted].sum(axis=-1)

    def means(self, counts: np.ndarray, everything: Mapping[str, Any]) -> np.ndarray:
        """Return the mean report of each true count."""
        return self.density.moments(counts, self.values(everything))[0]

    def reporting_rate(self, everything: Mapping[str, Any]) -> str | float:
        """Return the parameter that acts as ρ; or if a user's formula has none, about its value."""
        if isinstance(self.reports.noise, str):
            return self.parameters[0]
        rate = self.means(np.array([100.0]), everything)[0] / 100
        for name, value in zip(self.parameters, self.values(everything), strict=True):
            if value / 2 < rate < 2 * value:
                with contextlib.suppress(ValueError):
                    lower = self.means(np.array([100.0]), {**everything, name: 0.9 * value})
                    if abs(lower[0] / (90 * rate) - 1) < 0.01:
                        return name
        return float(rate)

    def with_noise(self, noise: str, *roles: str | float) -> "Observed":
        """Return a stand-in with a standard density, whose parameters are named or held."""
        names = tuple(x if isinstance(x, str) else f"held {i}" for i, x in enumerate(roles))
        held = {name: x for name, x in zip(names, roles, strict=True) if not isinstance(x, str)}
        return replace(
            self, reports=replace(self.reports, noise=noise), parameters=names, held=held
        )

    def score(
        self, values: Mapping[str, Any], counts: np.ndarray, slopes: np.ndarray, own: Mapping
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood of the first rows, its gradient and its information.

        `slopes` are the true counts' derivatives by theta, and `own` those of each free parameter.
        """
        seen, numbers = self.seen[: len(counts)], self.values(values)
        cases, counts, slopes = self.cases[: len(counts)][seen], counts[seen], slopes[seen]
        logliks, *derivatives = self.density.score(cases, counts, numbers)

        def by_theta(vector: Sequence) -> np.ndarray:
            total = np.reshape(vector[0], (-1, 1)) * slopes
            for name, part in zip(self.parameters, vector[1:], strict=False):
                if name in own:
                    total += np.reshape(part, (-1, 1)) * own[name]
            return total

        roots = np.vstack(
            [*map(by_theta, self.density.information(cases, counts, numbers, derivatives))]
        )
        return logliks.sum(), by_theta(derivatives).sum(axis=0), roots.T @ roots


def bind(reports: Any, counts: Mapping[str, np.ndarray], compiled: CompiledModel) -> list[Observed]:
    """Return each series. If the reports come in a dict, their parameters end with its name."""
    found, taken = [], dict.fromkeys(compiled.parameters, "the model")
    for name, one in by_series(reports).items():
        flows = one.of != "prevalence"
        columns = one._columns_among(compiled.flows if flows else compiled.compartments)
        suffix = f"_{name}" * isinstance(reports, Mapping)
        parameters = tuple(x + suffix for x in one.parameters)
        for x in filter(taken.get, parameters):
            raise ValueError(f"{taken[x]} and the reports both have a parameter {x}")
        taken |= dict.fromkeys(parameters, f"the series {name!r}")
        counted = np.add(columns, len(compiled.compartments) * flows)
        found.append(Observed(name, one, counts[name], counted, parameters))
    return found
