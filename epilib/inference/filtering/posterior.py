"""A Bayesian problem, and the result of fitting it."""

from __future__ import annotations

from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epilib.foundations import checks
from epilib.inference.estimation.fit import Fit
from epilib.inference.estimation.priors import Prior
from epilib.inference.estimation.transforms import Scale, to_estimation
from epilib.inference.filtering.particle_filter import Filtered
from epilib.inference.state_space.case_fit import CaseFit
from epilib.inference.state_space.stepped import Stepped, Timing
from epilib.inference.state_space.transmission import Transmission

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100


class Bayesian(Stepped):
    """A `Stepped` problem whose free parameters are those with priors.

    `start` is some values by name, and whatever the user gave for them.
    """

    def __init__(
        self, data: tuple[Any, Any, Any], laws: Any, fixed: Any, start: tuple, timing: Timing
    ) -> None:
        if not hasattr(laws, "items"):
            raise TypeError(
                f"priors must be a dict from names to SciPy distributions, not {checks.shown(laws)}"
            )
        self._laws = {str(name): law for name, law in laws.items()}
        self._start, self._from_a_fit = start[0], isinstance(start[1], Fit)
        self.priors: list[Prior] = []
        medians = {
            x: Prior(f"the prior of {x}", law).quantile(0.5) for x, law in self._laws.items()
        }
        super().__init__(*data, {"priors": medians, "fixed": fixed}, timing)

    def _scales_at(self, start: dict[str, float]) -> dict[str, Scale]:
        laws: dict[str, Any] = {}
        for name in start:
            laws[name] = self._laws.get(name, self._laws.get("beta") if "beta_" in name else None)
            if laws[name] is None:
                raise ValueError(f"give {name} a prior, or a value in fixed")
        # For a symbol of undeclared sign, it is the prior that says whether it may be negative.
        signs = {x: -1e-9 if laws[x].support()[0] < 0 else value for x, value in start.items()}
        for name, scale in super()._scales_at(signs).items():
            self.priors.append(Prior(f"the prior of {name}", laws[name], scale.limits))
        return {name: prior.scale for name, prior in zip(start, self.priors, strict=True)}

    def _inside(self, name: str, value: Any) -> float:
        prior = self.priors[self.names.index(name)]
        value = self._start.get(name, prior.quantile(0.5))
        if self._from_a_fit:  # which knew nothing of the priors
            value = np.clip(value, *prior.quantile(np.array([1e-4, 1 - 1e-4])))
        return super()._inside(name, value)

    def log_prior(self, thetas: np.ndarray) -> np.ndarray:
        """Return the log density of each row, up to a constant."""
        pairs = zip(self.priors, thetas.T, strict=True)
        return np.sum([prior.log_density(x) for prior, x in pairs], axis=0)


def _diagnostics(draws: np.ndarray, names: list[str]) -> pd.DataFrame:
    """Return ArviZ's rank-normalised R-hat and effective sizes, of chains × draws × parameters."""
    from arviz_stats.base import array_stats

    chains, half = np.moveaxis(draws, 2, 0), draws.shape[1] // 2
    # R-hat needs two chains, which the halves of a lone one can be.
    several = chains if len(draws) > 1 else chains[..., : 2 * half].reshape(len(names), 2, half)
    with np.errstate(all="ignore"):
        columns = {
            "r_hat": array_stats.rhat(several),
            "effective_size": array_stats.ess(chains),
            "tail_effective_size": array_stats.ess(chains, method="tail", prob=(0.05, 0.95)),
        }
    table = pd.DataFrame(columns, names)
    table[np.ptp(chains, axis=2).max(axis=1) == 0] = np.nan  # no chain ever moved
    return table.fillna({"r_hat": np.inf}).fillna(0.0)


def _tails(level: Any) -> list[float]:
    level = float(checks.real("level", level, 0, 1, exclusive=True))
    return [(1 - level) / 2, (1 + level) / 2]


