"""The probability of a report, given the true count.

Each density is written once, in SymPy. It is lambdified with its derivatives for the methods that
solve ODEs, and compiled for the filters' kernels.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from scipy import special
from sympy.codegen.cfunctions import log1p
from sympy.codegen.numpy_nodes import logaddexp

from epilib.dynamics.solvers import codegen
from epilib.foundations import checks
from epilib.inference.estimation.transforms import DISPERSION, SHARE, Scale
from epilib.inference.state_space.observation import normal_mass
from epilib.inference.state_space.observation.normal_mass import BELOW_ALL, log_normal_mass

DISPERSIONS = {
    "poisson": None,
    "binomial": None,
    "beta_binomial": "theta",
    "negative_binomial": "k",
    "rounded_normal": "psi",
}
# The report, the true count and the parameters, under the names that compiled code gives them.
Y, (N,) = codegen.TIME, codegen.numbered("x", 1)
RHO, D = codegen.numbered("p", 2)

_LARGEST_DISPERSION = 1e10
IN_KERNELS: dict[type, Callable] = {
    sp.loggamma: math.lgamma,
    log1p: math.log1p,
    logaddexp: np.logaddexp,
    sp.erfc: math.erfc,
    sp.UnevaluatedExpr: float,
    log_normal_mass: normal_mass.compiled_log_mass,
}
_IN_NUMPY = {
    "polygamma": lambda _, x: special.digamma(x),
    "loggamma": special.gammaln,
    "log_normal_mass": normal_mass.log_mass,
    "normal_mass_slope": normal_mass.slope,
}


def lambdified(arguments: Sequence[sp.Symbol], formulas: Any) -> Callable:
    """Return formulas of a density as a function of arrays."""
    function = sp.lambdify(arguments, formulas, [_IN_NUMPY, "scipy", "numpy"], cse=True)
    if not sp.Tuple(*sp.flatten([formulas])).has(sp.And, sp.Or):
        return function
    return lambda *arrays: function(*np.broadcast_arrays(*arrays))  # SymPy stacks the conditions


class Density(ABC):
    """A law of reports. Its methods take the parameters' `values` in the order of `scales`.

    Attributes
    ----------
    name : str
        What messages call it.
    scales : dict
        Each parameter's scale, by name.
    formula, guarded : SymPy expressions
        The log probability in the usual case; and also where it would be 0 log 0.
    is_capped : bool
        Whether no more can be reported than there are.
    needs_whole_counts : bool
        Whether a fractional true count is rounded up or down at random.
    """

    name: str
    scales: dict[str, Scale]
    formula: sp.Expr
    guarded: sp.Expr
    is_capped: bool
    needs_whole_counts: bool

    def __init__(self) -> None:
        self._in_lanes: dict[tuple, Any] = {}

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        """The parameters, as the formulas have them."""
        return codegen.numbered("p", len(self.scales))

    def in_lanes(self, varied: Iterable[int] = (), formula: sp.Expr | None = None) -> int:
        """Return the address of the log probability, or of another formula, compiled for lanes."""
        if (key := (tuple(varied), formula)) not in self._in_lanes:
            code = codegen.LaneCode(1, key[0], IN_KERNELS)
            result = code(self.guarded if formula is None else formula)
            self._in_lanes[key] = code.compile([f"out[j] = {result}"], len(self.scales))
        return self._in_lanes[key].address

    @cached_property
    def _with_slopes(self) -> Callable:
        slopes = [codegen.derivative(self.formula, x) for x in (N, *self.symbols)]
        return lambdified((Y, N, *self.symbols), [self.formula, *slopes])

    def _inside(self, values: Sequence[float]) -> Sequence[float]:
        """Return the values, kept from any end at which the derivatives are not finite."""
        return values

    @np.errstate(all="ignore")
    def score(
        self, cases: np.ndarray, counts: np.ndarray, values: Sequence[float], margin: float = 0.05
    ) -> list[np.ndarray]:
        """Return each log probability, and its derivatives by n and by each parameter.

        A capped report y is impossible for n ≤ y − 1. From `margin` above that, the result goes
        on along its tangent, so that a search meets a slope and not a wall.
        """
        formulas, values, least = (
            self._with_slopes,
            self._inside(values),
            np.maximum(counts, 1e-200),
        )
        if not self.needs_whole_counts:
            return [x + np.zeros(least.shape) for x in formulas(cases, least, *values)]
        fewest = cases * self.is_capped
        allowed = np.maximum(least, fewest - 1 + margin)
        below, share = np.divmod(allowed, 1)
        lower, upper = (formulas(cases, np.maximum(n, fewest), *values) for n in (below, below + 1))
        low = np.where(below < fewest, -np.inf, lower[0])
        loglik = np.logaddexp(low + np.log1p(-share), upper[0] + np.log(share))
        odds = np.exp(low - loglik), np.exp(np.minimum(upper[0] - loglik, 400))
        by_values = (
            (1 - share) * odds[0] * np.nan_to_num(x) + share * odds[1] * y
            for x, y in zip(lower[2:], upper[2:], strict=True)
        )
        by_log = (odds[1] - odds[0]) * allowed
        return [loglik + by_log * np.log(least / allowed), by_log / least, *by_values]

    def checked(self, names: Sequence[str], given: Sequence[Any]) -> list[float]:
        """Return the parameters' values, refusing any that the law does not allow."""
        ranges = zip(names, given, self.scales.values(), strict=True)
        return [float(checks.real(name, x, *scale.limits)) for name, x, scale in ranges]

    def sample(self, counts: np.ndarray, values: Sequence[float], rng: np.random.Generator) -> Any:
        """Draw a report of each true count."""
        if self.needs_whole_counts:
            counts = np.floor(counts + rng.random(counts.shape)).astype(np.int64)
        return self._draw(counts, values, rng)

    @abstractmethod
    def _draw(self, counts: np.ndarray, values: Sequence[float], rng: np.random.Generator) -> Any:
        """Do so for counts that the formula takes."""

    @abstractmethod
    def logliks(self, cases: np.ndarray, counts: np.ndarray, values: Sequence[float]) -> np.ndarray:
        """Return the log probability of each report; −inf if it is impossible."""

    @abstractmethod
    def moments(self, counts: np.ndarray, values: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of each report, and its variance, which is kept from 0."""

    @abstractmethod
    def information(
        self, cases: np.ndarray, counts: np.ndarray, values: Sequence[float], slopes: list
    ) -> list[list]:
        """Return vectors over n and the parameters, whose squares sum to a report's information.

        `slopes` are the derivatives from `score`.
        """


def _formulas(noise: str) -> tuple[sp.Expr, sp.Expr]:
    """Return the log probability of y reports of n, and their variance; d is the dispersion."""
    mean, log_factorial = RHO * N, lambda x: sp.loggamma(x + 1)

    def rising(a: sp.Expr, count: sp.Expr) -> sp.Expr:
        return sp.loggamma(a + count) - sp.loggamma(a)

    ways = log_factorial(N) - log_factorial(Y) - log_factorial(N - Y)
    if noise == "poisson":
        return Y * sp.log(mean) - mean - log_factorial(Y), mean
    if noise == "binomial":
        return ways + Y * sp.log(RHO) + (N - Y) * log1p(-RHO), mean * (1 - RHO)
    if noise == "beta_binomial":
        odds = rising(RHO * D, Y) + rising((1 - RHO) * D, N - Y) - rising(D, N)
        return ways + odds, mean * (1 - RHO) * (D + N) / (D + 1)
    if noise == "rounded_normal":
        variance = mean * (1 - RHO + D**2 * mean)
        low, high = ((Y + half - mean) / sp.sqrt(variance) for half in (-sp.S.Half, sp.S.Half))
        return log_normal_mass(sp.Piecewise((low, Y > 0), (BELOW_ALL, True)), high), variance
    # As k grows, the plain logarithm would lose the mean.
    tails = Y * sp.log(mean / (mean + D)) - D * log1p(mean / D)
    return rising(D, Y) - log_factorial(Y) + tails, mean + mean**2 / D


class Standard(Density):
    """One of the laws in `DISPERSIONS`. A true count n is reported with mean about ρ n."""

    def __init__(self, noise: str) -> None:
        super().__init__()
        self.name, self._is_normal = noise, noise == "rounded_normal"
        self.formula, self.variance = _formulas(noise)
        self.is_capped = self.needs_whole_counts = noise in ("binomial", "beta_binomial")
        self.scales = {"rho": SHARE}
        if dispersion := DISPERSIONS[noise]:
            self.scales[dispersion] = (
                Scale(0.0, usual=(0.03, 1.0)) if self._is_normal else DISPERSION
            )

    @cached_property
    def guarded(self) -> sp.Expr:
        """Spell out the certain and the impossible reports."""
        certain, impossible = sp.Eq(RHO * N, 0) & sp.Eq(Y, 0), sp.Eq(RHO * N, 0)
        if self.is_capped:
            certain |= sp.Eq(RHO, 1) & sp.Eq(Y, N)
            impossible |= sp.Eq(RHO, 1) | (Y > N)
        # The cases not reported are counted first, or n would swamp a small shape added to it.
        usual = self.formula.subs(N - Y, sp.UnevaluatedExpr(N - Y))
        usual = usual.xreplace({D: sp.Min(D, _LARGEST_DISPERSION)})
        return sp.Piecewise((0, certain), (-sp.oo, impossible), (usual, True), evaluate=False)

    @cached_property
    def scaled_variance(self) -> sp.Expr:
        """The variance of y / ρ, which estimates the true count."""
        return sp.expand(self.variance / RHO**2)

    @cached_property
    def _variance_with_slope(self) -> Callable:
        return lambdified((N, *self.symbols), [self.variance, self.variance.diff(D)])

    def _inside(self, values: Sequence[float]) -> list[float]:
        dispersion = (min(x, _LARGEST_DISPERSION) for x in values[1:])
        return [min(max(values[0], 1e-100), 1 - 1e-16), *dispersion]

    def checked(self, names: Sequence[str], given: Sequence[Any]) -> list[float]:
        """Return the parameters' values. Only ψ, of the dispersions, may be 0."""
        for name, value in zip(names[1:], given[1:], strict=True):
            checks.real(name, value, 0, _LARGEST_DISPERSION, exclusive=not self._is_normal)
        return super().checked(names, given)

    def dispersion_for(self, excess: float) -> float:
        """Return the dispersion that adds about `excess` × m² to the variance."""
        return math.sqrt(excess) if self._is_normal else 1 / excess

    def _draw(self, counts: np.ndarray, values: Sequence[float], rng: np.random.Generator) -> Any:
        rho, dispersion, shape = values[0], values[-1], counts.shape
        if self._is_normal:
            deviation = np.sqrt(self._variance_with_slope(counts, *values)[0])
            return np.clip(rng.normal(rho * counts, deviation).round(), 0, 1e18).astype(np.int64)
        if self.is_capped:
            varies = self.name == "beta_binomial" and 0 < rho < 1
            shapes = rho * dispersion, (1 - rho) * dispersion
            return rng.binomial(counts, rng.beta(*shapes, shape) if varies else rho)
        luck = rng.gamma(dispersion, 1 / dispersion, shape) if len(values) > 1 else 1
        return rng.poisson(rho * counts * luck)

    @np.errstate(all="ignore")
    def logliks(self, cases: np.ndarray, counts: np.ndarray, values: Sequence[float]) -> np.ndarray:
        """Return the log probability of each report; −inf if it is impossible."""
        rho = values[0]
        impossible = (cases > 0) & (rho * counts == 0)
        if self.is_capped:
            impossible |= (cases >= counts + 1) | ((rho == 1) & (cases <= counts - 1))
        found = self.score(cases, counts, values, 1e-9)[0]
        return np.where(impossible, -np.inf, np.minimum(found, 0.0))

    def _variance(self, counts: np.ndarray, values: Sequence[float]) -> tuple:
        variance, slope = self._variance_with_slope(counts, *values)
        floor = 0.1 * (self.is_capped or self._is_normal) * np.minimum(counts, 1)
        return variance + floor + 1e-250, slope

    def moments(self, counts: np.ndarray, values: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """Return ρ n and the variance; for the normal, those before it is rounded."""
        return values[0] * counts, self._variance(counts, values)[0]

    def information(
        self, cases: np.ndarray, counts: np.ndarray, values: Sequence[float], slopes: list
    ) -> list[list]:
        """Return Fisher's information of a normal report: ∇m ∇mᵀ / v + (v′ / v)² / 2."""
        variance, widening = self._variance(counts, values)
        roots = [[values[0] / np.sqrt(variance), counts / np.sqrt(variance), 0]]
        if len(values) > 1:
            roots.append([0, 0, widening / variance / math.sqrt(2)])
        if self.is_capped:  # a true count that only just allows its report is on a cliff
            roots.append([np.where(counts < cases, np.sqrt(abs(slopes[0]) / counts), 0), 0, 0])
        return roots
