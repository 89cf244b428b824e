"""The result of a Bayesian fit: its draws, with R-hat and effective sizes (Vehtari et al. 2021)."""

from __future__ import annotations

from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epilib.foundations import checks
from epilib.inference.estimation.transforms import to_estimation
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.results import prediction
from epilib.inference.state_space.results.case_fit import CaseFit
from epilib.inference.state_space.results.transmission import Transmission

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100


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
        self, ssm: StateSpaceModel, path: np.ndarray, loglik: float, fitted: dict, **verdict: Any
    ) -> None:
        draws = np.stack([s.to_natural(x) for s, x in zip(ssm.transforms, path.T, strict=True)]).T
        index = pd.MultiIndex.from_product(map(range, draws.shape[:2]), names=["chain", "draw"])
        self.draws = pd.DataFrame(draws.reshape(len(index), -1), index, ssm.names)
        self.diagnostics, self._ssm = _diagnostics(draws, ssm.names), ssm
        # Not every SciPy distribution pickles, so only the priors' curves are kept.
        grids = np.linspace(self.draws.min(), self.draws.max(), 301).T
        self._priors = [(x, p.density(x)) for p, x in zip(ssm.priors.values(), grids, strict=True)]
        ssm.priors = {}
        medians = self.draws.median().tolist()
        result: Any = SimpleNamespace(
            names=ssm.names,
            scales=ssm.transforms,
            estimates=medians,
            best=medians,
            maximum=loglik,
            **{"unidentified": [], "doubts": [], "remarks": [], "maxima": None, "quick": True},
        )
        worst, fewest = self.diagnostics["r_hat"].max(), self.diagnostics["effective_size"].min()
        if worst > _LARGEST_R_HAT or fewest < _FEWEST_EFFECTIVE:
            noisy = ssm.stochastic and verdict["details"]["chains"]["acceptance"].mean() < 0.08
            result.doubts.append(
                f"the chains have not mixed (R-hat {worst:.2f}, effective size {fewest:.0f}); "
                + ("few moves were accepted, so use more particles" if noisy else "run them longer")
            )
        super().__init__(
            result,
            ssm.series,
            fitted,
            {
                name: partial(self._predict, name)
                for name in ["steps"] * ssm.stochastic + [*ssm.processes]
            },
            Transmission(ssm, to_estimation(ssm.transforms, medians)),
            clock=ssm.clock(),
            **verdict,
        )

    def _predict(self, process: str, runs: int, restart: bool, rng: Any) -> np.ndarray:
        """Simulate each run from a draw of its own."""
        rows, fixed = self.draws.iloc[rng.integers(len(self.draws), size=runs)], self._ssm.fixed
        each = (fixed | row for row in rows.to_dict("records"))
        return np.hstack(
            [prediction.simulate(self._ssm, x, process, 1, restart, rng) for x in each]
        )

    def _interval(self, index: int, level: float) -> tuple[float, float]:
        low, high = self.draws.iloc[:, index].quantile(_tails(level))
        return low, high

    def transmission(self, level: float = 0.95) -> pd.DataFrame:
        """Return the median "beta" with "lower" and "upper" quantiles, by phase of the cycle."""
        rows = self.draws.iloc[:: max(len(self.draws) // 2_000, 1)].to_numpy()
        curves = [self._beta(to_estimation(self._ssm.transforms, row)) for row in rows]
        table = np.quantile(curves, [0.5, *_tails(level)], axis=0)
        return pd.DataFrame(table.T, curves[0].index, ["beta", "lower", "upper"])

    def profile(self, parameter: str, values: Any) -> pd.Series:
        """Refuse: a posterior has no profile."""
        raise ValueError("a posterior has no profile; see its draws, or plot(parameter=...)")

    def plot(self, ax: Axes | None = None, *, parameter: str | None = None) -> Axes:
        """Draw the data against their fitted values, or else a parameter's posterior and prior."""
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
