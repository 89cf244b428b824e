import itertools
import math
from collections import Counter
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epilib as epi

x, y, p, z, w = sp.symbols("x y p z w")
FIFTH = Fraction(1, 5)
RANDOM = epi.Distribution([0.25, 0.5, 0, 0.25])

# Each model, with its escape probability written out again in fractions.
CASES = {
    "Greenwood": (epi.Greenwood(susceptibles=5, p=0.2), lambda x, y: 1 - FIFTH),
    "Reed-Frost": (
        epi.ReedFrost(susceptibles=5, infectives=2, p=0.2),
        lambda x, y: (1 - FIFTH) ** y,
    ),
    "many infectives": (
        epi.ReedFrost(susceptibles=2, infectives=9, p=0.2),
        lambda x, y: (1 - FIFTH) ** y,
    ),
    "En'ko": (epi.Enko(susceptibles=4, contacts=2), lambda x, y: (1 - Fraction(y, 4)) ** 2),
    "own rule": (
        epi.ChainBinomial(susceptibles=4, p=0.2, outside=0.1, escape=1 - p * y / (x + y)),
        lambda x, y: 1 - FIFTH * y / (x + y),
    ),
    "random start": (
        epi.ReedFrost(susceptibles=3, infectives=RANDOM, p=0.2, outside=0.1),
        lambda x, y: (1 - FIFTH) ** y,
    ),
    "Greenwood from outside": (
        epi.Greenwood(susceptibles=4, infectives=0, p=0.2, outside=0.1),
        lambda x, y: 1 - FIFTH,
    ),
    "alone": (epi.Greenwood(susceptibles=0, p=0.2), None),
    "pair": (epi.ReedFrost(susceptibles=1, p=0.2), lambda x, y: 1 - FIFTH),
    "nobody ill": (epi.ReedFrost(susceptibles=2, infectives=0, p=0.2), None),
    "p = 0": (epi.ReedFrost(susceptibles=3, p=0), lambda x, y: Fraction(1)),
    "p = 1": (epi.ReedFrost(susceptibles=3, p=1), lambda x, y: Fraction(0)),
    "p = 1, Greenwood": (epi.Greenwood(susceptibles=3, p=1), lambda x, y: Fraction(0)),
    "p = 1e-12": (
        epi.ReedFrost(susceptibles=4, p=1e-12),
        lambda x, y: (1 - Fraction(1, 10**12)) ** y,
    ),
    "p near 1": (epi.Greenwood(susceptibles=4, p=0.999999999999), lambda x, y: Fraction(1, 10**12)),
}
each_case = pytest.mark.parametrize(("model", "escape"), CASES.values(), ids=CASES)


def every_path(model, escape):
    """List every path [(x, y), ...] to its end, with its probability, by brute force."""

    def binomial(n, j, miss):
        return math.comb(n, j) * (1 - miss) ** j * miss ** (n - j)

    def extend(path, chance):
        left, ill = path[-1]
        if not ill:
            yield path, chance
        for j in range(left + 1 if ill and chance else 0):
            step = binomial(left, j, escape(left, ill)) if left else 1
            yield from extend([*path, (left - j, j)], chance * step)

    n, m = model.susceptibles, model.infectives
    starts = {m: 1} if isinstance(m, int) else dict(enumerate(map(Fraction, m.probabilities)))
    return [
        found
        for first, chance in starts.items()
        for j in range(n + 1)
        for found in extend(
            [(n - j, first + j)], chance * binomial(n, j, 1 - Fraction(str(model.outside)))
        )
        if found[1]
    ]


def law_of(statistic, paths):
    law = Counter()
    for path, chance in paths:
        law[statistic(path)] += chance
    return law


def at(path, t):
    return path[min(t, len(path) - 1)]


def assert_same(computed, truth, arithmetic):
    assert set(truth) <= set(computed)
    for key, value in computed.items():
        expected = Fraction(truth.get(key, 0))
        if "exact" in arithmetic:
            assert value == expected
            continue
        with mp.workdps(60):
            expected = mp.mpf(expected.numerator) / expected.denominator
            assert abs(value - expected) <= expected * (1e-40 if arithmetic else 1e-12)


