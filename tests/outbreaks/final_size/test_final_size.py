import itertools
import math
import os
import signal
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import epilib as epi
from epilib.outbreaks.binomial_mixtures import FULL_FLOOR
from epilib.outbreaks.final_size import in_doubles, large_population
from epilib.outbreaks.final_size.transition import Band, Transitions

t, s, lam = sp.symbols("t s lambda", positive=True)

COURSE = {
    "exponential": epi.Exponential(),
    "gamma_2_2": epi.Gamma(2, 2),
    "constant": epi.Constant(),
}
BUILT_IN = [*COURSE.values(), epi.Uniform(), epi.LogNormal(), epi.Weibull()]
AWKWARD = [
    epi.Gamma(0.05, 0.05),
    epi.Gamma(1000, 1000),
    epi.Gamma(1000.5, 1000),
    epi.Uniform(0.999, 1.001),
    epi.Weibull(0.6, 2),
    epi.LogNormal(0, 2),
    epi.Period.from_density(2 * (sp.exp(-t) - sp.exp(-2 * t)), t),
    epi.Period.from_laplace((1 + sp.exp(-2 * s)) / 2, s),
    epi.Period.from_laplace(sp.exp(-sp.sqrt(s)), s),
]


def model(n, rate, period=COURSE["exponential"], m=1):
    return epi.StandardSIR(susceptibles=n, infectives=m, contact_rate=rate, period=period)


def assert_promise(computed, truth):
    truth = np.asarray(truth, float)
    promised = truth > 1e-250
    np.testing.assert_allclose(computed[promised], truth[promised], rtol=1e-10, atol=0)
    assert (computed >= 0).all()
    assert (computed[~promised] < 2e-250).all()


def by_markov_chain(n, m, rate):
    """Follow every state of the Markov epidemic in fractions, with no use of Ball's equations."""
    reach, final = {(n, m): Fraction(1)}, [Fraction(0)] * (n + 1)
    for x in range(n, -1, -1):
        infection = rate * x / (rate * x + n)
        for y in range(n + m - x, 0, -1):
            here = reach.get((x, y), 0)
            reach[x - 1, y + 1] = reach.get((x - 1, y + 1), 0) + here * infection
            reach[x, y - 1] = reach.get((x, y - 1), 0) + here * (1 - infection)
        final[n - x] = reach[x, 0]
    return final


def test_the_48_reference_cases():
    table = pd.read_csv(Path(__file__).parents[2] / "data" / "final_size_table.csv")
    assert len(table) == 48
    for period, rate, n, *expected in table.itertuples(index=False):
        size = model(n, rate, COURSE[period]).final_size()
        np.testing.assert_allclose(size.probabilities[:3], expected, rtol=1e-10)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (6, 1), (12, 3), (2, 9)])
def test_exact_rationals_match_the_markov_chain(n, m):
    law = model(n, 1.3, m=m).final_size(exact=True)
    assert list(law.probabilities) == by_markov_chain(n, m, Fraction(13, 10))


def test_symbolic_constant_period_matches_an_enumeration_of_random_graphs():
    q, edges = sp.exp(-lam / 3), list(itertools.combinations(range(4), 2))
    expected = [0] * 4
    for present in itertools.product([0, 1], repeat=len(edges)):
        reached = {0}
        for _, edge in itertools.product(range(3), itertools.compress(edges, present)):
            reached |= set(edge) if reached & set(edge) else set()
        expected[len(reached) - 1] += (1 - q) ** sum(present) * q ** (6 - sum(present))
    law = model(3, lam, epi.Constant()).final_size(exact=True)
    assert list(law.probabilities) == [sp.expand(p) for p in expected]


@pytest.mark.parametrize("period", [*BUILT_IN[:4], epi.Weibull(), epi.Gamma(0.5, 1)], ids=repr)
@pytest.mark.parametrize("rate", [lam, 2])
def test_exact_formulas_match_doubles(period, rate):
    formulas = model(4, rate, period, m=2).final_size(exact=True).probabilities
    expected = model(4, 2, period, m=2).final_size().probabilities
    np.testing.assert_allclose([float(p.subs(lam, 2)) for p in formulas], expected, rtol=1e-12)


