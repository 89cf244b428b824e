"""Ball's triangular system for the final size, in exact and in many-digit arithmetic.

The equations are those of Ball (1986, Adv. Appl. Prob. 18); see Andersson and Britton (2000),
Theorem 2.2.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from epilib.foundations.interrupts import mp, sp
from epilib.foundations.precision import bits_for, confirmed
from epilib.foundations.progress import Progress

_MOST_RATIONAL_WORK = 4e9  # operations × bits; about ten seconds
_LARGEST_POLYNOMIAL = 30
_LARGEST_FORMULA = 12
_LARGEST_GENERAL = 7
_MOST_BIT_OPERATIONS = 2e11  # about a quarter of an hour


def system(escape: Sequence[Any], n: int, m: int) -> tuple[list[list[Any]], list[int]]:
    """Return the first rows of the matrix and right-hand side; escape[l] = φ(β(n - l)/n)."""
    size = len(escape)
    matrix = [
        [math.comb(n - k, row - k) / phi ** (k + m) if k <= row else 0 for k in range(size)]
        for row, phi in enumerate(escape)
    ]
    return matrix, [math.comb(n, row) for row in range(size)]


def solve(escape: Sequence[Any], m: int) -> list[Any]:
    """Solve by forward substitution, in whatever arithmetic `escape` uses.

    With x_k = P_k / C(n, k), row l reads x_l = φ^(l+m) - Σ C(l, k) φ^(l-k) x_k, which Horner's
    rule evaluates with no power and no division.
    """
    n = len(escape) - 1
    shares: list[Any] = []
    with Progress("Ball's equations", n * (n + 1) // 2) as progress:
        for row, phi in enumerate(escape):
            remainder, ways = phi**m, 1
            for k, share in enumerate(shares):
                remainder = (remainder - ways * share) * phi
                ways = ways * (row - k) // (k + 1)
            shares.append(remainder)
            progress.advance(row)
    return [math.comb(n, k) * share for k, share in enumerate(shares)]


def solve_to_digits(
    escape: Callable[[], Sequence[mp.mpf]], n: int, m: int, infection: float, digits: int
) -> list[mp.mpf]:
    """Solve with every entry right to `digits` digits; `infection` is 1 - φ(β/n)."""
    # Terms as large as 3^n cancel, down to a P_n that is tiny when infection is rare.
    rarity = max(0.0, -math.log2(max(n * infection, 1e-320)))
    spare = 32 + m.bit_length() + int(n * (2 + rarity))
    if n * n * (spare + bits_for(digits)) > _MOST_BIT_OPERATIONS:
        raise ValueError(
            f"digits={digits} with susceptibles={n:,} and so little infection needs over "
            f"{spare:,} bits and would take too long; use fewer susceptibles, or doubles"
        )
    return confirmed(lambda: solve(escape(), m), bits_for(digits), spare)


def solve_exactly(escape: Sequence[sp.Expr], m: int) -> list[sp.Expr]:
    """Solve in the smallest exact domain that holds the transform's values."""
    n = len(escape) - 1
    powers, originals = exponentials_as_powers(escape)
    bases = sp.Tuple(*powers).atoms(sp.Pow)
    too_long_to_expand = any(p.base.is_Add and p.exp.is_Number and abs(p.exp) > 50 for p in bases)
    domain, values = (sp.EX, []) if too_long_to_expand else sp.construct_domain(powers)

    def growth(size: Callable[[Any], int]) -> int:
        return sum((row + m) * size(value) for row, value in enumerate(values))

    in_one_unknown = domain.is_Composite and len(domain.symbols) == 1
    if domain.is_QQ or domain.is_ZZ:
        fits = n * n * growth(lambda x: int(x.denominator).bit_length()) < _MOST_RATIONAL_WORK
    elif in_one_unknown and domain.is_PolynomialRing:
        fits = n <= _LARGEST_POLYNOMIAL and growth(len) < 2_000
    elif in_one_unknown and n <= _LARGEST_FORMULA and growth(lambda x: x.denom.degree()) < 400:
        fits = True
    else:
        # One unknown for each value: P_k has 2^k terms, but unlike a nest they evaluate quickly.
        fits, unknowns = n <= _LARGEST_GENERAL and m <= 100, sp.symbols(f"x:{n + 1}", cls=sp.Dummy)
        domain, originals = sp.ZZ[unknowns], dict(zip(unknowns, escape, strict=True))
        values = list(domain.gens)
    if not fits:
        raise ValueError(
            f"exact=True gives unmanageable expressions with susceptibles={n}, infectives={m:,} "
            "and this period. It reaches 100 susceptibles in short fractions, "
            f"{_LARGEST_POLYNOMIAL} with a constant period, {_LARGEST_FORMULA} in a symbolic rate "
            f"and {_LARGEST_GENERAL} in general; beyond, use digits=50, with numbers for symbols"
        )
    return [written(value, domain).xreplace(originals) for value in solve(values, m)]


def written(value: Any, domain: Any) -> sp.Expr:
    """Return an element of a polynomial domain as a tidy expression."""
    if not domain.is_FractionField:
        return domain.to_sympy(value)

    def factored(polynomial: Any) -> sp.Expr:
        constant, factors = polynomial.factor_list()
        return sp.Mul(domain.domain.to_sympy(constant), *(f.as_expr() ** k for f, k in factors))

    # Numerators have no small factors but powers of β; finding that out is slow.
    return sp.factor_terms(value.numer.as_expr()) / factored(value.denom)


def exponentials_as_powers(values: Sequence[sp.Expr]) -> tuple[list[sp.Expr], dict]:
    """Write exp(-x/5), exp(-2x/5), ... as powers of one new symbol; also return the way back."""
    rewritten = [value.xreplace({sp.E: sp.exp(1, evaluate=False)}) for value in values]
    exponents = {atom: atom.exp.as_coeff_Mul() for atom in sp.Tuple(*rewritten).atoms(sp.exp)}
    if len({rest for _, rest in exponents.values()}) != 1:
        return list(values), {}
    unit = reduce(sp.gcd, (abs(factor) for factor, _ in exponents.values()))
    base = sp.Dummy("q", positive=True)
    powers = {atom: base ** (-factor / unit) for atom, (factor, _) in exponents.items()}
    _, rest = next(iter(exponents.values()))
    return [value.xreplace(powers) for value in rewritten], {base: sp.exp(-unit * rest)}
