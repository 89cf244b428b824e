"""The answer keys. They are course content, and lie beside the lessons in `notebooks/keys`."""

import importlib
import pkgutil
from typing import Any

from epilib.workbook import NOTEBOOKS

FOLDER = NOTEBOOKS / "keys"
# That folder is imported as this module's contents, so that a worker process can find it too.
__path__ = [str(FOLDER)]


def collected(folder: str, table: str) -> dict[str, Any]:
    """Return the entries of the dict that each file of a folder calls `table`, in order of name."""
    files = pkgutil.iter_modules([str(FOLDER / folder)])
    modules = (importlib.import_module(f"{__name__}.{folder}.{file.name}") for file in files)
    return dict(sorted(entry for module in modules for entry in getattr(module, table).items()))
