"""Everything that a program can reach: names, arguments, result attributes and command flags."""

import argparse
import dataclasses
import inspect
import warnings

import pandas as pd

import epilib as epi
from epilib.workbook import cli
from epilib.workbook.assignments.paper import papers
from epilib.workbook.marking import exercise
from tests.public_calls import CALLS, CHAIN, FLU, NOISE, RATES, SCENARIOS, SIR, SIS


def arguments(function):
    """Return each argument's name, its kind, and whether it may be left out."""
    try:
        listed = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        f"{p.name} {p.kind.name.lower()} {'required' if p.default is p.empty else 'optional'}"
        for p in listed
    ]


def described(value):
    if isinstance(value, pd.DataFrame):
        return {"columns": list(map(str, value)), "index": list(map(str, value.index.names))}
    if isinstance(value, dict):
        return {"keys": {str(key): described(inner) for key, inner in value.items()}}
    return {"arguments": arguments(value)} if inspect.isroutine(value) else {}


def members(value):
    names = set(dir(value))
    if dataclasses.is_dataclass(value) and not inspect.isclass(value):
        names |= {field.name for field in dataclasses.fields(value)}
    return {name: described(getattr(value, name)) for name in sorted(names) if name[0] != "_"}


def results():
    made = {name: call(**given) for name, (call, given) in CALLS.items() if name[:4] == "fit_"}
    methods = {"mean": lambda data, rng: {"mu": data.mean()}}
    return made | {
        "particle_filter": epi.particle_filter(**FLU, parameters=RATES | NOISE, paths=1, rng=1),
        "simulation_study": epi.simulation_study(SCENARIOS, methods, replicates=2, workers=1),
        "sellke": SIR.sellke(rng=1),
        "final_size": SIR.final_size(),
        "transition_matrix": CHAIN.transition_matrix(),
        "extinction_time": SIS.extinction_time(),
        "equilibrium": epi.sis().equilibria()[0],
        "flow": epi.sir().flows["infection"],
        "check": epi.check("mean-age", 14.1),
        "explore": epi.explore(n=epi.Choice("n", [1]))(lambda ax, n: None),
        **{"StandardSIR": SIR, "Greenwood": CHAIN, "SIS": SIS, "sir": epi.sir()},
        **{"Renewal": epi.Renewal(kernel=[1]), "Reports": FLU["reports"]},
    }


def of_result(result):
    found = members(result)
    if hasattr(result, "add_traits"):  # the rest belongs to ipywidgets
        found = {name: found[name] for name in ("controls", "problem")}
    if isinstance(result, epi.Fit):
        found["estimates"] = described(result.estimates.to_dict())
    for name in {"fitted_values", "transmission", "expected_counts"} & set(found):
        found[name] |= described(getattr(result, name)())
    return found


def commands():
    (choices,) = (
        action.choices
        for action in cli._parser()._actions
        if isinstance(action, argparse._SubParsersAction)
    )
    return {
        command: {
            "flags": [flag for action in parser._actions for flag in action.option_strings],
            "arguments": [
                f"{action.metavar} positional {'required' if action.required else 'optional'}"
                for action in parser._actions
                if not action.option_strings
            ],
        }
        for command, parser in [("epilib", cli._parser()), *choices.items()]
    }


def surface():
    names = {name: getattr(epi, name) for name in epi.__all__}
    for group in ("datasets", "marking"):
        module = names.pop(group)
        names |= {f"{group}.{name}": getattr(module, name) for name in module.__all__}
    del names["Fit"]  # its constructor is documented as private
    with warnings.catch_warnings(action="ignore"):
        made = {name: of_result(result) for name, result in results().items()}
    return {
        "names": {name: {"arguments": arguments(value)} for name, value in names.items()},
        "classes": {
            name: members(getattr(epi, name))
            for name in epi.__all__
            if inspect.isclass(getattr(epi, name))
        },
        "results": made,
        "commands": commands(),
        "exercises": sorted(exercise.catalogue()),
        "papers": {name: sorted(paper.parts) for name, paper in papers().items()},
    }