@pytest.mark.parametrize("rate", [Fraction(1, 10), Fraction(1, 10**9), Fraction(1, 2**300), 500])
def test_every_digit_of_every_entry_is_right(rate):
    computed = model(20, rate, m=2).final_size(digits=60).probabilities
    with mp.workdps(100):
        for value, truth in zip(computed, by_markov_chain(20, 2, Fraction(rate)), strict=True):
            assert abs(value * truth.denominator / truth.numerator - 1) < mp.mpf(10) ** -61


@pytest.mark.parametrize("period", BUILT_IN + AWKWARD, ids=repr)
@pytest.mark.parametrize(
    ("n", "m", "rate"), [(30, 1, 2), (8, 1, 1e-9), (12, 1, 500), (5, 40, 0.3), (1, 1, 1)]
)
def test_doubles_keep_the_promise(period, n, m, rate):
    outbreak = model(n, rate, period, m)
    assert_promise(
        outbreak.final_size().probabilities, outbreak.final_size(digits=13).probabilities
    )


@pytest.mark.parametrize("period", [*BUILT_IN[:4], *AWKWARD[:3], epi.Gamma(1e-9, 1)], ids=repr)
def test_the_promise_holds_deep_in_the_tails(period):
    outbreak = model(400, 0.2, period)
    assert_promise(
        outbreak.final_size().probabilities, outbreak.final_size(digits=13).probabilities
    )


@pytest.mark.parametrize("rate", [0.5, 2, 500])
def test_four_routes_agree_at_2000(rate, monkeypatch):
    black_ross = model(2000, rate, m=3).final_size().probabilities
    for same in (epi.Weibull(1, 1), epi.Period.from_laplace(1 / (1 + s), s)):
        assert_promise(model(2000, rate, same, m=3).final_size().probabilities, black_ross)
    monkeypatch.setattr(large_population, "LARGEST_IN_FULL", 0)  # so that it takes strides
    row = in_doubles.offspring_pmf(epi.Exponential(), 2000, rate / 2000, FULL_FLOOR, 2000)
    start = large_population.together(row, 3, FULL_FLOOR)
    assert_promise(large_population.final_size(start, row, FULL_FLOOR).law, black_ross)


@given(n=st.integers(1, 2000), log_m=st.floats(0, 4), log_rate=st.floats(-3, 3))
@example(n=2000, log_m=0, log_rate=2.7)
@example(n=2000, log_m=3, log_rate=0.2)
@settings(max_examples=25)
def test_the_random_graph_agrees_with_cases_who_act_in_turn(n, log_m, log_rate):
    m, rate = int(10**log_m), 10**log_rate
    rows = (
        in_doubles.offspring_pmf(epi.Constant(length), n, rate / n, FULL_FLOOR, n)
        for length in (m, 1)
    )
    in_turn = in_doubles.from_first_cases(*rows, FULL_FLOOR).law
    assert_promise(model(n, rate, epi.Constant(), m).final_size().probabilities, in_turn)


@pytest.mark.parametrize("target", [1, 13, 700, 9_000, 19_999, 20_000])
def test_a_row_is_moved_by_short_steps_or_in_one_jump(target):
    n, chances = 20_000, np.array([[1e-4], [0.3]])

    def row(at):
        return stats.binom.pmf(np.arange(n + 1) - at, n - at, chances).mean(axis=0)

    chain, computed = Transitions(n, 1e-40), np.zeros(n + 1)
    moved = chain.moved(chain.band(row(0), 0.0), 0, target)
    computed[moved.first : moved.end] = moved.values
    np.testing.assert_allclose(computed, row(target), rtol=1e-11, atol=1e-37)


@given(
    n=st.integers(1, 600),
    steps=st.integers(1, 40),
    log_rate=st.floats(-2, 1),
    period=st.sampled_from([epi.Constant(), epi.LogNormal(-2, 2), AWKWARD[0]]),
)
@settings(max_examples=40)
def test_a_sweep_counts_all_that_a_coarse_floor_drops(n, steps, log_rate, period):
    law = in_doubles.offspring_pmf(period, n, 10**log_rate / n, FULL_FLOOR, n).law
    ended, row = np.zeros(min(steps, n + 1)), Band(law, 0)
    after = Transitions(n, 1e-9).one_at_a_time(row, row, 0, ended)
    missing = 1 - ended.sum() - after.values.sum()
    assert -1e-13 < missing < after.dropped + 1e-13 < 1e-4


