import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from epilib.workbook.checking.formulas import same_latex, same_text

a, b, t, beta, rate = sp.symbols("a R_0 t beta lambda", positive=True)
f = sp.Function("phi")
LEAVES = st.sampled_from([a, b, t, beta, rate, sp.Integer(2), sp.Rational(1, 3), sp.Integer(-1)])
FORMULAS = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.builds(lambda x, y: x + y, inner, inner),
        st.builds(lambda x, y: x - y, inner, inner),
        st.builds(lambda x, y: x * y, inner, inner),
        st.builds(lambda x, y: x / (y**2 + a), inner, inner),
        st.builds(lambda x, g: g(x), inner, st.sampled_from([f, sp.exp, sp.sin, sp.factorial])),
        st.builds(lambda x: sp.sqrt(x**2 + t) + sp.binomial(x + t, b), inner),
        st.builds(lambda x: sp.Sum(x + t, (t, 0, a)) + sp.Derivative(f(t), t), inner),
    ),
    max_leaves=10,
).filter(lambda x: not x.has(sp.zoo, sp.nan))


@settings(max_examples=150)
@given(FORMULAS, FORMULAS, st.sampled_from(["rev-lex", "grlex", "none", "old"]))
def test_any_order_passes_and_a_changed_sign_fails(x, y, order):
    right, wrong = (sp.Eq(f(a), x + sign * y, evaluate=False) for sign in (1, -1))
    for printer, same in [(sp.latex, same_latex), (sp.sstr, same_text)]:
        assert same(printer(right), printer(right, order=order))
        assert not same(printer(right), printer(wrong, order=order)) or y.equals(0)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (r"\frac{a - b}{c - d}", r"\frac{b - a}{d - c}"),
        (r"a \left(b + c\right)", "a b + a c"),
        (r"\frac{a}{e^{t}}", "a e^{- t}"),
        (r"\left|{a - b}\right|", r"\left|{- a + b}\right|"),
        (r"\max\left(a, b\right)", r"\max\left(b, a\right)"),
        (r"\left\{ a : 1, \  b + c : 2\right\}", r"\left\{ c + b : 2, \  a : 1\right\}"),
        (
            r"\left[\begin{matrix}a + b & 1\\0 & c\end{matrix}\right]",
            r"\left[\begin{matrix}b + a & 1\\0 & c\end{matrix}\right]",
        ),
        (
            r"\begin{aligned}\frac{dS}{dt} &= b - a S \\ x &\leq 1\end{aligned}",
            r"\begin{aligned}\frac{dS}{dt} &= - S a + b \\ x &\leq 1\end{aligned}",
        ),
        (
            r"\begin{cases} a + b & \text{for}\: a > 1 \\0 & \text{otherwise} \end{cases}",
            r"\begin{cases} b + a & \text{for}\: a > 1 \\0 & \text{otherwise} \end{cases}",
        ),
        (
            r"\int\limits_{0}^{\infty} t e^{- s t}\, dt",
            r"\int\limits_{0}^{\infty} e^{- t s} t\, dt",
        ),
    ],
)
def test_equal_forms(old, new):
    assert same_latex(f"$\\displaystyle {old}$", f"$\\displaystyle {new}$")
    assert same_text(f"So ${old}$, at last.", f"So ${new}$, at last.")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (r"\frac{a}{b}", r"\frac{b}{a}"),
        ("a^{b}", "b^{a}"),
        ("R_{0} + a", "R_{1} + a"),
        ("a < b", "b < a"),
        (r"a \to b", r"b \to a"),
        ("P(a + b)", "P(a) + P(b)"),
        (r"1.0 \cdot 10^{-250}", r"1.1 \cdot 10^{-250}"),
        (r"a \frac{d}{d t} b", r"b \frac{d}{d t} a"),
        (
            r"\left[\begin{matrix}a\end{matrix}\right] \left[\begin{matrix}b\end{matrix}\right]",
            r"\left[\begin{matrix}b\end{matrix}\right] \left[\begin{matrix}a\end{matrix}\right]",
        ),
        (r"\left[ a, \  b\right]", r"\left[ b, \  a\right]"),
        (r"\frac{a}{", r"\frac{b}{"),
        ("a! b", "a b!"),
        ("K = F V^{-1}", "K = V^{-1} F"),
        ("R = 1.2 - 3.4", "R = 2.2 - 4.4"),
    ],
)
def test_unequal_forms(old, new):
    assert not same_latex(old, new)


def test_formulas_within_text_and_tables():
    assert same_text("the mean is -a + b*c days", "the mean is b*c - a days")
    assert same_text("<td>1 - 1/R0</td><td>2</td>", "<td>-1/R0 + 1</td><td>2</td>")
    for old, new in [
        ("on 2020-10-11", "on 2020-11-10"),
        ("north-south", "south-north"),
        ("1 + 2", "3"),
        ("attack rate 3/10", "attack rate 6/20"),
        ("CI (1.2 - 3.4)", "CI (2.2 - 4.4)"),
        ("on 1/2/2020", "on 1/2020/2"),
        ("a + b cases", "b + a deaths"),
        ("x - a + b", "x - b + a"),
        ("x * (a + b)", "x * a + b"),
        ("x * a + b", "x * b + a"),
        ("0.50", "0.5"),
        ("$5 or $6", "$6 or $5"),
    ]:
        assert not same_text(old, new), old


def test_nothing_is_run(tmp_path):
    code = f"a + open({str(tmp_path / 'made')!r}, 'w')"
    assert not same_text(code, code.replace("a +", "b +"))
    assert not same_text("a + 9**9**9**9", "a + 9**9**9**8")
    assert not list(tmp_path.iterdir())
