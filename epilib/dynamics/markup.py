"""LaTeX for models whose names a user chose."""

import sympy as sp

from epilib.foundations.checks import Scalar


def latex_text(text: str) -> str:
    """Return a user's words as LaTeX text, without the characters that would be markup."""
    plain = "".join(c if c.isalnum() or c in "-.,()'+/:" else " " for c in text)
    return rf"\text{{{plain}}}"


def latex(formula: sp.Basic) -> str:
    """Return LaTeX for a formula, in which a symbol's odd name is text and never markup."""
    names = {str(symbol): symbol for symbol in formula.free_symbols}
    odd = {s: latex_text(name) for name, s in names.items() if not name.isidentifier()}
    return sp.latex(formula, symbol_names=odd)


def number_latex(value: Scalar) -> str:
    """Return LaTeX for a number or a formula that is to stand as a factor."""
    if not isinstance(value, sp.Basic):
        return latex(sp.Float(float(value), 12) if value % 1 else sp.Integer(int(value)))
    return rf"\left({latex(value)}\right)" if value.is_Add else latex(value)
