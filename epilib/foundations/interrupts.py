"""Load libraries late, and keep an interrupt waiting while one loads or Numba compiles.

A module that is interrupted as it loads stays half made until Python restarts, and an interrupt
that lands in one of the compiler's callbacks is lost.
"""

import signal
import sys
import threading
import time
from functools import cache
from importlib import import_module
from types import FrameType
from typing import TYPE_CHECKING, Any

_PATIENCE = 20.0  # seconds; after that, another interrupt goes straight through


class _Hold:
    """A context, which may be nested, that delivers interrupts only as it ends."""

    def __init__(self) -> None:
        self._depth = 0
        self._usual: Any = None
        self._since: float | None = None

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self._since is None:
            self._since = time.monotonic()
        elif time.monotonic() - self._since > _PATIENCE:
            self._since = None
            self._usual(number, frame)

    def __enter__(self) -> None:
        if threading.current_thread() is threading.main_thread():  # no other gets signals
            if not self._depth and callable(signal.getsignal(signal.SIGINT)):
                self._usual = signal.signal(signal.SIGINT, self._note)
            self._depth += 1

    def __exit__(self, *error: Any) -> None:
        if threading.current_thread() is not threading.main_thread() or not self._depth:
            return
        self._depth -= 1
        if self._depth:
            return
        if signal.getsignal(signal.SIGINT) == self._note:
            signal.signal(signal.SIGINT, self._usual)
        if self._since is not None:
            self._since = None
            self._usual(signal.SIGINT, None)


interrupts_held = _Hold()


class _Library:
    """Stands for a module, which is imported when one of its names is first asked for."""

    def __init__(self, module: str) -> None:
        self.__module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools such as doctest probe every global for these
            raise AttributeError(name)
        with interrupts_held:
            value = getattr(import_module(self.__module), name)
        setattr(self, name, value)
        return value


# Each takes far longer to import than most answers in doubles take to compute.
if TYPE_CHECKING:
    import mpmath as mp
    import sympy as sp
    from scipy import interpolate, optimize
else:
    mp, sp = _Library("mpmath"), _Library("sympy")
    interpolate, optimize = _Library("scipy.interpolate"), _Library("scipy.optimize")


@cache
def _listen_to_numba() -> None:
    from numba.core import event

    class Holder(event.Listener):
        def on_start(self, _: Any) -> None:
            interrupts_held.__enter__()

        def on_end(self, _: Any) -> None:
            interrupts_held.__exit__()

    event.register("numba:compiler_lock", Holder())


def hold_interrupts_while_compiling() -> None:
    """Make Numba's compiler hold interrupts from now on, if it is in use."""
    if "numba" in sys.modules:
        _listen_to_numba()
