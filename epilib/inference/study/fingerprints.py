"""A digest of what a function does, which is the same in every process and on every machine."""

import ast
import hashlib
import inspect
import sys
import sysconfig
import textwrap
import types
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_ACTIVE = ("__call__", "__getattr__", "__getitem__", "__iter__", "__len__")


def _is_installed(value: Any) -> bool:
    """Return whether a module, function or class is a library's, whose releases may differ."""
    module = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
    module = module or "builtins"
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    library = module.split(".")[0] in {"epilib", *sys.builtin_module_names}
    return library or (file.startswith(_INSTALLED) and module != "__main__")


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _body(function: types.FunctionType) -> Any:
    """Return a function's statements, without comments or layout; or else its instructions."""
    try:
        if function.__name__ != "<lambda>":  # whose source is the whole line that it stands on
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    except (OSError, SyntaxError):
        pass
    return [
        (code.co_code, code.co_names, [x for x in code.co_consts if not inspect.iscode(x)])
        for code in _codes(function.__code__)
    ]


def _reached(values: list, names: set[str], within: tuple) -> Iterator[Any]:
    """Yield what code with these names can read from the user's own modules among `values`."""
    for module in filter(inspect.ismodule, values):
        if module not in within and not _is_installed(module):
            found = [vars(module)[name] for name in sorted(names & set(vars(module)))]
            yield from found
            yield from _reached(found, names, (*within, module))


def _behaviour(kind: type) -> list:
    """Return what the user's own classes define, less what only shows, compares or builds."""
    return [
        {
            name: x
            for name, x in vars(base).items()
            if name in _ACTIVE or not _is_bookkeeping(name, x)
        }
        for base in kind.__mro__
        if not _is_installed(base)
    ]


def _is_bookkeeping(name: str, member: Any) -> bool:
    generated = name.startswith("__") or name in ("_abc_impl", "_field_defaults")
    return (
        generated or inspect.ismemberdescriptor(member) or type(member).__name__ == "_tuplegetter"
    )


def _hidden(value: Any) -> list:
    """Return the code and the state of the user's own class or object; otherwise nothing."""
    kind = value if isinstance(value, type) else type(value)
    if isinstance(value, cached_property):
        return [value.func]
    if isinstance(value, types.SimpleNamespace):
        return [vars(value)]
    if _is_installed(kind):
        return []
    slots = [
        name
        for base in kind.__mro__
        for name, x in vars(base).items()
        if inspect.ismemberdescriptor(x)
    ]
    state = (
        {}
        if value is kind
        else {name: getattr(value, name, None) for name in slots} | getattr(value, "__dict__", {})
    )
    cached = {name for name in state if isinstance(getattr(kind, name, None), cached_property)}
    own = {name: x for name, x in state.items() if name not in cached}
    # A subclass of a library's type, such as a named tuple, keeps its contents elsewhere.
    inherits = value is not kind and any(_is_installed(base) for base in kind.__mro__[:-1])
    return [kind.__qualname__, _behaviour(kind), own, *[_parts(value)] * inherits]


def _parts(value: Any) -> Any:
    """Return text for a plain value, or else a list of the values that make it up."""
    if isinstance(value, np.generic | np.ndarray):
        return [value.tolist()]
    if isinstance(value, float):
        return f"{value:.12g}"  # the last bits of a computed number differ between machines
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.to_csv(float_format="%.12g", lineterminator="\n")
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, types.ModuleType):
        return value.__name__
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if hasattr(value, "__qualname__") and _is_installed(value):
        return value.__qualname__
    if isinstance(value, types.FunctionType):
        names = {name for code in _codes(value.__code__) for name in code.co_names}
        used = {name: value.__globals__[name] for name in sorted(names & set(value.__globals__))}
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        reached = list(_reached([*used.values(), *cells], names, ()))
        return [_body(value), value.__defaults__, value.__kwdefaults__, cells, used, *reached]
    if isinstance(value, type):
        own = {k: x for k, x in vars(value).items() if k[0] != "_" or inspect.isfunction(x)}
        return [value.__qualname__, own, value.__bases__]
    if isinstance(value, staticmethod | classmethod | property):
        return [value.fget if isinstance(value, property) else value.__func__]
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen SciPy distribution
        return [value.dist.name, value.args, value.kwds]
    if hasattr(value, "estimates") and _is_installed(type(value)):  # whose repr is costly
        return [value.estimates]
    if type(value).__repr__ is object.__repr__ or " at 0x" in (text := repr(value)):
        return [type(value), getattr(value, "__dict__", None)]
    return text


def fingerprint(value: Any, *, shallow: bool = False) -> str:
    """Digest a value; for a function, its code and every variable that it reads, in turn.

    A `shallow` digest is release 0.1.0's, which knew an object with a repr by that alone. The two
    are the same unless the value holds the user's own classes or their objects.
    """
    digest = hashlib.sha256()

    def add(item: Any, within: tuple[int, ...]) -> None:
        if id(item) in within:
            parts: Any = "..."
        elif isinstance(item, set | frozenset):
            parts = sorted(fingerprint(member, shallow=shallow) for member in item)
        else:
            parts = (not shallow and _hidden(item)) or _parts(item)
        if isinstance(parts, str):
            digest.update(f"{len(parts)}:{parts}".encode(errors="replace"))
            return
        digest.update(f"[{len(parts)}".encode())
        for part in parts:
            add(part, (*within, id(item)))

    add(value, ())
    return digest.hexdigest()[:16]
