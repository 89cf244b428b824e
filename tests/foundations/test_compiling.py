import gc
import math
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from itertools import count
from pathlib import Path

import numba
import numpy as np
import pytest
import sympy as sp
from numba import types

from epilib.dynamics.solvers import codegen
from epilib.foundations import compiling
from epilib.foundations.compiling import cache, njit

PACKAGE = Path(__file__).parents[2] / "epilib"
FILES = {
    "constant.py": "FACTOR = 2\n",
    "inner.py": "from epilib.constant import (\n    FACTOR,\n)\n"
    "from epilib.foundations.compiling import njit\n"
    "@njit(cache=True)\ndef inner(x): return FACTOR * x\n",
    "outer.py": "from epilib import inner\nfrom epilib.foundations.compiling import njit\n"
    "@njit(cache=True)\ndef outer(x): return inner.inner(x)\n",
}
SCRIPT = """
from numba import float64
from epilib.foundations.compiling import cfunc
from epilib.outer import inner, outer
model = cfunc("x", ["return f(x)"], float64(float64), {"f": inner.inner})
print(outer(5), len(outer.stats.cache_hits), int(model.ctypes(7)), model.cache_hits)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    yield cache.path_for("", "", []).parent
    monkeypatch.undo()
    numba.core.config.reload_config()


def anew(line):
    """Compile a line as a new process would."""
    compiling._generated.clear()
    return compiling.cfunc("x", [line], types.float64(types.float64), {"math": math})


def test_a_change_two_files_away_is_never_served_from_the_cache(tmp_path):
    root = tmp_path / "epilib"
    shutil.copytree(
        PACKAGE / "foundations", root / "foundations", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name, text in (FILES | {"__init__.py": ""}).items():
        (root / name).write_text(text)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def result():
        command = [sys.executable, "-B", "-c", SCRIPT]
        return subprocess.check_output(command, cwd=tmp_path, env=variables, text=True).strip()

    assert [result(), result()] == ["10 0 14 0", "10 1 14 1"]
    (root / "constant.py").write_text("FACTOR = 3\n")
    assert result() == "15 0 21 0"


def test_models_that_were_compiled_apart_keep_their_own_code(folder, monkeypatch):
    lines = ["return 11.5 * x", "return 12.5 * x"]
    for line in lines:  # each as its process's first, so that Numba gives both the same number
        monkeypatch.setattr(numba.core.bytecode.FunctionIdentity, "_unique_ids", count())
        anew(line)
    loaded = [anew(line) for line in lines]
    assert [(f.cache_hits, f.ctypes(2)) for f in loaded] == [(1, 23), (1, 25)]
    assert loaded[0].native_name != loaded[1].native_name


def test_a_damaged_file_is_compiled_again_and_mended(folder):
    anew("return 2 + x")
    (other,) = folder.iterdir()
    anew("return 1 + x")
    (file,) = set(folder.iterdir()) - {other}
    sound = file.read_bytes()
    flipped = sound[:999] + bytes([sound[999] ^ 1]) + sound[1000:]
    for damaged in [b"", sound[:-1], flipped, other.read_bytes()]:
        file.write_bytes(damaged)
        again = [anew("return 1 + x") for _ in range(2)]
        assert [(f.cache_hits, f.ctypes(1)) for f in again] == [(0, 2), (1, 2)]


def test_each_signature_has_its_own_file(folder):
    def double(x):
        return 2 * x

    # Two processes that each saved one signature.
    assert [njit(cache=True)(double)(x) for x in (1, 0.25)] == [2, 0.5]
    later = njit(cache=True)(double)
    assert (later(0.25), later(1), len(later.stats.cache_hits)) == (0.5, 2, 2)


def test_another_compiler_or_processor_has_another_file(folder, monkeypatch):
    paths = {cache.path_for("f", "key", [])}
    machine = cache.cpu_target.target_context.codegen()
    changes = [(x, "__version__", "0") for x in (numba, np, cache.scipy, cache.llvmlite)]
    changes += [(sys, "version", "4"), (numba.config, "BOUNDSCHECK", 1)]
    for change in [*changes, (machine, "_tm_features", "+sse2")]:
        monkeypatch.setattr(*change)
        paths.add(cache.path_for("f", "key", []))
    assert len(paths) == 8


def test_readers_see_a_whole_file_or_none_while_others_write_it(folder):
    path, versions = cache.path_for("f", "key", []), [bytes([i]) * 10**5 * i for i in range(1, 5)]

    def contend(data):
        return {cache.write(path, data) or cache.read(path) for _ in range(20)}

    with ThreadPoolExecutor(4) as pool:
        seen = set().union(*pool.map(contend, versions))
    assert seen - ({None} if os.name == "nt" else set()) <= set(versions)
    assert list(folder.iterdir()) == [path]


def test_the_files_longest_unused_go_first_with_those_of_killed_writers(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 3500)
    abandoned, foreign = folder / f"partial-{'0' * 32}", folder / "notes.txt"
    first, second, third, fourth = (cache.path_for("f", i, []) for i in range(4))
    for age, path in enumerate([foreign, abandoned, first, second, third]):
        cache.write(path, bytes(1000))
        os.utime(path, (age, age))
    assert cache.read(first)
    cache.write(fourth, bytes(1000))
    assert set(folder.iterdir()) == {foreign, first, third, fourth}


def test_it_compiles_where_nothing_can_be_kept(folder, monkeypatch):
    path = cache.path_for("f", "key", [])
    folder.rmdir()
    cache.write(path, b"too late")
    folder.write_text("in the way")
    monkeypatch.setattr(cache, "MODELS", [folder / "below"])
    assert anew("return 3 + x").ctypes(1) == 4
    spare = folder.with_name("spare")
    assert cache.path_for("f", "key", [folder, spare]).parent == spare
    monkeypatch.setattr(os, "access", lambda *_: False)  # no mode keeps the superuser out
    assert cache.path_for("f", "key", [spare]) is None


@pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")
def test_nothing_of_another_users_is_read(folder, monkeypatch):
    cache.write(path := cache.path_for("f", "key", []), b"mine")
    assert (cache.read(path), folder.stat().st_mode & 0o077) == (b"mine", 0)
    monkeypatch.setattr(cache, "_USER", cache._USER + 1)
    assert cache.read(path) is cache.path_for("f", "key", [folder]) is None


def test_no_name_of_a_users_reaches_the_source():
    with pytest.raises(ValueError, match="not a compartment or a parameter"):
        codegen.value_code(2 * sp.Symbol("x0; print()"))


def test_a_result_does_not_depend_on_which_caller_was_compiled_first():
    helper = njit()(lambda a, b, c: a * b + c)
    fused = njit(fastmath={"contract"})(lambda a, b, c: helper(a, b, c))
    plain = njit()(lambda a, b, c: helper(a, b, c))
    assert fused(0.1, 10.0, -1.0) in (0, Fraction(0.1) * 10 - 1)  # as the processor allows
    assert plain(0.1, 10.0, -1.0) == helper(0.1, 10.0, -1.0) == 0


def test_a_function_is_translated_once_for_all_its_constants_and_its_errors_get_out():
    @njit()
    def share(n):
        if n < 1:
            raise ValueError("too few", n)
        return 6 / n

    total = njit()(lambda n: share(1) + share(2) + share(n))
    assert total(3) == 11
    with pytest.raises(ValueError, match="too few', 0"):
        total(0)
    assert [len(x.signatures) for x in (share, *share._callees.values()) if x.signatures] == [1]
    assert gc.isenabled()


def test_a_kernel_may_call_itself():
    @njit()
    def factorial(n):
        return 1 if n < 2 else n * factorial(n - 1)

    assert factorial(6) == 720


def test_every_kernel_goes_through_it_and_every_import_can_be_followed():
    for path in PACKAGE.rglob("*.py"):
        text = path.read_text("utf-8")
        assert path.parent.name == "compiling" or not re.search(
            r"numba import .*(jit|cfunc)|numba\.(n?jit|cfunc)", text
        ), path
        assert not re.search(r"(?m)^ *(from \.|import epilib\.)", text), path
