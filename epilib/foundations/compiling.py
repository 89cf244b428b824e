"""Numba's `njit`, with a disk cache that cannot be stale.

Numba watches only the file that holds a function, though its machine code takes in functions and
constants from others. So each file's cache lies in a folder that is named after the contents of
that file and of all that it imports from epilib, at any remove.
"""

import contextlib
import hashlib
import os
import re
import shutil
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"(?m)^ *from epilib([\w.]*) import (\([^)]*|.*)")
_SETTING = threading.Lock()


@cache
def _read(file: Path) -> tuple[bytes, list[Path]]:
    """Return a file's digest, and the files of epilib that it imports."""
    text, imported = file.read_bytes(), []
    for module, names in _IMPORT.findall(text):
        path = _PACKAGE.joinpath(*module.decode().split("."))
        inside = [*re.findall(r"\w+", names.decode()), "__init__"] if path.is_dir() else []
        imported += [path / f"{name}.py" for name in inside] or [path.with_suffix(".py")]
    return hashlib.sha256(text).digest(), [path for path in imported if path.is_file()]


def _digest(file: Path) -> str:
    files = [file]
    for each in files:
        files += [path for path in _read(each)[1] if path not in files]
    return hashlib.sha256(b"".join(_read(path)[0] for path in files)).hexdigest()[:12]


@cache
def _folder(file: Path) -> str | None:
    """Return where a file's machine code is kept: in the first place that can be written to."""
    name, digest, beside = file.stem, _digest(file), file.parent / "__pycache__"
    chosen = [Path(numba.config.CACHE_DIR)] if numba.config.CACHE_DIR else []  # type: ignore[attr-defined]
    for base in [*chosen, beside, platformdirs.user_cache_path("epilib") / "numba"]:
        folder = base / f"{name}-{digest}"
        with contextlib.suppress(OSError):
            if base == beside and not folder.exists():  # no other installation uses this place
                for old in base.glob(f"{name}-{'?' * len(digest)}"):
                    shutil.rmtree(old, ignore_errors=True)
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return str(folder)
    return None


def njit(**options: Any) -> Callable[[Callable], Any]:
    """Return the decorator that `numba.njit` does."""

    def compiled(function: Callable) -> Any:
        config: Any = numba.config
        given: Any = options
        with _SETTING:
            folder = options.get("cache") and _folder(Path(function.__code__.co_filename))
            usual, config.CACHE_DIR = config.CACHE_DIR, folder or ""
            try:
                return numba.njit(**given | {"cache": bool(folder)})(function)
            finally:
                config.CACHE_DIR = usual

    return compiled
