import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "epilib"
FILES = {
    "constant.py": "FACTOR = 2\n",
    "inner.py": "from epilib.constant import (\n    FACTOR,\n)\n"
    "from epilib.foundations.compiling import njit\n"
    "@njit(cache=True)\ndef inner(x): return FACTOR * x\n",
    "outer.py": "from epilib import inner\nfrom epilib.foundations.compiling import njit\n"
    "@njit(cache=True)\ndef outer(x): return inner.inner(x)\n",
}


@pytest.mark.parametrize("chosen", [False, True])
def test_a_change_two_files_away_is_never_served_from_the_cache(tmp_path, chosen):
    root = tmp_path / "epilib"
    shutil.copytree(
        PACKAGE / "foundations", root / "foundations", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name, text in (FILES | {"__init__.py": ""}).items():
        (root / name).write_text(text)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache") * chosen}

    def result():
        code = "from epilib.outer import outer; print(outer(5), len(outer.stats.cache_hits))"
        return subprocess.check_output(
            [sys.executable, "-B", "-c", code], cwd=tmp_path, env=variables
        ).split()

    assert [result(), result()] == [[b"10", b"0"], [b"10", b"1"]]
    (root / "constant.py").write_text("FACTOR = 3\n")
    assert result() == [b"15", b"0"]
    assert len(list(root.glob("__pycache__/outer-*"))) == (not chosen)


def test_every_kernel_goes_through_it_and_every_import_can_be_followed():
    for path in PACKAGE.rglob("*.py"):
        text = path.read_text("utf-8")
        assert path.stem == "compiling" or not re.search(
            r"numba import .*jit|numba\.n?jit", text
        ), path
        assert not re.search(r"(?m)^ *(from \.|import epilib\.)", text), path
