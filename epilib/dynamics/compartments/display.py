"""A compartment model as text and as LaTeX."""

import sympy as sp

from epilib.dynamics.compartments.definition import Definition
from epilib.foundations.symbolic import latex, latex_text


def model_text(model: Definition) -> str:
    """Return a compartment model's start and flows as plain text."""
    noise = {name: f", with gamma white noise of intensity {x}" for name, x in model.noise}
    flows = (
        f"  {name}: {source or 'outside'} -> {target or 'outside'} at rate {rate}"
        + noise.get(name, "")
        for name, (source, target, rate) in model.flows
    )
    start = ", ".join(f"{x} = {size}" for x, size in model.initial)
    return "\n".join([f"CompartmentModel starting from {start}", *flows])


def model_latex(model: Definition, odes: sp.Matrix) -> str:
    """Return its flows and its ODEs as LaTeX."""

    def name_of(end: sp.Symbol | None) -> str:
        return r"\varnothing" if end is None else latex(end)

    t = "t" if model.time is None else latex(model.time)
    flows, noise = [], dict(model.noise)
    for name, (source, target, rate) in model.flows:
        move = rf"{latex_text(name)}\quad {name_of(source)} &\to {name_of(target)}"
        if name not in noise:
            flows.append(rf"{move} &&\text{{at rate }} {latex(rate)}")
            continue
        increment, variance = rf"d\Gamma_{{{latex_text(name)}}}", latex(noise[name] ** 2)
        factor = rf"\left({latex(rate)}\right)" if rate.is_Add else latex(rate)
        flows += [
            rf"{move} &&\text{{at rate }} {factor} \, \frac{{{increment}}}{{d{t}}}",
            rf"{increment} &\sim \text{{Gamma}}"
            rf" &&\text{{with mean }} d{t} \text{{ and variance }} {variance} \, d{t}",
        ]
    slopes = [
        rf"\frac{{d{latex(x)}}}{{d{t}}} &= {latex(slope)} &&\text{{from }} {latex(size)}"
        for (x, size), slope in zip(model.initial, odes, strict=True)
    ]
    rows = r" \\[1ex] ".join([*flows, *slopes])
    return rf"$\displaystyle \begin{{aligned}} {rows} \end{{aligned}}$"
