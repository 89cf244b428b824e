"""What a generated loop over events is made of: pieces with neither a branch nor a call.

The processor cannot foresee which flow is next, so a branch on that costs as much as a whole event.
A call would drive the state out of the registers.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from epilib.foundations import variates
from epilib.foundations.compiling import njit
from epilib.foundations.variates import Stream

_DOUBLE = ir.DoubleType()


@njit(cache=True, forceinline=True)
def draw(stream: Stream) -> tuple[float, Stream, float, bool, Stream]:
    """Return a uniform number and the stream after it, then a try at the next waiting time."""
    share, stream = variates.uniform(stream)
    wait, sure, after = variates.try_exponential(stream)
    return share, stream, wait, sure, after


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return `then if a < b else otherwise`."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values[:2]), *values[2:])

    return types.float64(*[types.float64] * 4), generate


@intrinsic
def excess(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a b − c, in one instruction where there is one."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * 3)
        fused = builder.module.declare_intrinsic("llvm.fmuladd", [_DOUBLE], kind)
        return builder.call(fused, [*values[:2], builder.fneg(values[2])])

    return types.float64(*[types.float64] * 3), generate


@intrinsic
def count_reached(_: Any, level: Any, base: Any, sums: Any) -> Any:
    """Return for how many of a tuple of sums base + sum ≤ level, by one comparison of vectors."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        def vector(entries: list) -> Any:
            result = ir.Constant(ir.VectorType(_DOUBLE, len(entries)), ir.Undefined)
            for i, entry in enumerate(entries):
                result = builder.insert_element(result, entry, ir.IntType(32)(i))
            return result

        levels, bases = (vector([value] * len(sums)) for value in values[:2])
        ends = builder.fadd(bases, vector(cgutils.unpack_tuple(builder, values[2])))
        bits = builder.bitcast(builder.fcmp_ordered("<=", ends, levels), ir.IntType(len(sums)))
        return builder.ctpop(builder.zext(bits, ir.IntType(64)))

    return types.int64(types.float64, types.float64, sums), generate
