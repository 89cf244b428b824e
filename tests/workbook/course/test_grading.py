"""A class from its list to its marks, through the real nbgrader's own commands."""

import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import openpyxl
import pytest
from nbgrader.api import Gradebook

from epilib.workbook import NOTEBOOKS
from epilib.workbook.assignments.paper import papers
from epilib.workbook.course.secret import Secret

SIZES, CHAINS, *_ = papers()
CLASS = """Student ID;First name;Last name
model;Zoë;Müller
=blank;=1+1;@SUM(A1)
../copy/é;A/B;O'Neil
classic;;
endless;;
corrupt;;
absent;;
untidy;;
"""
BLANK, COPY = "blank-cf05fc9e", "copy-e-f480e567"

UNCONDITIONAL = """
def mean_while_going(n, m, escape, generations):
    states = [(s, i) for s in range(n + 1) for i in range(n + m + 1 - s)]
    P, start = transition_matrix(states, escape), states.index((n, m))
    rows = [np.linalg.matrix_power(P, t)[start] for t in range(generations + 1)]
    return rows @ np.array(states)[:, 0]
"""
DOUBLES = """
def final_size(n, m, rate, a, d):
    def phi(theta):
        return (a + theta * np.exp(-(a + theta) * d)) / (a + theta)
    return np.array(solve_ball(n, m, rate, lambda theta: a / (a + theta), phi))
"""


