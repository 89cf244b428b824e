"""Finding a notebook's worked solutions: blocks of Python, folded in the text below a cell."""

import ast
import itertools
import re
import textwrap
from typing import Any, NamedTuple

from IPython.core.inputtransformer2 import TransformerManager

_FOLD = re.compile(r"<details\b.*?</details>", re.S | re.I)
_SUMMARY = re.compile(r"<summary\b.*?</summary>", re.S | re.I)
_CODE = re.compile(
    r"^[ \t]*(`{3,}|~{3,}) ?i?py(?:thon3?)?[ \t]*\n(.*?)^[ \t]*\1", re.S | re.M | re.I
)
_UNMARKED = re.compile(r"solution[^<]*</summary>((?!</details>).)*?\n(```|\n {4}\w)", re.S | re.I)


class Solution(NamedTuple):
    """The code of a worked solution, if there is one, and the checks that it must then pass."""

    code: str
    checks: list[str]


def checks_in(code: str) -> list[str]:
    """Return the calls of `epi.check` that a cell makes."""
    try:
        statements = ast.parse(TransformerManager().transform_cell(code)).body
    except (SyntaxError, ValueError):
        return []
    plain = [x for x in statements if isinstance(x, ast.Expr | ast.Assign)]
    calls = (x for statement in plain for x in ast.walk(statement) if isinstance(x, ast.Call))
    return [ast.unparse(x) for x in calls if ast.unparse(x.func) in ("epi.check", "epilib.check")]


def worked_solutions(notebook: Any) -> dict[int, Solution]:
    """Return the solutions, by the place of the code cell that each follows.

    Below a check, any fold but a hint is the solution. Elsewhere its summary must say that it is.
    """
    found, cells = {}, notebook.cells
    for place, cell in enumerate(cells):
        if cell.cell_type != "code":
            continue
        below = itertools.takewhile(lambda x: x.cell_type != "code", cells[place + 1 :])
        text = "\n".join(x.source for x in below)
        folds = [
            ("".join(_SUMMARY.findall(fold)[:1]).lower(), code)
            for fold in _FOLD.findall(text)
            if (code := "".join(textwrap.dedent(block) for _, block in _CODE.findall(fold)))
        ]
        checks = checks_in(cell.source)
        named = [code for summary, code in folds if "solution" in summary]
        others = [code for summary, code in folds if checks and "hint" not in summary]
        code = "".join(named or others[:1])
        if code or checks or _UNMARKED.search(text):
            found[place] = Solution(code, checks_in(code) or checks)
    return found
