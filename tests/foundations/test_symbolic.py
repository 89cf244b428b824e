import sys

import mpmath as mp
import pytest
import sympy as sp

from epilib.foundations.precision import confirmed
from epilib.foundations.symbolic import compiled, exactly, within_budget


def test_a_float_is_read_as_its_decimal():
    x = sp.Symbol("x")
    assert exactly(0.1) == sp.Rational(1, 10)
    assert exactly(1e-9 * x) == x / 10**9
    assert exactly(mp.mpf(3) / 8) == sp.Rational(3, 8)


@pytest.mark.parametrize("target", ["mpmath", "numpy"])
def test_a_remainder_is_taken_before_its_product(target):
    p, y = sp.symbols("p y")
    assert compiled(1 - p * sp.Mod(y, 2), (p, y), target)(0.25, 3) == 0.75


def test_an_endless_derivation_is_stopped_even_if_it_catches_errors():
    def stubborn():
        while True:
            try:  # noqa: SIM105
                (lambda: None)()
            except Exception:
                pass

    tracer = sys.gettrace()
    assert within_budget(stubborn) is None
    assert sys.gettrace() is tracer
    assert within_budget(lambda: sp.diff(sp.Symbol("x"))) == 1


def test_confirmation_is_not_fooled_by_repeated_total_cancellation():
    (value,) = confirmed(lambda: [mp.exp(mp.mpf("1e-300")) - 1], 60)
    assert abs(value / mp.mpf("1e-300") - 1) < 1e-15
    assert mp.mp.prec == 53
