"""Finding, and confirming, the working precision that a computation needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from epilib.foundations.interrupts import mp

_MOST_BITS = 2**19


def bits_for(digits: int) -> int:
    """Return the bits that hold `digits` decimal digits, with a margin for rounding."""
    return math.ceil(digits * math.log2(10)) + 12


def confirmed(compute: Callable[[], Sequence[mp.mpf]], bits: int, spare: int = 16) -> list[mp.mpf]:
    """Return positive numbers right to `bits` bits.

    `compute` runs with `spare` extra bits, then with more, until two runs in a row agree. A zero
    or a negative number never counts as agreement, since total cancellation can repeat itself.
    """
    precision = bits + spare
    previous: Sequence[mp.mpf] | None = None
    while precision <= _MOST_BITS:
        with mp.workprec(precision):
            try:
                values = compute()
            except ZeroDivisionError:
                values = [mp.mpf(0)]
            positive = all(value > 0 for value in values)
            if previous and positive:
                pairs = zip(values, previous, strict=True)
                if all(abs(new - old) <= mp.ldexp(new, -bits) for new, old in pairs):
                    return list(values)
        # A first plausible run needs only a second opinion; anything else needs many more bits.
        precision += 64 if positive and not previous else precision
        previous = values if positive else None
    raise ValueError(f"the result cannot be confirmed with {_MOST_BITS:,} bits of precision")