def test_a_heavy_tail_in_strides_agrees_with_keeping_every_state(monkeypatch):
    outbreak = model(2100, 2, epi.LogNormal(0, 1), m=2)
    law = outbreak.final_size()
    monkeypatch.setattr(large_population, "LARGEST_IN_FULL", 2100)
    truth = outbreak.final_size().probabilities
    np.testing.assert_allclose(law.probabilities, truth, rtol=1e-11, atol=law.dropped_mass)


def test_doubles_load_no_library_that_they_do_not_need():
    code = (
        "import sys, epilib as epi\n"
        "for period in 'Constant Exponential Gamma LogNormal Uniform Weibull'.split():\n"
        "    for n in 5, 2001:\n"
        "        options = {'contact_rate': 2, 'period': getattr(epi, period)()}\n"
        "        repr(epi.StandardSIR(susceptibles=n, **options).final_size())\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"sympy", "mpmath", "scipy.optimize", "scipy.interpolate", "pandas"} & set(loaded)


@pytest.mark.parametrize("period", COURSE.values(), ids=repr)
def test_a_trillion_infectives(period):
    outbreak = model(10, 1e-11, period, m=10**12)
    assert_promise(
        outbreak.final_size().probabilities, outbreak.final_size(digits=13).probabilities
    )


@pytest.mark.parametrize("period", BUILT_IN, ids=repr)
def test_a_hundred_thousand(period):
    outbreak = model(100_000, 2, period)
    law, gaussian = outbreak.final_size(), outbreak.major_outbreak_size()
    assert 0 < law.dropped_mass <= 1e-15
    assert abs(law.probabilities.sum() - 1) < 1e-12
    assert law.pmf(0) == pytest.approx(period.laplace(2), rel=1e-12)
    assert law.sf(10_000) == pytest.approx(outbreak.major_outbreak_probability(), rel=1e-3)
    major = epi.Distribution(law.probabilities[10_001:] / law.sf(10_000), first=10_001)
    assert major.mean() == pytest.approx(gaussian.mean(), abs=2)
    assert major.std() == pytest.approx(gaussian.std(), rel=1e-3)


@pytest.mark.parametrize(("rate", "m"), [(0.8, 1), (1, 5), (2, 1), (8, 700), (500, 1)])
@pytest.mark.parametrize("floor", [1e-12, large_population.floor_for(5000)])
def test_dropped_mass_is_exactly_what_is_missing(rate, m, floor):
    from epilib.outbreaks.final_size.recursions import black_ross

    law, dropped = in_doubles.final_size(epi.Exponential(), 5000, m, rate, floor)
    truth = black_ross(5000, m, 1, rate / 5000)
    assert abs(law - truth).sum() <= 2 * dropped + 2e-12
    assert truth[law == 0].sum() <= dropped < 1e8 * floor


def test_a_floor_that_drops_too_much_is_lowered(monkeypatch):
    monkeypatch.setattr(large_population, "floor_for", lambda n: 1e-12)
    assert model(3000, 2).final_size().dropped_mass <= 1e-15


@pytest.mark.parametrize("arithmetic", [{}, {"digits": 20}, {"exact": True}])
@pytest.mark.parametrize(
    "outbreak",
    [model(0, 2), model(3, 2, m=0), model(3, 0), model(3, 0.0), model(3, 2, epi.Constant(0))],
)
def test_when_nobody_can_be_infected(outbreak, arithmetic):
    assert (
        list(outbreak.final_size(**arithmetic).probabilities) == [1] + [0] * outbreak.susceptibles
    )


@given(
    n=st.integers(1, 80),
    m=st.integers(1, 6),
    log_rate=st.floats(-12, 6),
    period=st.sampled_from(BUILT_IN + AWKWARD[:6]),
)
def test_more_contact_or_more_infectives_never_shrinks_an_outbreak(n, m, log_rate, period):
    rate = 10**log_rate
    law = model(n, rate, period, m).final_size()
    assert law.pmf(0) == pytest.approx(period.laplace(rate) ** m, rel=1e-10, abs=1e-250)
    for worse in (model(n, 1.5 * rate, period, m), model(n, rate, period, m + 1)):
        assert (
            worse.final_size().sf(law.support) >= law.sf(law.support) * (1 - 1e-10) - 1e-250
        ).all()


@pytest.mark.parametrize("period", BUILT_IN, ids=repr)
@pytest.mark.parametrize(("rate", "size"), [(1e-300, 0), (5e-324, 0), (1e300, 7)])
def test_absurd_rates(period, rate, size):
    assert model(7, rate, period).final_size().pmf(size) == pytest.approx(1)


def test_balls_system_holds_for_the_law_and_fails_in_doubles():
    outbreak = model(4, lam, epi.Gamma(), m=2)
    matrix, column = outbreak.ball_system()
    residual = matrix * sp.Matrix(outbreak.final_size(exact=True).probabilities) - column
    assert residual.subs(lam, 3).is_zero_matrix
    assert model(10**6, lam).ball_system(rows=2)[0].shape == (2, 2)
    outbreak = model(200, 2, epi.Constant())
    truth = outbreak.final_size().probabilities
    assert max(abs(outbreak.solve_ball(bits=53) - truth)) > 1e30
    assert_promise(outbreak.solve_ball(bits=300).astype(float), truth)
    with mp.workprec(300):
        solved = mp.lu_solve(*model(10, 2).ball_system(bits=300))
    assert_promise(np.array(list(solved), float), model(10, 2).final_size().probabilities)


@pytest.mark.parametrize(
    ("outbreak", "arithmetic", "message"),
    [
        (model(10**7, 2), {}, "1,000,000.*major_outbreak_size"),
        (model(10**5, 2, epi.LogNormal(-2, 2)), {}, "tail is this heavy"),
        (model(10**4, 2), {"digits": 20}, "2,000"),
        (model(2000, 1e-200), {"digits": 20}, "too long"),
        (model(200, 2), {"exact": True}, "100.*digits"),
        (model(50, lam), {"exact": True}, "12 in a symbolic rate"),
        (model(10, lam, epi.Gamma(1000, 1000)), {"exact": True}, "unmanageable"),
        (model(3, 2, epi.LogNormal()), {"exact": True}, "closed-form"),
        (model(3, lam), {}, "needs a number for lambda"),
        (model(3, 2), {"digits": 0}, "digits must be"),
        (model(3, 2), {"digits": 5, "exact": True}, "not both"),
    ],
)
def test_refusals_give_the_limit(outbreak, arithmetic, message):
    with pytest.raises(ValueError, match=message):
        outbreak.final_size(**arithmetic)


def test_the_model_checks_its_arguments_and_is_immutable():
    with pytest.raises(ValueError, match=r"contact_rate must be .* not nan"):
        model(3, math.nan)
    with pytest.raises(TypeError, match="period must be a Period"):
        model(3, 1, epi.Exponential)
    with pytest.raises(AttributeError):
        model(3, 1).susceptibles = 4
    assert r"\beta = 2" in model(3, 2)._repr_latex_()


def test_long_work_shows_progress_and_can_be_interrupted():
    code = (
        "import io, signal, sys, epilib as epi\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a background job ignores it
        "class Terminal(io.TextIOWrapper): isatty = lambda _: True\n"
        "sys.stderr = Terminal(sys.stderr.detach(), write_through=True)\n"
        "period = epi.LogNormal(-2, 2)\n"
        "epi.StandardSIR(susceptibles=20_000, contact_rate=2, period=period).final_size()"
    )
    environment = os.environ | {"EPILIB_PROGRESS": "1"}
    with subprocess.Popen(
        [sys.executable, "-c", code], stderr=subprocess.PIPE, env=environment
    ) as run:
        try:
            assert b"final size" in run.stderr.read(40)
            run.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in run.communicate(timeout=60)[1]
        finally:
            run.kill()
