"""Interval arithmetic, which bounds a rate over a stretch of time.

See Moore (1966), Interval Analysis.

An interval is (low, high). A condition is one too: (1, 1) if it holds throughout, (0, 0) if it
never does, and (0, 1) if it may change.
"""

import math

import numpy as np

from epilib.foundations.compiling import njit

Interval = tuple[float, float]

_compiled = njit(cache=True, error_model="numpy")


@_compiled
def point(x: float) -> Interval:
    """Return the interval of something that does not vary."""
    return float(x), float(x)


@_compiled
def add(a: Interval, b: Interval) -> Interval:
    """Bound a + b."""
    return a[0] + b[0], a[1] + b[1]


@_compiled
def _times(x: float, y: float) -> float:
    return 0.0 if x == 0 or y == 0 else x * y  # an infinite end is never reached


@_compiled
def multiply(a: Interval, b: Interval) -> Interval:
    """Bound a b."""
    w, x, y, z = _times(a[0], b[0]), _times(a[0], b[1]), _times(a[1], b[0]), _times(a[1], b[1])
    return min(w, x, y, z), max(w, x, y, z)


@_compiled
def power(a: Interval, exponent: float) -> Interval:
    """Bound a to a fixed power."""
    low, high = a if exponent == np.floor(exponent) else (max(a[0], 0.0), a[1])
    if exponent < 0 and low < 0 <= high:
        return -math.inf, math.inf
    x, y = low**exponent, high**exponent
    return (min(x, y, 0.0) if low < 0 < high else min(x, y)), max(x, y)


@_compiled
def logarithm(a: Interval) -> Interval:
    """Bound log a."""
    return math.log(max(a[0], 0.0)), math.log(a[1])


@_compiled
def _wave(a: Interval, x: float, y: float, crest: float) -> Interval:
    """Bound a wave with values x and y at the ends of a, and a crest at `crest` half turns."""
    first, last = np.ceil(a[0] / math.pi - crest), np.floor(a[1] / math.pi - crest)
    if last > first:
        return -1.0, 1.0
    if last < first:
        return min(x, y), max(x, y)
    return (min(x, y), 1.0) if first % 2 == 0 else (-1.0, max(x, y))


@_compiled
def cosine(a: Interval) -> Interval:
    """Bound cos a."""
    return _wave(a, math.cos(a[0]), math.cos(a[1]), 0.0)


@_compiled
def sine(a: Interval) -> Interval:
    """Bound sin a."""
    return _wave(a, math.sin(a[0]), math.sin(a[1]), 0.5)


@_compiled
def absolute(a: Interval) -> Interval:
    """Bound |a|."""
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


@_compiled
def least(a: Interval, b: Interval) -> Interval:
    """Bound the lesser of a and b, or the truth of both."""
    return min(a[0], b[0]), min(a[1], b[1])


@_compiled
def greatest(a: Interval, b: Interval) -> Interval:
    """Bound the greater of a and b, or the truth of either."""
    return max(a[0], b[0]), max(a[1], b[1])


@_compiled
def remainder(a: Interval, b: Interval) -> Interval:
    """Bound a modulo b."""
    if b[0] == b[1] and a[0] // b[0] == a[1] // b[0]:
        return a[0] % b[0], a[1] % b[0]
    return min(b[0], 0.0), max(b[1], 0.0)


@_compiled
def less(a: Interval, b: Interval) -> Interval:
    """Bound the truth of a < b."""
    return 1.0 * (a[1] < b[0]), 1.0 * (a[0] < b[1])


@_compiled
def negation(a: Interval) -> Interval:
    """Bound the truth of not a."""
    return 1 - a[1], 1 - a[0]


@_compiled
def choose(condition: Interval, a: Interval, b: Interval) -> Interval:
    """Bound a if the condition holds, else b. NaN stands for a branch that has no value."""
    if condition[0] == 1:
        return a
    if condition[1] == 0:
        return b
    return np.fmin(a[0], b[0]), np.fmax(a[1], b[1])