@each_case
@pytest.mark.parametrize("arithmetic", [{}, {"digits": 40}, {"exact": True}], ids=str)
def test_every_law_matches_an_enumeration_of_all_paths(model, escape, arithmetic):
    paths, n = every_path(model, escape), model.susceptibles

    def check(result, statistic):
        if isinstance(result, epi.Distribution):
            computed = dict(zip(result.support, result.probabilities, strict=True))
        else:
            computed = {(i, j): result.loc[i, j] for i in result.index for j in result.columns}
        assert_same(computed, law_of(statistic, paths), arithmetic)

    check(model.final_size(**arithmetic), lambda path: n - path[-1][0])
    check(model.duration(**arithmetic), lambda path: len(path) - 1)
    check(
        model.duration(or_no_susceptibles=True, **arithmetic),
        lambda path: [left * ill for left, ill in path].index(0),
    )
    check(model.size_and_duration(**arithmetic), lambda path: (n - path[-1][0], len(path) - 1))
    for t in (0, 1, 2, 50):
        check(model.final_size(generations=t, **arithmetic), lambda path, t=t: n - at(path, t)[0])
        check(model.state(generation=t, **arithmetic), lambda path, t=t: at(path, t))
    means = model.mean_path(generations=8, **arithmetic)
    for i, name in enumerate(["susceptibles", "infectives"]):
        truth = {t: sum(at(path, t)[i] * chance for path, chance in paths) for t in range(9)}
        assert_same(dict(means[name].items()), truth, arithmetic)


@each_case
def test_chains_matrices_and_generating_functions_match_it_too(model, escape):
    paths, n = every_path(model, escape), model.susceptibles
    for chain, chance in law_of(lambda path: tuple(ill for _, ill in path), paths).items():
        assert model.chain_probability(chain) == pytest.approx(float(chance), rel=1e-13, abs=0)
    joint = sum(chance * z ** (n - path[-1][0]) * w ** (len(path) - 1) for path, chance in paths)
    assert sp.expand(model.generating_function(size=z, duration=w) - joint) == 0
    exact, doubles = model.transition_matrix(exact=True), model.transition_matrix()
    np.testing.assert_allclose(doubles.to_frame(), exact.to_frame().astype(float), rtol=1e-12)
    start = law_of(lambda path: path[0], paths)
    after = sp.Matrix([[start[state] for state in exact.states]]) * exact.matrix**2
    computed = dict(zip(exact.states, after, strict=True))
    assert_same(computed, law_of(lambda path: at(path, 2), paths), {"exact": True})


@each_case
def test_simulation_follows_the_joint_law(model, escape):
    runs = 200_000
    seen = model.simulate_outbreaks(runs=runs, rng=1).value_counts()
    law = model.size_and_duration().stack()
    for outcome, chance in law.items():
        assert stats.binomtest(int(seen.get(outcome, 0)), runs, min(chance, 1)).pvalue > 1e-5
    means = model.mean_path(generations=3)
    for name, paths in zip(
        means, model.simulate_paths(generations=3, runs=runs, rng=2), strict=True
    ):
        assert (
            abs(paths.mean(axis=0) - means[name]) <= 4.5 * paths.std(axis=0) / runs**0.5 + 1e-9
        ).all()


@pytest.mark.parametrize(("family", "chance"), [(epi.ReedFrost, 0.003), (epi.Greenwood, 0.6)])
def test_a_thousand_susceptibles(family, chance):
    model = family(susceptibles=1000, p=chance)
    duration, size = model.duration(), model.final_size()
    assert duration.dropped_mass < 1e-15
    assert abs(duration.probabilities.sum() - 1) < 1e-12
    left = model.mean_path(generations=100)["susceptibles"].iloc[-1]
    assert left == pytest.approx(1000 - size.mean(), rel=1e-10)
    seen = model.simulate_outbreaks(runs=100_000, rng=1)
    for name, law in [("final size", size), ("duration", duration)]:
        assert abs(seen[name].mean() - law.mean()) < 4 * law.std() / 100_000**0.5
        assert seen[name].std() == pytest.approx(law.std(), rel=0.03)


