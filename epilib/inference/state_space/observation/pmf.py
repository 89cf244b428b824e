"""A user's own law of reports. What it needs beyond its formula is found by summing that."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from epilib.dynamics.solvers import codegen
from epilib.foundations import checks
from epilib.foundations.progress import Progress
from epilib.inference.estimation.transforms import SHARE, Scale
from epilib.inference.state_space.observation.densities import IN_KERNELS, Density, N, Y, lambdified
from epilib.inference.state_space.observation.logarithms import logarithm
from epilib.inference.state_space.observation.normal_mass import BELOW_ALL

_FIRST = np.arange(256.0)  # reports that are always summed
_MOST_TERMS, _TERMS_IN_A_TRIAL = 2**24, 2**16
_TRIAL_COUNTS = np.array([7.0, 1.0, 40.0, 2.0, 0.0])
_MOST_PARAMETERS = 8


class Pmf(NamedTuple):
    """P(report y | true count n), as the user wrote it."""

    formula: sp.Expr
    y: sp.Symbol
    n: sp.Symbol


def checked_pmf(expr: Any, y: Any, n: Any) -> Pmf:
    """Check the arguments of `Reports.from_pmf`."""
    if not isinstance(expr, sp.Expr):
        raise TypeError(f"expr must be a SymPy expression, not {checks.shown(expr)}")
    for name, symbol in [("y", y), ("n", n)]:
        if not isinstance(symbol, sp.Symbol):
            raise TypeError(f"{name} must be a SymPy symbol, not {checks.shown(symbol)}")
        if symbol not in expr.free_symbols or y == n:
            raise ValueError(f"{name} must be a symbol of its own in expr, and {symbol} is not")
    if len(set(map(str, expr.free_symbols))) < len(expr.free_symbols):
        raise ValueError("expr holds two different symbols of one name; declare each once")
    if undefined := sorted(map(str, expr.atoms(AppliedUndef))):
        raise ValueError(f"expr holds {undefined[0]}, a function with no formula")
    if len(expr.free_symbols) > 2 + _MOST_PARAMETERS:
        raise ValueError(f"expr may hold at most {_MOST_PARAMETERS} parameters")
    return Pmf(expr, y, n)


def _compilable(formula: sp.Expr) -> sp.Expr:
    """Write indicators as cases, and drop the tests that a report is whole."""
    formula = formula.replace(sp.Contains, lambda *_: sp.true)
    return codegen.simplest(
        formula.replace(sp.KroneckerDelta, lambda a, b: sp.Piecewise((1, sp.Eq(a, b)), (0, True)))
    )


class FromPmf(Density):
    """The density of a `Pmf`. Each parameter's range is the one in which it sums to 1."""

    def __init__(self, pmf: Pmf) -> None:
        super().__init__()
        own = sorted(pmf.formula.free_symbols - {pmf.y, pmf.n}, key=str)
        self.name, self.scales = "this pmf's", dict.fromkeys(map(str, own), Scale())
        ours = dict(zip([pmf.y, pmf.n, *own], [Y, N, *self.symbols], strict=True))
        self.formula = self.guarded = logarithm(_compilable(pmf.formula).xreplace(ours))
        try:
            codegen.LaneCode(1, (), IN_KERNELS)(self.formula)
        except ValueError as error:
            advice = ", factorial, gamma, beta, binomial and KroneckerDelta"
            raise ValueError(f"expr {error}{advice}".replace("a rate", "it")) from None
        self._logs = lambdified((Y, N, *self.symbols), self.formula)
        values = self._allowed_values()
        if np.isinf(self._at(_FIRST, 0.0, values)).all():  # 0 / 0, say: none is reported of none
            cases = (0, sp.Eq(N, 0) & sp.Eq(Y, 0)), (10 * BELOW_ALL, sp.Eq(N, 0))
            self.guarded = sp.Piecewise(*cases, (self.formula, True), evaluate=False)
            self._logs = lambdified((Y, N, *self.symbols), self.guarded)
        if fault := self._fault(values):
            raise ValueError(fault)
        for i, symbol in enumerate(own):
            negative, large = (
                not self._fault([*values[:i], x, *values[i + 1 :]]) for x in (-0.43, 1.71)
            )
            positive = Scale(0.0, largest=1e8) if large or values[i] > 1 else SHARE
            signed = negative and not symbol.is_nonnegative
            self.scales[symbol.name] = Scale(unit=1.0) if signed else positive
        self.needs_whole_counts = bool(self._fault(values, np.array([0.5, 1.5, 6.3])))
        self.is_capped = not np.exp(self._at(_FIRST[8:], 7.0, values)).any()
        self.needs_whole_counts |= self.is_capped

    def _allowed_values(self) -> list[float]:
        """Return values at which the formula is a pmf, trying shares first; or else refuse it."""
        options = [(0.37 / 1.3**i, 2.3 + 0.7 * i, 50.0 + 10 * i) for i in range(len(self.scales))]
        for values in sorted(itertools.product(*options), key=sum)[:80]:
            if not self._fault(values, _TRIAL_COUNTS[:-1]):
                return list(values)
        raise ValueError(self._fault([share for share, *_ in options]))

    @np.errstate(all="ignore")
    def _at(self, cases: Any, counts: Any, values: Sequence[float]) -> np.ndarray:
        logs = (
            self._logs(np.asarray(cases), np.asarray(counts), *np.array(values, float))
            + 0.0 * cases
        )
        return np.where(logs > BELOW_ALL, logs, -np.inf)

    def _mode(self, count: float, values: Sequence[float]) -> float:
        """Return the likeliest report beyond the first few."""
        grid = np.union1d(
            np.geomspace(len(_FIRST), 1e15, 300).round(), max(count // 1, len(_FIRST))
        )
        while len(grid) > 3:
            best = self._at(grid, count, values).argmax()
            low, mode, high = grid[np.clip([best - 1, best, best + 1], 0, len(grid) - 1)]
            grid = np.union1d(np.linspace(low, high, 100).round(), mode)
        return mode

    @np.errstate(over="ignore")
    def _table(
        self, count: float, values: Sequence[float], most: int = _MOST_TERMS
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the reports that hold all the probability, and theirs; or refuse the formula."""
        reports, chances = [_FIRST], [np.exp(self._at(_FIRST, count, values))]
        total, slack, reach = chances[0].sum(), 1e-6 + 1e-13 * count, 0
        mode = self._mode(count, values) if abs(total - 1) > 1e-12 else None
        while mode is not None and reach < most / 2 and total < 1 + slack:
            steps = np.arange(reach, reach := max(2 * reach, 256))
            ring = np.append(mode + steps, mode - 1 - steps)
            reports.append(ring[ring >= len(_FIRST)])
            chances.append(np.exp(self._at(reports[-1], count, values)))
            total += (gain := chances[-1].sum())
            if gain < 1e-11 and total > 1 - slack:
                break
        if not abs(total - 1) < slack:
            named = "".join(f", {x} = {v:.4g}" for x, v in zip(self.scales, values, strict=True))
            found = f"{total:.7g} or more" if total > 1 else f"{total:.7g}"
            found += f" over {most:,} reports, which is the limit" * bool(
                total < 1 and gain > 1e-11
            )
            raise ValueError(
                "the probabilities of the reports 0, 1, 2, ... must sum to 1, with none negative, "
                f"but for the true count {count:g}{named} they sum to {found}"
            )
        return np.concatenate(reports), np.concatenate(chances)

    def _fault(
        self, values: Sequence[float], counts: Any = _TRIAL_COUNTS, most: int = _TERMS_IN_A_TRIAL
    ) -> str | None:
        try:
            for count in counts:
                self._table(count, values, most)
        except ValueError as error:
            return str(error)
        return None

    def checked(self, names: Sequence[str], given: Sequence[Any]) -> list[float]:
        """Return the parameters' values, if the probabilities then sum to 1."""
        values = super().checked(names, given)
        if fault := self._fault(values, most=_MOST_TERMS):
            raise ValueError(fault)
        return values

    def _draw(self, counts: np.ndarray, values: Sequence[float], rng: np.random.Generator) -> Any:
        order, levels = counts.argsort(axis=None), rng.random(counts.size)
        distinct, firsts = np.unique(counts.ravel()[order], return_index=True)
        cases = np.empty(counts.size, np.int64)
        with Progress("sampling", len(distinct)) as progress:
            for count, places in zip(distinct, np.split(order, firsts[1:]), strict=False):
                reports, chances = self._table(float(count), values)
                sums = chances.cumsum()
                cases[places] = reports[sums.searchsorted(levels[places] * sums[-1])]
                progress.advance()
        return cases.reshape(counts.shape)[()]

    @np.errstate(divide="ignore")
    def logliks(self, cases: np.ndarray, counts: np.ndarray, values: Sequence[float]) -> np.ndarray:
        """Return the log probability of each report; −inf if it is impossible."""
        below, share = np.divmod(counts, 1) if self.needs_whole_counts else (counts, 0.0)
        low, high = (self._at(cases, n, values) for n in (below, below + 1))
        return np.minimum(np.logaddexp(low + np.log1p(-share), high + np.log(share)), 0.0)

    def moments(self, counts: np.ndarray, values: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the variances, interpolated between two dozen true counts."""
        ends = (
            1 + np.floor(np.nanmin(counts, initial=1e15)),
            1 + np.ceil(np.nanmax(counts, initial=0)),
        )
        nodes, rows = np.unique(np.geomspace(min(ends), ends[1], 24).round() - 1), []
        for reports, chances in (self._table(count, values) for count in nodes):
            rows.append([mean := chances @ reports, math.sqrt(chances @ (reports - mean) ** 2)])
        means, deviations = (np.interp(counts, nodes, x) for x in np.transpose(rows))
        return means, deviations**2 + 1e-250

    def information(
        self, cases: np.ndarray, counts: np.ndarray, values: Sequence[float], slopes: list
    ) -> list[list]:
        """Return the square of the score, cut back to the curvature where a report is far out."""
        nudge = 1e-3 * counts + max(self.needs_whole_counts, 1e-9)
        bend = abs(self.score(cases, counts + nudge, values)[1] - slopes[0]) / nudge
        residuals = slopes[0] ** 2 / (np.maximum(bend, abs(slopes[0]) / (counts + nudge)) + 1e-300)
        # On average that halves it.
        return [[slope * np.sqrt(2 / np.maximum(residuals, 1)) for slope in slopes]]
