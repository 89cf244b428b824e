"""A digest of what a function does, which is the same in every process and on every machine."""

import ast
import hashlib
import inspect
import sys
import sysconfig
import textwrap
import types
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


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
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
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


def fingerprint(value: Any) -> str:
    """Digest a value; for a function, its code and every variable that it reads, in turn."""
    digest = hashlib.sha256()

    def add(item: Any, within: tuple[int, ...]) -> None:
        parts = "..." if id(item) in within else _parts(item)
        if isinstance(parts, str):
            digest.update(f"{len(parts)}:{parts}".encode(errors="replace"))
            return
        digest.update(f"[{len(parts)}".encode())
        for part in parts:
            add(part, (*within, id(item)))

    add(value, ())
    return digest.hexdigest()[:16]
