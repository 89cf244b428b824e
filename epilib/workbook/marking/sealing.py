"""Runs inside a submission's kernel, around a hidden test, so that its inputs do not get out.

The test's own outputs are dropped from feedback. This covers two other ways: writing past Python's
streams, and storing an input where a later cell could show it.
"""

import collections
import io
import os
import types
from typing import Any

from IPython import get_ipython

_DEPTH = 3
_before: dict[str, Any] = {}
_streams: dict[int, int] = {}


def _state(value: Any, depth: int = _DEPTH) -> Any:
    """Return something that changes if a value of the student's has been added to or altered."""
    inner: Any = ()
    if isinstance(value, dict):
        inner = [*value, *value.values()]
    elif isinstance(value, list | tuple | set | collections.deque):
        inner = [*value]
    elif isinstance(value, io.StringIO | io.BytesIO) and not value.closed:
        return hash(value.getvalue())
    elif type(value).__name__ == "ndarray" and value.size < 10**7:
        return hash(value.tobytes())
    elif getattr(value, "__module__", None) == "__main__":
        inner = [*getattr(value, "__dict__", {}).values()]
        if isinstance(value, types.FunctionType):
            inner += value.__defaults__ or ()
            inner += [
                cell.cell_contents
                for cell in value.__closure__ or ()
                if repr(cell)[-6:] != "empty>"
            ]
    elif type(value).__name__ in ("DataFrame", "Series"):
        return value.shape
    parts = (_state(x, depth - 1) for x in inner[-1000:]) if depth else ()
    return id(value), len(inner), *parts


def _variables() -> dict[str, Any]:
    shell = get_ipython()
    own = (x for x in shell.user_ns.items() if x[0] not in shell.user_ns_hidden and x[0] != "_")
    return {name: _state(value) for name, value in own if not name.lstrip("_i").isdecimal()}


def seal() -> None:
    """Note the student's variables, and shut the process's own output."""
    _before.clear()
    _before.update(_variables())
    with open(os.devnull, "wb") as nowhere:
        for number in (1, 2):
            _streams.setdefault(number, os.dup(number))
            os.dup2(nowhere.fileno(), number)


def unseal(tests_own: list[str]) -> bool:
    """Open the output again. Return whether a variable has changed, other than the test's own."""
    while _streams:
        number, saved = _streams.popitem()
        os.dup2(saved, number)
        os.close(saved)
    return any(_before.get(x) != state for x, state in _variables().items() if x not in tests_own)
