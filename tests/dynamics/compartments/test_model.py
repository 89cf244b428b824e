"""Defining a compartment model, and what SymPy derives from it."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import epilib as epi

S, E, Y, R, V, Y2, S2 = sp.symbols("S E Y R V Y2 S2", positive=True)
beta, gamma, mu, nu, N, K, t = sp.symbols("beta gamma mu nu N K t", positive=True)
OUTBREAK = {"infection": (S, Y, beta * S * Y / N), "recovery": (Y, R, gamma * Y)}
DEATHS = {f"death {x}": (x, None, mu * x) for x in (S, Y, R)}


def build(flows=OUTBREAK, initial=None, infected=(Y,), **others):
    initial = {S: N - 1, Y: 1, R: 0} if initial is None else initial
    others.setdefault("parameters", [beta, gamma, mu, nu, N, K])
    return epi.CompartmentModel(flows=flows, initial=initial, infected=infected, **others)


def recurring(infection, recovery=Y):
    parameters = sorted(sp.Tuple(infection, recovery).free_symbols - {S, Y}, key=str)
    flows = {"in": (S, Y, infection), "out": (Y, S, recovery)}
    return build(flows, {S: 999, Y: 1}, parameters=parameters)


def test_odes_and_jacobian():
    model = build(OUTBREAK | {"birth": (None, S, mu * N), "death": (Y, None, mu * Y)})
    force = beta * S * Y / N
    assert list(model.odes()) == [mu * N - force, force - gamma * Y - mu * Y, gamma * Y]
    assert model.jacobian()[0, :] == sp.Matrix([[-beta * Y / N, -beta * S / N, 0]])


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (build(), beta / gamma),
        (build(OUTBREAK | {"waning": (R, S, nu * R)}), beta / gamma),
        (build(initial={S: N / 4 - 1, Y: 1, R: 3 * N / 4}), beta / gamma / 4),
        (
            build({"again": (R, Y, nu * R * Y)} | OUTBREAK, {S: N - K, Y: K, R: 0}),
            beta / gamma,
        ),
        (build(OUTBREAK | DEATHS | {"birth": (None, S, mu * (S + Y + R))}), beta / (gamma + mu)),
        (
            build(OUTBREAK | DEATHS | {"birth": (None, S, mu * N), "jab": (S, R, nu * S)}),
            beta * mu / ((gamma + mu) * (mu + nu)),
        ),
        (
            build(
                OUTBREAK | DEATHS | {"birth": (None, S, mu * N), "congenital": (None, Y, nu * Y)}
            ),
            (beta + nu) / (gamma + mu),
        ),
        (
            build({"infection": (S, Y, beta * S * Y / (S + Y + R)), "end": (Y, None, gamma * Y)}),
            beta / gamma,
        ),
        (
            build(
                {
                    "birth": (None, S, nu * S),
                    "crowding": (S, None, nu * S * (S + Y) / K),
                    "infection": (S, Y, beta * S * Y),
                    "death": (Y, None, mu * Y),
                },
                {S: 10, Y: 1},
            ),
            beta * K / mu,
        ),
        (
            build(
                {
                    "bites": (S, Y, beta * S * Y2 / N),
                    "feeds": (S2, Y2, nu * S2 * Y / N),
                    "recovery": (Y, S, gamma * Y),
                    "turnover": (Y2, S2, mu * Y2),
                },
                {S: N - 1, Y: 1, S2: K, Y2: 0},
                [Y, Y2],
            ),
            sp.sqrt(beta * nu * K / (gamma * mu * N)),
        ),
        (
            build(
                OUTBREAK | {"second": (S, Y2, nu * S * Y2 / N), "over": (Y2, R, mu * Y2)},
                {S: N - 2, Y: 1, Y2: 1, R: 0},
                [Y, Y2],
            ),
            sp.Max(beta / gamma, nu / mu),
        ),
    ],
)
def test_textbook_reproduction_numbers(model, expected):
    assert sp.simplify(model.reproduction_number() - expected) == 0


def test_a_matrix_of_contacts_gives_its_spectral_radius():
    contacts = np.random.default_rng(1).uniform(0, 2, (5, 5)).round(3)
    healthy, ill = sp.symbols("S:5"), sp.symbols("I:5")
    flows = {f"r{i}": (ill[i], None, gamma * ill[i]) for i in range(5)}
    flows |= {f"i{i}": (healthy[i], ill[i], healthy[i] * (contacts[i] @ ill) / 9) for i in range(5)}
    model = build(flows, dict.fromkeys(healthy, 8) | dict.fromkeys(ill, 1), ill)
    radius = max(np.linalg.eigvals(contacts).real)
    assert model.reproduction_number({"gamma": 2}) == pytest.approx(radius / 2, rel=1e-13)
    assert float(model.reproduction_number() * gamma) == pytest.approx(radius, rel=1e-13)


def test_results_follow_the_kind_of_the_values():
    model = build()
    assert type(model.reproduction_number({"beta": 1, gamma: 3})) is float
    assert model.reproduction_number({"beta": sp.Integer(1), "gamma": 3}) == sp.Rational(1, 3)
    assert model.reproduction_number({"beta": 2 * gamma}) == 2
    assert model.reproduction_number(at={"S": N / 2, R: N / 2}) == beta / gamma / 2
    assert model.reproduction_number({"N": 8}, at={"S": sp.Symbol("N")}) == beta / gamma
    assert str(epi.sir(seasonal=True).reproduction_number({"amplitude": 0})) == "beta/gamma"


def test_the_closed_epidemic_rests_on_a_line():
    (line,) = build().equilibria()
    assert line.state == {"S": S, "Y": 0, "R": N - S}
    assert (line.feasible, line.stable) == (N >= S, N * gamma > S * beta)
    assert sp.expand(line.eigenvalues[0]) == beta * S / N - gamma


def test_the_endemic_equilibrium_takes_over_at_the_threshold():
    free, endemic = build(OUTBREAK | DEATHS | {"birth": (None, S, mu * N)}).equilibria()
    assert (free.state, free.feasible) == ({"S": N, "Y": 0, "R": 0}, True)
    assert (free.stable, endemic.stable) == (gamma + mu > beta, beta > gamma + mu)
    assert endemic.state["S"] == N * (gamma + mu) / beta
    assert r"\beta > \gamma + \mu" in endemic._repr_latex_()


@settings(max_examples=15)
@given(st.tuples(*[st.integers(1, 40)] * 4))
def test_stability_agrees_with_numpy_and_with_the_reproduction_number(rates):
    model = epi.seir(births=True)
    values = dict(
        zip(["beta", "sigma", "gamma", "mu"], np.divide(rates, [2, 7, 9, 99]), strict=True)
    )
    values |= {"N": 1000, "S0": 5, "I0": 1}
    points = model.equilibria(values)
    assert len(points) == 1 + (model.reproduction_number(values) > 1)
    assert [point.stable for point in points] == [False] * (len(points) - 1) + [True]
    for point in points:
        numbers = {s: (values | point.state)[s.name] for s in model.odes().free_symbols}
        assert abs(np.array(model.odes().subs(numbers), float)).max() < 1e-9
        truth = np.linalg.eigvals(np.array(model.jacobian().subs(numbers), float))
        np.testing.assert_allclose(np.poly(point.eigenvalues), np.poly(truth), 1e-8)


def test_two_endemic_states_and_a_loss_of_stability_by_oscillation():
    crowded = build({"in": (S, Y, beta * S * Y**2), "out": (Y, S, Y)}, {S: 3, Y: 1})
    points = crowded.equilibria({"beta": 0.5})
    found = sorted((point.state["Y"], point.stable) for point in points)
    assert found == [
        (0, True),
        (pytest.approx(2 - 2**0.5), False),
        (pytest.approx(2 + 2**0.5), True),
    ]
    assert len(crowded.equilibria({"beta": 0.1})) == 1
    # Goodwin's loop has only positive coefficients, and is stable while the gain is below 8.
    loop = {"a": (None, S, 2 / (1 + R ** (2 * beta))), "b": (S, Y, S), "c": (Y, R, Y)}
    model = build(loop | {"d": (R, None, R)})
    assert [model.equilibria({"beta": gain})[0].stable for gain in (7, 9)] == [True, False]


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: build(parameters=[beta, N]), ValueError, "'recovery' .* unknown symbol gamma"),
        (lambda: build({"a": (S, Y, t * S)}), ValueError, "unknown symbol t; .* `time`"),
        (lambda: build({"a": (S, E, S)}), ValueError, "target of flow 'a' is E"),
        (lambda: build({"a": (S, Y, "beta*S")}), TypeError, "not the text"),
        (lambda: build({"a": ("S", Y, S)}), TypeError, "source of flow 'a'"),
        (lambda: build({"a": (S, sp.I, S)}), TypeError, "SymPy has its own"),
        (lambda: build({"a": (S, Y, sp.I * S)}), ValueError, "imaginary unit"),
        (lambda: build({"a": (S, Y, -beta * S)}), ValueError, "flow 'a' must be .* not negative"),
        (lambda: build({"a": (S, Y, sp.Function("f")(S))}), ValueError, r"f\(S\)"),
        (lambda: build({"a": (S, S, S)}), ValueError, "two different"),
        (lambda: build({"a": (S, S)}), TypeError, "source, target, rate"),
        (lambda: build({"S": (S, Y, S)}), ValueError, "'S' is used for two"),
        (lambda: build(parameters=[beta, gamma, N, S]), ValueError, "'S' is used for two"),
        (lambda: build({}), ValueError, "flows"),
        (lambda: build(initial={S: Y, Y: 1, R: 0}), ValueError, "initial value of S"),
        (lambda: build(initial={S: -1, Y: 1, R: 0}), ValueError, "initial value of S"),
        (lambda: build(infected=[E]), ValueError, "infected is E"),
        (lambda: build(infected=[]).reproduction_number(), ValueError, "infected="),
        (lambda: build().reproduction_number({"bta": 1}), ValueError, "did you mean 'beta'"),
        (lambda: build().reproduction_number({"beta": -1}), ValueError, "beta must be"),
        (lambda: build().reproduction_number({"gamma": 0}), ValueError, "never leave"),
        (lambda: build().reproduction_number(at={Y: 1}), ValueError, "people in Y"),
        (lambda: build(OUTBREAK | {"x": (None, Y, nu)}).reproduction_number(), ValueError, "'x'"),
        (
            lambda: build(OUTBREAK | {"x": (None, S, nu)}).reproduction_number(),
            ValueError,
            "no dis",
        ),
        (lambda: build(OUTBREAK | DEATHS).reproduction_number(), ValueError, "nobody is susc.*at="),
        (lambda: build(OUTBREAK | {"v": (S, R, S)}).reproduction_number(), ValueError, "at="),
        (lambda: build(OUTBREAK | {"x": (S, Y, S)}).reproduction_number(), ValueError, "imports"),
        (lambda: epi.sis().equilibria({"N": 10, "I0": 100}), ValueError, "start S at -90"),
        (lambda: recurring(S * Y * sp.exp(-Y / 99) / 500).equilibria(), ValueError, "algebraic"),
        (lambda: recurring(S * Y**nu).reproduction_number(), ValueError, "finite slope"),
        (lambda: recurring(S * Y / (K + Y**3)).equilibria(), ValueError, "give numbers"),
        (lambda: epi.sir(seasonal=True).equilibria(), ValueError, "change with time"),
        (lambda: epi.sir(births="yes"), ValueError, "births"),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize(
    ("infection", "recovery", "at_zero"),
    [
        (S * Y / 500 / (1 + (Y / 100) ** 3), Y, [False]),
        (S * Y * (1 + Y / 100) / 2500 + S / 1000, Y, []),
        (0.9 * S * Y * (1 + Y / 100) / 1000 + S / 10_000, Y, []),
        (S * Y**1.5 / 5000, Y, [True]),
        (S * Y**0.97 / 500, Y, [None]),
        (S * sp.sqrt(Y) / 100, Y, [None]),
        (S * Y / 500, Y + sp.Min(2 * Y, 50), [True]),
        (S * Y / 500, Y + sp.Max(0, Y - 100) + sp.Abs(Y - 50) * Y / 999, [False]),
        (S * Y / 1000, Y, [None]),
    ],
)
def test_every_root_is_found_with_its_stability(infection, recovery, at_zero):
    slope = sp.lambdify(Y, (infection - recovery).subs(S, 1000 - Y))
    grid = np.geomspace(1e-3, 1000, 5_000)
    crossings = np.flatnonzero(np.diff(np.sign(slope(grid))))
    roots = [optimize.brentq(slope, grid[i], grid[i + 1], xtol=1e-14) for i in crossings]
    points = sorted(recurring(infection, recovery).equilibria(), key=lambda p: p.state["Y"])
    assert [p.state["Y"] for p in points] == pytest.approx([0] * len(at_zero) + roots, rel=1e-12)
    assert [p.stable for p in points] == [*at_zero, *(slope(grid[crossings]) > 0)]


def test_two_coupled_groups_settle_where_the_solver_does():
    flows = {"a": (S, Y, S * (2 * Y + Y2) / 100), "b": (S2, Y2, S2 * (Y + 3 * Y2) / 200)}
    flows |= {"c": (Y, S, Y), "d": (Y2, S2, Y2)}
    model = build(flows, {S: 99, Y: 1, S2: 50, Y2: 0}, [Y, Y2], parameters=[])
    free, endemic = model.equilibria()
    assert (free.stable, endemic.stable) == (False, True)
    end = model.solve({}, times=[200]).iloc[0]
    assert endemic.state == pytest.approx(end[list(endemic.state)].to_dict(), rel=1e-9)


def test_the_reproduction_number_takes_slopes_from_the_right():
    healthy, ill = sp.symbols("S Y")
    for cases in (sp.Max(ill, 0), sp.Abs(ill), sp.Piecewise((ill, ill > 0), (0, True))):
        flows = {"in": (healthy, ill, healthy * cases / 5), "out": (ill, None, cases)}
        assert build(flows, {healthy: 9, ill: 1}, [ill], parameters=[]).reproduction_number() == 2


def test_a_namesake_with_other_assumptions_is_the_same_symbol():
    assert build(OUTBREAK | {"recovery": (sp.Symbol("Y"), R, sp.Symbol("gamma") * Y)}) == build()


def test_models_are_immutable_and_copies_share_their_compiled_code():
    model, values = epi.sir(), {"beta": 2, "gamma": 1, "N": 99, "I0": 1}
    solution = model.solve(values, times=[3])
    for twin in (
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model),
        dataclasses.replace(model),
    ):
        assert (twin, hash(twin)) == (model, hash(model))
        assert twin.solve(values, times=[3]).equals(solution)
        twin.solve(values | {"beta": 3.5, "gamma": {0: 1, 1: 2}}, times=[3])
        assert twin._compiled.rates is model._compiled.rates
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.time = t
    with pytest.raises(TypeError):
        model.flows["x"] = None


def test_names_stay_text():
    odd, rate = sp.Symbol("x]); 1/0 #$<b>"), sp.Symbol("__import__('os')\n")
    model = build({r"$\href{x}<i>": (odd, None, rate * odd)}, {odd: rate}, [], parameters=[rate])
    assert model.solve({rate.name: 1}, times=[1]).iloc[0, 0] == pytest.approx(np.exp(-1))
    assert not {"$", "<", "#"} & set(model._repr_latex_()[1:-1])
    assert r"\href" not in model._repr_latex_()
