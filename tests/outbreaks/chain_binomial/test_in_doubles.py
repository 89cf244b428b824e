import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from hypothesis import example, given, settings
from hypothesis import strategies as st

import epilib as epi
from epilib.outbreaks.chain_binomial import escape
from epilib.outbreaks.chain_binomial.forward_equation import Chain

x, y, p = sp.symbols("x y p")
RULES = [
    (1 - p) ** y,
    1 - p,
    (1 - p * y / (x + y)) ** 3,
    x / (x + p * y),
    sp.exp(-p * y ** sp.Rational(2, 3) * sp.log(2 + x)),
    1 - p * sp.Min(y, 3) / 3,
    1 - p * sp.Mod(7 * y, 5) / 4,  # not monotone in y, and sometimes 1
    p + (1 - p) ** (y + 1),
]
CHANCES = [0, 1e-200, 1e-17, 1e-3, 0.04, 0.5, 0.999, 1 - sp.Rational(1, 10**17), 1]


@settings(max_examples=25)
@given(
    rule=st.sampled_from(RULES),
    n=st.integers(31, 50),
    m=st.sampled_from([0, 1, 70]),
    chance=st.sampled_from(CHANCES) | st.floats(1e-3, 0.9),
    outside=st.sampled_from([0, 0.1]),
)
@example(rule=RULES[0], n=47, m=1, chance=0.999, outside=0)
def test_blocks_give_what_one_binomial_at_a_time_does(rule, n, m, chance, outside):
    model = epi.ChainBinomial(susceptibles=n, infectives=m, p=chance, outside=outside, escape=rule)
    ours = escape.in_doubles(model._definition, every_count=False)
    plain = Chain(ours.start, ours.infectives, ours.transition, ours.first_infectives)
    for law in (
        lambda chain: chain.final_size(),
        lambda chain: chain.size_and_duration(or_no_susceptibles=m == 1),
        lambda chain: chain.state(3),
        lambda chain: chain.means(5),
    ):
        np.testing.assert_allclose(law(ours), law(plain), rtol=1e-12, atol=1e-262)


@pytest.mark.parametrize("rule", RULES)
def test_hazards_in_doubles_are_those_in_many_digits(rule):
    for chance in CHANCES:
        model = epi.ChainBinomial(susceptibles=9, infectives=999, p=chance, escape=rule)._definition
        counts = np.array([0, 1, 2, 5, 999])
        found, truth = (escape.hazard_table(model, counts, quickly) for quickly in (True, False))
        np.testing.assert_allclose(found, truth, rtol=1e-14)


@pytest.mark.parametrize("rule", RULES[:6])
def test_usual_rules_need_no_many_digits(rule, monkeypatch):
    model = epi.ChainBinomial(susceptibles=99, p=0.01, escape=rule)._definition
    slow = []
    monkeypatch.setattr(escape, "hazard_function", lambda _: lambda x, y: slow.append(x) or 0)
    escape.hazard_table(model, np.arange(100), quickly=True)
    assert not any(slow)


@pytest.mark.parametrize("rate", [0.5, 2])
def test_the_far_tail_of_the_duration(rate):
    n = 200
    law = epi.ReedFrost(susceptibles=n, p=sp.Rational(rate) / n).duration()
    with mp.workdps(30):
        miss = 1 - mp.mpf(rate) / n
        # The longest outbreak has one case in each generation.
        longest = mp.fprod(left * (1 - miss) * miss ** (left - 1) for left in range(1, n + 1))
        assert longest > 1e-250
        assert law.pmf(n + 1) == pytest.approx(float(longest), rel=1e-12, abs=0)
        assert law.pmf(1) == pytest.approx(float(miss**n), rel=1e-14, abs=0)


def test_a_large_chain_over_time_ends_in_the_final_size():
    model = epi.ReedFrost(susceptibles=600, infectives=3, p=0.003)
    sizes = model.size_and_duration().sum(axis=1)
    np.testing.assert_allclose(sizes, model.final_size().probabilities, rtol=1e-11, atol=1e-21)