def test_known_values():
    greenwood = epi.Greenwood(susceptibles=6, p=0.2)
    assert greenwood.final_size().sf(4) == pytest.approx(0.1302983575031251, rel=1e-13)
    assert epi.ReedFrost(susceptibles=6, p=0.2).final_size().sf(4) == pytest.approx(
        0.25644049626316145, rel=1e-13
    )
    stopped = greenwood.mean_path(generations=3)["susceptibles"]
    assert list(stopped) == pytest.approx([6, 4.8, 4.1545728, 3.87695443968], rel=1e-11)
    endless, t = greenwood.mean_path_without_stopping(generations=9), np.arange(10)
    np.testing.assert_allclose(endless["susceptibles"], 6 * 0.8**t)
    np.testing.assert_allclose(endless["infectives"], [1, *(1.2 * 0.8 ** t[:-1])])
    large = epi.ReedFrost(susceptibles=100, p=0.02)
    assert large.mean_field_path(generations=60)["susceptibles"][60] == pytest.approx(
        19.127, abs=5e-4
    )
    means = large.mean_path(generations=101)["susceptibles"]
    assert list(means[[15, 101]]) == pytest.approx([36.52902, 36.41756], abs=5e-6)
    law = epi.ReedFrost(susceptibles=4, infectives=0, p=0.2, outside=0.1).final_size()
    assert list(law.probabilities) == pytest.approx(
        [0.6561, 0.1492992, 0.091570176, 0.0663404544, 0.0366901696]
    )


@pytest.mark.parametrize(
    ("batch", "per_person", "per_day"),
    [(1, 0.05, 0.05), (2, 0.0502375, 0.091758), (5, 0.050963, 0.207000), (10, 0.052219, 0.366988)],
)
def test_the_motel(batch, per_person, per_day):
    motel = epi.ReedFrost(susceptibles=batch, infectives=0, p=0.005, outside=0.05)
    cases, days = motel.final_size().mean(), motel.duration(or_no_susceptibles=True).mean() + 1
    assert [cases / batch, cases / days] == pytest.approx([per_person, per_day], abs=5e-7)


@given(n=st.integers(1, 120), m=st.integers(1, 4), log_p=st.floats(-12, -0.01))
def test_reed_frost_is_the_standard_epidemic_and_the_general_chain(n, m, log_p):
    chance = 10**log_p
    law = epi.ReedFrost(susceptibles=n, infectives=m, p=chance).final_size().probabilities
    rate = -n * math.log1p(-chance)
    for same in (
        epi.StandardSIR(susceptibles=n, infectives=m, contact_rate=rate, period=epi.Constant()),
        epi.ChainBinomial(susceptibles=n, infectives=m, p=chance, escape=(1 - p) ** y),
    ):
        np.testing.assert_allclose(same.final_size().probabilities, law, rtol=1e-10, atol=1e-250)


@pytest.mark.parametrize("family", [epi.Greenwood, epi.ReedFrost])
def test_large_final_sizes(family):
    model = family(susceptibles=100, p=0.02)
    truth = model.final_size(digits=15).probabilities.astype(float)
    np.testing.assert_allclose(model.final_size().probabilities, truth, rtol=1e-12)
    law = family(susceptibles=10_000, p=2e-4).final_size()
    assert abs(law.probabilities.sum() - 1) < 1e-12
    assert law.pmf(1) == pytest.approx(2 * (1 - 2e-4) ** 19_998, rel=1e-10)


@pytest.mark.parametrize("family", [epi.Greenwood, epi.ReedFrost])
def test_symbolic_p(family):
    model, numeric = family(susceptibles=4, p=p), family(susceptibles=4, p=sp.Rational(1, 3))
    start, moves, stops = model.generating_matrices(z)
    written = (start.T * (sp.eye(moves.rows) - moves).LUsolve(stops * sp.ones(moves.rows, 1)))[0]
    pgf = model.generating_function(size=z)
    assert sp.expand(written - pgf) == 0
    law = model.final_size(exact=True)
    assert [sp.expand(pgf.coeff(z, k) - law.pmf(k)) for k in range(5)] == [0] * 5
    mean_duration = model.generating_function(duration=w).diff(w).subs({w: 1, p: numeric.p})
    assert mean_duration == numeric.duration(exact=True).mean()
    for left, ill in [(3, 2), (3, 0), (0, 1)]:
        assert (
            sp.expand(model.step_law(left, ill).mean() - model.conditional_means(left, ill)[1]) == 0
        )


