"""Forms of β(t), written once in SymPy for the compartment model and for the regressions."""

import warnings
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from epilib.foundations import checks
from epilib.inference.estimation import transforms
from epilib.inference.estimation.transforms import POSITIVE, SHARE, Scale

PHASE = sp.Symbol("phase", real=True)  # the share of the cycle that has passed


def bump(phase: Any, index: int, count: int) -> sp.Expr:
    """Return the periodic cubic B-spline that is centred on knot `index` of `count`."""
    distance = sp.Abs(
        sp.Mod(phase * count - index + sp.Rational(count, 2), count) - sp.Rational(count, 2)
    )
    return (sp.Max(0, 2 - distance) ** 3 - 4 * sp.Max(0, 1 - distance) ** 3) / 6


class Season:
    """A form of β as a function of `PHASE`, and its parameters."""

    def __init__(self, kind: str, knots: int) -> None:
        self.kind, self._knots, beta = kind, knots, sp.Symbol("beta", positive=True)
        self.symbols: list[sp.Symbol] = [beta]
        self.formula = beta
        if kind == "sinusoid":
            amplitude, peak = sp.Symbol("amplitude", positive=True), sp.Symbol("peak", real=True)
            self.symbols += [amplitude, peak]
            self.formula = beta * (1 + amplitude * sp.cos(2 * sp.pi * (PHASE - peak)))
        elif kind == "spline":
            self.symbols = list(sp.symbols(f"beta_1:{knots + 1}", positive=True))
            logs = (sp.log(b) * bump(PHASE, i, knots) for i, b in enumerate(self.symbols))
            self.formula = sp.exp(sp.Add(*logs), evaluate=False)
        self.names = [symbol.name for symbol in self.symbols]

    def __reduce__(self) -> tuple:
        return _season, (self.kind, self._knots)

    def scales(self) -> dict[str, Scale]:
        """Return each parameter's scale."""
        special = {"amplitude": SHARE, "peak": transforms.phase(1.0)}
        return {name: special.get(name, POSITIVE) for name in self.names}

    def guesses(self, beta: Any) -> dict[str, Any]:
        """Return values that stay near a constant β."""
        return {name: {"amplitude": 0.1, "peak": 0.0}.get(name, beta) for name in self.names}

    @cached_property
    def _compiled(self) -> Callable:
        # The seam of Mod hides no parameter, so it is named away before differentiating.
        bumps = {b: sp.Dummy() for b in self.formula.atoms(sp.Max)}
        smooth, back = self.formula.xreplace(bumps), {dummy: b for b, dummy in bumps.items()}
        formulas = [smooth, *(smooth.diff(symbol) for symbol in self.symbols)]
        return sp.lambdify([PHASE, *self.symbols], [f.xreplace(back) for f in formulas], cse=True)

    def at(self, phases: np.ndarray, values: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return β at each phase, and its derivatives there by each parameter."""
        beta, *slopes = np.broadcast_arrays(*self._compiled(phases, *values), phases)[:-1]
        return beta, np.column_stack(slopes)


@lru_cache(maxsize=32)
def _season(kind: str, knots: int) -> Season:
    return Season(kind, knots)


def warn_if_unused(choice: str, stacklevel: int, /, **options: bool) -> None:
    """Warn of each option that was given although a choice leaves it no use."""
    for name in filter(options.get, options):
        warnings.warn(f"{name}= has no effect with {choice}", stacklevel=stacklevel)


def season(kind: Any, knots: Any, period: Any = None) -> Season:
    """Return a checked form, whose compiled code is kept."""
    kind = checks.choice("season", kind, ("constant", "sinusoid", "spline"))
    knots = checks.whole("knots", knots, 4, 26)
    unused = {"period": period is not None and kind == "constant"}
    warn_if_unused(f"season={kind!r}", 4, **unused, knots=knots != 6 and kind != "spline")
    return _season(kind, knots if kind == "spline" else 0)
