"""Argument checks, and look-ups by name. An error names the value, and what is allowed."""

from __future__ import annotations

import difflib
import math
import numbers
import reprlib
import sys
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from epilib.foundations.interrupts import sp

# A Python number, or a SymPy expression that may hold symbols.
Scalar = Any
Seed = int | np.random.Generator | None


def shown(value: object) -> str:
    """Return a repr short enough for a message."""
    if isinstance(value, int) and abs(value) > 10**30:
        return f"about {Decimal(value):.0e}"
    return reprlib.repr(value.item() if isinstance(value, np.generic) else value)


def _is_formula(value: object) -> bool:
    return "sympy" in sys.modules and isinstance(value, sp.Expr)


def _is_number(value: Any) -> bool:
    if _is_formula(value):
        return bool(value.is_number) and (value is sp.nan or bool(value.is_extended_real))
    return isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)


def _unwrapped(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) and not value.ndim else value


def _as_float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def whole(name: str, value: Any, low: int = 0, high: int = 10**12, advice: str = "") -> int:
    """Return `value` as an int from `low` to `high`; `advice` is given when it is too large."""
    value = _unwrapped(value)
    number = _as_float(value) if _is_number(value) else None
    if number is not None and low <= number <= high and value - int(value) in (0, 0.0):
        return int(value)
    message = f"{name} must be a whole number from {low:,} to {high:,}, not {shown(value)}"
    if number is None:
        raise TypeError(message)
    raise ValueError(f"{message}. {advice}" if advice and number > high else message)


def real(
    name: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    exclusive: bool = False,
    symbolic: bool = False,
) -> Scalar:
    """Return `value`, checked to be finite and in range. Exact numbers stay exact."""
    if type(value) in (float, int) and abs(value) < 1e300 and low < value < high:
        return value  # the usual case, which a fit repeats thousands of times
    value = _unwrapped(value)
    if symbolic and _is_formula(value) and value.free_symbols:
        below = low > -math.inf and (
            (value - low).is_nonpositive if exclusive else (value - low).is_negative
        )
        above = high < math.inf and (value - high).is_positive
        if not (below or above or value.is_real is False):
            return value
    elif _is_number(value):
        number = _as_float(value)
        if math.isfinite(number) and (low < number < high if exclusive else low <= number <= high):
            if isinstance(value, numbers.Integral) and not _is_formula(value):
                return int(value)
            return float(str(value)) if isinstance(value, np.floating) else value
    limits = []
    if low > -math.inf:
        limits.append(f" above {low:g}" if exclusive else f" of at least {low:g}")
    if high < math.inf:
        limits.append(f" below {high:g}" if exclusive else f" at most {high:g}")
    allowed = "a finite number" + " and".join(limits) + (", or a SymPy symbol" if symbolic else "")
    error = ValueError if _is_number(value) or _is_formula(value) else TypeError
    raise error(f"{name} must be {allowed}, not {shown(value)}")


def flag(name: str, value: object) -> bool:
    """Return `value`, checked to be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {shown(value)}")
    return bool(value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return `value`, checked to be one of `options`."""
    if not isinstance(value, str) or value not in options:
        error = ValueError if isinstance(value, str) else TypeError
        *first, last = map(repr, options)
        raise error(f"{name} must be {', '.join(first)} or {last}, not {shown(value)}")
    return value


def unknown(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """Return the error for a name that the model lacks, with the one probably meant."""
    known = list(known)
    close = difflib.get_close_matches(str(name), known, n=1)
    guess = f" (did you mean {close[0]!r}?)" if close else ""
    return ValueError(
        f"{str(name)!r} is not a {kind} of this model{guess}; it has {', '.join(known) or 'none'}"
    )


def by_name(argument: str, values: Any, kind: str, known: Sequence[str]) -> dict[str, Any]:
    """Return a mapping keyed by names or symbols as one keyed by the `known` names."""
    if not hasattr(values, "items"):
        raise TypeError(
            f"{argument} must be a dict from {kind} names to values, not {shown(values)}"
        )
    named = {}
    for key, value in values.items():
        name = key.name if isinstance(key, sp.Symbol) else key
        if name not in known:
            raise unknown(kind, name, known)
        if name in named:
            raise ValueError(f"{argument} gives {name} twice")
        named[name] = value
    return named


def arithmetic(digits: Any, exact: Any) -> int | None:
    """Check the choice between doubles, `digits` and `exact`; return the digits, if any."""
    if flag("exact", exact) and digits is not None:
        raise ValueError(f"give digits={shown(digits)} or exact=True, not both")
    return None if digits is None else whole("digits", digits, 1, 1_000)


def floats(name: str, values: Any) -> np.ndarray:
    """Return a number or an array of numbers as an array of doubles without NaN."""
    try:
        array = np.asarray(values)
    except ValueError:  # rows of different lengths
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        if array.dtype.kind != "O" or not all(map(_is_number, array.flat)):
            raise TypeError(f"{name} must be a number or an array of numbers, not {shown(values)}")
        array = np.array([_as_float(value) for value in array.flat]).reshape(array.shape)
    if np.isnan(array).any():
        raise ValueError(f"{name} must hold numbers, not NaN")
    return array.astype(float)


def times(values: Any, start: float = 0.0) -> np.ndarray:
    """Return a time or a list of times as an array, checked to rise from `start`."""
    array = np.atleast_1d(floats("times", values))
    if array.ndim > 1 or not array.size:
        raise ValueError(f"times must be a list of at least one time, not {shown(values)}")
    if (falls := array[1:] < array[:-1]).any():
        before, after = array[falls.argmax() :][:2]
        raise ValueError(f"times must be in increasing order, but {after:g} follows {before:g}")
    if array[0] < start or array[-1] - start > 1e300:
        raise ValueError(
            f"times must be finite and no earlier than the start at {start:g}, not {shown(values)}"
        )
    return array


def generator(rng: Seed) -> np.random.Generator:
    """Return the random stream that a seed or a Generator stands for."""
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return np.random.default_rng(rng)
    try:
        return np.random.default_rng(whole("rng", rng, high=2**128))
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be a whole number of at least 0 or a NumPy Generator, not {shown(rng)}"
        ) from None
