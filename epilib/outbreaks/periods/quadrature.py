"""Expectations under a density, by the double-exponential trapezoid rule.

The rule is that of Takahasi and Mori (1974, Publ. RIMS Kyoto Univ. 9).

Each smooth piece of the density is stretched over the whole line, t = t(u) with u = centre + width
× sinh(x). Singular ends and heavy tails then decay so fast in x that the trapezoid rule doubles its
digits whenever its step is halved. All weights are positive.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from epilib.foundations.checks import Scalar
from epilib.foundations.interrupts import interpolate, mp, optimize, sp
from epilib.foundations.progress import Progress
from epilib.foundations.symbolic import compiled, dummy, exactly, to_mpf

_COARSEST = 0.25
_NEGLIGIBLE_LOG_WEIGHT = -720.0
_MOST_NODES = 2**20
_MOST_MPMATH_NODES = 2**17
_CHECKED_NODES = 256


class Formula(NamedTuple):
    """A density in dummy("t") on an interval where it is smooth, and its parameters' values."""

    density: sp.Expr
    low: sp.Expr
    high: sp.Expr
    values: tuple[tuple[sp.Symbol, Scalar], ...] = ()


@lru_cache(maxsize=64)
def _stretched(density: sp.Expr, low: sp.Expr, high: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Return t(u) and the weight f(t) dt/du."""
    u = dummy("u", "real")
    time = low + sp.exp(u) if high == sp.oo else low + (high - low) / (1 + sp.exp(-u))
    return time, density.subs(dummy("t"), time) * time.diff(u)


class Piece:
    """A density on an interval where it is smooth.

    `bulk` is the centre and width of its mass in u; without it the piece is searched. `in_doubles`
    takes u - centre to t and the weight's logarithm, and then `formula` is called only for many
    digits; without it the piece is evaluated in mpmath, or checked against that.
    """

    def __init__(
        self,
        formula: Callable[[], Formula],
        bulk: tuple[float, float] | None = None,
        in_doubles: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None,
    ) -> None:
        self._formula, self._in_doubles = formula, in_doubles
        self._numbers: dict[int, list[mp.mpf]] = {}
        self._nodes: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.least_level = 3  # a coarser rule might step over a peak
        self._one_mode = bulk is not None
        self.centre, self.width = bulk or self._find_bulk()

    @cached_property
    def _symbolic(self) -> tuple:
        """The stretched formulas, their arguments and values, and which ends are inner."""
        density, low, high, values = self._formula()
        arguments = dummy("u", "real"), *dict(values)
        return _stretched(density, low, high), arguments, values, (low != 0, high != sp.oo)

    def _at(self, u: mp.mpf) -> tuple[mp.mpf, mp.mpf]:
        """Return t and the weight, at the current precision."""
        formulas, arguments, values, inner_ends = self._symbolic
        # Near an end the density may subtract nearly equal numbers.
        spare = int(1.5 * abs(u)) if inner_ends[u > 0] else min(int(1.5 * abs(u)), 320)
        with mp.workprec(mp.mp.prec + 64 * (spare // 64 + 1)):
            if mp.mp.prec not in self._numbers:
                self._numbers[mp.mp.prec] = [to_mpf(value) for _, value in values]
            evaluate = compiled(formulas, arguments, "mpmath")
            time, weight = map(mp.mpmathify, evaluate(u, *self._numbers[mp.mp.prec]))
        if mp.im(weight) or mp.re(weight) < -1e-90 or not mp.isfinite(weight):
            raise ValueError(
                f"expr is not a density: it is negative or not real at {mp.nstr(time, 6)}"
            )
        return time, max(mp.re(weight), mp.mpf(0))

    def node(self, x: float) -> tuple[mp.mpf, mp.mpf]:
        """Return t and f(t) dt/dx, at the current precision."""
        time, weight = self._at(self.centre + self.width * mp.sinh(x))
        return time, weight * self.width * mp.cosh(x)

    def _find_bulk(self) -> tuple[float, float]:
        def log_integrand(u: float) -> float:
            return max(float(mp.log(self._at(mp.mpf(u))[1])), -1e100)

        seen = {0.0: log_integrand(0.0)}
        for sign in (1, -1):
            for u in sign * np.arange(0.125, 50, 0.125):
                seen[u] = log_integrand(u)
                if seen[u] < min(seen[u - sign * 0.125], -1e6):
                    break
        best = max(seen, key=seen.__getitem__)
        centre = optimize.minimize_scalar(
            lambda u: -log_integrand(u),
            bounds=(best - 0.125, best + 0.125),
            options={"xatol": 1e-12},
        ).x
        width, at_mode = 1.0, log_integrand(centre)
        while (
            width > 1e-12
            and min(log_integrand(centre + width), log_integrand(centre - width)) < at_mode - 2
        ):
            width /= 2
        return float(centre), width

    def _by_mpmath(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = np.empty((2, len(x)))
        with mp.workprec(100), Progress("tabulating the density", len(x)) as progress:
            for i, point in enumerate(x):
                pairs[:, i] = [float(value) for value in self.node(point)]
                progress.advance()
        return pairs[0], pairs[1]

    def _by_numpy_where_it_agrees(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what `_by_mpmath` does, but call it only where doubles cancel or overflow."""
        formulas, arguments, values, _ = self._symbolic
        u, numbers = self.centre + self.width * np.sinh(x), [float(value) for _, value in values]
        try:
            with warnings.catch_warnings(action="ignore"):
                pairs = np.array(compiled(formulas, arguments, "numpy")(u, *numbers))
            pairs = pairs.astype(float, casting="safe")
        except (ArithmeticError, NameError, NotImplementedError, TypeError, ValueError):
            return self._by_mpmath(x)
        pairs[1] *= self.width * np.cosh(x)
        checked = np.linspace(0, len(x) - 1, _CHECKED_NODES).astype(int)
        agree = np.isclose(pairs[:, checked], self._by_mpmath(x[checked]), 1e-13, 1e-305).all(0)
        # One node may agree by luck, so three on each side must.
        doubted = np.convolve(~agree, np.ones(6), "same")[checked.searchsorted(range(len(x)))] > 0
        doubted |= ~((pairs >= 0) & np.isfinite(pairs)).all(0)
        pairs[:, doubted] = self._by_mpmath(x[doubted])
        return pairs[0], pairs[1]

    @np.errstate(all="ignore")
    def _evaluate(self, x: np.ndarray, quickly: bool = False) -> tuple[np.ndarray, np.ndarray]:
        if self._in_doubles:
            time, log_weight = self._in_doubles(self.width * np.sinh(x))
            weight = np.exp(log_weight) * self.width * np.cosh(x)
        elif quickly and len(x) > 2 * _CHECKED_NODES:
            time, weight = self._by_numpy_where_it_agrees(x)
        else:
            time, weight = self._by_mpmath(x)
        return np.minimum(time, 1e300), np.nan_to_num(weight)

    @np.errstate(all="ignore")
    def _log_weight(self, x: float) -> float:
        if self._in_doubles:
            log_weight = self._in_doubles(np.array([self.width * math.sinh(x)]))[1][0]
            return log_weight + math.log(self.width * math.cosh(x))
        return mp.log(self.node(x)[1])

    def reach(self, log_weight: float) -> tuple[int, int]:
        """Return, in coarsest steps, how far out the weights stay above exp(log_weight)."""
        ends = []
        for sign in (-1, 1):
            step = last = 0
            # Look a little past the first negligible node, for a second mode.
            while True:
                step += sign
                if abs(step) > 160:
                    raise ValueError("expr is not a density: its integral does not converge")
                x = step * _COARSEST
                if self._log_weight(x) > log_weight:
                    last = step
                elif self._one_mode or self.width * math.sinh(abs(x)) > 4:
                    break
            ends.append(last + sign)
        return ends[0], ends[1]

    @cached_property
    def _span(self) -> tuple[int, int]:
        return self.reach(_NEGLIGIBLE_LOG_WEIGHT)

    def nodes(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Return t and f(t) dt/dx at the nodes that halving the step `level` times adds."""
        if level not in self._nodes:
            x = _new_points(self._span, level)
            if 2 * len(x) > (_MOST_NODES if self._in_doubles else _MOST_MPMATH_NODES):
                raise ValueError(
                    "quadrature does not converge for this period. If its density has a kink, a "
                    "jump or a narrow second peak, split it there with sympy.Piecewise"
                )
            self._nodes[level] = self._evaluate(x, quickly=True)
        return self._nodes[level]

    def rough_mass(self) -> float:
        """Return the coarsest rule's `mass`, which is far off if the rule has lost the density."""
        with np.errstate(over="ignore"):
            return float(self.nodes(0)[1].sum() * _COARSEST)

    @cached_property
    def mass(self) -> float:
        """The integral of the density over this piece."""
        (total,) = expectation([self], lambda _, weights: weights.sum(keepdims=True))
        self.least_level = len(self._nodes) - 1
        return float(total)

    def moment(self, order: int) -> float:
        """Return the integral of t^order f(t); infinity if the tail shows no sign of ending."""

        def weighted_sum(time: np.ndarray, weights: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return np.exp(order * np.log(time) + np.log(weights)).sum(keepdims=True)

        time, weight = self.node(self._span[1] * _COARSEST)
        if time**order * weight > 1e-20 * float(weighted_sum(*self.nodes(0))[0]):
            return math.inf
        return float(expectation([self], weighted_sum)[0])

    @cached_property
    def quantile_table(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cumulative mass and t on a fine grid."""
        level = max(self.least_level if self.mass else 0, 6)
        coarse = (
            np.arange(self._span[0] << level, (self._span[1] << level) + 1) * _COARSEST / 2**level
        )
        time, weight = self._evaluate(coarse)
        fine = np.linspace(coarse[0], coarse[-1], 2**18)
        mass = interpolate.CubicSpline(coarse, weight).antiderivative()(fine)
        with np.errstate(over="ignore"):  # in the slopes of times that underflow
            return np.maximum.accumulate(mass), interpolate.PchipInterpolator(coarse, time)(fine)


def _new_points(span: tuple[int, int], level: int) -> np.ndarray:
    steps = np.arange(span[0] << level, (span[1] << level) + 1)
    return (steps[1::2] if level else steps) * (_COARSEST / 2**level)


def expectation(
    pieces: Sequence[Piece], weighted_sum: Callable[[np.ndarray, np.ndarray], np.ndarray],
    floor: float = 1e-280,
) -> np.ndarray:  # fmt: skip
    """Integrate a positive vector function, given as (t, weights) -> its weighted sum.

    Every entry above `floor` is resolved, relative to its own size.
    """
    total = np.zeros(1)
    for piece in pieces:
        level, estimate = 0, weighted_sum(*piece.nodes(0)) * _COARSEST
        while True:
            level += 1
            added = weighted_sum(*piece.nodes(level)) * (_COARSEST / 2**level)
            change, estimate = abs(added - estimate / 2), added + estimate / 2
            # The error of the finer rule is about the square of the change.
            if level >= piece.least_level and (change <= 1e-9 * estimate + floor).all():
                break
        total = total + estimate
    return total


def laplace_on_grid(pieces: Sequence[Piece], step: mp.mpf, count: int) -> list[mp.mpf]:
    """Return E[exp(-i step D)] for i in range(count), at the current precision."""
    bits, totals = mp.mp.prec, np.zeros(count, object)

    def summed(piece: Piece, points: np.ndarray, progress: Progress) -> np.ndarray:
        sums = np.zeros(count, object)
        for x in points:
            time, weight = piece.node(x)
            # exp of an astronomical argument is slow, and zero for every purpose.
            ratio = mp.exp(-step * time) if step * time < 1e15 else mp.mpf(0)
            sums += np.multiply.accumulate(np.array([weight] + [ratio] * (count - 1), object))
            progress.advance()
        return sums

    with mp.workprec(bits + 20), Progress("quadrature") as progress:
        for piece in pieces:
            # The least of the integrals decides how far into the tails the nodes must go.
            least = summed(piece, _new_points(piece.reach(-bits), 0), progress)[-1]
            depth = float(max(mp.log(least), -1e7)) - bits
            span = piece.reach(min(depth, _NEGLIGIBLE_LOG_WEIGHT))
            level, estimate = 0, summed(piece, _new_points(span, 0), progress) * _COARSEST
            while True:
                level += 1
                added = summed(piece, _new_points(span, level), progress) * (_COARSEST / 2**level)
                change, estimate = abs(added - estimate / 2), added + estimate / 2
                if (
                    level >= piece.least_level
                    and (change <= estimate * mp.ldexp(1, -int(0.7 * bits))).all()
                ):
                    break
            totals += estimate
        return list(totals / totals[0])


def sample(
    pieces: Sequence[Piece], size: int | tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Draw from the density by inverting its tabulated distribution function."""
    masses, times, before = [], [], 0.0
    for piece in pieces:
        mass, time = piece.quantile_table
        masses.append(before + mass)
        times.append(time)
        before += mass[-1]
    return np.interp(rng.random(size) * before, np.concatenate(masses), np.concatenate(times))


def smooth_pieces(density: sp.Expr, t: sp.Symbol) -> list[tuple[sp.Expr, sp.Expr, sp.Expr]]:
    """Split a density at its jumps and kinks; return (formula, low, high) where it is not zero."""
    kinks = (sp.Abs, sp.Max, sp.Min, sp.Heaviside, sp.sign)
    free = sp.Dummy("t", real=True)
    density = sp.piecewise_fold(exactly(density).subs(t, free).rewrite(kinks, sp.Piecewise))
    cuts = {sp.S.Zero}
    for condition in density.atoms(sp.core.relational.Relational):
        roots = sp.solveset(condition.lhs - condition.rhs, free, sp.Interval.open(0, sp.oo))
        if not (roots.is_empty or isinstance(roots, sp.FiniteSet)):
            raise ValueError(f"expr must change formula at stated times, not where {condition}")
        cuts.update(roots)
    ends = [*sorted(cuts), sp.oo]
    pieces = []
    for low, high in itertools.pairwise(ends):
        inside = low + 1 if high == sp.oo else (low + high) / 2
        conditions = density.atoms(sp.core.relational.Relational)
        formula = density.xreplace({c: c.subs(free, inside) for c in conditions})
        if formula not in (0, sp.nan):
            pieces.append((formula.subs(free, t), low, high))
    return pieces
