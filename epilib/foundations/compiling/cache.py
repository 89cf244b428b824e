"""Machine code on disk, in files that are named after all that went into them.

Numba's own cache will not do. It watches only the file that holds a function, though the code takes
in functions and constants from others. It numbers a function's files in an index, so two processes
that save different signatures at once can leave one with the other's code. And it trusts what it
reads. Here there is no index, and a file appears whole, with a checksum, or not at all.
"""

import contextlib
import hashlib
import os
import pickle
import re
import secrets
import sys
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs
import scipy
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(rb"(?m)^ *from epilib([\w.]*) import (\([^)]*|.*)")
_OURS = re.compile(r".*-[0-9a-f]{32}")
_SETTINGS = "OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML"
_MOST_BYTES = 100 * 2**20  # in a folder
_USER = os.getuid() if hasattr(os, "getuid") else 0  # Windows gives 0 as every file's owner

# Where code may be kept, after any folder that NUMBA_CACHE_DIR names.
_USERS_CACHE = platformdirs.user_cache_path("epilib")  # begins with "~" if there is no home
MODELS = [_USERS_CACHE / "compiled"] * _USERS_CACHE.is_absolute()
KERNELS = [_PACKAGE / "__pycache__" / "compiled", *MODELS]

used: set[Path] = set()  # the files that this process has read or written


def digest(key: object) -> str:
    """Return a digest of strings, bytes and numbers, which may be in lists and tuples."""
    return hashlib.sha256(repr(key).encode()).hexdigest()[:32]


@cache
def _source(file: Path) -> tuple[bytes, list[Path]]:
    """Return a file's digest, and the files of epilib that it imports."""
    text, imported = file.read_bytes(), []
    for module, names in _IMPORT.findall(text):
        path = _PACKAGE.joinpath(*module.decode().split("."))
        inside = [*re.findall(r"\w+", names.decode()), "__init__"] if path.is_dir() else []
        imported += [path / f"{name}.py" for name in inside] or [path.with_suffix(".py")]
    return hashlib.sha256(text).digest(), [path for path in imported if path.is_file()]


@cache
def source_digest(file: Path) -> str:
    """Return a digest of a file and of all that it imports from epilib, at any remove."""
    files = [file]
    for each in files:
        files += [path for path in _source(each)[1] if path not in files]
    return digest([_source(path)[0] for path in files])


def _compiler() -> tuple:
    """Return what decides the machine code besides the source. SciPy supplies some constants."""
    versions = [library.__version__ for library in (numba, llvmlite, np, scipy)]
    settings = [getattr(numba.config, name, None) for name in _SETTINGS]
    return sys.version, versions, settings, cpu_target.target_context.codegen().magic_tuple()


def path_for(name: str, key: object, folders: list[Path]) -> Path | None:
    """Return a key's file, in the first folder that is the user's own and can be written to."""
    chosen = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    for folder in [*[Path(chosen, f"epilib-{_USER}")] * bool(chosen), *folders]:
        with contextlib.suppress(OSError):
            # On Windows, this mode would shut out a user whose folder an installer made.
            folder.mkdir(0o700 if os.name == "posix" else 0o777, parents=True, exist_ok=True)
            if folder.lstat().st_uid == _USER and os.access(folder, os.W_OK):
                return folder.absolute() / f"{name}-{digest((key, _compiler()))}"
    return None


def _checksum(path: Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()


def read(path: Path | None) -> bytes | None:
    """Return what this user wrote under this name, or None if that is not what is there."""
    if path is None:
        return None
    try:
        with path.open("rb") as file:
            owner, checksum, data = os.fstat(file.fileno()).st_uid, file.read(32), file.read()
    except OSError:
        return None
    if owner != _USER or checksum != _checksum(path, data):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # so that it is among the last to go
    used.add(path)
    return data


def write(path: Path | None, data: bytes) -> None:
    """Write a file if that can be done, and keep its folder within bounds."""
    if path is None:
        return
    partial = path.with_name(f"partial-{secrets.token_hex(16)}")
    with contextlib.suppress(OSError):
        try:
            partial.write_bytes(_checksum(path, data) + data)
            used.add(path)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
            _trim(path.parent)


def _trim(folder: Path) -> None:
    """Remove the files that have gone longest unused, those of killed writers among them."""
    files, room = [], _MOST_BYTES
    for entry in [x for x in os.scandir(folder) if _OURS.fullmatch(x.name)]:
        with contextlib.suppress(OSError):  # another process may be at the same work
            files.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
    for _, size, path in sorted(files, reverse=True):
        if (room := room - size) < 0:
            with contextlib.suppress(OSError):
                os.unlink(path)


class MachineCode(NullCache):
    """One function's cache, as Numba uses it. `key` must change whenever its meaning does."""

    def __init__(self, name: str, key: object, folders: list[Path]) -> None:
        self._name, self._key, self._folders = name, key, folders

    def _path(self, signature: Any) -> Path | None:
        return path_for(self._name, (self._key, str(signature)), self._folders)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return a signature's code, or None."""
        if (data := read(self._path(signature))) is None:
            return None
        rtsys.initialize(context)  # all that saved code needs; `refresh` would import the compiler
        try:
            saved_for, parts = pickle.loads(data)
        except (ImportError, AttributeError):  # it names a class that this process lacks
            return None
        # Two classes of named tuples may print alike.
        return CompileResult._rebuild(context, *parts) if saved_for == signature else None

    def save_overload(self, signature: Any, code: Any) -> None:
        """Keep a signature's code, unless it holds addresses that are this process's alone."""
        if not code.library.has_dynamic_globals:
            write(self._path(signature), serialize.dumps((signature, code._reduce())))