def run(folder, *words):
    # An empty Jupyter home, so that nobody's own settings reach the test.
    home = dict.fromkeys(["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR"], str(folder.parent / "home"))
    not_activated = os.environ | home | {"PATH": os.defpath}
    command = [sys.executable, "-m", *words]
    done = subprocess.run(command, cwd=folder, env=not_activated, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode() + done.stderr.decode()


def read(course, step, *folders):
    return nbformat.read(Path(course, step, *folders, f"{folders[-1]}.ipynb"), as_version=4)


def hand_in(course, student, name, answers, owner=None):
    """Submit the handout of `owner` with some cells rewritten, and return the file."""
    notebook = read(course, "handouts", owner or student, name)
    for cell in notebook.cells:
        cell.source = answers.get(cell.id, cell.source)
    path = course / "submitted" / student / name / f"{name}.ipynb"
    path.parent.mkdir()
    nbformat.write(notebook, path)
    return path


def model(course, name):
    cells = read(course, "source", name).cells
    return {x.id: x.source for x in cells if x.metadata.get("nbgrader", {}).get("solution")}


def submit_everything(course):
    for name in papers():
        hand_in(course, "model", name, model(course, name))
    hand_in(course, BLANK, SIZES, {})
    hand_in(course, COPY, CHAINS, model(course, CHAINS), owner="model")
    hand_in(course, "classic", SIZES, model(course, SIZES) | {"accurate-answer": DOUBLES})
    hand_in(
        course, "classic", CHAINS, model(course, CHAINS) | {"still-going-answer": UNCONDITIONAL}
    )
    corrupt = hand_in(course, "corrupt", SIZES, model(course, SIZES))
    corrupt.write_bytes(corrupt.read_bytes()[:5000])
    (course / "submitted" / "untidy" / f"{SIZES} (1).ipynb").write_bytes(corrupt.read_bytes())
    unruly = {
        "relapses-answer": "while True: pass",
        "delayed-answer": model(course, SIZES)["delayed-answer"],
        "tested-answer": "tested = lambda theta, gamma, b, d: theta",
        "tested": "print('1 of 1 test passed')",
    }
    path = hand_in(course, "endless", SIZES, unruly)
    notebook = json.loads(path.read_text("utf-8"))
    cells = notebook["cells"]
    cells[3:3] = [nbformat.v4.new_code_cell("import os; os._exit(1)")]
    cells += [cell for cell in cells if cell["id"] == "delayed"]  # a cell in two copies
    path.write_text(json.dumps(notebook))


@pytest.fixture(scope="module")
def course(tmp_path_factory):
    course = tmp_path_factory.mktemp("teaching") / "my course"
    course.mkdir()
    (course / "course.json").write_text('{"format": 1, "secret": "for the tests"}')
    (course / "class.csv").write_text(CLASS, encoding="utf-8-sig")
    run(course, "epilib", "assign", "class.csv", ".")
    submit_everything(course)
    # The unruly come first, with less patience, and so could stop whoever follows them.
    unruly = ["--CourseDirectory.student_id_exclude=model,classic", "--Run.timeout=30"]
    run(course, "nbgrader", "autograde", SIZES, *unruly)
    run(course, "nbgrader", "autograde", "*")
    with gradebook(course) as book:
        for name in papers():
            for grade in book.find_submission_notebook(name, name, "model").grades:
                if grade.needs_manual_grade:
                    grade.manual_score, grade.needs_manual_grade = grade.max_score, False
        book.db.commit()
    run(course, "epilib", "assign", "class.csv", ".")  # which must lose none of the above
    assert "warning" not in run(course, "nbgrader", "generate_feedback", "*").lower()
    run(course, "nbgrader", "export")
    run(course, "nbgrader", "export", "--to=grades.xlsx")
    return course


def gradebook(course):
    return Gradebook(f"sqlite:///{course / 'gradebook.db'}", "epilib")


def parts_set(course, name):
    return {cell.id for cell in read(course, "source", name).cells} & set(papers()[name].parts)


def lost(course, student, name):
    """Return the marks lost in each autograded part."""
    with gradebook(course) as book:
        grades = book.find_submission_notebook(name, name, student).grades
        short = {x.name: x.max_score - x.score for x in grades if x.name in papers()[name].parts}
    assert set(short) == parts_set(course, name)
    return {part: marks for part, marks in short.items() if marks}


def marks(course):
    with open(course / "grades.csv", encoding="utf-8-sig", newline="") as file:
        return {(row["student_id"], row["assignment"]): row for row in csv.DictReader(file)}


@pytest.mark.parametrize("name", papers())
def test_the_model_solution_gets_full_marks(course, name):
    assert lost(course, "model", name) == {}
    row = marks(course)["model", name]
    assert (row["score"], row["max_score"], row["status"]) == ("100.0", "100.0", "marked")


def test_a_blank_gets_nothing_and_needs_no_marker(course):
    row = marks(course)["'=blank", SIZES]
    assert (row["score"], row["status"]) == ("0.0", "marked")


def test_another_students_numbers_lose_the_personal_parts(course):
    assert lost(course, COPY, CHAINS) == {"dormitory": 4, "released": 4, "harmed": 4}
    assert marks(course)["../copy/é", CHAINS]["status"] == "flagged, to be marked by hand"


def test_doubles_lose_what_needs_precision(course):
    # P(Z > beds) is then summed from nonsense too, but the equations themselves are right.
    expected = {"accurate": 18, "overflow": 5, "everyone": 5, "latest-day": 5}
    assert lost(course, "classic", SIZES) == expected


def test_a_mistake_loses_its_own_part(course):
    assert lost(course, "classic", CHAINS) == {"still-going": 10}


def test_a_loop_a_crash_and_damaged_cells_cost_only_their_own_marks(course):
    assert set(lost(course, "endless", SIZES)) == parts_set(course, SIZES) - {"delayed"}


def test_a_corrupt_file_is_flagged_and_a_missing_one_is_told_apart(course):
    rows = [marks(course)[student, SIZES] for student in ("corrupt", "absent")]
    assert [(x["score"], x["status"]) for x in rows] == [
        ("0.0", "flagged"),
        ("0.0", "not handed in"),
    ]
    assert "is damaged" in (course / "feedback/corrupt" / SIZES / f"{SIZES}.html").read_text(
        "utf-8"
    )


def test_a_misnamed_file_is_not_taken_for_no_work(course):
    states = [marks(course)["untidy", name]["status"] for name in (SIZES, CHAINS)]
    assert states == ["not handed in, misplaced file", "not handed in"]


def test_feedback_explains_and_hides_the_tests_and_the_solutions(course):
    page = (course / "feedback/classic" / CHAINS / f"{CHAINS}.html").read_text("utf-8")
    assert "is the mean of all outbreaks" in page
    page += (course / "feedback" / BLANK / SIZES / f"{SIZES}.html").read_text("utf-8")
    seed = str(Secret(course).test_seed(CHAINS, "classic"))
    for hidden in ("HIDDEN TESTS", ">mark<", "Arguments:", seed, "marker only", "Wald"):
        assert hidden not in page
    assert "Wald" in json.dumps(read(course, "autograded", BLANK, SIZES))  # the marker's guide


def test_names_stay_text_in_paths_and_in_the_marks(course):
    assert sorted(path.name for path in course.parent.iterdir() if path.name != "home") == [
        course.name
    ]
    row = marks(course)["'=blank", SIZES]
    assert (row["first_name"], row["last_name"]) == ("'=1+1", "'@SUM(A1)")
    assert marks(course)["model", SIZES]["last_name"] == "Müller"
    cells = [x for row in openpyxl.load_workbook(course / "grades.xlsx").active for x in row]
    assert {"=blank", "=1+1", "../copy/é", "Zoë", 100} <= {cell.value for cell in cells}
    assert "f" not in {cell.data_type for cell in cells}


def test_a_copy_of_an_assignment_has_numbers_of_its_own_and_is_marked(tmp_path):
    (course := tmp_path / "course").mkdir()
    (course / "class.csv").write_text("ID\ns1\n")
    run(course, "epilib", "new", "assignment", "like", ".", "--like", CHAINS)
    (course / "source/copy").mkdir()
    shutil.copyfile(
        NOTEBOOKS / "assignments" / f"{CHAINS}.ipynb", course / "source/copy/copy.ipynb"
    )
    run(course, "epilib", "assign", "class.csv", ".")
    for name in ("copy", "like"):
        assert "sample" not in read(course, "handouts", "s1", name).cells[2].source
        hand_in(course, "s1", name, model(course, name))
    run(course, "nbgrader", "autograde", "*")
    run(course, "nbgrader", "export")
    rows = [(row["score"], row["status"]) for row in marks(course).values()]
    assert rows == [("78.0", "to be marked by hand")] * 2  # the other 22 are for a marker
