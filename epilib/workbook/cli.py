"""The `epilib` command."""

import argparse
import io
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from epilib import __version__
from epilib.workbook import NOTEBOOKS

_DEFAULT_FOLDER = "epilib-workbook"


def copy_workbook(folder: Path) -> tuple[list[str], list[str]]:
    """Copy the lessons that `folder` lacks; return their names, and those of its changed ones."""
    folder.mkdir(parents=True, exist_ok=True)
    copied, changed = [], []
    for lesson in sorted(NOTEBOOKS.glob("*.ipynb")):
        target = folder / lesson.name
        if not os.path.lexists(target):
            # Not copy(), which would pass on the permissions of a read-only installation.
            shutil.copyfile(lesson, target)
            copied.append(lesson.name)
        elif not target.is_file() or target.read_bytes() != lesson.read_bytes():
            changed.append(lesson.name)
    return copied, changed


def _lab(folder: Path, passed: list[str]) -> int:
    from jupyterlab.labapp import LabApp

    copied, changed = copy_workbook(folder)
    print(f"Workbook in {folder}: {len(copied)} notebook(s) added.", flush=True)
    if changed:
        print(f"Kept your {', '.join(changed)}. Rename one to get a fresh copy.", flush=True)
    os.chdir(folder)
    defaults = {
        ("--ServerApp.ip", "--ip"): "127.0.0.1",
        ("--LabApp.default_url",): "/lab/tree/00-start.ipynb",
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
    server.start()
    return 0


def notebooks_in(paths: Sequence[Path]) -> list[Path]:
    """Return the notebooks that `paths` name, looking through folders but not hidden ones."""
    found = []
    for path in paths:
        if path.is_dir():
            inside = sorted(path.rglob("*.ipynb"))
            found += [p for p in inside if not any(x[0] == "." for x in p.relative_to(path).parts)]
        elif path.is_file() and path.suffix == ".ipynb":
            found.append(path)
        else:
            raise FileNotFoundError(f"{path} is neither a notebook nor a folder")
    if not found:
        raise FileNotFoundError(f"no notebooks in {', '.join(map(str, paths))}")
    return [path.resolve() for path in found]


def make_outputs_repeatable() -> None:
    """Keep whatever depends on timing out of the outputs of kernels started from here on."""
    os.environ["EPILIB_PROGRESS"] = "0"
    os.environ.pop("MPLBACKEND", None)  # a kernel must choose its own inline backend
    import matplotlib.font_manager  # noqa: F401 - its first import announces a slow font search


def _with_their_data(notebooks: list[Path]) -> list[Path]:
    """Leave out, and say why, the notebooks that need the US table if it cannot be had."""
    needy = [path for path in notebooks if b"datasets.us_measles(" in path.read_bytes()]
    if needy:
        from epilib.datasets.us_cities import checked_file

        try:
            checked_file()
        except OSError as error:
            print(f"Skipping {', '.join(path.name for path in needy)}: {error}", flush=True)
            return [path for path in notebooks if path not in needy]
    return notebooks


def _check(notebooks: list[Path], passed: list[str]) -> int:
    with tempfile.TemporaryDirectory() as scratch:
        # An empty configuration, so that no pytest settings nearby can loosen the check.
        settings = Path(scratch, "pytest.ini")
        settings.write_text("[pytest]\n")
        root = os.path.commonpath([notebook.parent for notebook in notebooks])
        command = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", "--noconftest"]
        command += ["-c", str(settings), f"--rootdir={root}", "-p", "no:cacheprovider"]
        return subprocess.call([*command, *map(str, notebooks), *passed])


def _assign(arguments: argparse.Namespace) -> int:
    if not find_spec("nbgrader"):
        raise ValueError(
            'this needs nbgrader: install epilib as ".[teach]", or pip install nbgrader'
        )
    from epilib.workbook.course.assign import assign
    from epilib.workbook.course.class_list import read_class_list

    students, remarks = read_class_list(
        arguments.class_list.expanduser(), arguments.id_column, arguments.encoding, arguments.sheet
    )
    print(*remarks, sep="\n", flush=True)
    print(*assign(students, _absolute(arguments.folder), NOTEBOOKS / "assignments"), sep="\n")
    return 0


def _book(folder: Path) -> int:
    from epilib.workbook.book import build_book

    build_book(sorted(NOTEBOOKS.glob("*.ipynb")), folder)
    print(f"Open {folder / 'index.html'} in a browser.")
    return 0


def _absolute(path: Path) -> Path:
    return path.expanduser().resolve()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="epilib", description="A workbook on stochastic epidemics."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    lab = commands.add_parser(
        "lab",
        help="copy the workbook to a folder and open it in JupyterLab",
        epilog="Existing files are never overwritten. Options after DIR go to JupyterLab.",
    )
    lab.add_argument("folder", metavar="DIR", nargs="?", type=Path, default=_DEFAULT_FOLDER)
    check = commands.add_parser(
        "check",
        help="run notebooks and compare every cell with its stored output",
        epilog="Options after the paths go to pytest.",
    )
    refresh = commands.add_parser("refresh", help="run notebooks and store their new outputs")
    check.add_argument("paths", metavar="PATH", nargs="*", type=Path, default=[Path()])
    refresh.add_argument("paths", metavar="PATH", nargs="+", type=Path)
    assign = commands.add_parser(
        "assign",
        help="make or update an nbgrader course, with numbers for each student",
        epilog="Run it again to add students, or after editing the course's source folder.",
    )
    assign.add_argument("class_list", metavar="LIST", type=Path, help="a CSV or xlsx file")
    assign.add_argument("folder", metavar="DIR", nargs="?", type=Path, default="epilib-course")
    assign.add_argument("--id-column", metavar="HEADING", help="the column of the students' ids")
    assign.add_argument("--encoding", help="that of a CSV file, such as cp1250")
    assign.add_argument("--sheet", help="the worksheet of an xlsx file")
    book = commands.add_parser("book", help="build the lessons into a static HTML book")
    book.add_argument("folder", metavar="DIR", nargs="?", type=Path, default="epilib-book")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    # Everything from the first option on passes through, so that `--port 9999` names no folder.
    cut = len(words)
    if words[:1] in (["lab"], ["check"]):
        options = (
            i for i, w in enumerate(words) if w.startswith("-") and w not in ("-h", "--help")
        )
        cut = next(options, cut)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's code page
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = _parser()
    arguments, passed = parser.parse_args(words[:cut]), words[cut:]
    try:
        if arguments.command == "lab":
            return _lab(_absolute(arguments.folder), passed)
        if arguments.command == "assign":
            return _assign(arguments)
        if arguments.command == "book":
            return _book(_absolute(arguments.folder))
        if not (notebooks := _with_their_data(notebooks_in(arguments.paths))):
            return 1
        make_outputs_repeatable()
        if arguments.command == "check":
            return _check(notebooks, passed)
        from epilib.workbook.outputs import refresh

        return refresh(notebooks)
    except (OSError, ValueError) as error:
        parser.exit(2, f"epilib: {error}\n")
