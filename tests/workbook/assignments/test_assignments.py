"""The assignments' marking: right answers pass on any input, and the usual mistakes do not."""

import ast
import itertools
import math
import re
from functools import cache
from pathlib import Path

import nbformat
import numpy as np
import pytest
import sympy as sp
from epilib.workbook.keys.assignments import case_series, extinction, final_sizes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import epilib as epi
from epilib.workbook.assignments.paper import Dice, papers
from epilib.workbook.marking import trials

FOLDER = Path(__file__).parents[3] / "notebooks" / "assignments"
SIZES, CHAINS, EXTINCTION, SERIES = papers()
DOUBLES = "with mp.workprec(53):\n            return"


@cache
def cells(name):
    return {cell.id: cell for cell in nbformat.read(FOLDER / f"{name}.ipynb", 4).cells}


def marked(name, part, old="", new="", seed=2):
    """Mark a part's model function, with `old` in it changed to `new`."""
    names = {}
    for key, cell in cells(name).items():
        if key in ("imports", "numbers") or cell.source.startswith("def "):
            assert key != f"{part}-answer" or old in cell.source
            exec(cell.source.replace(old, new) if key == f"{part}-answer" else cell.source, names)
    function = names[ast.parse(cells(name)[f"{part}-answer"].source).body[0].name]
    names["assignment"]._seed = seed
    return names["assignment"].mark(part, function).message


@pytest.mark.parametrize("name", papers())
def test_form(name):
    marks = {key: cell.metadata.nbgrader for key, cell in cells(name).items()}
    assert sum(x.get("points", 0) for x in marks.values()) == 100
    assert {key for key, x in marks.items() if x.grade and x.locked} == set(papers()[name].parts)
    stated = ""
    for key, cell in cells(name).items():
        assert marks[key].grade_id == key
        assert cell.cell_type == "markdown" or len(cell.source.splitlines()) <= 30
        assert not [x for x in cell.get("outputs", []) if x.get("name") == "stderr"]
        if marks[key].grade:
            assert f"({marks[key].points} marks)" in stated
            assert marks[key].locked or "Marking guide" in cell.source
        if key in papers()[name].parts:
            assert "✗" not in cell.outputs[0].data["text/plain"]
        if key.startswith("question"):
            stated = cell.source


@pytest.mark.parametrize(
    ("name", "part", "old", "new", "verdict"),
    [
        (SIZES, "isolated", " + sp.exp(-a * d) * sp.exp(-s * d)", "", "still ill at time d"),
        (SIZES, "equations", "psi(theta)", "phi(theta)", "1 of 3"),
        (SIZES, "equations", "theta = rate", "theta = 1.0 * rate", "2 of 3"),
        (SIZES, "accurate", "with mp.workprec(bits):\n            P =", DOUBLES, "0 of 3"),
        (CHAINS, "greenwood-mean", " + alpha**x0 * (x0 - alpha * x0)", "", "goes on infecting"),
        (CHAINS, "matrix", "return P", "return P.T", "is the transpose"),
        (CHAINS, "classes", "reaches[reaches[i], i].all()", "P[i, i] == 1", "only the absorbing"),
        (CHAINS, "tail", "x > w", "x >= w", "exactly w"),
        (CHAINS, "simulation", "(1 - p) ** Y", "(1 - p) ** np.minimum(Y, 1)", "standard errors"),
        (CHAINS, "leak", "range(D)", "range(D - 1)", "0 of 2"),
        (EXTINCTION, "mean-times", "/ d[n]", "/ n", "0 of 2"),
        (EXTINCTION, "quasi-stationary", "d[1] * above[n + 1]", "0", "0 of 2"),
        (EXTINCTION, "simulation", "rng.exponential(1 / total)", "1 / total", "standard errors"),
        (EXTINCTION, "steady-order", " if gain(0) > 1 else 0", "", "1 of 2"),
        (SERIES, "means", "path[:, 0]", "path.sum(axis=1)", "0 of 1"),
        (SERIES, "ode-fit", "- 1.92", "- 3.84", "1 of 2"),
        (SERIES, "filter", "S, infective = S[chosen], infective[chosen]", "pass", "1 of 2"),
        (SERIES, "filter", "weights.mean()", "weights.sum()", "0 of 2"),
    ],
)
def test_a_mistake_is_named_or_earns_its_share(name, part, old, new, verdict):
    assert verdict in marked(name, part, old, new)


def test_a_linear_solver_gets_the_small_community_only():
    solver = (
        "Q = np.diag(b[:-1], 1) + np.diag(d[1:], -1) - np.diag(b + d)\n"
        "    return np.r_[0, np.linalg.solve(-Q[1:, 1:], np.ones(len(b) - 1))]"
    )
    message = marked(EXTINCTION, "mean-times", "return np.cumsum(down[:-1])", solver)
    assert "✓ a small community\n✗ a large community" in message


@pytest.fixture
def assignment():
    return epi.Assignment(CHAINS, **papers()[CHAINS].draw(Dice(1))._asdict())


def test_any_equal_form_passes(assignment):
    def as_a_sum(x0, alpha):
        k = sp.Dummy("k", integer=True)
        chance = sp.binomial(x0, k) * alpha**k * (1 - alpha) ** (x0 - k)
        return sp.Sum(chance * k * alpha ** (x0 - k), (k, 0, x0))

    assert assignment.check("reed-frost-mean", as_a_sum)
    assert assignment.check("reed-frost-mean", lambda n, a: n * a**n * (2 - a) ** (n - 1))


