import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest

from epilib.foundations import interrupts
from epilib.foundations.interrupts import interrupts_held


def interrupt():
    signal.raise_signal(signal.SIGINT)


def test_an_interrupt_waits_for_the_outermost_hold(interruptible):
    done = []

    def work():
        with interrupts_held:
            with interrupts_held:
                interrupt()
                interrupt()
            done.append("all")

    with pytest.raises(KeyboardInterrupt):
        work()
    assert done == ["all"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_work_that_never_ends_can_still_be_stopped(interruptible, monkeypatch):
    monkeypatch.setattr(interrupts, "_PATIENCE", -1)
    with interrupts_held:
        interrupt()
        with pytest.raises(KeyboardInterrupt):
            interrupt()


def test_other_threads_and_ignored_interrupts_are_left_alone(interruptible):
    def handler_within():
        with interrupts_held:
            return signal.getsignal(signal.SIGINT)

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(handler_within).result() is signal.default_int_handler
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    assert handler_within() is signal.SIG_IGN


def test_an_interrupt_lets_the_compiler_finish(interruptible):
    def marker():
        pass

    @numba.extending.overload(marker)
    def while_compiling():
        interrupt()
        return lambda: 7

    interrupts.hold_interrupts_while_compiling()
    function = numba.njit(lambda: marker())
    with pytest.raises(KeyboardInterrupt):
        function()
    assert function.signatures == [()]
    assert function() == 7


def test_an_interrupt_as_a_name_loads_leaves_the_library_usable():
    code = """
import signal, sys, epilib
signal.signal(signal.SIGINT, signal.default_int_handler)
once = ["sympy.printing"]
def interrupt(event, arguments):
    if event == "import" and arguments[0] in once:
        once.clear()
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(interrupt)
try:
    epilib.sir
except KeyboardInterrupt:
    print(epilib.sir().reproduction_number(), hasattr(sys.modules["sympy"], "core"))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "beta/gamma True\n"