def test_named_chains():
    model = epi.ReedFrost(susceptibles=4, p=p)
    expected = 12 * p**3 * (1 - p) ** 5 * (2 - p)
    for spelling in ("1-2-1-0", " 1 – 2 – 1 – 0", [1, 2, 1, 0], np.array([1.0, 2, 1, 0, 0])):
        assert sp.expand(model.chain_probability(spelling) - expected) == 0
    assert [model.chain_probability(chain) for chain in ("2-1", "1-5", "1-0-1")] == [0, 0, 0]
    for junk in ("1-", "1--2", "1-2.5", "__import__('os')", ""):
        with pytest.raises(ValueError, match="chain must look like"):
            model.chain_probability(junk)


@pytest.mark.parametrize("exact", [False, True])
def test_classes_and_heat_maps(exact):
    model = epi.Greenwood(susceptibles=3, p=0.2)
    small = model.transition_matrix(susceptibles_only=True, exact=exact)
    assert list(small.classes()["kind"]) == ["recurrent"] + ["transient"] * 3
    classes = model.transition_matrix(exact=exact).classes()
    assert classes["class"].is_unique
    assert list(classes.index[classes["kind"] == "recurrent"]) == [(0, 0), (1, 0), (2, 0), (3, 0)]
    assert small.plot().images[0].get_array()[3, 2] == pytest.approx(3 * 0.2 * 0.8**2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: epi.ReedFrost(susceptibles=3, p=1.5), "p must be"),
        (lambda: epi.ChainBinomial(susceptibles=3, p=0.5, escape=1 - z), "named x"),
        (
            lambda: epi.ChainBinomial(susceptibles=5, p=0.5, escape=1 - p * y).duration(),
            "at x = 5, y = 3",
        ),
        (
            lambda: epi.ChainBinomial(susceptibles=5, p=0.5, escape=1 - p * y).duration(exact=True),
            "0 to 1",
        ),
        (
            lambda: epi.ChainBinomial(susceptibles=99, p=0.5, escape=(1 - p * y) ** 3).duration(),
            "at x = 99, y = 3",
        ),
        (lambda: epi.ReedFrost(susceptibles=3, p=p).duration(), "needs a number for p"),
        (lambda: epi.ReedFrost(susceptibles=13, p=p).generating_function(size=z), "0 to 12"),
        (lambda: epi.Greenwood(susceptibles=10**9, p=0.1).final_size(exact=True), "0 to 30"),
        (lambda: epi.Greenwood(susceptibles=10**9, p=0.1).final_size(), "20,000"),
        (lambda: epi.ReedFrost(susceptibles=10**9, p=0.1).final_size(), "1,000,000"),
        (lambda: epi.ReedFrost(susceptibles=5001, p=0.1).duration(), "5,000"),
        (
            lambda: epi.ReedFrost(susceptibles=5, p=0.1).simulate_paths(
                generations=10**5, runs=10**5
            ),
            "runs",
        ),
        (
            lambda: epi.ReedFrost(susceptibles=3, p=0.1).transition_matrix(susceptibles_only=True),
            "without y",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_long_chains_and_large_steps_in_floats():
    cases, left, expected = [1, 2, 5, 9, 20, 44, 90, 150, 300], 5000, 1
    model = epi.ReedFrost(susceptibles=left, p=2 / 4999)
    for ill, new in itertools.pairwise(cases):
        expected *= stats.binom.pmf(new, left, 1 - (1 - model.p) ** ill)
        left -= new
    assert model.chain_probability(cases) == pytest.approx(expected, rel=1e-9, abs=0)
    assert model.step_law(100, 20).mean() == pytest.approx(model.conditional_means(100, 20)[1])


def test_formulas_that_are_not_polynomials():
    model = epi.ChainBinomial(susceptibles=4, p=0.3, escape=(1 - p) ** sp.sqrt(y))
    law = model.final_size()
    np.testing.assert_allclose(
        model.final_size(exact=True).probabilities.astype(float), law.probabilities
    )
    moments = model.generating_function(size=sp.exp(z))
    assert float(moments.diff(z).subs(z, 0)) == pytest.approx(law.mean())


def test_p_within_1e_60_of_one_and_a_rule_out_of_range():
    law = epi.Greenwood(susceptibles=2, p=1 - Fraction(1, 10**60)).final_size()
    assert law.pmf(0) == pytest.approx(1e-120, rel=1e-12, abs=0)
    with pytest.raises(ValueError, match="escape must lie"):
        epi.ChainBinomial(susceptibles=4, p=0.5, escape=1 - p * y).conditional_means(3, 4)
