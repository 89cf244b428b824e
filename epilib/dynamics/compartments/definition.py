"""Checking what a user writes to define a compartment model."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from epilib.foundations import checks

_SHADOWED = "SymPy has its own S, E, I, N, beta and gamma: make yours with sympy.symbols"


class Flow(NamedTuple):
    """People moving between compartments, at `rate` people per unit time. None is the outside."""

    source: sp.Symbol | None
    target: sp.Symbol | None
    rate: sp.Expr


class Definition(NamedTuple):
    """The checked arguments of a model, in a form that can be hashed."""

    flows: tuple[tuple[str, Flow], ...]
    initial: tuple[tuple[sp.Symbol, sp.Expr], ...]
    parameters: tuple[sp.Symbol, ...]
    infected: tuple[sp.Symbol, ...]
    time: sp.Symbol | None
    noise: tuple[tuple[str, sp.Expr], ...]


def _symbols(argument: str, values: Any) -> tuple[sp.Symbol, ...]:
    values = [values] if isinstance(values, sp.Basic | str) else values
    if not isinstance(values, Iterable):
        raise TypeError(f"{argument} must be a list of SymPy symbols, not {checks.shown(values)}")
    symbols = tuple(sorted(values, key=str) if isinstance(values, set | frozenset) else values)
    for value in symbols:
        if not isinstance(value, sp.Symbol):
            advice = "" if isinstance(value, str) else f". {_SHADOWED}"
            raise TypeError(f"{argument} must be SymPy symbols, not {checks.shown(value)}{advice}")
    return symbols


def as_declared(value: sp.Expr, known: Sequence[sp.Symbol]) -> sp.Expr:
    """Return a formula in which namesakes of the `known` symbols have become those."""
    declared = {symbol.name: symbol for symbol in known}
    return value.xreplace({x: declared.get(str(x), x) for x in value.free_symbols})


def _formula(subject: str, value: Any, known: Sequence[sp.Symbol], advice: str) -> sp.Expr:
    """Return a number or a formula, checked to hold only the `known` symbols."""
    if not isinstance(value, sp.Expr):
        if isinstance(value, str):
            raise TypeError(f"{subject} must be a SymPy expression, not the text {value!r}")
        return sp.sympify(checks.real(subject, value, 0), strict=True)
    if strangers := sorted(set(map(str, value.free_symbols)) - {x.name for x in known}):
        raise ValueError(f"{subject} holds the unknown symbol {', '.join(strangers)}; {advice}")
    if undefined := sorted(map(str, value.atoms(AppliedUndef))):
        raise ValueError(f"{subject} holds {undefined[0]}, a function with no formula")
    if value.has(sp.I):
        raise ValueError(f"{subject} holds the imaginary unit. {_SHADOWED}")
    value = as_declared(value, known)
    if value.is_negative or value is sp.nan or value.is_infinite:
        raise ValueError(f"{subject} must be finite and not negative, but is {value}")
    return value


def _compartment(subject: str, value: Any, compartments: Sequence[sp.Symbol]) -> sp.Symbol:
    (symbol,) = _symbols(subject, [value])
    for compartment in compartments:
        if compartment.name == symbol.name:
            return compartment
    raise ValueError(f"{subject} is {symbol}, which is not among the compartments in `initial`")


def _flow(
    name: Any, flow: Any, compartments: Sequence[sp.Symbol], known: Sequence[sp.Symbol]
) -> Flow:
    if not isinstance(name, str):
        raise TypeError(f"the name of a flow must be text, not {checks.shown(name)}")
    if not isinstance(flow, tuple | list) or len(flow) != 3:
        raise TypeError(f"flow {name!r} must be (source, target, rate), not {checks.shown(flow)}")
    source, target = (
        None if end is None else _compartment(f"the {role} of flow {name!r}", end, compartments)
        for role, end in zip(("source", "target"), flow, strict=False)
    )
    if source == target:
        raise ValueError(f"flow {name!r} must join two different places, not {source} to itself")
    advice = "list it in `parameters`, give it a start in `initial`, or name it as `time`"
    return Flow(source, target, _formula(f"the rate of flow {name!r}", flow[2], known, advice))


def _noise(noise: Any, flows: Sequence[str], parameters: Sequence[sp.Symbol]) -> tuple:
    given = checks.by_name("noise", {} if noise is None else noise, "flow", flows)
    advice = "it may hold only symbols listed in `parameters`"
    return tuple(
        (name, _formula(f"the noise on flow {name!r}", given[name], parameters, advice))
        for name in flows
        if name in given
    )


def checked(
    flows: Any, initial: Any, parameters: Any, infected: Any, time: Any, noise: Any
) -> Definition:
    """Check a model's arguments."""
    for argument, value, form in [
        ("flows", flows, "names to (source, target, rate)"),
        ("initial", initial, "compartments to their starting values"),
    ]:
        if not isinstance(value, Mapping) or not value:
            error = ValueError if isinstance(value, Mapping) else TypeError
            raise error(f"{argument} must be a dict from {form}, not {checks.shown(value)}")
    compartments = _symbols("the keys of initial", list(initial))
    parameters = _symbols("parameters", parameters)
    known = [*compartments, *parameters, *(() if time is None else _symbols("time", [time]))]
    for names in ([s.name for s in known], [*(s.name for s in compartments), *flows]):
        name, uses = Counter(names).most_common(1)[0]
        if uses > 1:
            raise ValueError(f"the name {name!r} is used for two things")
    advice = "it may hold only symbols listed in `parameters`"
    starts = [
        _formula(f"the initial value of {compartment}", value, parameters, advice)
        for compartment, value in initial.items()
    ]
    carriers = (_compartment("infected", x, compartments) for x in _symbols("infected", infected))
    return Definition(
        tuple((name, _flow(name, flow, compartments, known)) for name, flow in flows.items()),
        tuple(zip(compartments, starts, strict=True)),
        parameters,
        tuple(dict.fromkeys(carriers)),
        time,
        _noise(noise, list(flows), parameters),
    )
