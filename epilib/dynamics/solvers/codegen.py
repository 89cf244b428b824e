"""From SymPy formulas to machine code that the cached kernels call by its address.

So a new model compiles only its own few lines, and those once on a machine. Their source is built
from numbered symbols and the fixed tables below: no name that a user chose ever reaches it. It is
the cache's key, so it must not depend on the order of a set.
"""

import itertools
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from epilib.dynamics.solvers import interval_arithmetic
from epilib.foundations.compiling import cfunc, njit
from epilib.foundations.vector_variates import LANES

TIME = sp.Symbol("t", real=True)
# A kernel that allocates nothing can do without Numba's costly counting of references.
LEAN: Any = {"cache": True, "error_model": "numpy", "_nrt": False}

_POINTER = types.CPointer(types.float64)
_RISING = {
    sp.exp: "math.exp",
    sp.sinh: "math.sinh",
    sp.tanh: "math.tanh",
    sp.atan: "math.atan",
    sp.erf: "math.erf",
    sp.floor: "np.floor",
    sp.ceiling: "np.ceil",
}
# For each function, its code for numbers and its code for intervals.
_FUNCTIONS = {
    sp.log: ("math.log", "logarithm"),
    sp.sin: ("math.sin", "sine"),
    sp.cos: ("math.cos", "cosine"),
    sp.Abs: ("abs", "absolute"),
    sp.Min: ("min", "least"),
    sp.Max: ("max", "greatest"),
}
_OPERATORS = {
    sp.Add: ("+", "add"),
    sp.Mul: ("*", "multiply"),
    sp.Mod: ("%", "remainder"),
    sp.And: ("and", "least"),
    sp.Or: ("or", "greatest"),
    sp.StrictLessThan: ("<", "less"),
}
_REWRITES: dict[type, Callable[..., sp.Basic]] = {
    sp.tan: lambda x: sp.sin(x) / sp.cos(x),
    sp.cosh: lambda x: (sp.exp(x) + sp.exp(-x)) / 2,
    sp.frac: lambda x: sp.Mod(x, 1),
    sp.sign: lambda x: sp.Piecewise((1, x > 0), (-1, x < 0), (0, True)),
    sp.Heaviside: lambda x, at_zero: sp.Piecewise((1, x > 0), (0, x < 0), (at_zero, True)),
}
# Every comparison as a < b or its negation: the two sides, and whether to negate.
_COMPARISONS = {
    sp.StrictGreaterThan: (1, 0, False),
    sp.LessThan: (1, 0, True),
    sp.GreaterThan: (0, 1, True),
}


def numbered(letter: str, count: int) -> tuple[sp.Symbol, ...]:
    """Return the symbols that stand for the compartments ("x") or the parameters ("p")."""
    return tuple(sp.Symbol(f"{letter}{i}", real=True) for i in range(count))


def simplest(formula: sp.Basic) -> sp.Basic:
    """Return a formula in the few functions that can be compiled, where that is possible."""
    for function, rewrite in _REWRITES.items():
        formula = formula.replace(function, rewrite)
    return formula


