"""The `epilib` command."""

import argparse
import io
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from epilib import __version__
from epilib.workbook import NOTEBOOKS, lab, needs_us_table
from epilib.workbook.checking import make_outputs_repeatable

_DEFAULT_FOLDER, _DEFAULT_COURSE = "epilib-workbook", "epilib-course"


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


def _with_their_data(notebooks: list[Path]) -> list[Path]:
    """Leave out, and say why, the notebooks that need the US table if it cannot be had."""
    needy = [path for path in notebooks if needs_us_table(path)]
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
        command += ["-p", "epilib.pytest_plugin", "--dist=loadfile"]
        workers = min(len(notebooks), os.cpu_count() or 1)
        if workers > 1 and not {"--pdb", "--trace", "--nbdime"} & set(passed):
            command.append(f"--numprocesses={workers}")  # which a later -n overrides
        return subprocess.call([*command, *map(str, notebooks), *passed])


def _require_nbgrader() -> None:
    if not find_spec("nbgrader"):
        raise ValueError(
            'this needs nbgrader: install epilib as ".[teach]", or pip install nbgrader'
        )


def _new(arguments: argparse.Namespace) -> int:
    from epilib.workbook import templates

    if arguments.kind == "assignment":
        folder = _absolute(arguments.folder or Path(_DEFAULT_COURSE))
        made = templates.new_assignment(arguments.name, folder, arguments.like)
    elif arguments.like:
        raise ValueError("--like is for assignments; to start from a shipped lesson, copy it")
    else:
        made = templates.new_lesson(arguments.name, _absolute(arguments.folder or Path("lessons")))
    print(f"Made {made[0]}\nand its key, {made[1]}")
    return 0


def _verify(arguments: argparse.Namespace) -> int:
    _require_nbgrader()
    from epilib.workbook.course.verify import verify

    root, status = _absolute(arguments.folder), 0
    sources = sorted(root.glob("source/[!.]*/*.ipynb"))
    if not (chosen := [x for x in sources if arguments.assignment in (None, x.parent.name)]):
        held = sorted({x.parent.name for x in sources})
        raise ValueError(f"{root / 'source'} has no such assignment; it has {held or 'none'}")
    make_outputs_repeatable()
    for source in chosen:
        sound, report = verify(root, source, arguments.students)
        print(report, flush=True)
        status |= not sound
    return status


def _assign(arguments: argparse.Namespace) -> int:
    _require_nbgrader()
    from epilib.workbook.course.assign import assign
    from epilib.workbook.course.class_list import read_class_list

    students, remarks = read_class_list(
        arguments.class_list.expanduser(), arguments.id_column, arguments.encoding, arguments.sheet
    )
    print(*remarks, sep="\n", flush=True)
    print(*assign(students, _absolute(arguments.folder), NOTEBOOKS / "assignments"), sep="\n")
    return 0


def _book(arguments: argparse.Namespace) -> int:
    from epilib.workbook.book.building import build_book

    folder = _absolute(arguments.folder)
    build_book(_lessons(arguments.lessons), folder, not arguments.no_frames)
    print(f"Open {folder / 'index.html'} in a browser.")
    return 0


def _lessons(given: Path) -> Path:
    if not (lessons := _absolute(given)).is_dir():
        raise ValueError(f"--lessons must be a folder, not {lessons}")
    return NOTEBOOKS if lessons.samefile(NOTEBOOKS) else lessons


def _absolute(path: Path) -> Path:
    return path.expanduser().resolve()


