"""The observation model, as the user writes it: what was counted, and with what noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from epilib.foundations import checks
from epilib.foundations.checks import Seed
from epilib.inference.state_space.observation.densities import DISPERSIONS, Density, Standard
from epilib.inference.state_space.observation.pmf import FromPmf, Pmf, checked_pmf

_COLUMNS = {"incidence": "infection", "mortality": "recovery", "prevalence": "I"}


@cache  # for good, since kernels hold the address of its compiled code
def _density(noise: str | Pmf) -> Density:
    return Standard(noise) if isinstance(noise, str) else FromPmf(noise)


@dataclass(frozen=True, kw_only=True)
class Reports:
    """What was counted, and with what noise. A true count n is reported with mean m = ρ n.

    Parameters
    ----------
    of : "incidence", "mortality" or "prevalence"
        The infections in the interval before a report, the removals in it, or the number infective
        at its end.
    noise : "poisson", "binomial", "beta_binomial", "negative_binomial" or "rounded_normal"
        All have the parameter rho. The beta-binomial's chance of a report is Beta(ρθ, (1 − ρ)θ),
        with the parameter theta. The negative binomial has variance m + m² / k. The two binomials
        round a fractional n up or down at random, keeping its mean. The rounded normal has mean m
        and variance m (1 − ρ + ψ² m), with the parameter psi, before it is rounded to a whole
        number and cut at 0 (He, Ionides and King 2010). For any other law, see `from_pmf`.
    columns : name or list of names, optional
        The flows, or for prevalence the compartments, that are summed. By default these are
        "infection", "recovery" and "I", as in the ready-made models.

    Examples
    --------
    >>> reports = epi.Reports(of="incidence", noise="poisson")
    >>> path = epi.sir().solve({"beta": 2, "gamma": 1, "N": 1000, "I0": 1}, times=[3, 6, 9])
    >>> reports.true_counts(path).round().tolist()
    [36.0, 336.0, 344.0]
    >>> reports.log_likelihood([20, None], [36, 336], {"rho": 0.5}).round(2).tolist()
    [-2.53, 0.0]
    """

    of: str
    noise: str | Pmf
    columns: Sequence[str] | str | None = None

    def __post_init__(self) -> None:
        checks.choice("of", self.of, _COLUMNS)
        if not isinstance(self.noise, Pmf):
            checks.choice("noise", self.noise, DISPERSIONS)
        given = _COLUMNS[self.of] if self.columns is None else self.columns
        names = given if isinstance(given, list | tuple) else [given]
        if not names or not all(isinstance(name, str | sp.Symbol) for name in names):
            raise TypeError(f"columns must be one or more names, not {checks.shown(self.columns)}")
        vars(self)["columns"] = tuple(dict.fromkeys(map(str, names)))

    @classmethod
    def from_pmf(
        cls,
        expr: sp.Expr,
        y: sp.Symbol,
        n: sp.Symbol,
        *,
        of: str = "incidence",
        columns: Any = None,
    ) -> Reports:
        """Make reports from a formula for P(report y | true count n), for y = 0, 1, 2, ...

        Its other symbols are the parameters. Each is taken to be a share, positive or of either
        sign, whichever keeps the sum at 1; a formula that does not sum to 1 is refused. It is
        compiled as its logarithm, so that a far outlier does not underflow. If it sums to 1 only
        for a whole n, a fractional one is rounded up or down at random.

        Parameters
        ----------
        expr : SymPy expression
            It may use what a model's rate may, and factorial, gamma, beta, binomial and
            KroneckerDelta.
        y, n : symbols
            Declare them nonnegative: SymPy would drop the case y = 0 of a positive y.
        of, columns
            As for `Reports`.

        Examples
        --------
        >>> y, n, rho, lost = sp.symbols("y n rho lost", nonnegative=True)
        >>> poisson = (rho * n) ** y * sp.exp(-rho * n) / sp.factorial(y)
        >>> zero_inflated = lost * sp.KroneckerDelta(y, 0) + (1 - lost) * poisson
        >>> reports = epi.Reports.from_pmf(zero_inflated, y, n, of="incidence")
        >>> reports.log_likelihood([0, 900], 100, {"rho": 0.5, "lost": 0.1}).round(2).tolist()
        [-2.3, -1755.76]
        """
        _density(pmf := checked_pmf(expr, y, n))  # so that a wrong one is refused now
        return cls(of=of, noise=pmf, columns=columns)

    @property
    def _density(self) -> Density:
        return _density(self.noise)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters: rho and any dispersion, or else those of the formula."""
        return tuple(self._density.scales)

    def _columns_among(self, names: Sequence[str]) -> list[int]:
        for column in self.columns or ():
            if column not in names:
                kind = "compartments" if self.of == "prevalence" else "flows"
                raise ValueError(
                    f"reports of {self.of} count {column!r}, which is not among {list(names)}; "
                    f"name the {kind} to count, as in Reports(..., columns=[...])"
                )
        return [list(names).index(column) for column in self.columns or ()]

    def true_counts(self, path: pd.DataFrame) -> pd.Series:
        """Return what there was to report at each time of a model's `solve` or `simulate`."""
        if not isinstance(path, pd.DataFrame):
            raise TypeError(f"path must be a model's table of results, not {checks.shown(path)}")
        counts = path.iloc[:, self._columns_among(list(path.columns))].sum(axis=1)
        if self.of != "prevalence":
            runs = counts.groupby(level="run") if "run" in path.index.names else counts
            counts = counts - runs.shift(fill_value=0)
        return counts.rename(self.of)

    def _numbers(self, true_counts: Any, parameters: Any) -> tuple[np.ndarray, list[float]]:
        if not hasattr(parameters, "keys"):
            raise TypeError(f"parameters must be a dict, not {checks.shown(parameters)}")
        if missing := [name for name in self.parameters if name not in parameters]:
            raise ValueError(f"parameters needs a value for {', '.join(missing)}")
        counts = checks.floats("true_counts", true_counts)
        if ((counts < 0) | (counts > 1e15)).any():
            raise ValueError(
                f"true_counts must lie from 0 to 1e15, not {checks.shown(true_counts)}"
            )
        given = [parameters[name] for name in self.parameters]
        return counts, self._density.checked(self.parameters, given)

    def sample(self, true_counts: Any, parameters: Any, *, rng: Seed = None) -> Any:
        """Draw a report of each true count; a Series keeps its index. Other parameters are ignored.

        Examples
        --------
        >>> epi.Reports(of="prevalence", noise="binomial").sample([0, 10], {"rho": 1}).tolist()
        [0, 10]
        """
        cases = self._density.sample(*self._numbers(true_counts, parameters), checks.generator(rng))
        if isinstance(true_counts, pd.Series):
            return pd.Series(cases, true_counts.index, name="cases")
        return cases

    def log_likelihood(self, cases: Any, true_counts: Any, parameters: Any) -> np.ndarray:
        """Return the log probability of each report: 0 for a gap, and −inf if it is impossible."""
        counts, values = self._numbers(true_counts, parameters)
        try:
            seen, counts = np.broadcast_arrays(np.asarray(cases, float), counts)
        except (TypeError, ValueError, OverflowError) as error:
            raise (TypeError if isinstance(error, TypeError) else ValueError)(
                f"cases must be a count or a gap for each true count, not {checks.shown(cases)}"
            ) from None
        gaps, seen = np.isnan(seen), np.nan_to_num(seen, posinf=-1)
        self._require_whole(seen)
        return np.where(gaps, 0.0, self._density.logliks(seen, counts, values))

    def _require_whole(self, cases: np.ndarray) -> None:
        if (wrong := cases[(cases < 0) | (cases % 1 > 0)]).size:
            raise ValueError(
                f"{self._density.name} reports are whole numbers of at least 0, not {wrong[0]:g}"
            )
