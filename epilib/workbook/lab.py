"""Starting JupyterLab on a student's folder."""

import os
import secrets
import sys
from pathlib import Path

from epilib.workbook.updating import copy_workbook
from epilib.workbook.warming import Warming

_NOT_FOR_STUDENTS = ["@jupyter/nbgrader", "@jupyterlab/apputils-extension:announcements"]


def update(folder: Path, lessons: Path) -> None:
    """Bring a folder of lessons up to date, and say what was done."""
    added, updated, beside = copy_workbook(folder, lessons)
    lines = [f"Workbook in {folder}: {len(added)} file(s) added."]
    lines += [f"Updated {', '.join(updated)}, in which you had written nothing."] * bool(updated)
    lines += [
        f"Kept your {old}. It has a newer version, now in {new}." for old, new in beside.items()
    ]
    print(*lines, sep="\n", flush=True)


def start(folder: Path, passed: list[str]) -> int:
    """Serve a folder. The `passed` options go to JupyterLab."""
    from jupyterlab.labapp import LabApp

    os.chdir(folder)
    first = "00-start.ipynb" if Path("00-start.ipynb").exists() else ""
    defaults = {
        ("--ServerApp.ip", "--ip"): "127.0.0.1",
        ("--LabApp.default_url",): f"/lab/tree/{first}",
    }
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        defaults["--ServerApp.allow_root", "--allow-root"] = "True"
    given = {argument.partition("=")[0] for argument in passed}
    settings = [
        f"{names[0]}={value}" for names, value in defaults.items() if not given & set(names)
    ]
    sys.argv[1:] = [*settings, *passed]
    server = LabApp.initialize_server(argv=sys.argv[1:])
    identity = server.identity_provider
    if not identity.auth_enabled and not any(name.endswith(".token") for name in given):
        # A configuration file has turned the token off, which would let any local user run code.
        identity.token, identity.token_generated = secrets.token_hex(24), True
    page = server.web_app.settings
    others = page.get("page_config_hook") or (lambda _, config: config)
    hidden = _NOT_FOR_STUDENTS[Path("nbgrader_config.py").exists() :]  # a course keeps its menus

    def quieter(handler: object, config: dict) -> dict:
        config = others(handler, config)
        return config | {"disabledExtensions": [*config.get("disabledExtensions", []), *hidden]}

    page["page_config_hook"] = quieter
    with Warming(Path.cwd()):
        server.start()
    return 0
