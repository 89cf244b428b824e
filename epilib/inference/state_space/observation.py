"""The observation model: how true counts become reported ones.

Each density is written once, in `_density`. It is lambdified with its derivatives for the methods
that solve ODEs, and compiled for the filters' kernels.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sympy as sp
from scipy import special
from sympy.codegen.cfunctions import log1p

from epilib.dynamics.solvers.codegen import compile_scalar
from epilib.foundations import checks
from epilib.foundations.checks import Seed

_COLUMNS = {"incidence": "infection", "mortality": "recovery", "prevalence": "I"}
_DISPERSIONS = {
    "poisson": None,
    "binomial": None,
    "beta_binomial": "theta",
    "negative_binomial": "k",
}

_CAPPED = ("binomial", "beta_binomial")  # which report no more than there are

_Y, _N, _RHO, _D = sp.symbols("y n rho d", positive=True)


def _density(noise: str) -> tuple[sp.Expr, sp.Expr]:
    """Return the log probability of y reports of n, and their variance; d is the dispersion."""
    mean, log_factorial = _RHO * _N, lambda x: sp.loggamma(x + 1)

    def rising(a: sp.Expr, count: sp.Expr) -> sp.Expr:
        return sp.loggamma(a + count) - sp.loggamma(a)

    ways = log_factorial(_N) - log_factorial(_Y) - log_factorial(_N - _Y)
    if noise == "poisson":
        return _Y * sp.log(mean) - mean - log_factorial(_Y), mean
    if noise == "binomial":
        return ways + _Y * sp.log(_RHO) + (_N - _Y) * log1p(-_RHO), mean * (1 - _RHO)
    if noise == "beta_binomial":
        odds = rising(_RHO * _D, _Y) + rising((1 - _RHO) * _D, _N - _Y) - rising(_D, _N)
        return ways + odds, mean * (1 - _RHO) * (_D + _N) / (_D + 1)
    # As k grows, the plain logarithm would lose the mean.
    tails = _Y * sp.log(mean / (mean + _D)) - _D * log1p(mean / _D)
    return rising(_D, _Y) - log_factorial(_Y) + tails, mean + mean**2 / _D


@cache
def _lambdified(noise: str) -> tuple[Callable, Callable]:
    """Return the log probability with its derivatives, and the variance with one of its own."""
    loglik, variance = _density(noise)
    modules = [{"polygamma": lambda _, x: special.digamma(x), "loggamma": special.gammaln}, "numpy"]
    slopes = [loglik.diff(x) for x in (_N, _RHO, _D)]
    return (
        sp.lambdify((_Y, _N, _RHO, _D), [loglik, *slopes], modules, cse=True),
        sp.lambdify((_N, _RHO, _D), [variance, variance.diff(_D)], "numpy"),
    )


class LogDensity(NamedTuple):
    """The addresses of a report's log probability, in two parts, for `codegen.call_scalar`.

    The `constant` part takes (y, d), and so may serve many particles. The `varying` part takes
    (y, n, ρ, d).
    """

    constant: int
    varying: int


@cache
def _compiled_density(noise: str) -> tuple[Any, Any]:
    y, n, rho, d = reals = sp.symbols("y n rho d", real=True)
    formula = _density(noise)[0].xreplace(dict(zip((_Y, _N, _RHO, _D), reals, strict=True)))
    constant, varying = formula.as_independent(n, rho, as_Add=True)
    # The cases not reported are counted first, or n would swamp a small shape that is added to it.
    varying = varying.subs(n - y, sp.UnevaluatedExpr(n - y))
    certain, impossible = sp.Eq(rho * n, 0) & sp.Eq(y, 0), sp.Eq(rho * n, 0)
    if noise in _CAPPED:
        certain |= sp.Eq(rho, 1) & sp.Eq(y, n)
        impossible |= sp.Eq(rho, 1) | (y > n)
    varying = sp.Piecewise(
        (-constant, certain), (-sp.oo, impossible), (varying, True), evaluate=False
    )
    return compile_scalar(constant, (y, d)), compile_scalar(varying, reals)


@cache
def log_density(noise: str) -> LogDensity:
    """Return the density of a kind of noise, as the kernels call it."""
    return LogDensity(*(part.address for part in _compiled_density(noise)))


@cache
def scaled_variance(noise: str) -> Any:
    """Return the compiled variance of y / ρ, an estimate of the true count, by (n, ρ, d)."""
    return compile_scalar(sp.expand(_density(noise)[1] / _RHO**2), (_N, _RHO, _D))


@dataclass(frozen=True, kw_only=True)
class Reports:
    """What was counted, and with what noise. A true count n is reported with mean m = ρ n.

    Parameters
    ----------
    of : "incidence", "mortality" or "prevalence"
        The infections in the interval before a report, the removals in it, or the number infective
        at its end.
    noise : "poisson", "binomial", "beta_binomial" or "negative_binomial"
        All have the parameter rho. The beta-binomial's chance of a report is Beta(ρθ, (1 − ρ)θ),
        with the parameter theta. The negative binomial has variance m + m² / k. The two binomials
        round a fractional n up or down at random, keeping its mean.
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
    noise: str
    columns: Sequence[str] | str | None = None

    def __post_init__(self) -> None:
        checks.choice("of", self.of, _COLUMNS)
        checks.choice("noise", self.noise, _DISPERSIONS)
        given = _COLUMNS[self.of] if self.columns is None else self.columns
        names = given if isinstance(given, list | tuple) else [given]
        if not names or not all(isinstance(name, str | sp.Symbol) for name in names):
            raise TypeError(f"columns must be one or more names, not {checks.shown(self.columns)}")
        vars(self)["columns"] = tuple(dict.fromkeys(map(str, names)))

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters: rho, and any dispersion."""
        return tuple(filter(None, ["rho", _DISPERSIONS[self.noise]]))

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

    def _numbers(self, true_counts: Any, parameters: Any) -> tuple[np.ndarray, float, float]:
        if not hasattr(parameters, "keys"):
            raise TypeError(f"parameters must be a dict, not {checks.shown(parameters)}")
        if missing := [name for name in self.parameters if name not in parameters]:
            raise ValueError(f"parameters needs a value for {', '.join(missing)}")
        counts = checks.floats("true_counts", true_counts)
        if ((counts < 0) | (counts > 1e15)).any():
            raise ValueError(
                f"true_counts must lie from 0 to 1e15, not {checks.shown(true_counts)}"
            )
        rho, *rest = self.parameters
        dispersions = [
            checks.real(name, parameters[name], 0, 1e10, exclusive=True) for name in rest
        ]
        return counts, float(checks.real(rho, parameters[rho], 0, 1)), float([*dispersions, 1][0])

    def sample(self, true_counts: Any, parameters: Any, *, rng: Seed = None) -> Any:
        """Draw a report of each true count; a Series keeps its index. Other parameters are ignored.

        Examples
        --------
        >>> epi.Reports(of="prevalence", noise="binomial").sample([0, 10], {"rho": 1}).tolist()
        [0, 10]
        """
        (counts, rho, dispersion) = self._numbers(true_counts, parameters)
        stream = checks.generator(rng)
        if self._is_capped:
            whole = np.floor(counts + stream.random(counts.shape)).astype(np.int64)
            varies = self.noise == "beta_binomial" and 0 < rho < 1
            shapes = rho * dispersion, (1 - rho) * dispersion
            cases = stream.binomial(whole, stream.beta(*shapes, counts.shape) if varies else rho)
        else:
            luck = (
                stream.gamma(dispersion, 1 / dispersion, counts.shape)
                if self._has_dispersion
                else 1
            )
            cases = stream.poisson(rho * counts * luck)
        if isinstance(true_counts, pd.Series):
            return pd.Series(cases, true_counts.index, name="cases")
        return cases

    def log_likelihood(self, cases: Any, true_counts: Any, parameters: Any) -> np.ndarray:
        """Return the log probability of each report: 0 for a gap, and −inf if it is impossible."""
        counts, rho, dispersion = self._numbers(true_counts, parameters)
        try:
            seen, counts = np.broadcast_arrays(np.asarray(cases, float), counts)
        except (TypeError, ValueError, OverflowError) as error:
            raise (TypeError if isinstance(error, TypeError) else ValueError)(
                f"cases must be a count or a gap for each true count, not {checks.shown(cases)}"
            ) from None
        gaps, seen = np.isnan(seen), np.nan_to_num(seen, posinf=-1)
        self._require_whole(seen)
        logliks = self._score(seen, counts, rho, dispersion, 1e-9)[0]
        impossible = (seen > 0) & (rho * counts == 0)
        if self._is_capped:
            impossible |= (seen >= counts + 1) | ((rho == 1) & (seen <= counts - 1))
        return np.where(gaps, 0.0, np.where(impossible, -np.inf, np.minimum(logliks, 0.0)))

    @property
    def _is_capped(self) -> bool:
        """Whether no more can be reported than there are."""
        return self.noise in _CAPPED

    @property
    def _has_dispersion(self) -> bool:
        return len(self.parameters) > 1

    def _require_whole(self, cases: np.ndarray) -> None:
        if (wrong := cases[(cases < 0) | (cases % 1 > 0)]).size:
            raise ValueError(
                f"{self.noise} reports are whole numbers of at least 0, not {wrong[0]:g}"
            )

    def _score(
        self,
        cases: np.ndarray,
        counts: np.ndarray,
        rho: float,
        dispersion: float,
        margin: float = 0.05,
    ) -> tuple:
        """Return each log probability and its derivatives by n, ρ and the dispersion.

        A binomial report y is impossible for n ≤ y − 1. From `margin` above that, the result goes
        on along its tangent, so that a search meets a slope and not a wall.
        """
        formulas, rho = _lambdified(self.noise)[0], min(max(rho, 1e-100), 1 - 1e-16)
        if not self._is_capped:
            loglik, *slopes = formulas(cases, np.maximum(counts, 1e-200), rho, dispersion)
            return loglik, slopes[0], slopes[1], slopes[2] + 0 * loglik
        least = np.maximum(counts, 1e-200)
        allowed = np.maximum(least, cases - 1 + margin)
        below, share = np.divmod(allowed, 1)
        lower, upper = (
            formulas(cases, np.maximum(n, cases), rho, dispersion) for n in (below, below + 1)
        )
        low = np.where(below < cases, -np.inf, lower[0])
        with np.errstate(divide="ignore"):
            loglik = np.logaddexp(low + np.log1p(-share), upper[0] + np.log(share))
        odds = np.exp(low - loglik), np.exp(np.minimum(upper[0] - loglik, 400))
        by_rho, by_dispersion = (
            (1 - share) * odds[0] * lower[i] + share * odds[1] * upper[i] for i in (2, 3)
        )
        by_log = (odds[1] - odds[0]) * allowed
        return loglik + by_log * np.log(least / allowed), by_log / least, by_rho, by_dispersion

    def _variance(self, counts: np.ndarray, rho: float, dispersion: float) -> tuple:
        """Return the variance of each report, kept from 0, and its derivative by the dispersion."""
        variance, slope = _lambdified(self.noise)[1](counts, rho, dispersion)
        return variance + 0.1 * self._is_capped * np.minimum(counts, 1) + 1e-250, slope
