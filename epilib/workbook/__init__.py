"""What the lessons need. None of the mathematics imports this.

`cli` is the `epilib` command, and the place to start. `lab` opens a student's folder, after
`updating` it, and meanwhile `warming` compiles. `widgets` draws a figure for its `controls`.
`checking` runs notebooks, `book` makes a web site of them, `keys` finds their answers, and
`templates` starts new ones. `marking` judges an answer. `assignments` is the student's side of an
assignment, and `course` the lecturer's.
"""

from pathlib import Path

# A wheel carries the notebooks inside this folder, and a clone beside the package.
_PACKAGED = Path(__file__).parent / "notebooks"
NOTEBOOKS = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2] / "notebooks"


def pages() -> list[Path]:
    """Return the lessons in order, and then the notation, the glossary and the bibliography."""
    references = (NOTEBOOKS / f"{name}.md" for name in ("notation", "glossary", "bibliography"))
    return [*sorted(NOTEBOOKS.glob("*.ipynb")), *references]


def needs_us_table(notebook: Path) -> bool:
    """Say whether a notebook reads the table that may not be shipped."""
    return b"datasets.us_measles(" in notebook.read_bytes()
