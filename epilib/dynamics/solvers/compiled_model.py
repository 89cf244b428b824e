"""A compartment model as the numerical kernels see it: arrays and compiled formulas."""

import itertools
from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from epilib.dynamics.solvers import codegen
from epilib.dynamics.solvers.codegen import TIME, range_code, value_code
from epilib.foundations.symbolic import compiled
from epilib.foundations.vector_variates import LANES


def _switches(formula: sp.Basic) -> set[sp.Basic]:
    """Return the parts of a formula whose change can make it jump."""
    laps = {sp.floor(a / b, evaluate=False) for a, b in (m.args for m in formula.atoms(sp.Mod))}
    return laps | formula.atoms(sp.core.relational.Relational, sp.floor, sp.ceiling)


class CompiledModel:
    """A model's formulas, each compiled when it is first needed.

    `flows` are pairs (name, (source, target, rate)), `initial` pairs (compartment, size), and
    `noise` pairs (flow's name, intensity).

    Attributes
    ----------
    ends : numpy.ndarray
        The source and the target of each flow. The outside is numbered after the compartments.
    noisy : numpy.ndarray
        The flows whose rates have gamma noise.
    """

    def __init__(
        self, flows: tuple, initial: tuple, parameters: tuple, time: sp.Symbol | None, noise: tuple
    ) -> None:
        self._arguments = flows, initial, parameters, time, noise
        compartments = [compartment for compartment, _ in initial]
        self.compartments = [compartment.name for compartment in compartments]
        self.flows = [name for name, _ in flows]
        self.parameters = [parameter.name for parameter in parameters]
        self.least_values = [0 if p.is_nonnegative else -np.inf for p in parameters]
        indices = [*compartments, None]
        self.ends = np.array([[indices.index(end) for end in f[:2]] for _, f in flows])
        self._x = codegen.numbered("x", len(compartments))
        self._p = codegen.numbered("p", len(self.parameters))
        theirs = [*compartments, *parameters, time]
        ours = dict(zip(theirs, [*self._x, *self._p, TIME], strict=True))
        self._rates = [codegen.simplest(f.rate.xreplace(ours)) for _, f in flows]
        self._initial = [codegen.simplest(x.xreplace(ours)) for _, x in initial]
        self._noise = [codegen.simplest(x.xreplace(ours)) for _, x in noise]
        self.noisy = np.array([self.flows.index(name) for name, _ in noise], np.int64)
        self._in_lanes: dict[tuple, Any] = {}
        self.varies_in_time = any(rate.has(TIME) for rate in self._rates)
        self._switches = _switches(sp.Tuple(*self._rates))

    def __reduce__(self) -> tuple:
        return compiled_model, self._arguments

    def _compile(self, lines: list[str]) -> Any:
        return codegen.compile_lines(lines, len(self._x), len(self._p))

    def _for_each_rate(self, code: Callable[[sp.Expr], str], into: str = "out[{}]") -> list[str]:
        lines = []
        for i, (rate, (source, _)) in enumerate(zip(self._rates, self.ends, strict=True)):
            where = into.format(i)
            try:
                lines.append(f"{where} = {code(rate)}")
            except ValueError as error:
                raise ValueError(f"the rate of flow {self.flows[i]!r} {error}") from None
            divisors = (p.base for p in rate.atoms(sp.Pow) if not p.exp.is_nonnegative)
            if source < len(self._x) and any(base.has(*self._x) for base in divisors):
                # S I / (S + I) is 0 / 0 once everyone has died.
                lines.append(f"if x{source} == 0 and math.isnan({where}): {where} = 0.0")
        return lines

    @cached_property
    def rates(self) -> Any:
        """The compiled rate of each flow."""
        code = codegen.SharedCode()
        lines = self._for_each_rate(code)
        return self._compile([*code.lines, *lines])

    def in_lanes(self, varied: Iterable[int] = (), appended: Iterable[int] = ()) -> Any:
        """Return the rates compiled for lanes, which differ in the `varied` parameters.

        After them come the intensity of each noise, and then the `appended` parameters.
        """
        varied, appended = key = frozenset(varied), tuple(appended)
        if key not in self._in_lanes:
            code = codegen.LaneCode(len(self._x), sorted(varied))
            lines = self._for_each_rate(code, "r{}")
            results = [f"r{f}" for f in range(len(self.flows))]
            results += map(code, [*self._noise, *(self._p[i] for i in appended)])
            lines += [f"out[{i * LANES} + j] = {result}" for i, result in enumerate(results)]
            self._in_lanes[key] = code.compile(lines, len(self._p))
        return self._in_lanes[key]

    def intensities(self, values: np.ndarray) -> np.ndarray:
        """Return each noise's intensity, for each row of parameters."""
        found = compiled(sp.Tuple(*self._noise), self._p, "numpy")(*values.T)
        return np.array([x + np.zeros(len(values)) for x in found])

    def written_rates(self) -> tuple[list[sp.Expr], list[str]]:
        """Return the rates in numbered symbols, and lines that set r0, r1, ... to them."""
        return self._rates, self._for_each_rate(value_code, "r{}")

    @cached_property
    def bounds(self) -> Any:
        """The compiled upper bound on each rate over a stretch of time."""
        return self._compile(self._for_each_rate(lambda rate: f"{range_code(rate)}[1]"))

    @cached_property
    def may_jump(self) -> Any:
        """The compiled test of whether time alone may make a rate jump; None if it cannot."""
        timed = [s for s in self._switches if s.has(TIME) and not s.has(*self._x)]
        lines = ["out[0] = 0.0"]
        for switch in sorted(timed, key=str):
            lines += [f"low, high = {range_code(switch)}", "if low < high: out[0] = 1.0"]
        return self._compile(lines) if timed else None

    @cached_property
    def steady_between_jumps(self) -> bool:
        """Whether time changes the rates only where `may_jump` says so."""
        held = {s: sp.Dummy() for s in self._switches if not s.has(*self._x)}
        return not sp.Tuple(*self._rates).xreplace(held).has(TIME)

    def moving_a_jump(self, varied: Iterable[str], *, at_start: bool = False) -> list[str]:
        """Return those of some symbols that are inside a rate's switch, or also the start's."""
        switches = self._switches | _switches(sp.Tuple(*self._initial * at_start))
        held = {symbol for switch in switches for symbol in switch.free_symbols}
        symbols = dict(zip([*self.compartments, *self.parameters], self._x + self._p, strict=True))
        return [name for name in varied if symbols.get(name) in held]

    def require_fixed_jumps(self, varied: Iterable[str]) -> None:
        """Refuse derivatives if the state, or a `varied` parameter, can move a jump."""
        for name in self.moving_a_jump([*self.compartments, *varied], at_start=True):
            raise ValueError(
                f"derivatives cannot follow a jump that moves, and {name} is inside a "
                "condition, Mod or floor. Use a smooth switch such as tanh, or Min and Max"
                + ("" if name in self.compartments else f"; or hold {name} fixed")
            )

    def _derivatives(self, formula: sp.Expr, variables: Iterable[sp.Symbol]) -> list[sp.Expr]:
        # powsimp avoids 0^a / 0.
        return [codegen.simplest(sp.powsimp(codegen.derivative(formula, x))) for x in variables]

    @cached_property
    def partials(self) -> Any:
        """The compiled rates, then each one's derivatives by compartment and by parameter."""
        code = codegen.SharedCode()
        lines, indices = self._for_each_rate(code), itertools.count(len(self._rates))
        for f, rate in enumerate(self._rates):
            for slope in self._derivatives(rate, [*self._x, *self._p]):
                lines.append(f"out[{(i := next(indices))}] = {code(slope)}")
                if slope.has(sp.log):  # by its exponent, Iᵃ has the slope 0 log 0 at I = 0
                    lines.append(f"if out[{f}] == 0 and math.isnan(out[{i}]): out[{i}] = 0.0")
        return self._compile([*code.lines, *lines])

    @cached_property
    def initial(self) -> Callable:
        """The initial state, as a function of the parameters."""
        return compiled(sp.Tuple(*self._initial), self._p, "numpy")

    @cached_property
    def initial_partials(self) -> Callable:
        """Its derivatives, a row for each compartment."""
        rows = [sp.Tuple(*self._derivatives(value, self._p)) for value in self._initial]
        return compiled(sp.Tuple(*rows), self._p, "numpy")

    def describe(self, t: float, state: np.ndarray) -> str:
        """Say when and where something happened."""
        sizes = (f"{name} = {x:.6g}" for name, x in zip(self.compartments, state, strict=False))
        return f"at time {t:.6g}, with {', '.join(sizes)}"

    def fault(self, t: float, state: np.ndarray, values: np.ndarray) -> ValueError | None:
        """Return the error that names a flow whose rate is impossible here, if there is one."""
        rates = codegen.evaluate(self.rates.address, t, t, state, values, len(self.flows))
        where = self.describe(t, state)
        worst = int(rates.argmin() if np.isfinite(rates).all() else np.isfinite(rates).argmin())
        if not 0 <= rates[worst] < np.inf:
            kind = "negative" if rates[worst] < 0 else "not a finite number"
            symbols = zip(self.parameters, self._p, values, strict=True)
            used = [f"{name} = {x:.6g}" for name, p, x in symbols if self._rates[worst].has(p)]
            return ValueError(
                f"the rate of flow {self.flows[worst]!r} is {kind} ({rates[worst]:.6g}) {where}"
                + (f" and {', '.join(used)}" if used else "")
            )
        for name, rate, (source, _) in zip(self.flows, rates, self.ends, strict=True):
            if source < len(self._x) and state[source] <= 0 < rate:
                return ValueError(
                    f"flow {name!r} takes people from {self.compartments[source]} when it is "
                    f"empty, {where}. A rate is the whole flow, not the rate per person, and "
                    "must fall to 0 with its source. (SymPy drops a condition such as S > 0 if S "
                    "is declared positive: declare it nonnegative.)"
                )
        return None


@lru_cache(maxsize=128)
def compiled_model(
    flows: tuple, initial: tuple, parameters: tuple, time: sp.Symbol | None, noise: tuple
) -> CompiledModel:
    """Return the one compiled form that equal models, and their unpickled copies, share."""
    return CompiledModel(flows, initial, parameters, time, noise)