def derivative(formula: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """Differentiate. What SymPy leaves unevaluated is the slope of a staircase, and so 0."""
    return (
        formula.diff(variable).replace(sp.Subs, lambda *_: 0).replace(sp.Derivative, lambda *_: 0)
    )


def _unsupported(formula: sp.Basic) -> ValueError:
    names = sorted(f.__name__ for f in [*_RISING, *_FUNCTIONS, *_REWRITES, sp.Mod, sp.Piecewise])
    return ValueError(
        f"uses {type(formula).__name__}, which cannot be compiled; a rate may use arithmetic, "
        f"powers and {', '.join(names)}"
    )


def value_code(formula: Any) -> str:
    """Return Python source for a formula's value."""
    return _operation(formula, value_code)


class SharedCode:
    """Writes formulas so that a part that recurs is worked out once, in `lines` that come first.

    Compiling takes time in proportion to the source, and derivatives repeat most of their rate.
    """

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._names: dict[sp.Basic, str] = {}

    def __call__(self, formula: Any) -> str:
        """Return Python source for a formula's value."""
        if formula.is_Atom or formula.is_number:
            return value_code(formula)
        if formula not in self._names:
            code = self._source(formula)
            self._names[formula] = name = f"s{len(self._names)}"
            self._lines_for(formula).append(f"{name} = {code}")
        return self._names[formula]

    def _source(self, formula: Any) -> str:
        return _operation(formula, self)

    def _lines_for(self, _: Any) -> list[str]:
        return self.lines


class LaneCode(SharedCode):
    """Writes a loop over lanes, before which whatever they all share is worked out once.

    The lanes differ in their states, and in the parameters whose numbers are `varied`. Formulas may
    also use some further `functions`, each given with its compiled form.
    """

    def __init__(
        self, states: int, varied: Collection[int], functions: Mapping[type, Callable] | None = None
    ) -> None:
        super().__init__()
        self._functions, self._varied = functions or {}, varied
        sources = {f"x{i}": f"x[{i * LANES} + j]" for i in range(states)}
        sources |= {f"p{i}": f"own[{i * LANES} + j]" for i in varied}
        self._own, self._loop = set(sources), [f"{x} = {code}" for x, code in sources.items()]

    def _source(self, formula: Any) -> str:
        if type(formula) in self._functions:
            return f"{type(formula).__name__}({', '.join(map(self, formula.args))})"
        return super()._source(formula)

    def _lines_for(self, formula: Any) -> list[str]:
        return self.lines if self._own.isdisjoint(map(str, formula.free_symbols)) else self._loop

    def compile(self, results: Sequence[str], parameters: int) -> Any:
        """Compile lines that fill lane j of `out`, for `call_in_lanes`."""
        shared = [f"p{i} = p[{i}]" for i in range(parameters) if i not in self._varied]
        loop = ["for j in range(size):", *(f"    {line}" for line in [*self._loop, *results])]
        signature = types.void(types.float64, types.int64, *[_POINTER] * 4)
        scope = {kind.__name__: function for kind, function in self._functions.items()}
        return compile_function(
            "t, size, x, p, own, out", [*shared, *self.lines, *loop], signature, scope
        )


def _operation(formula: Any, code: Callable[[Any], str]) -> str:
    """Return the source of a formula's outermost operation, with its arguments from `code`."""
    kind = type(formula)
    if formula.is_Symbol:
        if not re.fullmatch(r"t|[xp][0-9]+", formula.name):
            raise ValueError(f"uses {formula.name!r}, which is not a compartment or a parameter")
        return formula.name
    if formula in (sp.true, sp.false):
        return str(bool(formula))
    if isinstance(formula, sp.Expr) and formula.is_number:
        number = complex(formula)
        return f"({math.nan if number.imag else number.real!r})"
    if kind is sp.Piecewise:
        cases = (f"{code(value)} if {code(test)} else " for value, test in formula.args)
        return f"({''.join(cases)}nan)"
    arguments = list(formula.args)
    if kind is sp.Mul:  # parameters first, so that their product need not wait for the state
        arguments.sort(key=lambda factor: any(s.name[0] == "x" for s in factor.free_symbols))
    parts = [code(argument) for argument in arguments]
    if formula.is_Relational:
        return f"({parts[0]} {formula.rel_op} {parts[1]})"
    if kind is sp.Not:
        return f"(not {parts[0]})"
    if kind is sp.Pow and formula.exp.is_Symbol:  # often held at 1, for which pow is no quicker
        return f"({parts[0]} if {parts[1]} == 1.0 else {parts[0]} ** {parts[1]})"
    if kind is sp.Pow:
        small = formula.exp.is_Integer and 0 < abs(formula.exp) < 9
        product = " * ".join([parts[0]] * abs(int(formula.exp))) if small else " ** ".join(parts)
        return f"(1.0 / ({product}))" if small and formula.exp < 0 else f"({product})"
    if kind in _OPERATORS:
        return f"({f' {_OPERATORS[kind][0]} '.join(parts)})"
    if kind in _RISING or kind in _FUNCTIONS:
        return f"{_RISING.get(kind) or _FUNCTIONS[kind][0]}({', '.join(parts)})"
    raise _unsupported(formula)


def _nested(function: str, parts: Sequence[str]) -> str:
    if len(parts) == 1:
        return f"intervals.{function}({parts[0]})"
    return reduce(lambda a, b: f"intervals.{function}({a}, {b})", parts)


def range_code(formula: Any) -> str:
    """Return Python source for bounds on a formula while time runs from `t` to `until`."""
    kind = type(formula)
    if formula == TIME:
        return "(t, until)"
    if not formula.has(TIME):
        return f"intervals.point(1.0 * {value_code(formula)})"
    if kind is sp.Piecewise:
        code = "(nan, nan)"
        for value, test in reversed(formula.args):
            code = f"intervals.choose({range_code(test)}, {range_code(value)}, {code})"
        return code
    parts = [range_code(argument) for argument in formula.args]
    if kind is sp.Pow and formula.exp.has(TIME):
        exponent = _nested("multiply", [parts[1], _nested("logarithm", parts[:1])])
        return f"(math.exp({exponent}[0]), math.exp({exponent}[1]))"
    if kind is sp.Pow:
        return f"intervals.power({parts[0]}, {value_code(formula.exp)})"
    if kind in _RISING:
        return f"({_RISING[kind]}({parts[0]}[0]), {_RISING[kind]}({parts[0]}[1]))"
    if kind in _COMPARISONS:
        left, right, negated = _COMPARISONS[kind]
        test = _nested("less", [parts[left], parts[right]])
        return _nested("negation", [test]) if negated else test
    if kind in (sp.Equality, sp.Unequality):
        differ = _nested("greatest", [_nested("less", parts), _nested("less", parts[::-1])])
        return differ if kind is sp.Unequality else _nested("negation", [differ])
    if kind is sp.Not:
        return _nested("negation", parts)
    if kind in _OPERATORS or kind in _FUNCTIONS:
        return _nested((_OPERATORS | _FUNCTIONS)[kind][1], parts)
    raise _unsupported(formula)


def compile_function(arguments: str, lines: Sequence[str], signature: Any, functions: dict) -> Any:
    """Compile lines that may call some further `functions`."""
    scope = {"math": math, "np": np, "intervals": interval_arithmetic} | functions
    # Numba names a temporary after its variable and its offset, and so would take x1 at 136 for x
    # at 1136. Hence no variable may end in a digit.
    safe = [re.sub(r"(?<![\w.])[a-z]+\d+\b(?!\()", r"\g<0>_", line) for line in lines]
    return cfunc(arguments, safe, signature, scope)


def compile_lines(lines: Sequence[str], states: int, parameters: int) -> Any:
    """Compile code that fills `out`, for `call`."""
    names = itertools.chain(
        (f"x{i} = x[{i}]" for i in range(states)), (f"p{i} = p[{i}]" for i in range(parameters))
    )
    signature = types.void(types.float64, types.float64, *[_POINTER] * 3)
    return compile_function("t, until, x, p, out", [*names, *lines], signature, {})


def generate_call(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """Call an address on two numbers and some arrays, which must be contiguous doubles."""
    arrays = zip(signature.args[3:], arguments[3:], strict=True)
    pointers = [context.make_array(kind)(context, builder, a).data for kind, a in arrays]
    values = [*arguments[1:3], *pointers]
    function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)


def _call(_: Any, address: Any, t: Any, until: Any, x: Any, p: Any, out: Any) -> Any:
    """Call what `compile_lines` made, from a kernel."""
    return types.void(types.int64, types.float64, types.float64, x, p, out), generate_call


def _call_in_lanes(
    _: Any, address: Any, t: Any, size: Any, x: Any, p: Any, own: Any, out: Any
) -> Any:
    """Call what a `LaneCode` made. `p` is shared, and the other arrays have rows of `LANES`."""
    return types.void(types.int64, types.float64, types.int64, x, p, own, out), generate_call


call: Any = intrinsic(_call)
call_in_lanes: Any = intrinsic(_call_in_lanes)


@njit(cache=True)
def evaluate(
    address: int, t: float, until: float, x: np.ndarray, p: np.ndarray, size: int
) -> np.ndarray:
    """Call compiled formulas from Python."""
    out = np.empty(size)
    call(address, t, until, x, p, out)
    return out


@njit(cache=True)
def tabulate(
    address: int, times: np.ndarray, states: np.ndarray, values: np.ndarray, size: int
) -> np.ndarray:
    """Call them at each of some times, with a row of `states` and of `values` for each."""
    out = np.empty((len(times), size))
    for k in range(len(times)):
        call(address, times[k], times[k], states[k], values[k], out[k])
    return out