def _count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= 10_000:
        raise argparse.ArgumentTypeError(f"must be from 1 to 10,000, not {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="epilib", description="A workbook on stochastic epidemics."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    opening = commands.add_parser(
        "lab",
        help="copy the workbook to a folder and open it in JupyterLab",
        epilog="Your work is never overwritten. Other options after DIR go to JupyterLab.",
    )
    opening.add_argument("folder", metavar="DIR", nargs="?", type=Path, default=_DEFAULT_FOLDER)
    opening.add_argument(
        "--lessons",
        metavar="FOLDER",
        type=Path,
        default=NOTEBOOKS,
        help="copy from a lecturer's own folder",
    )
    opening.add_argument("--copy-only", action="store_true", help="do not start JupyterLab")
    check = commands.add_parser(
        "check",
        help="run notebooks and compare every cell with its stored output",
        epilog="Options after the paths go to pytest.",
    )
    refresh = commands.add_parser("refresh", help="run notebooks and store their new outputs")
    check.add_argument("paths", metavar="PATH", nargs="*", type=Path, default=[Path()])
    refresh.add_argument("paths", metavar="PATH", nargs="+", type=Path)
    refresh.add_argument("--jobs", type=_count, help="how many notebooks to run at once")
    assign = commands.add_parser(
        "assign",
        help="make or update an nbgrader course, with numbers for each student",
        epilog="Run it again to add students, or after editing the course's source folder.",
    )
    assign.add_argument("class_list", metavar="LIST", type=Path, help="a CSV or xlsx file")
    assign.add_argument("folder", metavar="DIR", nargs="?", type=Path, default=_DEFAULT_COURSE)
    assign.add_argument("--id-column", metavar="HEADING", help="the column of the students' ids")
    assign.add_argument("--encoding", help="that of a CSV file, such as cp1250")
    assign.add_argument("--sheet", help="the worksheet of an xlsx file")
    new = commands.add_parser("new", help="start a lesson or an assignment, from one that works")
    new.add_argument("kind", choices=["lesson", "assignment"])
    new.add_argument("name", metavar="NAME")
    new.add_argument(
        "folder",
        metavar="DIR",
        nargs="?",
        type=Path,
        help=f"by default lessons, or {_DEFAULT_COURSE}",
    )
    new.add_argument(
        "--like", metavar="ASSIGNMENT", help="copy a shipped one, and not the template"
    )
    verify = commands.add_parser(
        "verify", help="check that each assignment's solution earns full marks, and a blank none"
    )
    verify.add_argument("folder", metavar="DIR", nargs="?", type=Path, default=_DEFAULT_COURSE)
    verify.add_argument("--assignment", metavar="NAME", help="only this one")
    verify.add_argument("--students", type=_count, default=20, help="try at least so many (20)")
    book = commands.add_parser("book", help="build the lessons into a static web site")
    book.add_argument("folder", metavar="DIR", nargs="?", type=Path, default="epilib-book")
    book.add_argument(
        "--lessons", metavar="FOLDER", type=Path, default=NOTEBOOKS, help="a lecturer's own folder"
    )
    book.add_argument(
        "--no-frames",
        action="store_true",
        help="run no notebook, and show each widget as a still picture",
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    # Everything from the first option on passes through, so that `--port 9999` names no folder.
    cut = len(words)
    if words[:1] in (["lab"], ["check"]):
        ours = ("-h", "--help", "--lessons", "--copy-only")
        options = (
            i for i, w in enumerate(words) if w.startswith("-") and w.partition("=")[0] not in ours
        )
        cut = next(options, cut)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's code page
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = _parser()
    arguments, passed = parser.parse_args(words[:cut]), words[cut:]
    try:
        if arguments.command == "lab":
            lab.update(_absolute(arguments.folder), _lessons(arguments.lessons))
            return 0 if arguments.copy_only else lab.start(_absolute(arguments.folder), passed)
        if arguments.command == "new":
            return _new(arguments)
        if arguments.command == "verify":
            return _verify(arguments)
        if arguments.command == "assign":
            return _assign(arguments)
        if arguments.command == "book":
            return _book(arguments)
        if not (notebooks := _with_their_data(notebooks_in(arguments.paths))):
            return 1
        make_outputs_repeatable()
        if arguments.command == "check":
            return _check(notebooks, passed)
        from epilib.workbook.checking.refresh import refresh

        return refresh(notebooks, arguments.jobs)
    except (OSError, ValueError) as error:
        parser.exit(2, f"epilib: {error}\n")
