"""Numba's `njit` and `cfunc`, quicker to compile and with a disk cache that cannot be stale.

`linking` makes the machine code of a kernel and of all that it calls in one go. `cache` keeps it.
"""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numba
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock

from epilib.foundations.compiling import cache, linking

_DEFAULTS = {"nopython": True, "no_cfunc_wrapper": True, "forceinline": False}
_generated: dict[str, CFunc] = {}  # an address is good only for as long as its function is kept


def njit(**options: Any) -> Callable[[Callable], Any]:
    """Return the decorator that `numba.njit` does.

    `short_loops=True` is for a kernel that allocates nothing, and loops over only a few numbers.
    """
    is_cached, is_short = options.pop("cache", False), options.pop("short_loops", False)
    compiler = linking.WithShortLoops if is_short else linking.WholeProgram

    def compiled(function: Callable) -> Any:
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            return function
        kernel: Any = linking.Kernel(function, {}, _DEFAULTS | options, compiler)
        if is_cached and not function.__closure__:  # which the source would not show
            key = _identity(function), function.__code__.co_firstlineno
            kernel._cache = cache.MachineCode(function.__name__, key, cache.KERNELS)
        return kernel

    return compiled


def _identity(thing: Any) -> tuple[str, str, str]:
    """Return the name of a function or a module, and a digest of its source if that is Python."""
    thing = getattr(thing, "py_func", thing)
    home = thing.__name__ if inspect.ismodule(thing) else getattr(thing, "__module__", "")
    file = inspect.getfile(thing) if inspect.isfunction(thing) else getattr(thing, "__file__", "")
    return home, thing.__name__, cache.source_digest(Path(file)) if file.endswith(".py") else ""


def cfunc(arguments: str, lines: Sequence[str], signature: Any, scope: Mapping[str, Any]) -> Any:
    """Compile generated lines; the result has the `address` of their machine code.

    They may use `nan`, `inf`, and the modules and functions in `scope`.
    """
    used = sorted((name, _identity(thing)) for name, thing in scope.items())
    key = cache.digest((arguments, [*lines], str(signature), used, _OWN_SOURCE))
    with global_compiler_lock:
        if key not in _generated:
            # Code is linked by its name, which two models that were compiled apart must not share.
            name, names = f"formulas_{key}", {"nan": math.nan, "inf": math.inf, **scope}
            names["__name__"] = __name__  # Numba loads only code that belongs to a module
            exec("\n    ".join([f"def {name}({arguments}):", *lines]), names)
            types, options = (signature.args, signature.return_type), {"error_model": "numpy"}
            function: Any = CFunc(names[name], types, {}, options, linking.WholeProgram)
            function._cache = cache.MachineCode("formulas", key, cache.MODELS)
            function.compile()
            _generated[key] = function
    return _generated[key]


_OWN_SOURCE = _identity(cfunc)