def test_calling_epilib_by_any_name_earns_nothing(assignment):
    model = epi.ReedFrost

    def tail(x0, p, w):
        return model(susceptibles=x0, p=p).final_size().sf(w)

    assert "calls epilib" in assignment.mark("tail", tail).message


def test_nor_does_calling_an_answer_key(assignment):
    def tail(x0, p, w):
        return case_series._half_time([1, 2])

    assert "calls epilib" in assignment.mark("tail", tail).message
    assert all(Path(folder).is_dir() for folder in (*trials._SOLVERS, *trials._MARKERS))


def test_marking_reveals_no_input_and_checking_no_answer(assignment, capsys):
    def nosy(*arguments):
        print(arguments)
        raise ValueError(arguments)

    assert not set(assignment.mark("leak", nosy).message.partition("\n")[2]) & set("123456789")
    assert capsys.readouterr().out == ""
    assert "Arguments: (" in assignment.check("leak", nosy).message
    assert assignment.check("released", 1e-3).message == assignment.check("released", 1e3).message


@pytest.mark.parametrize("name", papers())
def test_each_student_is_tried_on_other_inputs(name):
    for part in papers()[name].parts.values():
        if part.trials and not isinstance(next(iter(part.trials(rng(0)))).arguments[0], sp.Symbol):
            first, second = (repr([x.arguments for x in part.trials(rng(i))]) for i in (0, 1))
            assert re.sub(r"0x\w+", "", first) != re.sub(r"0x\w+", "", second)


def rng(seed):
    return np.random.default_rng(seed)


def test_plain_nbgrader_cannot_give_marks_for_nothing(assignment, monkeypatch):
    monkeypatch.setenv("NBGRADER_EXECUTION", "autograde")
    with pytest.raises(RuntimeError, match="epilib assign"):
        assignment.mark("released", 0)
    monkeypatch.setenv("NBGRADER_EXECUTION", "validate")
    with pytest.raises(AssertionError, match="Hint"):
        assignment.check("released", 0)


@settings(max_examples=15)
@given(st.integers(0, 2**256))
def test_every_students_problems_are_well_posed(seed):
    hall, dormitory, community = (papers()[x].draw(Dice(seed)) for x in (SIZES, CHAINS, EXTINCTION))
    assert final_sizes._overflow(hall, 0.3) < 0.05 < final_sizes._overflow(hall, 4)
    assert hall.contact_rate * -math.expm1(-hall.recovery_rate * hall.isolation_day) < (
        hall.recovery_rate
    )
    assert 0 < dormitory.cut < dormitory.pupils
    assert dormitory.batch * dormitory.motel_p < 1
    assert 100 < extinction._lifetime(community) < 1e15
    assert community.coupling > 1.2 * 4 * community.width / np.pi


@settings(max_examples=4)
@given(st.integers(0, 2**256))
def test_every_students_outbreak_has_an_inner_estimate(seed):
    mine = papers()[SERIES].draw(Dice(seed))
    estimate, lower, upper = case_series.ode_fit(*mine)
    assert 0.5 < lower < estimate < upper < 1.5
    assert sum(mine.cases) > 200


def test_the_isolation_law_by_simulation():
    n, m, rate, recovery, day, runs = 12, 2, 0.9, 0.25, 1.5, 200_000
    periods = rng(1).exponential(1 / recovery, (runs, m + n))
    periods[:, m:] = periods[:, m:].clip(max=day)
    pressure = rate / n * periods.cumsum(axis=1)[:, m - 1 : -1]
    thresholds = np.sort(rng(2).exponential(size=(runs, n)))
    sizes = (thresholds < pressure).cumprod(axis=1).sum(axis=1)
    law = final_sizes.isolation_law(n, m, rate, recovery, day)
    assert (abs(np.bincount(sizes) / runs - law) < 4 * np.sqrt(law / runs)).all()


def test_the_references_agree_with_the_library():
    sis = epi.SIS(population=150, infection_rate=3, recovery_rate=1)
    rates = extinction.rates(150, 3, 1)
    assert extinction.mean_times(*rates)[7] == pytest.approx(sis.mean_extinction_time(infectives=7))
    law = extinction.quasi_stationary(*rates)[1:]
    np.testing.assert_allclose(law, sis.quasi_stationary().probabilities, 1e-9)
    assert extinction.steady_order(5, stats.cauchy.pdf) == pytest.approx(math.sqrt(1 - 2 / 5))
    path = epi.sir().solve({"beta": 0.9, "gamma": 0.4, "N": 2000, "I0": 2}, times=range(41))
    means = case_series.expected_reports(0.9, 0.4, 2000, 2, 0.5, 40)
    np.testing.assert_allclose(means, 0.5 * np.diff(path["infection"]), 1e-6)


def test_the_exact_likelihood_sums_to_one_over_all_reports():
    heights = [
        case_series.exact_log_likelihood(cases, 1.2, 0.4, 4, 1, 0.3)
        for cases in itertools.product(range(10), repeat=2)
    ]
    assert np.exp(heights).sum() == pytest.approx(1, abs=1e-6)