class Posterior(CaseFit):
    """A `CaseFit` made of draws. Its estimates are medians, and its intervals are central ones.

    Attributes
    ----------
    draws : pandas.DataFrame
        By chain and draw. ArviZ reads ``draws.to_xarray()``.
    diagnostics : pandas.DataFrame
        Each parameter's "r_hat", "effective_size" and "tail_effective_size".
    """

    def __init__(
        self, problem: Bayesian, draws: np.ndarray, final: Filtered, **verdict: Any
    ) -> None:
        index = pd.MultiIndex.from_product(map(range, draws.shape[:2]), names=["chain", "draw"])
        self.draws = pd.DataFrame(draws.reshape(len(index), -1), index, problem.names)
        self.diagnostics, self._problem = _diagnostics(draws, problem.names), problem
        # Not every SciPy distribution pickles, so only the priors' curves are kept.
        grids = np.linspace(self.draws.min(), self.draws.max(), 301).T
        self._priors = [(x, p.density(x)) for p, x in zip(problem.priors, grids, strict=True)]
        del problem.priors, problem._laws
        medians = self.draws.median().tolist()
        surface: Any = SimpleNamespace(
            names=problem.names,
            scales=problem._scales,
            estimates=medians,
            best=medians,
            maximum=final.log_likelihood,
            **{"unidentified": [], "doubts": [], "remarks": [], "maxima": None, "quick": True},
        )
        worst, fewest = self.diagnostics["r_hat"].max(), self.diagnostics["effective_size"].min()
        if worst > _LARGEST_R_HAT or fewest < _FEWEST_EFFECTIVE:
            noisy = verdict["details"]["chains"]["acceptance"].mean() < 0.08
            surface.doubts.append(
                f"the chains have not mixed (R-hat {worst:.2f}, effective size {fewest:.0f}); "
                + ("few moves were accepted, so use more particles" if noisy else "run them longer")
            )
        super().__init__(
            surface,
            problem.series,
            final._fitted(problem.series.index()),
            {name: partial(self._predict, name) for name in ["steps", *problem.processes]},
            Transmission(problem, to_estimation(problem._scales, medians)),
            clock=problem.clock(),
            **verdict,
        )

    def _predict(self, process: str, runs: int, restart: bool, rng: Any) -> np.ndarray:
        """Simulate each run from a draw of its own."""
        rows, fixed = self.draws.iloc[rng.integers(len(self.draws), size=runs)], self._problem.fixed
        each = (fixed | row for row in rows.to_dict("records"))
        return np.concatenate([self._problem.simulate(x, process, 1, restart, rng) for x in each])

    def _interval(self, index: int, level: float) -> tuple[float, float]:
        low, high = self.draws.iloc[:, index].quantile(_tails(level))
        return low, high

    def transmission(self, level: float = 0.95) -> pd.DataFrame:
        """Return the median "beta" with "lower" and "upper" quantiles, by phase of the cycle."""
        rows = self.draws.iloc[:: max(len(self.draws) // 2_000, 1)].to_numpy()
        curves = [self._beta(to_estimation(self._problem._scales, row)) for row in rows]
        table = np.quantile(curves, [0.5, *_tails(level)], axis=0)
        return pd.DataFrame(table.T, curves[0].index, ["beta", "lower", "upper"])

    def profile(self, parameter: str, values: Any) -> pd.Series:
        """Refuse: a posterior has no profile."""
        raise ValueError("a posterior has no profile; see its draws, or plot(parameter=...)")

    def plot(self, ax: Axes | None = None, *, parameter: str | None = None) -> Axes:
        """Draw the data against their filtered means, or else a parameter's posterior and prior."""
        from epilib.plotting.plots import plot_posterior

        if parameter is None:
            return super().plot(ax)
        grid, density = self._priors[self._index(parameter)]
        return plot_posterior(self.draws[parameter], partial(np.interp, xp=grid, fp=density), ax)

    def _table(self) -> pd.DataFrame:
        table = pd.concat([self.estimates, self.intervals().add_suffix(" 95%")], axis=1)
        return table.map("{:.4g}".format).assign(
            r_hat=self.diagnostics["r_hat"].map("{:.2f}".format),
            effective_size=self.diagnostics["effective_size"].map("{:.0f}".format),
        )

    def _caption(self) -> str:
        return f"Medians of {len(self.draws):,} draws; {self.message}."
