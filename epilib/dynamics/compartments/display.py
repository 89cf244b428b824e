"""How models show themselves, whatever names a user chose."""

import sympy as sp

from epilib.dynamics.compartments.definition import Definition
from epilib.foundations.checks import Scalar


def _latex_text(text: str) -> str:
    """Return a user's words as LaTeX text, without the characters that would be markup."""
    plain = "".join(c if c.isalnum() or c in "-.,()'+/:" else " " for c in text)
    return rf"\text{{{plain}}}"


def latex(formula: sp.Basic) -> str:
    """Return LaTeX for a formula, in which a symbol's odd name is text and never markup."""
    names = {str(symbol): symbol for symbol in formula.free_symbols}
    odd = {s: _latex_text(name) for name, s in names.items() if not name.isidentifier()}
    return sp.latex(formula, symbol_names=odd)


def number_latex(value: Scalar) -> str:
    """Return LaTeX for a number or a formula that is to stand as a factor."""
    if not isinstance(value, sp.Basic):
        return latex(sp.Float(float(value), 12) if value % 1 else sp.Integer(int(value)))
    return rf"\left({latex(value)}\right)" if value.is_Add else latex(value)


def model_text(model: Definition) -> str:
    """Return a compartment model's start and flows as plain text."""
    flows = (
        f"  {name}: {source or 'outside'} -> {target or 'outside'} at rate {rate}"
        for name, (source, target, rate) in model.flows
    )
    start = ", ".join(f"{x} = {size}" for x, size in model.initial)
    return "\n".join([f"CompartmentModel starting from {start}", *flows])


def model_latex(model: Definition, odes: sp.Matrix) -> str:
    """Return its flows and its ODEs as LaTeX."""

    def place(end: sp.Symbol | None) -> str:
        return r"\varnothing" if end is None else latex(end)

    t = "t" if model.time is None else latex(model.time)
    flows = [
        rf"{_latex_text(name)}\quad {place(source)} &\to {place(target)}"
        rf" &&\text{{at rate }} {latex(rate)}"
        for name, (source, target, rate) in model.flows
    ]
    slopes = [
        rf"\frac{{d{latex(x)}}}{{d{t}}} &= {latex(slope)} &&\text{{from }} {latex(size)}"
        for (x, size), slope in zip(model.initial, odes, strict=True)
    ]
    rows = r" \\[1ex] ".join([*flows, *slopes])
    return rf"$\displaystyle \begin{{aligned}} {rows} \end{{aligned}}$"
