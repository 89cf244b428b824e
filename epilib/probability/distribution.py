"""The law of a count."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from epilib.foundations import checks
from epilib.foundations.interrupts import mp, sp
from epilib.foundations.precision import bits_for
from epilib.foundations.symbolic import exactly, require_numbers, symbols_in

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Distribution:
    """The law of a count, with the methods of a frozen ``scipy.stats`` distribution.

    Results keep the arithmetic of the probabilities: doubles, mpmath or SymPy.

    Parameters
    ----------
    probabilities : sequence
        Those of `first`, `first` + 1, and so on.
    first : int, default 0
    name, dropped_mass, digits
        Set by the models that return a distribution.

    Attributes
    ----------
    support : numpy.ndarray
        Consecutive whole numbers.
    probabilities : numpy.ndarray
        The probability of each.
    name : str
        What is counted.
    dropped_mass : float
        The probability that the computation left out as negligible.

    Examples
    --------
    >>> size = epi.StandardSIR(susceptibles=2, contact_rate=2).final_size(exact=True)
    >>> size.probabilities
    array([1/3, 1/6, 1/2], dtype=object)
    >>> size.sf(0), size.mean()
    (2/3, 7/6)
    """

    def __init__(
        self,
        probabilities: Any,
        *,
        first: int = 0,
        name: str = "count",
        dropped_mass: float = 0.0,
        digits: int | None = None,
    ) -> None:
        try:
            values = np.array(probabilities)
        except ValueError:  # rows of different lengths
            values = np.array(None)
        if values.ndim != 1 or not values.size:
            raise ValueError(f"probabilities must be a list, not {checks.shown(probabilities)}")
        dropped_mass = float(checks.real("dropped_mass", dropped_mass, 0, 1))
        self._exact = values.dtype == object and any(isinstance(x, sp.Basic) for x in values)
        self._digits = checks.arithmetic(digits, False)
        if self._exact:
            terms = (
                x if isinstance(x, sp.Expr) else checks.real("probabilities", x) for x in values
            )
            values = np.array([x if isinstance(x, sp.Expr) else exactly(x) for x in terms])
        elif digits is None:
            values = checks.floats("probabilities", values)
        if not self._exact or all(x.is_Number for x in values):
            doubles = values.astype(float)
            if doubles.min() < 0 or not abs(doubles.sum() + dropped_mass - 1) <= 1e-9:
                raise ValueError(
                    "probabilities must be at least 0 and sum to 1; the least is "
                    f"{doubles.min():g} and the sum {doubles.sum():.12g}"
                )
        first = checks.whole("first", first, -(10**12))
        self.probabilities = values
        self.support = np.arange(first, first + values.size)
        self.probabilities.flags.writeable = self.support.flags.writeable = False
        self.name = name
        self.dropped_mass = dropped_mass

    @classmethod
    def _from_logs(cls, logs: np.ndarray, *, first: int, name: str) -> Distribution:
        """Return a law whose `logpmf` holds even where its probabilities underflow."""
        law = cls(np.exp(logs), first=first, name=name)
        law._logs = logs
        return law

    @cached_property
    def _logs(self) -> np.ndarray:
        if self.probabilities.dtype != object:
            with np.errstate(divide="ignore"):
                return np.log(self.probabilities)
        with self._arithmetic():
            return np.array([(sp.log if self._exact else mp.log)(p) for p in self.probabilities])

    def _arithmetic(self) -> contextlib.AbstractContextManager:
        if self._digits is None:
            return contextlib.nullcontext()
        return mp.workprec(bits_for(self._digits) + 32)

    def _padded(self, values: np.ndarray, before: int, after: int) -> np.ndarray:
        number: Callable = sp.Integer if self._exact else mp.mpf if self._digits else float
        return np.concatenate([[number(before)], values, [number(after)]])

    def _running_sum(self, terms: np.ndarray) -> np.ndarray:
        with self._arithmetic():
            sums = np.cumsum(terms)
        return sums if self._exact else np.minimum(sums, mp.mpf(1) if self._digits else 1.0)

    @cached_property
    def _at_most(self) -> np.ndarray:
        return self._padded(self._running_sum(self.probabilities[:-1]), 0, 1)

    @cached_property
    def _above(self) -> np.ndarray:
        # Summed from the top: 1 - cdf would lose a small tail altogether.
        return self._padded(self._running_sum(self.probabilities[:0:-1])[::-1], 1, 0)

    def _look_up(self, table: np.ndarray, k: np.ndarray) -> Any:
        index = np.clip(np.floor(k) - self.support[0] + 1, 0, len(table) - 1)
        return _plain(table[index.astype(int)])

    def pmf(self, k: Any) -> Any:
        """Return P(X = k), for a number or an array."""
        return self._look_up(self._padded(self.probabilities, 0, 0), _on_lattice(k))

    def logpmf(self, k: Any) -> Any:
        """Return log P(X = k). For a quasi-stationary law it holds where `pmf` underflows."""
        never = -sp.oo if self._exact else mp.ninf if self._digits else -np.inf
        logs = np.where(self.probabilities == 0, never, self._logs) if self._exact else self._logs
        return self._look_up(np.concatenate([[never], logs, [never]]), _on_lattice(k))

    def cdf(self, k: Any) -> Any:
        """Return P(X ≤ k)."""
        return self._look_up(self._at_most, checks.floats("k", k))

    def sf(self, k: Any) -> Any:
        """Return P(X > k), with full relative accuracy however small it is."""
        return self._look_up(self._above, checks.floats("k", k))

    def ppf(self, q: Any) -> Any:
        """Return the least k in the support with P(X ≤ k) ≥ q."""
        levels = checks.floats("q", q)
        if ((levels < 0) | (levels > 1)).any():
            raise ValueError(f"q must lie from 0 to 1, not {checks.shown(q)}")
        index = np.searchsorted(self._doubles("ppf", self._at_most[1:]), levels)
        last = np.flatnonzero(self.probabilities != 0)[-1] if not self.dropped_mass else -1
        return _plain(np.where(levels == 1, self.support[last], self.support[index]))

    def _expectation(self, values: np.ndarray) -> Any:
        with self._arithmetic():
            return _plain((values * self.probabilities).sum())

    def mean(self) -> Any:
        """Return E[X]."""
        return self._expectation(self.support.astype(self.probabilities.dtype))

    def var(self) -> Any:
        """Return the variance of X."""
        counts = self.support.astype(self.probabilities.dtype)
        if self._exact:
            return self._expectation(counts**2) - self.mean() ** 2
        with self._arithmetic():
            return self._expectation((counts - self.mean()) ** 2)

    def std(self) -> Any:
        """Return the standard deviation of X."""
        with self._arithmetic():
            return sp.sqrt(self.var()) if self._exact else self.var() ** 0.5

    def _doubles(self, task: str, values: np.ndarray) -> np.ndarray:
        if not self._exact:
            return values.astype(float)
        require_numbers(task, *values)
        # Exact answers are alternating sums: SymPy may need far more digits than it returns.
        return np.array([float(value.evalf(20, maxn=5000)) for value in values])

    def to_frame(self) -> pd.DataFrame:
        """Return a table with the column "probability", indexed by the support."""
        import pandas as pd

        index = pd.Index(self.support, name=self.name)
        return pd.DataFrame({"probability": self.probabilities}, index=index)

    def plot(self, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw the probabilities and return the axes; `style` goes to Matplotlib."""
        from epilib.plotting.plots import plot_law

        probabilities = self._doubles("plot", self.probabilities)
        return plot_law(self.support, probabilities, self.name, ax, **style)

    def _caption(self) -> str:
        text = f"Distribution of {self.name} on {self.support[0]}..{self.support[-1]}"
        if self._exact:
            text += ", exact"
            if symbols_in(*self.probabilities):
                return text
        elif self._digits:
            text += f", to {self._digits} digits"
        law = Distribution(self._doubles("repr", self.probabilities), first=int(self.support[0]))
        text += f": mean {law.mean():.6g}, standard deviation {law.std():.6g}"
        if self.dropped_mass > 1e-250:
            text += f"; mass {self.dropped_mass:.0e} dropped"
        return text

    def _rows(self, write_exact: Callable[[sp.Expr], str]) -> list[tuple[str, str]]:
        def write(value: Any) -> str:
            if self._exact and not _is_short(value):
                if value.free_symbols:
                    return "(a long formula)"
                return "≈ " + str(value.evalf(6, maxn=5000))
            if self._exact:
                return write_exact(value)
            return mp.nstr(value, self._digits) if self._digits else f"{value:.6g}"

        def rows(part: slice) -> list[tuple[str, str]]:
            pairs = zip(self.support[part], self.probabilities[part], strict=True)
            return [(str(k), write(value)) for k, value in pairs]

        if self.support.size <= 11:
            return rows(slice(None))
        return [*rows(slice(4)), ("…", "…"), *rows(slice(-2, None))]

    def __repr__(self) -> str:
        return "\n".join([self._caption(), *(f"{k:>8}  {p}" for k, p in self._rows(str))])

    def _repr_markdown_(self) -> str:
        rows = self._rows(lambda value: rf"$\displaystyle {sp.latex(value)}$")
        head = [_markdown_text(self._caption()), "", "| k | probability |", "|--:|:--|"]
        return "\n".join([*head, *(f"| {k} | {p} |" for k, p in rows)])


def _on_lattice(k: Any) -> np.ndarray:
    k = checks.floats("k", k)
    return np.where(k == np.floor(k), k, -np.inf)


def _plain(value: Any) -> Any:
    """Turn a NumPy scalar into the Python one, which prints as a plain number."""
    return value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value


def _is_short(formula: sp.Expr) -> bool:
    small = all(max(abs(r.p), r.q) < 10**60 for r in formula.atoms(sp.Rational))
    return small and sp.count_ops(formula) < 120


def _markdown_text(text: str) -> str:
    return "".join(f"&#{ord(c)};" if c in "\\`*_[]<>&$|#" else c for c in text)
