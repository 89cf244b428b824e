from decimal import Decimal
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
import sympy as sp

from epilib.foundations import checks


@pytest.mark.parametrize(
    "value",
    [3, 3.0, np.int8(3), np.float32(3), Fraction(3), Decimal(3), sp.S(3), sp.Float(3), mp.mpf(3)],
)
def test_every_kind_of_whole_number_is_accepted(value):
    result = checks.whole("n", value)
    assert (result, type(result)) == (3, int)


@pytest.mark.parametrize(
    "value", [-1, 2.5, np.nan, np.inf, 10**5000, sp.oo, sp.nan, sp.S(1) / 2], ids=checks.shown
)
def test_other_numbers_are_refused_by_name(value):
    with pytest.raises(ValueError, match="runs must be a whole number from 0 to"):
        checks.whole("runs", value)


@pytest.mark.parametrize("value", ["3", None, True, [3], 3j])
@pytest.mark.parametrize("check", [checks.whole, checks.real])
def test_other_types_are_refused(check, value):
    with pytest.raises(TypeError, match="rate must be"):
        check("rate", value)


def test_symbols_are_accepted_unless_their_assumptions_rule_them_out():
    x = sp.Symbol("x")
    assert checks.real("rate", x, 0, symbolic=True) == x
    for value in (sp.Symbol("x", negative=True), sp.I):
        with pytest.raises(ValueError, match="at least 0"):
            checks.real("rate", value, 0, symbolic=True)


def test_a_generator_is_used_as_it_is_and_a_seed_repeats():
    rng = np.random.default_rng(0)
    assert checks.generator(rng) is rng
    assert checks.generator(7).random() == np.random.default_rng(7).random()
    with pytest.raises(ValueError, match=r"rng must be .* not -1"):
        checks.generator(-1)
